"""The recent samples of a stream, addressed by their place in the whole."""

from dataclasses import dataclass

import numpy as np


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
