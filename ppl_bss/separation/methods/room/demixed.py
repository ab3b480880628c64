"""The room model behind a fixed demixing matrix, which needs no seats.

It dereverberates a single microphone, and goes on from the saved states of format version 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss.dsp.spectra import TINY, local_variance, power, smooth, spatial_covariance
from ppl_bss.dsp.wpe import predict
from ppl_bss.inference import Posterior
from ppl_bss.models.room import RoomModel
from ppl_bss.separation.methods.room.bands import BandFilters, Variances, source_mean, source_variance
from ppl_bss.separation.methods.room.framed import FramedSeparator
from ppl_bss.separation.methods.room.frames import Heard, demix

STREAMING_FRAMES, OFFLINE_FRAMES = 16, 768
_MEAN_POWER_FRAMES = 768
_MISSED_LATE, _MISSED_TALKERS = 0.04, 0.15
"""The shares of the late power and of the other talkers' power that no taps remove, with no spare sensor."""


@dataclass
class BandDemixing:
    demixing: np.ndarray  # (bands, outputs, sensors); gives each source at its RMS level over the sensors
    gains: np.ndarray  # (bands, sources), from that level to the reference sensor's
    late_taps: np.ndarray  # (bands, sources, late regressors), for the rough estimates of the talkers
    taps: np.ndarray  # (bands, sources, regressors), for the first variances
    covariance: np.ndarray  # (bands, sensors, sensors), of the sensors
    noise: np.ndarray  # (bands, sources), the variance of the steady noise in each source's output


def cold_start(heard: Heard, model: RoomModel) -> BandDemixing:
    """For one microphone: its output is the talker, and nothing is known of the room."""
    bands = len(heard.spectra)
    demixing = np.ones((bands, 1, 1), np.complex64)
    taps = np.zeros((bands, *model.regressors().columns.shape), np.complex64)
    covariance = spatial_covariance(heard.spectra, heard.frame_weights())
    return BandDemixing(
        demixing, np.ones((bands, 1), np.float32), taps, taps, covariance, np.zeros((bands, 1))
    )


def with_rough_talkers(outputs: np.ndarray, late_taps: np.ndarray, model: RoomModel) -> np.ndarray:
    """The model's frames (bands, columns, frames), but for the first `memory` and last `lookahead`.

    The rough estimate of a talker is its output less what the fixed `late_taps` predict.
    """
    frames = outputs.shape[-1] - model.memory - model.spec.lookahead
    rough = outputs[:, : model.num_sources, -frames:] - predict(
        outputs, late_taps, model.late_regressors(), frames
    )
    return np.concatenate([outputs[..., model.memory : model.memory + frames], rough], 1)


@dataclass(kw_only=True)
class DemixedSeparator(FramedSeparator):
    """With one pass, a segment is a quarter of a second and the sources are the filter's. With more, it is
    about twelve seconds, learned `passes - 1` times with ever better variances and then smoothed.
    """

    demixing: BandDemixing
    past: np.ndarray  # (bands, columns, memory), oldest first
    taps: np.ndarray  # (bands, sources, regressors)
    mean_power: np.ndarray  # (bands, sources, 1)

    def prepare(self, model: Any) -> None:
        own = self.settings
        self._model = models.load(own.model_spec)
        self.engine = BandFilters(self._model, own.bands, own.recipe.particles, own.seed, own.backend)

    @property
    def segment_frames(self) -> int:
        return STREAMING_FRAMES if self.settings.passes == 1 else OFFLINE_FRAMES

    def infer(self, heard: Heard, first: int) -> tuple[np.ndarray, np.ndarray, Posterior]:
        (mean, variance, posterior), gains = self._infer(heard, first), self.demixing.gains[..., None]
        return (
            np.concatenate([gains * mean, mean], 1),
            np.concatenate([gains**2 * variance, variance], 1),
            posterior,
        )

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
        variance = source_variance(posterior)
        if passes > 1:
            given, mean_power = self._variances(window, gap_var, unheard, first)
            posterior = filters.smooth(first, self.past, frames, absent, given)
        self.past, self.mean_power = window[..., -model.memory :].copy(), mean_power
        return source_mean(posterior), variance + np.where(absent, 0, unheard) * mean_power, posterior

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
