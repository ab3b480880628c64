"""The sampling rate that a column of time stamps implies, and how that stands with a stated rate."""

from typing import NamedTuple

import numpy as np

UNIT_SECONDS = {
    name: seconds
    for seconds, names in {
        1.0: "s sec secs second seconds",
        1e-3: "ms msec msecs millis millisec millisecs millisecond milliseconds",
        1e-6: "us µs μs usec usecs µsec μsec micros microsec microsecs microsecond microseconds",
        1e-9: "ns nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds",
        1e-12: "ps psec picosecond picoseconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "day days",
    }.items()
    for name in names.split()
}

_AGREEMENT = 0.02
"""Rates this close are one rate, seen through the rounding of a figure or the error of a clock."""
_EARLY_SHARE = 0.05
"""Lost rows make only long steps. If more than this share is short, the stamps are times of arrival."""
_LEAST_BURSTS = 8
"""So they are if this many long steps, or more, hold most of the time."""
_LONGEST_BURST = 64
"""Even stretches of more rows than this are trials or sessions, with the instrument's own clock."""
_PAUSE_RATIO = 10
"""A wait this many times the usual one between bursts is a pause in the recording."""


class Timing(NamedTuple):
    """What a time column says.

    Attributes:
        in_bursts: The stamps are the times at which rows arrived, and `rate` is only their mean.
        tolerance: The relative error that the rounding of the stamps may have left in `rate`.
        overall: Where the steps are uneven, the rate with the gaps counted in.
    """

    rate: float | None = None
    warnings: tuple[str, ...] = ()
    in_bursts: bool = False
    tolerance: float = 0.0
    overall: float | None = None


def steps_of(values: np.ndarray) -> np.ndarray:
    """The change per row between those of `values`, (rows,), that are present."""
    present = np.flatnonzero(np.isfinite(values))
    return np.diff(values[present]) / np.diff(present)


def is_rounded_line(values: np.ndarray) -> bool:
    """Whether the values are a straight line, written with too few digits for equal steps."""
    rows = np.flatnonzero(np.isfinite(values))
    steps = np.abs(np.diff(values[rows]))
    line = np.interp(rows, rows[[0, -1]], values[rows[[0, -1]]])
    quantum = steps[steps > 0].min()
    if not np.all(steps):
        return bool(np.abs(values[rows] - line).max() <= 1.01 * quantum)
    return bool(np.abs(values[rows] - line).max() < 0.7 * abs(line[1] - line[0]) / (rows[1] - rows[0]))


def round_rate(rate: float, tolerance: float = 0.0) -> float:
    """The roundest figure that a relative error of `tolerance` cannot rule out."""
    candidates = (float(f"{rate:.{digits}g}") for digits in range(2, 8))
    return next(value for value in candidates if abs(value / rate - 1) <= max(tolerance, 1e-6))


def rates_agree(first: float, second: float) -> bool:
    return abs(first / second - 1) <= _AGREEMENT


def _slope(rows: np.ndarray, seconds: np.ndarray, stretch: np.ndarray) -> float:
    """The least-squares time between rows, with a start of its own for each stretch between pauses."""
    x, y = (each - (np.bincount(stretch, each) / np.bincount(stretch))[stretch] for each in (rows, seconds))
    return float(x @ y / max(x @ x, 1))


def measure_rate(seconds: np.ndarray, name: str) -> Timing:
    """The rate that the time column `name`, (rows,), implies, with a warning if it is uneven."""
    steps = steps_of(seconds)
    if not (steps > 0).any():
        return Timing()
    rows = np.flatnonzero(np.isfinite(seconds))
    if np.all(steps >= 0) and is_rounded_line(seconds):
        span = seconds[rows[-1]] - seconds[rows[0]]
        tolerance = np.ptp(steps) / span
        return Timing(round_rate((rows[-1] - rows[0]) / span, tolerance), tolerance=tolerance)

    usual = np.median(steps[steps > 0])
    early, late = (steps <= usual / 2) & (steps > -_PAUSE_RATIO * usual), steps >= 1.5 * usual
    waits = steps[late][steps[late] < _PAUSE_RATIO * np.median(steps[late])] if late.any() else steps[:0]
    frequent = len(waits) >= max(_LEAST_BURSTS, len(steps) / _LONGEST_BURST)
    mostly_waits = frequent and waits.sum() > steps[~late].clip(0).sum()
    if in_bursts := bool(early.mean() > _EARLY_SHARE or mostly_waits):
        wait = max(usual, np.median(waits) if len(waits) >= _LEAST_BURSTS else 0)
        even = np.abs(steps) < _PAUSE_RATIO * wait
        interval = _slope(rows, seconds[rows], np.r_[0, np.cumsum(~even)])
        if not interval > 0:
            return Timing(warnings=(f"column {name!r} gives no rate: see --rate",))
        rate = round_rate(1 / interval, min(wait / interval / len(rows), _AGREEMENT))
    else:
        even = np.abs(steps / usual - 1) < 0.5
        rate = round_rate(1 / (steps[even].mean() if even.any() else usual))
    warning = (
        f"column {name!r} steps unevenly {np.sum(~even)} time(s), first after data row "
        f"{rows[np.argmin(even)] + 1}: the rows were taken as evenly spaced"
    )
    overall = 1 / interval if (interval := _slope(rows, seconds[rows], np.zeros_like(rows))) > 0 else None
    return Timing(rate, (warning,) * (not even.all()), in_bursts, overall=overall)


def settle_rate(measured: Timing, stated: float | None) -> tuple[float | None, list[str]]:
    """The rate to use, and the warnings.

    A stated rate wins over stamps that come in bursts. It yields to even stamps that contradict it, since
    an instrument may export fewer samples than it took.
    """
    rate, warnings = measured.rate, list(measured.warnings)
    if rate is None:
        return stated, warnings
    if stated is None:
        mean = f"the time stamps come in bursts, so their mean rate was taken, {rate:g} Hz: see --rate"
        return rate, warnings + [mean] * measured.in_bursts
    if measured.tolerance > _AGREEMENT and abs(stated / rate - 1) <= measured.tolerance:
        return stated, warnings
    if rates_agree(rate, stated):
        # A stated interval is often rounded, and then the stamps give the rounder rate.
        digits = [len(f"{each:.6e}".partition("e")[0].rstrip("0")) for each in (rate, stated)]
        return (rate if digits[0] < digits[1] and not measured.in_bursts else stated), warnings
    if measured.overall and rates_agree(measured.overall, stated):  # The gaps lie between long bursts.
        return stated, []
    used = stated if measured.in_bursts else rate
    conflict = (
        f"the settings state {stated:g} Hz and the time stamps give {rate:g}: {used:g} was used; see --rate"
    )
    return used, [*warnings, conflict]
