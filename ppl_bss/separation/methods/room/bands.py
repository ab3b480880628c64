"""The engine's runs of the room model: one filter for each band."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ppl_bss.inference import SMC, Posterior
from ppl_bss.models.room import RoomModel
from ppl_bss.separation.placement import PlacedFilter

_DRAWS, _DRAW_EVERY = 50, 64
_BANDS_AT_ONCE = 8


class Variances(NamedTuple):
    """Of each source, and of all else that the taps leave in its output: (bands, sources, frames)."""

    source: np.ndarray
    residual: np.ndarray


def source_mean(posterior: Posterior) -> np.ndarray:
    """(bands, sources, frames)."""
    return np.moveaxis(posterior.mean("s", by_chain=True)[0].numpy(), 0, -1)


def source_variance(posterior: Posterior) -> np.ndarray:
    """(bands, sources, frames)."""
    return np.moveaxis(posterior.variance("s", by_chain=True)[0].numpy(), 0, -1)


def _by_frame(values: np.ndarray) -> np.ndarray:
    """A copy with the last axis first. Made a few bands at a time, it stays in the processor's cache."""
    moved = np.empty((values.shape[-1], *values.shape[:-1]), values.dtype)
    for low in range(0, len(values), _BANDS_AT_ONCE):
        moved[:, low : low + _BANDS_AT_ONCE] = np.moveaxis(values[low : low + _BANDS_AT_ONCE], -1, 0)
    return moved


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
        return [_by_frame(values) for values in (observed, frames, *variances)]
