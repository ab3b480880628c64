"""Each source as every column of the input holds it: the source's images.

A mixing matrix gives them directly. For any other channel they come from the input and the sources alone. In
each STFT band, every column is regressed on a few neighbouring frames of all the sources, which is the
convolutive transfer function approximation (Avargel and Cohen, 2007). That is done in overlapping blocks of
time, so it follows a talker who moves, and it works with any number of sensors.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from numbers import Integral
from typing import NamedTuple

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.dsp.gaps import bridge
from ppl_bss.dsp.stft import istft, stft
from ppl_bss.io.recording import AUDIO_RATE, BLOCK, Signal

_OVERLAP, _HOP_SECONDS, _HOP_SAMPLES = 4, 0.016, 32
_RIDGE = 1e-4
"""As a share of all the sources' power in a band. It keeps a silent source's residue out of the fit."""

_GAP_ROUNDS, _TRIAL_PLACES = 4, 3
_MOST_REGRESSORS = 96
_ROWS_FOR_SET_ASIDE = 1 << 15


class _Reach(NamedTuple):
    """The frames in half a block, and the frames before and after its own that each frame is regressed on."""

    half: int
    before: int
    after: int


_REACHES = (_Reach(256, 1, 1), _Reach(256, 5, 1), _Reach(256, 20, 1), _Reach(64, 2, 1), _Reach(16, 1, 1))
"""From still, short filters through rooms to filters that move fast. The best fit is taken."""


def source_numbers(sources: int | Iterable[int], count: int) -> list[int]:
    """The distinct numbers in `sources`.

    Raises:
        InputError: If one is not a whole number from 0 to `count` - 1.
    """
    numbers = list(sources) if isinstance(sources, Iterable) else [sources]
    for number in numbers:
        if not isinstance(number, Integral) or isinstance(number, bool) or not 0 <= int(number) < count:
            raise InputError(f"there is no source {number!r}: the {count} sources are numbered from 0")
    return sorted(set(map(int, numbers)))


def full_mixing(matrix: np.ndarray, recording: Signal, sensors: Sequence[int]) -> np.ndarray:
    """The mixing (input columns, sources), given the rows `matrix` of the columns `sensors`.

    A column was set aside because it is dead or a mix of others, so it gets the same mix of their rows.
    """
    full = np.zeros((recording.shape[1], matrix.shape[1]))
    full[list(sensors)] = matrix
    if aside := sorted(set(range(len(full))) - set(sensors)):
        length = min(_ROWS_FOR_SET_ASIDE // 8, len(recording))
        starts = np.unique(
            np.linspace(0, len(recording) - length, min(8, -(-len(recording) // length)), dtype=int)
        )
        rows = np.concatenate([_finite(recording[start : start + length]) for start in starts])
        kept = bridge(rows[:, list(sensors)])
        complete = ~np.isnan(rows[:, list(sensors)]).any(1)
        for column in aside:
            present = ~np.isnan(rows[:, column])
            usable = present & complete if (present & complete).sum() > 4 * len(sensors) else present
            if usable.sum() > len(sensors):
                design, target = kept[usable] - kept[usable].mean(0), rows[usable, column]
                scales = design.std(0) + 1e-300
                full[column] = np.linalg.lstsq(design / scales, target - target[0])[0] / scales @ matrix
    return full


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


class MatrixImages:
    """The images of `dry` (samples, sources) under `mixing` (columns, sources)."""

    def __init__(self, dry: Signal, mixing: np.ndarray) -> None:
        self._dry, self._mixing, self.step = dry, mixing, BLOCK

    def read(self, start: int, stop: int, sources: Sequence[int]) -> np.ndarray:
        """The summed images of some sources, (samples, columns)."""
        return self._dry[start:stop][:, list(sources)] @ self._mixing[:, list(sources)].T


class _Fit(NamedTuple):
    """`regressors` (bands, sources, lags, frames) and `taps` (bands, columns, sources, lags) of one block."""

    regressors: np.ndarray
    taps: np.ndarray
    error: float


class FilteredImages:
    """The images of `sources` (samples, sources) in `recording` (samples, columns), by regression."""

    def __init__(self, sources: Signal, recording: Signal, rate: float | None) -> None:
        self._sources, self._recording = sources, recording
        wanted = _HOP_SECONDS * rate if rate and rate >= AUDIO_RATE else _HOP_SAMPLES
        self._hop = 2 ** int(
            max(min(round(np.log2(wanted)), np.log2(len(sources) / (32 * sources.shape[1]))), 1)
        )
        self._block: Callable[[int], _Fit] = lru_cache(3)(self._fit_block)

    @property
    def step(self) -> int:
        """Reads of this many samples, in order, fit each block only once."""
        return self._reach.half * self._hop

    def read(self, start: int, stop: int, sources: Sequence[int]) -> np.ndarray:
        """The summed images of some sources, (samples, columns)."""
        half, lead = self._reach.half * self._hop, (_OVERLAP - 1) * self._hop
        stop, chosen = min(stop, len(self._sources)), list(sources)
        images = np.zeros((stop - start, self._recording.shape[1]))
        for block in range(start // half, (stop - 1) // half + 2) if chosen else ():
            low, fit = self._span(block, self._reach)[0], self._block(block)
            samples = np.arange(max(start, (block - 1) * half), min(stop, (block + 1) * half))
            heard = istft(_predict(fit.taps[:, :, chosen], fit.regressors[:, chosen]), _OVERLAP)
            fade = np.cos(np.pi / 2 * (samples / half - block)) ** 2
            images[samples - start] += fade[:, None] * heard[samples - low + lead]
        return images

    @cached_property
    def _reach(self) -> _Reach:
        """The one of least generalised cross-validation error, at a few places."""
        samples, count = self._sources.shape
        allowed = [each for each in _REACHES if count * (each.before + each.after + 1) <= _MOST_REGRESSORS]

        def error(reach: _Reach) -> float:
            # Each reach is judged on the same samples: those that the longest block spans.
            longest, half = _REACHES[0].half * self._hop, reach.half * self._hop
            places = np.unique(((np.arange(_TRIAL_PLACES) + 0.5) * samples / _TRIAL_PLACES) // (2 * longest))
            centres = [(2 * longest * place + np.arange(half, 2 * longest, 2 * half)) for place in places]
            return sum(
                self._fit(centre - half, min(centre + half, samples), reach).error
                for centre in np.concatenate(centres).astype(int)
                if centre - half < samples
            )

        return min(allowed, key=error, default=_Reach(256, 0, 0))

    def _span(self, block: int, reach: _Reach) -> tuple[int, int]:
        """The samples that a block is fitted on. Those at the ends are moved inwards, to stay as long."""
        half, samples = reach.half * self._hop, len(self._sources)
        low = max(min((block - 1) * half, samples - 2 * half), 0)
        return low, min(low + 2 * half, samples)

    def _fit_block(self, block: int) -> _Fit:
        return self._fit(*self._span(block, self._reach), self._reach)

    def _fit(self, low: int, high: int, reach: _Reach) -> _Fit:
        hop, lead = self._hop, (_OVERLAP - 1) * self._hop
        first, last = low - lead, high + lead + (low - high) % hop
        sources = _padded(self._sources, first - reach.before * hop, last + reach.after * hop, 0)
        # The transform is in single precision, whatever the input's units.
        level = np.abs(sources).max() or 1.0
        spectra, heard = stft(sources / level, hop, _OVERLAP), _padded(self._recording, first, last, np.nan)
        missing = np.isnan(heard)
        heard = np.where(missing, 0, heard - np.nansum(heard, 0) / np.maximum((~missing).sum(0), 1)) / level
        frames = spectra.shape[2] - reach.before - reach.after
        regressors = np.lib.stride_tricks.sliding_window_view(spectra, frames, 2)
        flat = regressors.reshape(len(spectra), -1, frames)
        gram = (flat @ flat.conj().mT).astype(complex)
        power = np.einsum("fkk->f", gram).real / regressors.shape[2]
        inverse = np.linalg.inv(
            gram + (_RIDGE * (power + 1e-6 * power.max()) + 1e-30)[:, None, None] * np.eye(flat.shape[1])
        )
        within = missing[max(-first, 0) : len(self._sources) - first]
        for remaining in reversed(range(_GAP_ROUNDS if within.any() else 1)):
            targets = stft(heard, hop, _OVERLAP)
            taps = (targets @ flat.conj().mT @ inverse).astype(np.complex64)
            if remaining:
                heard = np.where(missing, istft(taps @ flat, _OVERLAP), heard)
        # Frames overlap, so only about half of them are independent.
        freedom = np.maximum(1 - np.einsum("fij,fji->f", gram, inverse).real / (frames / 2), 0.05)
        error = level**2 * (np.abs(targets - taps @ flat) ** 2).sum((1, 2)) @ freedom**-2
        taps = level * taps.reshape(*taps.shape[:2], *regressors.shape[1:3]).astype(complex)
        return _Fit(regressors, taps, float(error * (high - low) / (frames * hop)))


def _predict(taps: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """The spectra (bands, columns, frames)."""
    return taps.reshape(*taps.shape[:2], -1) @ regressors.reshape(len(taps), -1, regressors.shape[-1])


def _padded(signal: Signal, start: int, stop: int, beyond: float) -> np.ndarray:
    """The samples from `start` to `stop`, with the value `beyond` outside the signal."""
    inside = _finite(signal[max(start, 0) : stop])
    before = max(-start, 0)
    return np.pad(inside, ((before, stop - start - before - len(inside)), (0, 0)), constant_values=beyond)


def images_of(
    recording: Signal, sources: Signal, mixing: np.ndarray | None, rate: float | None
) -> MatrixImages | FilteredImages:
    """A reader of a run's images, which holds only a few seconds of them at a time.

    Args:
        recording: The input, (samples, columns).
        sources: (samples, sources): the dry ones if there is a `mixing`, else those at the reference.
        mixing: (columns, sources), or None.
        rate: Samples a second, if known.
    """
    return FilteredImages(sources, recording, rate) if mixing is None else MatrixImages(sources, mixing)
