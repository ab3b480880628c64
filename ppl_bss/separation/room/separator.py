"""Separates a recording from a room, one segment of frames after another."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss.inference import Posterior
from ppl_bss.separation.acquisition.spectra import power
from ppl_bss.separation.backlog import checked_block
from ppl_bss.separation.room import filterbank, gaps, variances
from ppl_bss.separation.room.acquisition import Start
from ppl_bss.separation.room.bands import BandFilters, source_moments
from ppl_bss.separation.room.filterbank import OVERLAP
from ppl_bss.separation.room.prediction import predict, with_rough_talkers
from ppl_bss.separation.types import Estimate

FORMAT_VERSION = 1
STREAMING_FRAMES, OFFLINE_FRAMES = 16, 768
_USUAL_POWER_FRAMES = 768
"""The frames over which a source's mean power is taken."""


@dataclass
class _Carried:
    """What one segment leaves for the next, besides the engine's state."""

    pending: np.ndarray  # (samples, sensors), from the start of the next frame
    past: np.ndarray  # (bands, columns, memory), oldest first
    taps: np.ndarray  # (bands, sources, regressors)
    usual: np.ndarray  # each source's mean power, (bands, sources, 1)
    overlap: np.ndarray  # incomplete samples, (mean and variance, samples, sources and dry)
    frames: int = 0
    samples: int = 0


class RoomSeparator:
    """A `Separator`. Segments lie on a fixed grid, so the sizes of the blocks fed do not change the result.

    With one pass, a segment is a quarter of a second and the sources are the filter's. With more, it is
    about twelve seconds, learned `passes - 1` times with ever better variances and then smoothed.
    """

    channel = None

    def __init__(self, start: Start, settings: dict[str, Any], warnings: list[str]) -> None:
        self.settings, self.warnings, self._start = settings, warnings, start
        self._model = model = models.load(settings["model_spec"])
        self._hop, self._passes = settings["hop"], settings["passes"]
        self._segment = STREAMING_FRAMES if self._passes == 1 else OFFLINE_FRAMES
        self._span = (self._segment + model.spec.lookahead + OVERLAP - 1) * self._hop
        bands = len(start.demixing)
        self._filters = BandFilters(
            model, bands, settings["particles"], settings["seed"], settings["backend"]
        )
        self._carried = _Carried(
            pending=filterbank.lead_in(self._hop, model.num_sensors),
            past=np.zeros((bands, model.num_sensors + model.num_sources, model.memory), np.complex64),
            taps=start.taps,
            usual=np.zeros((bands, model.num_sources, 1)),
            overlap=np.zeros((2, (OVERLAP - 1) * self._hop, 2 * model.num_sources)),
        )
        self._filters.begin()
        settings["latency"] = self.latency

    @property
    def latency(self) -> int:
        return self._span - 1

    def feed(self, block: np.ndarray) -> Estimate:
        carried, block = self._carried, checked_block(block, self._model.num_sensors)
        carried.pending = np.concatenate([carried.pending, block / self.settings["level"]])
        carried.samples += len(block)
        pieces = [Estimate.empty(self._model.num_sources)]
        while len(carried.pending) >= self._span:
            pieces.append(self._advance(carried.pending[: self._span]))
        return Estimate.join(pieces)

    def flush(self) -> Estimate:
        carried, hop = self._carried, self._hop
        if carried.samples <= max(self._samples_out(), 0):
            return Estimate.empty(self._model.num_sources)
        padding = -len(carried.pending) % hop + (self._model.spec.lookahead + OVERLAP - 1) * hop
        return self._advance(np.pad(carried.pending, ((0, padding), (0, 0))))

    def state_dict(self) -> dict[str, Any]:
        return {
            "kind": "room",
            "version": FORMAT_VERSION,
            "settings": dict(self.settings),
            "warnings": list(self.warnings),
            "start": self._start._asdict(),
            "carried": asdict(self._carried),
            "filters": self._filters.state_dict(),
        }

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> RoomSeparator:
        if stored["version"] != FORMAT_VERSION:
            raise ValueError(
                f"The saved room separator has format version {stored['version']}, and this release reads "
                f"{FORMAT_VERSION}. Upgrade ppl-bss, or start the run again."
            )
        separator = cls(Start(**stored["start"]), dict(stored["settings"]), list(stored["warnings"]))
        separator._carried = _Carried(**stored["carried"])
        separator._filters.load_state_dict(stored["filters"])
        return separator

    def _samples_out(self) -> int:
        """Negative while the frames so far complete only the lead-in."""
        return (self._carried.frames - OVERLAP + 1) * self._hop

    def _advance(self, signal: np.ndarray) -> Estimate:
        carried, first = self._carried, self._samples_out()
        mean, variance, posterior = self._infer(gaps.hear(signal, self._hop))
        gains = self._start.gains[..., None]
        moments = filterbank.synthesise(
            np.concatenate([gains * mean, mean], 1), np.concatenate([gains**2 * variance, variance], 1)
        )
        length = mean.shape[-1] * self._hop
        moments[:, : carried.overlap.shape[1]] += carried.overlap
        carried.overlap, carried.pending = moments[:, length:].copy(), carried.pending[length:]
        carried.frames += mean.shape[-1]
        ready = moments[:, max(-first, 0) : min(length, carried.samples - first)]
        sources, dry = np.split(ready[0] * self.settings["level"], 2, 1)
        source_sd, dry_sd = np.split(np.sqrt(ready[1]) * self.settings["level"], 2, 1)
        return Estimate(sources, dry, source_sd, dry_sd, (posterior,))

    def _infer(self, heard: gaps.Heard) -> tuple[np.ndarray, np.ndarray, Posterior]:
        """The sources' mean and variance (bands, sources, frames), and the posterior behind the mean."""
        model, carried, filters = self._model, self._carried, self._filters
        outputs, gap_var = gaps.demix(heard, self._start.demixing, self._start.covariance)
        outputs = np.concatenate([carried.past[:, : model.num_sensors], outputs], -1)
        frames = with_rough_talkers(outputs, self._start.late_taps, model)
        window = np.concatenate([carried.past, frames], -1)
        gap_var, unheard = gap_var[..., : frames.shape[-1]], heard.lost.min(0)[: frames.shape[-1]]
        absent = unheard > 0.999
        rewound = filters.state_dict() if self._passes > 2 else {}
        for repeat in range(max(self._passes - 1, 1)):
            if repeat:
                filters.load_state_dict(rewound)
            given, usual = self._variances(window, gap_var, unheard)
            posterior = filters.learn(frames, absent, given)
            carried.taps = filters.taps()
        # The filter's variance counts the doubt about the taps, and bounds the smoothed one from above.
        mean, variance = source_moments(posterior)
        if self._passes > 1:
            given, usual = self._variances(window, gap_var, unheard)
            posterior = filters.smooth(carried.frames, carried.past, frames, absent, given)
            mean, _ = source_moments(posterior)
        carried.past, carried.usual = window[..., -model.memory :].copy(), usual
        return mean, variance + np.where(absent, 0, unheard) * usual, posterior

    def _variances(
        self, window: np.ndarray, gap_var: np.ndarray, unheard: np.ndarray
    ) -> tuple[variances.Variances, np.ndarray]:
        """The variances under the latest taps, and each source's mean power with this segment in it."""
        model, carried, count = self._model, self._carried, self._model.num_sources
        late = predict(window, carried.taps, model.regressors(), len(unheard))
        early = window[:, :count, model.memory :] - late
        remembered, trust = min(carried.frames, _USUAL_POWER_FRAMES), 1 - unheard
        usual = (remembered * carried.usual + (power(early) @ trust)[..., None]) / (
            remembered + trust.sum() + 1e-3
        )
        noise = self._start.noise[..., None] + gap_var[:, :count]
        given = variances.estimate(early, late, usual, noise, model.num_sensors - count)
        return given._replace(source=given.source + unheard * usual), usual
