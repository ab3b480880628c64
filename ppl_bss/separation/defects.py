"""Finds the samples that cannot be trusted: dropouts, spikes and clipping.

Each verdict depends on a fixed neighbourhood of the sample, and so not on how the signal is cut into blocks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppl_bss.io.recording import Signal

# A coarsely quantised signal rests on a value for a while, so a constant other than zero must last longer.
_ZERO_RUN = 32
_CONSTANT_RUN = 256

# A spike is far above the whole recording's level, and far above all but a few of its neighbours.
SPIKE_OVER_LEVEL = 15.0
_SPIKE_OVER_NEIGHBOURS = 10.0
_NEIGHBOUR_QUANTILE = 0.94
_NEIGHBOUR_FRAME = 256
_NEIGHBOUR_REACH = 4 * _NEIGHBOUR_FRAME
_SPIKE_SKIRT = 2


def runs(mask: np.ndarray) -> np.ndarray:
    """The first and one-past-last index of each run of True in `mask`, (runs, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def read_live(signal: Signal, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples, NaN where flat or not finite, and the mask of the flat ones; both (samples, sensors)."""
    first = max(start - _CONSTANT_RUN, 0)
    values = np.array(signal[first : stop + _CONSTANT_RUN], np.float64)
    values[np.isinf(values)] = np.nan
    flat = np.zeros(values.shape, bool)
    for sensor, column in enumerate(values.T):
        repeats = runs(column[1:] == column[:-1])
        shortest = np.where(column[repeats[:, 0]] == 0, _ZERO_RUN, _CONSTANT_RUN)
        for begin, end in repeats[repeats[:, 1] + 1 - repeats[:, 0] >= shortest]:
            flat[begin : end + 1, sensor] = True
    values[flat] = np.nan
    return values[start - first : stop - first], flat[start - first : stop - first]


def robust_level(column: np.ndarray) -> tuple[float, float]:
    """The median, and the RMS about it with the largest 0.5% capped; NaN for a column that does not vary."""
    present = column[~np.isnan(column)]
    if len(present):
        centre = np.median(present)
        size = np.abs(present - centre)
        if cap := np.quantile(size, 0.995, method="lower"):
            return float(centre), float(cap * np.sqrt(np.mean((np.minimum(size, cap) / cap) ** 2)))
    return np.nan, np.nan


def clipping_levels(column: np.ndarray, centre: float, level: float) -> tuple[float, float]:
    """The lowest and the highest value if samples pile up there, else NaN."""
    values, counts = np.unique(column[np.abs(column - centre) < SPIKE_OVER_LEVEL * level], return_counts=True)
    if len(values) < 16:
        return np.nan, np.nan
    low, high = counts[0] > 4 * counts[1:4].max(), counts[-1] > 4 * counts[-4:-1].max()
    return values[0] if low else np.nan, values[-1] if high else np.nan


def _find_spikes(size: np.ndarray, level: float) -> np.ndarray:
    """Marks spikes in `size`, (samples,): distances from the centre, starting on a frame boundary."""
    spikes = np.zeros(len(size), bool)
    large = size > SPIKE_OVER_LEVEL * level
    for start in np.unique(np.flatnonzero(large) // _NEIGHBOUR_FRAME) * _NEIGHBOUR_FRAME:
        frame = slice(start, start + _NEIGHBOUR_FRAME)
        around = size[max(start - _NEIGHBOUR_REACH, 0) : frame.stop + _NEIGHBOUR_REACH]
        usual = np.nanquantile(around, _NEIGHBOUR_QUANTILE, method="lower")
        spikes[frame] = large[frame] & (size[frame] / _SPIKE_OVER_NEIGHBOURS > usual)
    if not spikes.any():
        return spikes
    return np.convolve(spikes, np.ones(2 * _SPIKE_SKIRT + 1, bool), "same")


class Screened(NamedTuple):
    """Samples with NaN for the untrusted, and the masks that say why; all (samples, sensors)."""

    values: np.ndarray
    flat: np.ndarray
    spikes: np.ndarray
    clipped: np.ndarray


@dataclass(frozen=True)
class Screen:
    """A signal with what is normal for each of its sensors.

    Attributes:
        centres, levels: (sensors,), from `robust_level`.
        rails: (sensors, 2), from `clipping_levels`.
    """

    signal: Signal
    centres: np.ndarray
    levels: np.ndarray
    rails: np.ndarray
    keep_extremes: bool

    def read(self, start: int, stop: int) -> Screened:
        margin = _NEIGHBOUR_REACH + 2 * _NEIGHBOUR_FRAME
        first = max(start - start % _NEIGHBOUR_FRAME - margin, 0)
        values, flat = read_live(self.signal, first, stop + margin)
        spikes, clipped = np.zeros((2, *values.shape), bool)
        if not self.keep_extremes:
            for sensor, size in enumerate(np.abs(values - self.centres).T):
                spikes[:, sensor] = _find_spikes(size, self.levels[sensor])
            clipped = (values[..., None] == self.rails).any(-1)
        values[spikes | clipped] = np.nan
        return Screened(*(array[start - first : stop - first] for array in (values, flat, spikes, clipped)))
