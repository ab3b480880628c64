"""Finds the samples that cannot be trusted: dropouts, spikes and bursts.

Each verdict depends on a fixed neighbourhood of the sample, and so not on how the signal is cut into blocks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppl_bss.io.recording import Signal

_FRAME = 256

# A coarsely quantised signal rests on a value for a while, so a constant other than zero must last longer.
_ZERO_RUN = 32
_CONSTANT_RUN = 256

# A spike is far above the whole recording's level, and far above all but a few of its neighbours.
SPIKE_OVER_LEVEL = 15.0
_SPIKE_OVER_NEIGHBOURS = 10.0
_NEIGHBOUR_QUANTILE = 0.94
_NEIGHBOUR_REACH = 4 * _FRAME
_SPIKE_SKIRT = 2

# A heavy-tailed source also has lesser peaks, from the same direction and at other times. A glitch has none.
_SAME_DIRECTION, _LESSER_PEAK, _LESSER_PEAKS, _APART = 0.95, 0.12, 2, 32
_SECOND_SENSOR = 0.05  # of the largest; a click on one sensor is no source
_MOST_PEAKS, _HUGE = 512, 1e100

# A burst, such as a knock on a microphone, lasts too long to stand out from its neighbours.
_BURST_OVER_USUAL = 25.0
_BURST_FRAMES = 8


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


def clipping(column: np.ndarray) -> tuple[float, float, float]:
    """The share of the samples that pile up at the lowest or the highest value, and those two values.

    An end without such a pile is given as -inf or inf.
    """
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if len(counts) < 16:
        return 0.0, -np.inf, np.inf
    low, high = (end[0] * (end[0] > 4 * end[1:4].max()) for end in (counts, counts[::-1]))
    return float((low + high) / counts.sum()), values[0] if low else -np.inf, values[-1] if high else np.inf


def frame_levels(values: np.ndarray) -> np.ndarray:
    """The interquartile range of each whole frame, (frames, sensors); NaN where most of it is missing."""
    count = len(values) // _FRAME
    frames = np.sort(values[: count * _FRAME].reshape(count, _FRAME, values.shape[1]), axis=1)
    present = np.sum(~np.isnan(frames), axis=1, keepdims=True)
    low, high = (np.take_along_axis(frames, quarters * present // 4, 1) for quarters in (1, 3))
    return np.where(present > _FRAME // 2, high - low, np.nan)[:, 0]


def find_bursts(loudness: np.ndarray) -> np.ndarray:
    """The sensor, first and one-past-last sample of each burst, (count, 3), given `frame_levels`.

    Loud stretches that are long or frequent, or that stand in nothing but steady noise, are the signal.
    """
    bursts = []
    for sensor, column in enumerate(loudness.T):
        if len(present := column[column > 0]) < 20:
            continue
        quiet, usual = np.quantile(present, [0.1, 0.85], method="lower")
        loud = runs(column / _BURST_OVER_USUAL > usual)
        rare = 0 < len(loud) <= 3 + len(present) // 512
        if rare and np.diff(loud).max() <= _BURST_FRAMES and usual > 2 * quiet:
            bursts += [(sensor, (first - 1) * _FRAME, (last + 1) * _FRAME) for first, last in loud]
    return np.array(bursts, int).reshape(-1, 3).clip(0)


def _find_spikes(size: np.ndarray, level: float) -> np.ndarray:
    """Marks spikes in `size`, (samples,): distances from the centre, starting on a frame boundary."""
    spikes = np.zeros(len(size), bool)
    large = size > SPIKE_OVER_LEVEL * level
    for start in np.unique(np.flatnonzero(large) // _FRAME) * _FRAME:
        frame = slice(start, start + _FRAME)
        around = size[max(start - _NEIGHBOUR_REACH, 0) : frame.stop + _NEIGHBOUR_REACH]
        usual = np.nanquantile(around, _NEIGHBOUR_QUANTILE, method="lower")
        spikes[frame] = large[frame] & (size[frame] / _SPIKE_OVER_NEIGHBOURS > usual)
    if not spikes.any():
        return spikes
    return np.convolve(spikes, np.ones(2 * _SPIKE_SKIRT + 1, bool), "same")


def source_directions(standard: np.ndarray) -> np.ndarray:
    """The unit directions (count, sensors) of the spikes that belong to a source, and so are trusted.

    Args:
        standard: (rows, sensors), a recording's rows in order, less their centres and over their levels.
    """
    standard = np.nan_to_num(standard).clip(-_HUGE, _HUGE)
    sizes = np.linalg.norm(standard, axis=1)
    peaks = np.argsort(-sizes)[: min(len(sizes) // 100, _MOST_PEAKS)]
    directions = standard[peaks] / (sizes[peaks, None] + 1e-300)
    lesser = (np.abs(directions @ directions.T) > _SAME_DIRECTION) & (
        sizes[peaks] > _LESSER_PEAK * sizes[peaks, None]
    )
    lesser &= np.abs(peaks - peaks[:, None]) > _APART
    ranked = np.sort(np.abs(np.c_[np.zeros(len(peaks)), standard[peaks]]))
    shared_spike = (ranked[:, -1] > SPIKE_OVER_LEVEL) & (ranked[:, -2] > _SECOND_SENSOR * ranked[:, -1])
    return directions[shared_spike & (lesser.sum(1) >= _LESSER_PEAKS)]


class Screened(NamedTuple):
    """Samples with NaN for the untrusted, and the masks that say why; all (samples, sensors)."""

    values: np.ndarray
    flat: np.ndarray
    spikes: np.ndarray


@dataclass(frozen=True)
class Screen:
    """A signal with what is normal for each of its sensors.

    Attributes:
        centres, levels: (sensors,), from `robust_level`.
        bursts: (count, 3), from `find_bursts`.
        trusted: (count, sensors), from `source_directions`.
    """

    signal: Signal
    centres: np.ndarray
    levels: np.ndarray
    bursts: np.ndarray
    keep_extremes: bool
    trusted: np.ndarray

    def read(self, start: int, stop: int) -> Screened:
        margin = _NEIGHBOUR_REACH + 2 * _FRAME
        first = max(start - start % _FRAME - margin, 0)
        values, flat = read_live(self.signal, first, stop + margin)
        spikes = np.zeros(values.shape, bool)
        for sensor, begin, end in self.bursts:
            spikes[max(begin - first, 0) : max(end - first, 0), sensor] = True
        if not self.keep_extremes:
            sizes = np.abs(values - self.centres)
            large = np.flatnonzero((sizes > SPIKE_OVER_LEVEL * self.levels).any(1))
            standard = np.nan_to_num((values[large] - self.centres) / self.levels).clip(-_HUGE, _HUGE)
            along = np.abs(standard @ self.trusted.T).max(1, initial=0)
            sizes[large[along > _SAME_DIRECTION * np.linalg.norm(standard, axis=1)]] = 0
            for sensor, size in enumerate(sizes.T):
                spikes[:, sensor] |= _find_spikes(size, self.levels[sensor])
        values[spikes] = np.nan
        return Screened(*(array[start - first : stop - first] for array in (values, flat, spikes)))
