"""Fits the opening of a recording under a model's priors, whether it states them or they are learned."""

from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.models import from_data
from ppl_bss.separation.method import Request
from ppl_bss.separation.methods.variational import steady
from ppl_bss.separation.methods.variational.priors import (
    ModelPriors,
    Opening,
    acquire_opening,
    check_independent_dynamics,
)
from ppl_bss.separation.methods.variational.separator import Carried, VariationalSeparator
from ppl_bss.separation.stated import check_marks, check_sensors, refuse
from ppl_bss.separation.streaming import RunSettings

_PARTICLE_STEPS, _MOST_PARTICLES = 200_000, 256
"""Short recordings get more particles than the recipe asks for, up to this much work."""


def initialise(request: Request) -> VariationalSeparator:
    """Acquires on the request's excerpt.

    Raises:
        InputError: If the model states what this method cannot honour.
    """
    declared = getattr(request.model, "spec", None)
    if learns := getattr(declared, "priors_from_data", False):
        request = steady.with_stated_sizes(request)
    options, recipe = request.options, request.recipe
    _check(request, declared, learns)
    opening, model, (offsets, scales) = steady.learn(request) if learns else _under_stated_priors(request)
    if opening and recipe.names_methods and "noise.variance" in getattr(declared, "from_data", ()):
        fitted = {"kind": "known", "value": opening.paths.noise_var.tolist()}
        model = models.load(from_data.replaced(from_data.declaration(model.spec), {"noise.variance": fitted}))
    sources, spec = getattr(model, "num_sources", options.num_sources), getattr(model, "spec", None)
    if sources is None:
        raise InputError("give num_sources: the model does not say how many sources it has")
    if options.particles is None and not recipe.names_methods:
        count = max(recipe.particles, min(_PARTICLE_STEPS // request.length // 4 * 4, _MOST_PARTICLES))
        recipe = recipe.model_copy(update={"particles": count})
    settings = RunSettings(
        **request.common_settings(),
        model_spec=spec and from_data.declaration(spec),
        recipe=recipe,
        num_sources=sources,
        working_rate=options.rate,
        level=1 / float(scales[options.reference]),
        estimated=options.estimated() if learns else [],
    )
    carried, channel, window_var = None, None, []
    warnings = ["acquisition does not know this model's channel, so the engine started from its prior"]
    if (priors := ModelPriors.of(model)) and opening:
        paths, warnings = opening.paths, opening.warnings
        assert paths.h_posterior and paths.dry is not None
        stated = priors.source_var if priors.own_source else None
        window_var = (paths.dry.var(0) if stated is None else stated).tolist()
        h_var = np.einsum("mii->mi", paths.h_posterior.covariance[:, 0]).copy()
        carried = Carried(paths.a[:, 0], paths.h[:, 0], h_var, paths.noise_var)
        channel = paths.h[:, 0].reshape(len(scales), sources, -1) / scales[:, None, None]
        settings.taps, settings.ar_order, settings.drift = channel.shape[2], model.source.order, opening.drift
        settings.noise = float(np.sqrt(paths.noise_var[options.reference])) * settings.level
        if options.lag is None and not recipe.names_methods:
            settings.recipe = recipe.reaching(channel.shape[2])
    own: dict[str, Any] = {"offsets": offsets, "scales": scales, "carried": carried, "window_var": window_var}
    own["draw_every"] = request.draw_every
    return VariationalSeparator(settings=settings, warnings=warnings, channel=channel, **own)


def _check(request: Request, spec: Any, learns: bool) -> None:
    model = request.model
    if hasattr(spec, "from_data"):
        estimable = {"source.variance", "noise.variance", *(from_data.left_by("steady") if learns else ())}
        check_marks(spec, estimable, "Sizes and drifts are learned with priors_from_data = true")
        check_sensors(spec, request)
        for part in ("source", "noise"):
            if getattr(spec, part).variance.kind == "given":
                refuse(f"{part}.variance.kind", '"given" needs a covariate, which a recording does not hold')
    if getattr(model, "covariates", ()):
        raise InputError(
            f"the model needs the covariates {model.covariates}, which a recording does not hold"
        )
    if not request.recipe.names_methods and ModelPriors.of(model):
        check_independent_dynamics(model)


def _under_stated_priors(request: Request) -> tuple[Opening | None, Any, tuple[np.ndarray, np.ndarray]]:
    """As `steady.learn`. There is no fit for a model whose channel acquisition does not know."""
    (offsets, scales), options, model = request.units, request.options, _sized(request)
    # An offset smaller than the signal may be part of it, and the model has no other place for it.
    offsets, opening = np.where(np.abs(offsets) < scales, offsets, 0), None
    if priors := ModelPriors.of(model):
        starts = request.recipe.acquisition.starts + 2 * model.num_sources - 2
        opening = acquire_opening(
            priors, offsets + scales * request.excerpt, options, starts, request.progress
        )
    return opening, model, (offsets, scales)


def _sized(request: Request) -> Any:
    """The model with the recording's sensors and the user's overrides."""
    model, options, scales = request.model, request.options, request.units[1]
    wanted: dict[str, Any] = {"num_sources": options.num_sources, "num_sensors": len(scales)}
    wanted = {key: value for key, value in wanted.items() if value not in (None, getattr(model, key, value))}
    if options.drift is not None:
        raise InputError("drift is part of this model: set its channel.coefficients.drift_var instead")
    noise = options.noise and {"kind": "known", "value": (options.noise * scales[options.reference]) ** 2}
    changes = {"channel.taps": options.taps, "source.order": options.ar_order, "noise.variance": noise}
    wanted |= {key: value for key, value in changes.items() if value is not None}
    if not wanted:
        return model
    if getattr(model, "spec", None) is None:
        raise InputError(f"a model built in Python cannot be changed from here; build it with {wanted}")
    return models.load(from_data.declaration(model.spec), **wanted)
