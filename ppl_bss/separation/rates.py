"""Works at a lower rate when the signal leaves the top of the band empty.

Filters that span 10 taps at 8 kHz span 60 at 48 kHz, and the engine's cost grows with their square.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ppl_bss.io.recording import AUDIO_RATE
from ppl_bss.separation.acquisition.gaps import bridge
from ppl_bss.separation.acquisition.spectra import analyse, power
from ppl_bss.separation.backlog import Backlog, checked_block
from ppl_bss.separation.types import Estimate, Separator

_REACH = 32
"""The low-pass filter's half length, in samples of the lower rate."""

_CHUNK = 64
_NEGLIGIBLE = 2e-3
"""The share of the signal's power that may be left out."""


def choose_factor(excerpt: np.ndarray, rate: float | None) -> int:
    """The largest divisor of the rate that keeps the signal, and keeps about 8 kHz."""
    largest = int((rate or 0) / (1.8 * AUDIO_RATE))
    if largest < 2 or len(excerpt) < 4096:
        return 1
    spectrum = power(analyse(bridge(excerpt), 1024)[..., 1:-2]).mean((1, 2))
    above_noise = np.maximum(spectrum - 1.5 * np.quantile(spectrum, 0.1), 0)
    lost = np.cumsum(above_noise[::-1])[::-1] / (above_noise.sum() + 1e-30)
    if above_noise.sum() < 0.1 * spectrum.sum():  # a flat spectrum may all be signal
        return 1
    return next((factor for factor in range(largest, 1, -1) if lost[int(520 / factor)] < _NEGLIGIBLE), 1)


def _low_pass(factor: int) -> np.ndarray:
    offsets = np.arange(-_REACH * factor, _REACH * factor + 1)
    return np.sinc(offsets / factor) / factor * np.kaiser(len(offsets), 6.0)


def _filtered(samples: np.ndarray, kernel: np.ndarray, stride: int) -> np.ndarray:
    """Every `stride`th output of a centred filter on (samples, columns)."""
    padded = np.pad(samples, ((len(kernel) // 2,) * 2, (0, 0)))
    return np.einsum("tck,k->tc", sliding_window_view(padded, len(kernel), axis=0)[::stride], kernel)


def decimate(samples: np.ndarray, factor: int) -> np.ndarray:
    """Every `factor`th low-passed sample of (samples, sensors). One that lacks many inputs is NaN."""
    if factor == 1:
        return samples
    missing = _filtered(np.isnan(samples), np.ones(2 * factor + 1), factor)
    return np.where(missing > factor / 2, np.nan, _filtered(bridge(samples), _low_pass(factor), factor))


@dataclass
class Decimated:
    """Runs `inner` at 1 / `factor` of the rate. Fixed chunks make the rounding the same for any blocks.

    `outputs` holds the inner estimates side by side: sources, dry and their standard deviations.
    """

    inner: Separator
    factor: int
    inputs: Backlog
    outputs: Backlog
    fed: int = 0
    returned: int = 0

    @staticmethod
    def around(inner: Separator, factor: int, sensors: int) -> Decimated:
        width = 4 * inner.settings["num_sources"]
        return Decimated(inner, factor, Backlog(np.zeros((0, sensors))), Backlog(np.zeros((0, width))))

    @property
    def latency(self) -> int:
        return self.factor * (self.inner.latency + 2 * (_CHUNK + _REACH))

    @property
    def settings(self) -> dict[str, Any]:
        return self.inner.settings | {"latency": self.latency}

    @property
    def warnings(self) -> list[str]:
        return self.inner.warnings

    @property
    def channel(self) -> np.ndarray | None:
        return self.inner.channel

    def feed(self, block: np.ndarray) -> Estimate:
        self.inputs.append(checked_block(block, self.inputs.samples.shape[1]))
        estimate = self._feed_inner((self.inputs.end // self.factor - _REACH) // _CHUNK * _CHUNK)
        return self._interpolate([estimate], final=False)

    def flush(self) -> Estimate:
        estimate = self._feed_inner(-(-self.inputs.end // self.factor))
        return self._interpolate([estimate, self.inner.flush()], final=True)

    def _feed_inner(self, until: int) -> Estimate:
        chunks = [np.zeros((0, self.inputs.samples.shape[1]))]
        for low in range(self.fed, until, _CHUNK):
            wide = self.inputs.read((low - _REACH) * self.factor, (low + _CHUNK + _REACH) * self.factor)
            chunks.append(decimate(wide, self.factor)[_REACH : _REACH + min(_CHUNK, until - low)])
        self.fed = max(self.fed, until)
        self.inputs.forget_before((self.fed - _REACH) * self.factor)
        return self.inner.feed(np.concatenate(chunks))

    def _interpolate(self, estimates: list[Estimate], *, final: bool) -> Estimate:
        new = Estimate.join(estimates)
        self.outputs.append(np.hstack([new.sources, new.dry, new.source_sd, new.dry_sd]))
        until = self.outputs.end if final else (self.outputs.end - _REACH) // _CHUNK * _CHUNK
        factor, width = self.factor, self.outputs.samples.shape[1]
        phases = factor * np.pad(_low_pass(factor), (0, factor - 1)).reshape(-1, factor)[::-1]
        chunks = [np.zeros((0, width))]
        for low in range(self.returned, until, _CHUNK):
            means, spreads = np.hsplit(self.outputs.read(low - _REACH, low + _CHUNK + _REACH), 2)
            means = sliding_window_view(means, 2 * _REACH + 1, axis=0) @ phases
            means = means.swapaxes(1, 2).reshape(_CHUNK * factor, -1)
            chunk = np.hstack([means, np.repeat(spreads[_REACH:-_REACH], factor, 0)])
            chunks.append(chunk[: self.inputs.end - low * factor])
        self.returned = max(self.returned, until)
        self.outputs.forget_before(self.returned - _REACH)
        sources, dry, source_sd, dry_sd = np.hsplit(np.concatenate(chunks), 4)
        return replace(new, sources=sources, dry=dry, source_sd=source_sd, dry_sd=dry_sd)

    def state_dict(self) -> dict[str, Any]:
        backlogs = {"inputs": dict(vars(self.inputs)), "outputs": dict(vars(self.outputs))}
        return {**vars(self), **backlogs, "kind": "decimated", "inner": self.inner.state_dict()}

    @staticmethod
    def restore(state: dict[str, Any], inner: Separator) -> Decimated:
        inputs, outputs = Backlog(**state["inputs"]), Backlog(**state["outputs"])
        return Decimated(inner, state["factor"], inputs, outputs, state["fed"], state["returned"])
