"""Sizes the `speech` model to what acquisition found, and decides how many particles it needs."""

from dataclasses import replace
from typing import Any

import numpy as np

from ppl_bss.separation.acquisition import acquire
from ppl_bss.separation.method import Request
from ppl_bss.separation.methods.convolutive.prior_means import choose_order
from ppl_bss.separation.methods.convolutive.separator import ConvolutiveSeparator
from ppl_bss.separation.recipe import Recipe
from ppl_bss.separation.stated import refuse, stated

_DEVIATIONS = ("source.coefficient_deviation", "source.gain_deviation", "channel.deviation")

_GUIDED_PARTICLES, _UNGUIDED_PARTICLES = 4, 32
"""For sites that the initialisation has already placed, and for sites that are drawn from a wide prior."""

_REFINING_SWEEPS = 40
"""The sources are drawn exactly in each sweep, so four chains leave under 1% of their variance as error."""


def initialise(request: Request) -> ConvolutiveSeparator:
    """Acquires on the request's excerpt.

    Raises:
        InputError: If the model states what this method cannot honour.
    """
    spec, recipe = request.model.spec, request.recipe
    if spec.source.stability == "lattice":
        refuse("source.stability", '"lattice" is for the recipe instant; the others fit stable coefficients')
    acquired = acquire(request, spec)
    found, options, tracker = acquired.found, acquired.options, acquired.found.tracker
    order = (
        choose_order(found.frames, found.sources, tracker) if options.ar_order is None else options.ar_order
    )
    changes: dict[str, Any] = {"source.order": max(order, 1)}
    # The deviations gain under 0.2 dB, so they are left out unless particles are asked for.
    if recipe.names_methods or "particles" not in recipe.model_fields_set or recipe.particles == 1:
        changes |= {f"{key}.spread": 0.0 for key in _DEVIATIONS if key in spec.from_data}
    recipe = _with_effort(recipe, spec, "impulsive" in acquired.noise_kinds)
    if options.lag is None and not recipe.guide:
        recipe = recipe.reaching(tracker.path.shape[-1])
    settings = acquired.settings(replace(request, recipe=recipe), spec, **changes)
    settings.ar_order = order
    return ConvolutiveSeparator.of(
        acquired,
        settings,
        tracker,
        burst_limits=acquired.burst_limits,
        first_burst=acquired.first_burst,
        draw_every=request.draw_every,
        seeks_impulses="noise.impulses" in spec.from_data and not options.keep_extremes,
        follows_noise=options.noise is None,
    )


def _with_effort(recipe: Recipe, spec: Any, impulsive: bool) -> Recipe:
    """`recipe` with the particles and sweeps that it leaves open."""
    if (refinement := recipe.refinement) and not {"sweeps", "warmup"} & refinement.model_fields_set:
        refinement = refinement.model_copy(update={"sweeps": _REFINING_SWEEPS})
        recipe = recipe.model_copy(update={"refinement": refinement})
    if "particles" in recipe.model_fields_set or recipe.guide:
        return recipe
    deviates = any(np.any(stated(spec, key) and stated(spec, key)["spread"]) for key in _DEVIATIONS)
    impulses = stated(spec, "noise.impulses")
    walks = stated(spec, "noise.variance") and spec.noise.variance.kind == "walk"
    if walks or spec.noise.dof or spec.source.dof or spec.source.silence:
        count = _UNGUIDED_PARTICLES
    elif deviates or spec.source.stability == "enforce" or (impulses["chance"] if impulses else impulsive):
        count = _GUIDED_PARTICLES
    else:
        count = 1  # the model is linear and Gaussian, so one Kalman pass is exact
    return recipe.model_copy(update={"particles": count})
