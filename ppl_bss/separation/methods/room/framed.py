"""What the room's separators share: from samples to STFT frames, and from the talkers' spectra back."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ppl_bss.dsp.backlog import Backlog
from ppl_bss.dsp.stft import istft, istft_variance
from ppl_bss.inference import Posterior
from ppl_bss.separation.methods.room.frames import OVERLAP, Heard, hear
from ppl_bss.separation.streaming import Grid, RunSettings, SegmentSeparator
from ppl_bss.separation.types import Estimate


@dataclass(kw_only=True)
class RoomSettings(RunSettings):
    model_spec: dict[str, Any]
    hop: int
    bands: int
    passes: int
    late_gain_db: float
    counted_sources: int | None = None
    count_in_doubt: bool = False
    seats: int | None = None


@dataclass(kw_only=True)
class FramedSeparator(SegmentSeparator):
    """`overlap` holds the incomplete samples, (mean and variance, samples, sources and dry sources)."""

    _model = cast(Any, None)
    settings: RoomSettings
    overlap: np.ndarray

    @property
    def segment_frames(self) -> int:
        raise NotImplementedError

    def infer(self, heard: Heard, first: int) -> tuple[np.ndarray, np.ndarray, Posterior]:
        """The means and variances (bands, sources and dry sources, frames), and the posterior behind them.

        `heard` starts at the frame `first`, and ends with the model's `lookahead`, which is not estimated.
        """
        raise NotImplementedError

    @property
    def grid(self) -> Grid:
        hop, frames = self.settings.hop, self.segment_frames
        return Grid(frames * hop, (frames + self._model.spec.lookahead) * hop, *[(OVERLAP - 1) * hop] * 2)

    def process(self, backlog: Backlog, low: int, high: int) -> Estimate:
        """Works the frames that end in these samples."""
        hop, level, lead_in = self.settings.hop, self.settings.level, self.grid.lag
        last = high == backlog.end < low + self.grid.wait
        length = high - low + (low - high) % hop + last * lead_in
        signal = backlog.read(low - lead_in, low + length + self._model.spec.lookahead * hop) / level
        means, variances, posterior = self.infer(hear(signal, hop), low // hop)
        if not low:
            self.settings.backend = self.engine.explain().backend
        moments = np.stack([istft(means, OVERLAP), istft_variance(variances, OVERLAP)])
        moments[:, :lead_in] += self.overlap
        self.overlap = moments[:, length:].copy()
        means, variances = moments[:, max(lead_in - low, 0) : min(length, backlog.end + lead_in - low)]
        return Estimate.unpack(level * np.hstack([means, np.sqrt(variances)]), (posterior,))

    def finish(self, backlog: Backlog) -> Estimate:
        if backlog.end % self.grid.segment or self._model.spec.lookahead:
            return super().finish(backlog)
        return self.process(backlog, backlog.end, backlog.end)  # nothing showed that segment to be the last
