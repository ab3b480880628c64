"""Separates a recording from a room, one segment of frames after another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss.dsp.backlog import Backlog
from ppl_bss.dsp.spectra import TINY, local_variance, power, smooth
from ppl_bss.dsp.stft import istft, istft_variance
from ppl_bss.dsp.wpe import predict
from ppl_bss.inference import Posterior
from ppl_bss.separation.methods.room.bands import BandFilters, Variances, source_moments
from ppl_bss.separation.methods.room.demixing import Demixing, with_rough_talkers
from ppl_bss.separation.methods.room.frames import OVERLAP, Heard, demix, hear
from ppl_bss.separation.streaming import Grid, SegmentSeparator, Settings
from ppl_bss.separation.types import Estimate

STREAMING_FRAMES, OFFLINE_FRAMES = 16, 768
_MEAN_POWER_FRAMES = 768
_MISSED_LATE, _MISSED_TALKERS = 0.04, 0.15
"""The shares of the late power and of the other talkers' power that no taps remove, with no spare sensor."""


@dataclass(kw_only=True)
class RoomSettings(Settings):
    model_spec: dict[str, Any]
    hop: int
    bands: int
    passes: int
    late_gain_db: float


@dataclass(kw_only=True)
class RoomSeparator(SegmentSeparator):
    """With one pass, a segment is a quarter of a second and the sources are the filter's. With more, it is
    about twelve seconds, learned `passes - 1` times with ever better variances and then smoothed.
    """

    settings: RoomSettings
    demixing: Demixing
    past: np.ndarray  # (bands, columns, memory), oldest first
    taps: np.ndarray  # (bands, sources, regressors)
    mean_power: np.ndarray  # (bands, sources, 1)
    overlap: np.ndarray  # incomplete samples, (mean and variance, samples, sources and dry)

    def prepare(self, model: Any) -> None:
        own = self.settings
        self._model = models.load(own.model_spec)
        self.engine = BandFilters(self._model, own.bands, own.recipe.particles, own.seed, own.backend)

    @property
    def grid(self) -> Grid:
        hop, frames = self.settings.hop, STREAMING_FRAMES if self.settings.passes == 1 else OFFLINE_FRAMES
        return Grid(frames * hop, (frames + self._model.spec.lookahead) * hop, *[(OVERLAP - 1) * hop] * 2)

    def process(self, backlog: Backlog, low: int, high: int) -> Estimate:
        """Works the frames that end in these samples."""
        hop, level, lead_in = self.settings.hop, self.settings.level, self.grid.lag
        last = high == backlog.end < low + self.grid.wait
        length = high - low + (low - high) % hop + last * lead_in
        signal = backlog.read(low - lead_in, low + length + self._model.spec.lookahead * hop) / level
        mean, variance, posterior = self._infer(hear(signal, hop), low // hop)
        gains = self.demixing.gains[..., None]
        means = istft(np.concatenate([gains * mean, mean], 1), OVERLAP)
        moments = np.stack(
            [means, istft_variance(np.concatenate([gains**2 * variance, variance], 1), OVERLAP)]
        )
        moments[:, :lead_in] += self.overlap
        self.overlap = moments[:, length:].copy()
        means, variances = moments[:, max(lead_in - low, 0) : min(length, backlog.end + lead_in - low)]
        return Estimate.unpack(level * np.hstack([means, np.sqrt(variances)]), (posterior,))

    def finish(self, backlog: Backlog) -> Estimate:
        if backlog.end % self.grid.segment or self._model.spec.lookahead:
            return super().finish(backlog)
        return self.process(backlog, backlog.end, backlog.end)  # nothing showed that segment to be the last

    def _infer(self, heard: Heard, first: int) -> tuple[np.ndarray, np.ndarray, Posterior]:
        """The sources' mean and variance (bands, sources, frames), and the posterior behind the mean."""
        model, filters, passes = self._model, self.engine, self.settings.passes
        outputs, gap_var = demix(heard, self.demixing.demixing, self.demixing.covariance)
        outputs = np.concatenate([self.past[:, : model.num_sensors], outputs], -1)
        frames = with_rough_talkers(outputs, self.demixing.late_taps, model)
        window = np.concatenate([self.past, frames], -1)
        gap_var, unheard = gap_var[..., : frames.shape[-1]], heard.lost.min(0)[: frames.shape[-1]]
        absent = unheard > 0.999
        rewound = filters.state_dict() if passes > 2 else {}
        for repeat in range(max(passes - 1, 1)):
            if repeat:
                filters.load_state_dict(rewound)
            given, mean_power = self._variances(window, gap_var, unheard, first)
            posterior = filters.learn(frames, absent, given)
            self.taps = filters.taps()
        # The filter's variance counts the uncertainty of the taps, and bounds the smoothed one from above.
        mean, variance = source_moments(posterior)
        if passes > 1:
            given, mean_power = self._variances(window, gap_var, unheard, first)
            posterior = filters.smooth(first, self.past, frames, absent, given)
            mean, _ = source_moments(posterior)
        self.past, self.mean_power = window[..., -model.memory :].copy(), mean_power
        return mean, variance + np.where(absent, 0, unheard) * mean_power, posterior

    def _variances(
        self, window: np.ndarray, gap_var: np.ndarray, unheard: np.ndarray, first: int
    ) -> tuple[Variances, np.ndarray]:
        """The variances under the latest taps, and each source's mean power with this segment in it."""
        model, count = self._model, self._model.num_sources
        late = predict(window, self.taps, model.regressors(), len(unheard))
        early = power(window[:, :count, model.memory :] - late)
        remembered, weights = min(first, _MEAN_POWER_FRAMES), 1 - unheard
        total = remembered * self.mean_power + (early @ weights)[..., None]
        mean_power = total / (remembered + weights.sum() + 1e-3)
        missed = smooth(_MISSED_LATE * power(late) + _MISSED_TALKERS * (early.sum(1, keepdims=True) - early))
        # Each sensor beyond one a source lets the taps remove more.
        residual = (
            missed / (1 + model.num_sensors - count) ** 2
            + self.demixing.noise[..., None]
            + gap_var[:, :count]
        )
        return Variances(
            local_variance(early, mean_power) + unheard * mean_power, residual + TINY
        ), mean_power
