"""Works at a lower rate when the signal leaves the top of the band empty.

Filters that span 10 taps at 8 kHz span 60 at 48 kHz, and the engine's cost grows with their square.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ppl_bss.dsp.backlog import Backlog
from ppl_bss.dsp.gaps import bridge
from ppl_bss.dsp.resampling import REACH, decimate, interpolate
from ppl_bss.dsp.spectra import power
from ppl_bss.dsp.stft import frame_means, stft
from ppl_bss.io.recording import AUDIO_RATE

_CHUNK, _BRIEF_REACH = 64, 6
BRIEF_LATENCY = 2 * (1 + _BRIEF_REACH)
"""What a brief converter adds to the latency, in samples of the lower rate."""
_HOP, _OVERLAP, _BAND_BINS, _SPAN_FRAMES = 256, 4, 16, 4
_STEADY_SHARE = 2e-3
"""The share of the power over the noise floor that may be left out if it is steady and not shared by the
sensors. That much is an uneven floor."""
_SOURCE_SHARE = 1e-5
"""The share that may be left out if it comes and goes, or reaches several sensors: -50 dB, the images
that a resampler leaves. Consonants hold as little as -40 dB."""
_ROLL_OFF = 1.2
"""A resampler's filter has died away by this multiple of the band's edge."""
_OVER_USUAL, _COHERENT = 3.0, 0.3
"""Steady, independent noise reaches neither: a cell's power over its band's median, and a coherence."""


def choose_factor(excerpt: np.ndarray, rate: float | None) -> int:
    """The largest divisor of the rate that keeps about 8 kHz, and leaves out no band that holds a source.

    Args:
        excerpt: (samples, sensors), NaN where missing.
    """
    largest = int((rate or 0) / (1.8 * AUDIO_RATE))
    if largest < 2 or len(excerpt) < 4096:
        return 1
    spectra = stft(bridge(excerpt / np.sqrt(np.nanmean(excerpt**2))), _HOP, _OVERLAP)[1:]
    # The edges of a gap spread over all bands.
    whole = ~frame_means(np.isnan(excerpt).astype(float), _HOP, _OVERLAP).any(0)
    spectra = spectra[..., whole] if whole.mean() > 0.25 and whole.sum() >= _SPAN_FRAMES else spectra
    spectrum = power(spectra).mean((1, 2))
    above_noise = np.maximum(spectrum - 1.5 * np.quantile(spectrum, 0.1), 0)
    if above_noise.sum() < 0.1 * spectrum.sum():  # a flat spectrum may all be signal
        return 1
    sources = np.maximum(_changing_power(spectra), _shared_power(spectra))

    def is_empty(first: int) -> bool:
        return bool(
            above_noise[first:].sum() < _STEADY_SHARE * above_noise.sum()
            and sources[round(_ROLL_OFF * first) :].sum() < _SOURCE_SHARE * above_noise.sum()
        )

    return next((factor for factor in range(largest, 1, -1) if is_empty(int(520 / factor))), 1)


def _changing_power(spectra: np.ndarray) -> np.ndarray:
    """Each bin's mean power, (bins,), in the cells that stand far over what is usual in their band."""
    bins, _, frames = spectra.shape
    cells = power(spectra).mean(1)[:, : frames - frames % _SPAN_FRAMES]
    cells = cells.reshape(bins // _BAND_BINS, _BAND_BINS, -1, _SPAN_FRAMES)
    level = cells.mean((1, 3), keepdims=True)
    return (cells * (level > _OVER_USUAL * np.median(level, 2, keepdims=True))).mean((2, 3)).ravel()


def _shared_power(spectra: np.ndarray) -> np.ndarray:
    """Each bin's mean power, (bins,), where neighbouring sensors are coherent."""
    own = power(spectra).mean(-1) + 1e-30
    cross = power((spectra[:, 1:] * spectra[:, :-1].conj()).mean(-1, dtype=complex))
    coherence = (cross / own[:, 1:] / own[:, :-1]).max(1, initial=0)
    return own.mean(1) * (coherence > _COHERENT + 20 / spectra.shape[2])


@dataclass
class RateConverter:
    """Takes a stream down by `factor`, and its estimates back up. Fixed chunks keep the rounding the same.

    A `brief` one has short filters, and converts each sample as soon as it can.
    """

    factor: int
    inputs: Backlog
    outputs: Backlog
    fed: int = 0
    returned: int = 0
    brief: bool = False

    @property
    def _reach(self) -> int:
        return _BRIEF_REACH if self.brief else REACH

    def latency(self, inner: int) -> int:
        return self.factor * (inner + (BRIEF_LATENCY if self.brief else 2 * (_CHUNK + REACH)))

    def _chunks(self, done: int, end: int, *, final: bool) -> list[tuple[int, int]]:
        """The spans from `done` on that can be converted, when the samples before `end` are there."""
        until = end if final else end - self._reach
        if self.brief:
            return [(done, until)] * (until > done)
        until = until if final else until // _CHUNK * _CHUNK
        return [(low, min(low + _CHUNK, until)) for low in range(done, until, _CHUNK)]

    def down(self, block: np.ndarray, *, final: bool) -> np.ndarray:
        self.inputs.append(block)
        factor, reach, chunks = self.factor, self._reach, [block[:0]]
        end = -(-self.inputs.end // factor) if final else self.inputs.end // factor
        for low, high in self._chunks(self.fed, end, final=final):
            self.fed = high
            wide = self.inputs.read((low - reach) * factor, (high + reach) * factor)
            chunks.append(decimate(wide, factor, reach)[reach:-reach])
        self.inputs.forget_before((self.fed - reach) * factor)
        return np.concatenate(chunks)

    def up(self, rows: np.ndarray, *, final: bool) -> np.ndarray:
        """`rows` hold means in the first half of their columns, and standard deviations in the second."""
        self.outputs.append(rows)
        factor, reach, chunks = self.factor, self._reach, [rows[:0]]
        for low, high in self._chunks(self.returned, self.outputs.end, final=final):
            self.returned = high
            means, spreads = np.hsplit(self.outputs.read(low - reach, high + reach), 2)
            wide = np.hstack([interpolate(means, factor, reach), np.repeat(spreads, factor, 0)])
            chunks.append(wide[reach * factor : -reach * factor][: self.inputs.end - low * factor])
        self.outputs.forget_before(self.returned - reach)
        return np.concatenate(chunks)
