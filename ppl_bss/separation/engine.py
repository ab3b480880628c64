"""The engine as the separators use it: set up by a recipe, and read as an `Estimate`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.inference import SMC
from ppl_bss.models import FIRChannel, SourceChannelModel
from ppl_bss.models.processes import Process
from ppl_bss.models.speech import ImagingChannel
from ppl_bss.separation.recipe import Recipe
from ppl_bss.separation.types import Estimate

_SITES = ("image", "s")
KEPT_STEPS = 200
"""Draws of every site are kept at about this many steps."""


def with_images(
    model: SourceChannelModel, reference: int, spread: Process | None = None
) -> SourceChannelModel:
    """`model` with the site "image", which holds the sources as the sensor `reference` hears them."""
    channel = model.channel
    if isinstance(channel, ImagingChannel):
        return model.replace(channel=replace(channel, reference=reference, spread=spread))
    if type(channel) is FIRChannel:
        return model.replace(
            channel=ImagingChannel(channel.coefficients, channel.free, channel.fixed, reference, spread)
        )
    return model


def build(model: Any, recipe: Recipe, seed: int, backend: str) -> SMC:
    return SMC(
        model,
        num_particles=recipe.particles,
        lag=dict.fromkeys(_SITES, recipe.lag),
        chains=recipe.chains,
        seed=seed,
        backend=backend,
        resampling=recipe.resampling,
        ess_threshold=recipe.ess_threshold,
        integrate=() if recipe.names_methods else "s",
        **recipe.smc_arguments(),
        moments=(*_SITES, "y") if recipe.predictions else _SITES,
        predictions=recipe.predictions,
    )


def feed(smc: SMC, y: np.ndarray, covariates: Mapping[str, np.ndarray], draw_every: int) -> Any:
    return smc.feed(
        y, *(covariates[name] for name in getattr(smc.model, "covariates", ())), draw_every=draw_every
    )


def read(piece: Any, num_sources: int, level: float) -> Estimate:
    """The estimates in a piece of the posterior, with the images multiplied by `level`."""
    if not set(_SITES) & set(piece.sites):
        return replace(Estimate.empty(num_sources), posteriors=(piece,))
    if absent := set(_SITES) - set(piece.sites):
        raise InputError(
            f"the model has no site {absent.pop()!r}. It must draw the sources as 's', and report each as "
            "the reference sensor hears it with pyro.deterministic('image', ...)"
        )
    image, dry = (piece.mean(site).numpy(force=True) for site in _SITES)
    image_sd, dry_sd = (piece.variance(site).sqrt().numpy(force=True) for site in _SITES)
    return Estimate(level * image, dry, level * image_sd, dry_sd, (piece,))
