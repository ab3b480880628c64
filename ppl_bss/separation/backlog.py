"""The recent samples of a stream, addressed by their place in the whole."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_bss._errors import InputError


@dataclass
class Backlog:
    """`samples` (count, columns) start at the stream's sample `first`."""

    samples: np.ndarray
    first: int = 0

    @property
    def end(self) -> int:
        return self.first + len(self.samples)

    def append(self, block: np.ndarray) -> None:
        self.samples = np.concatenate([self.samples, block])

    def read(self, low: int, high: int) -> np.ndarray:
        """Samples `low` to `high`, with zeros before the stream's start and after its present end."""
        if self.first > max(low, 0):
            raise IndexError(f"sample {low} is no longer held; the backlog starts at {self.first}")
        out = np.zeros((high - low, self.samples.shape[1]))
        start, stop = max(low, 0), min(high, self.end)
        if start < stop:
            out[start - low : stop - low] = self.samples[start - self.first : stop - self.first]
        return out

    def forget_before(self, sample: int) -> None:
        drop = int(np.clip(sample - self.first, 0, len(self.samples)))
        self.samples, self.first = self.samples[drop:], self.first + drop


def checked_block(block: Any, sensors: int | None = None) -> np.ndarray:
    """`block` as float64 (samples, sensors), with NaN for whatever is not finite."""
    samples = np.asarray(block.detach().cpu() if hasattr(block, "detach") else block, float)
    if samples.ndim == 1 and sensors in (None, 1):
        samples = samples[:, None]
    if samples.ndim != 2 or sensors not in (None, samples.shape[1]):
        raise InputError(
            f"a block must have the shape (samples, {sensors or 'sensors'}), not {samples.shape}"
        )
    return np.where(np.isfinite(samples), samples, np.nan)
