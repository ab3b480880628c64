"""Tells the sensors of a table or array from its time, index and label columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io.recording import Signal, blocks

UNIT_SECONDS = {
    name: seconds
    for seconds, names in {
        1.0: "s sec secs second seconds",
        1e-3: "ms msec millis millisecond milliseconds",
        1e-6: "us µs μs usec micros microsecond microseconds",
        1e-9: "ns nanosecond nanoseconds",
        60.0: "min minute minutes",
        3600.0: "h hr hour hours",
        86400.0: "day days",
    }.items()
    for name in names.split()
}
_TIME_WORDS = {"time", "times", "timestamp", "datetime", "date", "elapsed", "zeit", "temps", "tiempo"}
_INDEX_NAME = re.compile(
    r"index|idx|samples?|step|frame|row|id|no|nr|[nki]|unnamed 0|sample (no|number|index)"
)
_LABEL_NAME = re.compile(r"(label|class|marker|event|trigger|annotation|subject|trial)s?( id)?")
_SCREENED_ROWS = 4096
_NO_UNIT = "taken as seconds"


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def names_time(name: str) -> bool:
    """Whether the name says "time" and nothing more, units apart."""
    words = set(_words(name))
    return bool(words & _TIME_WORDS) and words <= {*_TIME_WORDS, *UNIT_SECONDS, "in", "stamp", "utc", "unix"}


def _hints_time(name: str) -> bool:
    words = _words(name)
    return bool(words) and (bool(_TIME_WORDS & set(words)) or set(words) <= {"t", *UNIT_SECONDS})


def _hints_index(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(" ".join(_words(name))))


def names_an_axis(name: str) -> bool:
    return _hints_time(name) or _hints_index(name)


@dataclass
class Roles:
    """Which columns are sensors and which is the time axis, with what follows from that."""

    sensors: list[int] = field(default_factory=list)
    axis: int | None = None
    rate: float | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def axis_name(self) -> str:
        """What to call an axis that has no name."""
        return "time" if self.rate else "index"


def _steps(values: np.ndarray) -> np.ndarray:
    """The change per row between the values that are present."""
    present = np.flatnonzero(np.isfinite(values))
    return np.diff(values[present]) / np.diff(present)


def _is_ramp(values: np.ndarray) -> bool:
    """Whether the values move one way at a steady pace, as no sensor's do."""
    steps = _steps(values)
    if len(steps) < 2 or not (np.all(steps >= 0) or np.all(steps <= 0)) or not steps.any():
        return False
    usual = np.median(steps)
    if usual and np.mean(np.abs(steps / usual - 1) < (0.5 if len(steps) > 20 else 0.02)) > 0.9:
        return True
    return int(np.count_nonzero(steps)) > 8 and _is_rounded_line(values)


def _is_rounded_line(values: np.ndarray) -> bool:
    """Whether the values are a straight line, written with too few digits for equal steps."""
    rows = np.flatnonzero(np.isfinite(values))
    steps = np.abs(np.diff(values[rows]))
    line = np.interp(rows, rows[[0, -1]], values[rows[[0, -1]]])
    quantum = steps[steps > 0].min()
    if not np.all(steps):
        return bool(np.abs(values[rows] - line).max() <= 1.01 * quantum)
    return bool(np.abs(values[rows] - line).max() < 0.7 * abs(line[1] - line[0]) / (rows[1] - rows[0]))


def _may_be_spreadsheet_date(value: float) -> bool:
    return 2e4 < value < 8e4  # days since 1900


def _unit(label: str, first: float) -> tuple[float, str]:
    """Seconds in a unit of the time column, from its name or else from the size of its values."""
    for word in reversed(_words(label)):
        if word in UNIT_SECONDS:
            return UNIT_SECONDS[word], word
    if {"date", "datetime"} & set(_words(label)) and _may_be_spreadsheet_date(first):
        return UNIT_SECONDS["days"], "days, as spreadsheets count them"
    for word in ("ms", "us", "ns"):
        if 5e8 < first * UNIT_SECONDS[word] < 5e9:
            return UNIT_SECONDS[word], word
    return 1.0, _NO_UNIT


def measure_rate(seconds: np.ndarray, name: str) -> tuple[float | None, list[str]]:
    """The sampling rate that a time column, (rows,), implies, and a warning if it is uneven."""
    steps = _steps(seconds)
    if not (steps > 0).any():
        return None, []
    rows = np.flatnonzero(np.isfinite(seconds))
    warnings = []
    if np.all(steps >= 0) and _is_rounded_line(seconds):
        span = seconds[rows[-1]] - seconds[rows[0]]
        rate, doubt = (rows[-1] - rows[0]) / span, np.ptp(steps) / span
    else:
        usual = np.median(steps[steps > 0])
        even = np.abs(steps / usual - 1) < 0.5
        rate, doubt = 1 / (steps[even].mean() if even.any() else usual), 0.0
        if not even.all():
            warnings.append(
                f"column {name!r} steps unevenly {np.sum(~even)} time(s), first after data row "
                f"{rows[np.argmin(even)] + 1}: the rows were taken as evenly spaced"
            )
    # Prefer the round figure that the rounding of the times cannot rule out.
    candidates = (float(f"{rate:.{digits}g}") for digits in range(2, 8))
    return next(value for value in candidates if abs(value / rate - 1) <= max(doubt, 1e-6)), warnings


def find_column(wanted: str, names: Sequence[str], option: str) -> int:
    """The index of the column that a number from 1, or else a name, stands for."""
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    for fold in (str, str.casefold):
        matches = [k for k, name in enumerate(names) if fold(name) == fold(wanted)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f"{option}: {len(matches)} columns are named {wanted!r}: give a number")
    named = ", ".join(name for name in names[:20] if name and not name.isdecimal())
    raise InputError(
        f"{option}: there is no {wanted!r}: choose from 1 to {len(names)}{named and ', or '}{named}"
    )


def assign_roles(
    values: Signal, names: Sequence[str], units: Sequence[str], candidates: Sequence[int], wanted: str | None
) -> Roles:
    """Sorts the columns of numbers.

    Args:
        values: (rows, columns).
        names, units: For each column, or empty.
        candidates: The columns that hold numbers.
        wanted: The user's choice of time column, "none", or None to recognise one.
    """

    def whole(column: int) -> np.ndarray:
        return np.concatenate([block[:, column].copy() for block in blocks(values)])

    def title(column: int) -> str:
        return names[column] or str(column + 1)

    if wanted is not None and wanted.lower() == "none":
        return Roles(list(candidates))
    chosen = None if wanted is None else find_column(wanted, names, "--time-column")
    head = values[:_SCREENED_ROWS]
    roles, axes = Roles(), []
    for k in candidates:
        rising = len(steps := _steps(head[:, k])) > 0 and np.all(steps >= 0) and steps.any()
        named = k == chosen or names_time(names[k]) or (names_an_axis(names[k]) and rising)
        if named or (_is_ramp(head[:, k]) and _is_ramp(whole(k))):
            axes.append(k)
        elif _LABEL_NAME.fullmatch(" ".join(_words(names[k]))) and not np.any(np.nan_to_num(head[:, k]) % 1):
            roles.warnings.append(f"column {title(k)!r} was set aside as a label")
        else:
            roles.sensors.append(k)

    def is_index(k: int) -> bool:
        if _hints_time(names[k]) or k == chosen:
            return False
        return _hints_index(names[k]) or bool(np.median(_steps(head[:, k])) == 1)

    axes.sort(key=lambda k: (k != chosen, is_index(k), not _hints_time(names[k]), not _is_ramp(head[:, k])))
    roles.notes += [f"column {title(k)!r} is not a sensor" for k in axes[1:]]
    if not axes:
        return roles
    roles.axis = axis = axes[0]
    times = whole(axis)
    if len(steps := _steps(times)) and np.mean(steps < 0) > 0.1:
        raise InputError(
            f"column {title(axis)!r} looks like time but does not increase: sort the rows oldest first, "
            "or give --time-column none if it is a sensor"
        )
    first = np.nanmax(head[:, axis], initial=0)
    seconds, unit = _unit(f"{names[axis]} {units[axis]}", first)
    rate, warnings = measure_rate(times * seconds, title(axis))
    roles.warnings += warnings
    if is_index(axis):
        roles.notes.insert(0, f"index in column {title(axis)!r}")
    else:
        roles.rate = rate
        roles.notes.insert(0, f"time in column {title(axis)!r} ({unit})")
        # Seconds since midnight look the same, but only days give a whole number of rows in each hour.
        if unit == _NO_UNIT and _may_be_spreadsheet_date(first) and rate and rate % 24 == 0:
            roles.warnings.append(
                f"column {title(axis)!r} was taken as seconds: if it counts days, as spreadsheets do, "
                f"give --rate {rate / UNIT_SECONDS['days']:g}"
            )
    return roles
