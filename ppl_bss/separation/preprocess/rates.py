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
from ppl_bss.dsp.stft import stft
from ppl_bss.io.recording import AUDIO_RATE

_CHUNK = 64
_NEGLIGIBLE = 2e-3
"""The share of the signal's power that may be left out."""


def choose_factor(excerpt: np.ndarray, rate: float | None) -> int:
    """The largest divisor of the rate that keeps the signal, and keeps about 8 kHz."""
    largest = int((rate or 0) / (1.8 * AUDIO_RATE))
    if largest < 2 or len(excerpt) < 4096:
        return 1
    spectrum = power(stft(bridge(excerpt), 512, 2)).mean((1, 2))
    above_noise = np.maximum(spectrum - 1.5 * np.quantile(spectrum, 0.1), 0)
    lost = np.cumsum(above_noise[::-1])[::-1] / (above_noise.sum() + 1e-30)
    if above_noise.sum() < 0.1 * spectrum.sum():  # a flat spectrum may all be signal
        return 1
    return next((factor for factor in range(largest, 1, -1) if lost[int(520 / factor)] < _NEGLIGIBLE), 1)


@dataclass
class RateConverter:
    """Takes a stream down by `factor`, and its estimates back up. Fixed chunks keep the rounding the same."""

    factor: int
    inputs: Backlog
    outputs: Backlog
    fed: int = 0
    returned: int = 0

    def latency(self, inner: int) -> int:
        return self.factor * (inner + 2 * (_CHUNK + REACH))

    def down(self, block: np.ndarray, *, final: bool) -> np.ndarray:
        self.inputs.append(block)
        factor, end, chunks = self.factor, self.inputs.end, [block[:0]]
        until = -(-end // factor) if final else (end // factor - REACH) // _CHUNK * _CHUNK
        for low in range(self.fed, until, _CHUNK):
            wide = self.inputs.read((low - REACH) * factor, (low + _CHUNK + REACH) * factor)
            chunks.append(decimate(wide, factor)[REACH : REACH + min(_CHUNK, until - low)])
        self.fed = max(self.fed, until)
        self.inputs.forget_before((self.fed - REACH) * factor)
        return np.concatenate(chunks)

    def up(self, rows: np.ndarray, *, final: bool) -> np.ndarray:
        """`rows` hold means in the first half of their columns, and standard deviations in the second."""
        self.outputs.append(rows)
        factor, end, chunks = self.factor, self.outputs.end, [rows[:0]]
        until = end if final else (end - REACH) // _CHUNK * _CHUNK
        for low in range(self.returned, until, _CHUNK):
            means, spreads = np.hsplit(self.outputs.read(low - REACH, low + _CHUNK + REACH), 2)
            wide = np.hstack([interpolate(means, factor), np.repeat(spreads, factor, 0)])
            chunks.append(wide[REACH * factor : -REACH * factor][: self.inputs.end - low * factor])
        self.returned = max(self.returned, until)
        self.outputs.forget_before(self.returned - REACH)
        return np.concatenate(chunks)
