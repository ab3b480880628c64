"""One pass over a recording, to learn what is normal in it and which of its sensors are of use."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppl_bss.io.recording import BLOCK, Signal
from ppl_bss.separation.preprocess.defects import (
    SPIKE_OVER_LEVEL,
    find_bursts,
    frame_levels,
    read_live,
    robust_level,
    runs,
)

_SAMPLE_ROWS = 1 << 16
_SAMPLE_RUN = 32  # Rows are drawn in runs, so that the sample shows whether a signal is white.
_MIN_LIVE_SHARE = 0.05

# The share of its power that a sensor must have of its own. Rounding a copy to 16 bits leaves the first.
# A little more is of no use either if it is white: the sensor then shares the others' noise, which the
# model takes as independent.
_OWN_POWER = 1e-7
_OWN_WHITE_POWER_BESIDE_ONE = 2e-4
_OWN_WHITE_POWER_BESIDE_MANY = 3e-5
_SURELY_OWN = 3e-4


@dataclass(frozen=True)
class Survey:
    """What the pass found.

    Attributes:
        silences: (count, 2), the first and one-past-last sample of each digital silence.
        bursts: (count, 3), the sensor and the same bounds.
        rows: (rows, sensors), a random sample of the other rows, in order.
        centres, levels: (sensors,), NaN for a sensor that never varies.
    """

    silences: np.ndarray
    bursts: np.ndarray
    rows: np.ndarray
    centres: np.ndarray
    levels: np.ndarray

    def ordinary(self) -> np.ndarray:
        """`rows`, standardised, without the spikes that would make all sensors look alike."""
        usual = np.abs(self.rows - self.centres) < SPIKE_OVER_LEVEL * self.levels
        return (np.where(usual, self.rows, np.nan) - self.centres) / self.levels


def survey(signal: Signal, *, keep_extremes: bool) -> Survey:
    generator = np.random.default_rng(0)
    silences: list[list[int]] = []
    rows, positions, tickets = np.empty((0, signal.shape[1])), np.empty(0, int), np.empty(0)
    loudness = []
    for start in range(0, len(signal), BLOCK):
        values, flat = read_live(signal, start, start + BLOCK)
        loudness.append(frame_levels(values))
        heard = ~np.isnan(values).all(1)
        for first, last in (start + runs(~heard & flat.any(1))).tolist():
            if silences and silences[-1][1] == first:
                first = silences.pop()[0]
            silences.append([first, last])
        at = np.flatnonzero(heard)
        rows, positions = np.concatenate([rows, values[at]]), np.r_[positions, start + at]
        tickets = np.r_[tickets, generator.random(BLOCK // _SAMPLE_RUN)[at // _SAMPLE_RUN]]
        if len(rows) > _SAMPLE_ROWS:
            drawn = tickets <= np.partition(tickets, _SAMPLE_ROWS)[_SAMPLE_ROWS]
            rows, positions, tickets = rows[drawn], positions[drawn], tickets[drawn]

    bursts = np.empty((0, 3), int) if keep_extremes else find_bursts(np.concatenate(loudness))
    for sensor, first, last in bursts:
        rows[(first <= positions) & (positions < last), sensor] = np.nan
    centres, levels = np.array([robust_level(column) for column in rows.T]).T
    return Survey(np.array(silences, int).reshape(-1, 2), bursts, rows, centres, levels)


def _is_dependent(column: np.ndarray, others: np.ndarray) -> bool:
    """Whether `column`, (rows,), is a weighted sum of `others`, (rows, count), wherever it is present."""
    complete = ~np.isnan(column) & ~np.isnan(others).any(1)
    if complete.sum() < max(4 * (others.shape[1] + 1), 0.5 * np.sum(~np.isnan(column))):
        return False
    target, design = column[complete], np.c_[others[complete], np.ones(complete.sum())]
    own = target - design @ np.linalg.lstsq(design, target)[0]
    white = abs(own[1:] @ own[:-1]) < (0.02 + 3 / np.sqrt(len(own))) * (own @ own)
    least = _OWN_WHITE_POWER_BESIDE_ONE if others.shape[1] == 1 else _OWN_WHITE_POWER_BESIDE_MANY
    return bool(own.var() < (least if white else _OWN_POWER) * target.var())


class _Likeness:
    """Rules out most dependence between the columns of `rows`, since an exact test costs a regression."""

    def __init__(self, rows: np.ndarray) -> None:
        present, values = 1.0 * ~np.isnan(rows), np.nan_to_num(rows)
        counts, sums = np.maximum(present.T @ present, 1), values.T @ present
        spreads = (values**2).T @ present - sums**2 / counts
        self._shared = (values.T @ values - sums * sums.T / counts) ** 2 / (spreads * spreads.T + 1e-300)
        live = present.mean(0) >= _MIN_LIVE_SHARE
        complete = values[present[:, live].all(1)]
        self._covariance = np.cov(complete.T) if len(complete) > 4 * rows.shape[1] > 4 else None

    def may_copy(self, sensor: int, other: int) -> bool:
        return bool(self._shared[sensor, other] > 1 - _SURELY_OWN)

    def may_mix(self, sensor: int, others: list[int]) -> bool:
        if self._covariance is None:
            return True
        among, with_it = self._covariance[np.ix_(others, others)], self._covariance[others, sensor]
        explained = with_it @ np.linalg.solve(among + 1e-12 * np.eye(len(others)), with_it)
        return bool(explained > (1 - _SURELY_OWN) * self._covariance[sensor, sensor])


def choose_sensors(found: Survey, reference: int, names: Sequence[str], warnings: list[str]) -> list[int]:
    """The useful sensors, with the reference first if it is one."""
    rows, kept = found.ordinary(), list[int]()
    likeness = _Likeness(rows)
    for sensor in sorted(range(len(names)), key=lambda sensor: sensor != reference):
        column, fault = rows[:, sensor], None
        if np.mean(~np.isnan(column)) < _MIN_LIVE_SHARE:
            fault = "silent, constant or missing"
        elif twins := [
            other
            for other in kept
            if likeness.may_copy(sensor, other) and _is_dependent(column, rows[:, [other]])
        ]:
            fault = f"(almost) a copy of channel {names[twins[0]]}"
        elif len(kept) > 1 and likeness.may_mix(sensor, kept) and _is_dependent(column, rows[:, kept]):
            fault = "(almost) a mix of other channels"
        if fault:
            warnings.append(f"channel {names[sensor]} is {fault}, and was set aside")
        else:
            kept.append(sensor)
    return kept
