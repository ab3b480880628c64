"""What the report shows of a recording of any length, gathered in one pass and in bounded memory."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import get_window

from ppl_bss.diagnostics.drawing import COLUMNS
from ppl_bss.io.recording import AUDIO_RATE, Signal

_FRAMES_A_COLUMN = 4
_VALUES_A_READ = 1 << 20
_BAND_DEVIATIONS = 1.645


@dataclass(frozen=True)
class Overview:
    """The signals are the input's channels, then the sources.

    Attributes:
        starts: (columns,), the first sample of each column of time.
        low, high: (columns, signals), the least and greatest values, less each channel's mean.
        band_low, band_high: (columns, sources), the same for the 90% credible bands.
        power: (columns, signals), the variance about the signal's overall mean.
        left_over: (columns,), that of the reference channel less all the sources.
        offsets: (signals,), the means that were removed.
        frame: The samples in an STFT frame.
        spectrogram: (stretches, 1 + sources, bins), the power density of the reference and the sources.
        gains: (channels, sources), the RMS of what each source explains of each channel, over its own RMS.
    """

    starts: np.ndarray
    low: np.ndarray
    high: np.ndarray
    band_low: np.ndarray
    band_high: np.ndarray
    power: np.ndarray
    left_over: np.ndarray
    offsets: np.ndarray
    frame: int
    spectrogram: np.ndarray
    gains: np.ndarray


def finite(signal: Signal, start: int, stop: int) -> np.ndarray:
    """A run of samples as floats (samples, columns), with NaN for whatever is not finite."""
    values = np.asarray(signal[start:stop], float)
    return np.where(np.isfinite(values), values, np.nan).reshape(len(values), -1)


def _frame_length(samples: int, rate: float | None) -> int:
    wanted = 0.032 * rate if rate and rate >= AUDIO_RATE else min(4 * np.sqrt(samples), 1024)
    return int(min(2 ** round(np.log2(max(wanted, 8))), samples))


class _Spectra:
    """Sums the power and cross-spectra of a bounded number of frames, spread over the whole recording."""

    def __init__(self, samples: int, rate: float | None, channels: int, sources: int, reference: int) -> None:
        self._reference = reference
        self.frame = _frame_length(samples, rate)
        count = min(1 + (samples - self.frame) // max(self.frame // 4, 1), COLUMNS * _FRAMES_A_COLUMN)
        self._firsts = np.linspace(0, samples - self.frame, count).astype(int)
        self._stretch = np.arange(count) * min(count, COLUMNS) // count
        bins, self._channels = self.frame // 2 + 1, channels
        self._window = get_window("hann", self.frame) / np.sqrt(3 * self.frame / 8)
        self._power = np.zeros((self._stretch[-1] + 1, 1 + sources, bins))
        self._cross = np.zeros((bins, channels, sources), complex)

    def add(self, values: np.ndarray, start: int, stop: int) -> None:
        """Takes the frames that begin from `start` to `stop`. `values` reach a frame further."""
        chosen = np.flatnonzero((start <= self._firsts) & (self._firsts < stop))
        frames = values[self._firsts[chosen, None] - start + np.arange(self.frame)]
        present = ~np.isnan(frames)
        frames = np.nan_to_num(frames)
        frames = present * (
            frames - frames.sum(1, keepdims=True) / np.maximum(present.sum(1, keepdims=True), 1)
        )
        spectra = np.fft.rfft(frames * self._window[:, None], axis=1)
        channels, sources = np.split(spectra, [self._channels], 2)
        shown = np.concatenate([channels[..., [self._reference]], sources], 2)
        np.add.at(self._power, self._stretch[chosen], np.abs(shown.swapaxes(1, 2)) ** 2)
        self._cross += channels.transpose(1, 2, 0) @ sources.swapaxes(0, 1).conj()

    def spectrogram(self) -> np.ndarray:
        return self._power / np.bincount(self._stretch)[:, None, None]

    def gains(self) -> np.ndarray:
        own = self._power[:, 1:].sum(0).T[:, None] + 1e-300
        return np.sqrt((np.abs(self._cross) / own * np.abs(self._cross)).sum(0) / own.sum(0))


def overview(
    mixture: Signal, sources: Signal, source_sd: Signal, rate: float | None, reference: int
) -> Overview:
    """Reads the input (samples, channels), and the sources with their deviations (samples, sources)."""
    samples, channels, count = len(sources), finite(mixture, 0, 1).shape[1], sources.shape[1]
    width, spectra = -(-samples // COLUMNS), _Spectra(samples, rate, channels, count, reference)
    starts, step = np.arange(0, samples, width), max(_VALUES_A_READ // (channels + 3 * count), 1)
    low, high = np.full((2, len(starts), channels + 2 * count), np.nan)
    number, total, squares = np.zeros((3, len(starts), channels + count + 1))
    origin = np.full(channels + count + 1, np.nan)
    for start in range(0, samples, step):
        stop = min(start + step, samples)
        values = np.hstack([finite(each, start, stop + spectra.frame) for each in (mixture, sources)])
        spectra.add(values, start, stop)
        values, reach = values[: stop - start], _BAND_DEVIATIONS * finite(source_sd, start, stop)
        columns = np.arange(start // width, (stop - 1) // width + 1)
        cuts, own = np.maximum(columns * width - start, 0), values[:, channels:]
        low[columns] = np.fmin(low[columns], np.fmin.reduceat(np.hstack([values, own - reach]), cuts))
        high[columns] = np.fmax(high[columns], np.fmax.reduceat(np.hstack([values, own + reach]), cuts))
        values = np.c_[values, values[:, reference] - own.sum(1)]
        # Sums are taken about a value of each signal's own, so that a large offset costs no precision.
        origin = np.where(np.isnan(origin), np.fmin.reduce(values), origin)
        values -= origin
        number[columns] += np.add.reduceat(~np.isnan(values), cuts, dtype=float)
        total[columns] += np.add.reduceat(values := np.nan_to_num(values), cuts)
        squares[columns] += np.add.reduceat(values**2, cuts)
    mean = total.sum(0) / np.maximum(number.sum(0), 1)
    power = (squares - 2 * mean * total) / np.where(number, number, np.nan) + mean**2
    offsets = np.nan_to_num(origin + mean)[:-1] * (np.arange(channels + count) < channels)
    (low, band_low), (high, band_high) = (np.hsplit(each, [channels + count]) for each in (low, high))
    return Overview(
        starts=starts,
        low=low - offsets,
        high=high - offsets,
        band_low=band_low,
        band_high=band_high,
        power=power[:, :-1].clip(0),
        left_over=power[:, -1].clip(0),
        offsets=offsets,
        frame=spectra.frame,
        spectrogram=spectra.spectrogram(),
        gains=spectra.gains(),
    )
