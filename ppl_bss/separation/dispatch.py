"""Starts the separator that the model and the recipe call for, or restores one from its state."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.models.room import RoomModel
from ppl_bss.models.speech import SpeechChannelSpec, SpeechSourceSpec
from ppl_bss.separation import rates, recipe, room, speech
from ppl_bss.separation.conditioning import Conditioned
from ppl_bss.separation.declared import separator as declared
from ppl_bss.separation.declared import steady
from ppl_bss.separation.demixers import separator as demixing
from ppl_bss.separation.types import Estimate, Options, Progress, Separator

STATE_VERSION = 1

_NEEDS_PRIORS = (
    "a recipe with a guide, moves, variances or a refinement runs a model that states its own priors: "
    "name one, such as daly-simo, or use the default recipe"
)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _one_thread() -> Iterator[None]:
    """The matrices are too small to gain from threads, and a search can turn on their rounding."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@dataclass
class _Labelled:
    """Adds the choices of model and recipe to a separator's settings, and drops posteriors past `horizon`."""

    inner: Separator
    labels: dict[str, Any]
    horizon: int | None
    returned: int = 0
    ended: bool = False

    @property
    def latency(self) -> int:
        return self.inner.latency

    @property
    def settings(self) -> dict[str, Any]:
        return self.labels | self.inner.settings

    @property
    def warnings(self) -> list[str]:
        return self.inner.warnings

    @property
    def channel(self) -> np.ndarray | None:
        return self.inner.channel

    @_one_thread()
    def feed(self, block: np.ndarray) -> Estimate:
        if self.ended:
            raise RuntimeError("The recording has ended: flush() was called. Start a new separator.")
        return self._bounded(self.inner.feed(block))

    @_one_thread()
    def flush(self) -> Estimate:
        self.ended = True
        return self._bounded(self.inner.flush())

    def _bounded(self, estimate: Estimate) -> Estimate:
        past = self.horizon is not None and self.returned >= self.horizon
        self.returned += len(estimate)
        return replace(estimate, posteriors=()) if past else estimate

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "version": STATE_VERSION, "inner": self.inner.state_dict()}


def _is_declaration(model: Any) -> bool:
    return isinstance(model, str | os.PathLike | Mapping)


def _name(choice: Any) -> str:
    return str(choice) if isinstance(choice, str | os.PathLike) else "custom"


def _fitted(model: Any, options: Options, sensors: int, level: float) -> Any:
    """A declared model with the recording's sensors and the user's overrides."""
    wanted: dict[str, Any] = {"num_sources": options.num_sources, "num_sensors": sensors}
    wanted = {key: value for key, value in wanted.items() if value not in (None, getattr(model, key, value))}
    if options.drift is not None:
        raise InputError("drift is part of this model: set its channel.coefficients.drift_var instead")
    noise = options.noise and {"kind": "known", "value": (options.noise * level) ** 2}
    changes = {"channel.taps": options.taps, "source.order": options.ar_order, "noise.variance": noise}
    wanted |= {key: value for key, value in changes.items() if value is not None}
    if not wanted:
        return model
    if getattr(model, "spec", None) is None:
        raise InputError(f"a model built in Python cannot be changed from here; build it with {wanted}")
    return models.load(model.spec.model_dump(exclude_unset=True), **wanted)


@_one_thread()
def start_separator(
    excerpt: np.ndarray,
    options: Options,
    offset: int,
    progress: Progress,
    *,
    length: int,
    horizon: int | None,
    signal: Conditioned | None = None,
) -> Separator:
    """Chooses the separator. The posterior's draws are spread over the first `length` samples."""
    chosen = recipe.load(
        options.inference, particles=options.particles, lag=options.lag, chains=options.chains
    )
    labels: dict[str, Any] = {
        "model": _name(options.model),
        "inference": _name(options.inference),
        "seed": options.seed,
    }
    labels["recipe"], sensors = chosen.model_dump(), excerpt.shape[1]
    if chosen.demixer:
        return _Labelled(demixing.start(excerpt, options, chosen.demixer), labels, horizon)

    model = options.model
    if chosen.names_methods and model == "auto":
        raise InputError(_NEEDS_PRIORS)
    if model == "auto":
        use_room, reason = room.choose(excerpt, options)
        why_steady = None if use_room else steady.choose(excerpt, options)
        model = "room" if use_room else "steady" if why_steady else "speech"
        labels |= {"model": model, "model_reason": why_steady or reason}
    model = models.load(model) if _is_declaration(model) else model
    spec = getattr(model, "spec", None)
    inner: Separator
    parts = getattr(spec, "source", None), getattr(spec, "channel", None)
    is_speech = isinstance(parts[0], SpeechSourceSpec) and isinstance(parts[1], SpeechChannelSpec)
    if chosen.names_methods and (is_speech or isinstance(model, RoomModel)):
        raise InputError(_NEEDS_PRIORS)
    units = (np.zeros(sensors), np.ones(sensors)) if signal is None else (signal.offsets, signal.scales)
    if isinstance(model, RoomModel):
        inner = room.start(excerpt, options, progress)
    elif spec and is_speech:
        factor = rates.choose_factor(excerpt, options.rate)
        inner = speech.start(
            rates.decimate(excerpt, factor),
            replace(options, rate=options.rate and options.rate / factor),
            spec.model_dump(exclude_unset=True),
            chosen,
            offset=offset // factor,
            length=-(-length // factor),
            progress=progress,
        )
        inner = rates.Decimated.around(inner, factor, sensors) if factor > 1 else inner
    elif spec and getattr(spec, "priors_from_data", False):
        declaration, offsets = spec.model_dump(exclude_unset=True), units[0] / units[1]
        inner = steady.start(
            excerpt, options, declaration, chosen, offsets=offsets, length=length, progress=progress
        )
    else:
        model = _fitted(model, options, sensors, units[1][options.reference])
        inner = declared.start(excerpt, options, model, chosen, units=units, length=length, progress=progress)
    return _Labelled(inner, labels, horizon)


def restore(state: dict[str, Any], model: Any = None) -> Separator:
    """The separator that gave `state_dict()`. A model built in Python must be passed again."""
    if state.get("version") != STATE_VERSION:
        raise InputError(
            f"the state has version {state.get('version')}, and this ppl-bss reads {STATE_VERSION}"
        )
    own = {name: value for name, value in state.items() if name not in ("version", "inner")}
    return _Labelled(_restore(state["inner"], model), **own)


def _restore(state: dict[str, Any], model: Any) -> Separator:
    if state["kind"] == "decimated":
        return rates.Decimated.restore(state, _restore(state["inner"], model))
    if state["kind"] == "declared":
        return declared.restore(state, model)
    return {"time": speech, "room": room, "demixer": demixing}[state["kind"]].restore(state)
