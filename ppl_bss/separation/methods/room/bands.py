"""The engine's runs of the room model: one filter for each band."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ppl_bss.inference import SMC, Posterior
from ppl_bss.models.room import RoomModel
from ppl_bss.separation.placement import PlacedFilter

_DRAWS, _DRAW_EVERY = 50, 64


class Variances(NamedTuple):
    """Of each source, and of all else that the taps leave in its output: (bands, sources, frames)."""

    source: np.ndarray
    residual: np.ndarray


def source_moments(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """The sources' mean and variance, each (bands, sources, frames)."""
    mean, variance = posterior.mean("s").numpy(), posterior.variance("s").numpy()
    return np.moveaxis(mean, 0, -1), np.moveaxis(variance, 0, -1)


def _start(smc: SMC, first: int, past: np.ndarray, *taps: np.ndarray) -> None:
    smc.init(past[..., ::-1].mT.copy(), *taps)
    # Its steps take the numbers of the frames, so that the segments' posteriors join up.
    smc.load_state_dict(smc.state_dict() | {"step": first})


class BandFilters:
    """Takes the model's `frames` (bands, columns, frames), of which those `absent` are not observed."""

    def __init__(self, model: RoomModel, bands: int, particles: int, seed: int, backend: str) -> None:
        options: dict[str, Any] = {"batch": bands, "seed": seed, "backend": backend, "moments": ["s"]}
        still = replace(model, spec=model.spec.model_copy(update={"drift_seconds": 0.0}))
        self._sources = model.num_sources
        self._learner = PlacedFilter(model, None, particles, draws=0, **options)
        self._smoother = PlacedFilter(still, None, particles, draws=_DRAWS, **options)
        self._learner.init()

    def explain(self) -> Any:
        """What the engine does with each site, and on which back end."""
        return self._learner.explain()

    def restart(self, first: int, past: np.ndarray) -> None:
        """Forgets the taps. The next frame has the number `first`, and `past` holds those before it."""
        _start(self._learner, first, past)

    def learn(self, frames: np.ndarray, absent: np.ndarray, variances: Variances) -> Posterior:
        """Filters the frames, and carries the taps' posterior on."""
        return self._learner.feed(*self._series(frames, absent, variances))

    def taps(self) -> np.ndarray:
        """The posterior mean (bands, sources, regressors) after the frames learned so far."""
        return self._learner.state_mean("g").numpy()

    def smooth(
        self, first: int, past: np.ndarray, frames: np.ndarray, absent: np.ndarray, variances: Variances
    ) -> Posterior:
        """Goes over the learned frames from number `first` again, with the taps at their latest mean.

        A source is linear in the taps, so for taps that hold still this gives its smoothed mean exactly.
        `past` (bands, columns, memory) holds the frames before.
        """
        _start(self._smoother, first, past, self.taps())
        return self._smoother.feed(*self._series(frames, absent, variances), draw_every=_DRAW_EVERY)

    def state_dict(self) -> dict[str, Any]:
        return self._learner.state_dict()

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self._learner.load_state_dict(stored)

    def _series(self, frames: np.ndarray, absent: np.ndarray, variances: Variances) -> list[np.ndarray]:
        observed = np.where(absent, np.nan, frames[:, : self._sources])
        return [np.moveaxis(values, -1, 0) for values in (observed, frames, *variances)]
