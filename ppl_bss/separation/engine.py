"""The engine as the separators use it: set up by a recipe, and read as an `Estimate`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.inference import SMC
from ppl_bss.models import FIRChannel, SourceChannelModel
from ppl_bss.models.processes import Process
from ppl_bss.models.speech import ImagingChannel
from ppl_bss.separation.placement import PlacedFilter
from ppl_bss.separation.streaming import RunSettings
from ppl_bss.separation.types import Estimate

_SITES = ("image", "s")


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


def start(model: Any, settings: RunSettings, **arguments: Any) -> SMC:
    """The filter that the settings ask for, at its first step. `arguments` go to `SMC`, and win."""
    recipe = settings.recipe
    usual: dict[str, Any] = {
        "num_particles": recipe.particles,
        "lag": dict.fromkeys(_SITES, recipe.lag),
        "chains": recipe.chains,
        "seed": settings.seed,
        "backend": settings.backend,
        "resampling": recipe.resampling,
        "ess_threshold": recipe.ess_threshold,
        "integrate": () if recipe.names_methods else "s",
        "moments": (*_SITES, "y") if recipe.predictions else _SITES,
        "predictions": recipe.predictions,
    }
    smc = PlacedFilter(model, **(usual | recipe.smc_arguments() | arguments))
    smc.init()
    return smc


def feed(smc: SMC, y: np.ndarray, covariates: Mapping[str, np.ndarray], draw_every: int) -> Any:
    """Feeds `y` (steps, sensors) with those of `covariates` that the model takes."""
    return smc.feed(
        y, *(covariates[name] for name in getattr(smc.model, "covariates", ())), draw_every=draw_every
    )


def read(piece: Any, settings: RunSettings) -> Estimate:
    """The estimates in a piece of the posterior, with the images multiplied by the run's level."""
    if not set(_SITES) & set(piece.sites):
        return replace(Estimate.empty(settings.num_sources), posteriors=(piece,))
    if absent := set(_SITES) - set(piece.sites):
        raise InputError(
            f"the model has no site {absent.pop()!r}. It must draw the sources as 's', and report each as "
            "the reference sensor hears it with pyro.deterministic('image', ...)"
        )
    image, dry = (piece.mean(site).numpy(force=True) for site in _SITES)
    image_sd, dry_sd = (piece.variance(site).sqrt().numpy(force=True) for site in _SITES)
    return Estimate(settings.level * image, dry, settings.level * image_sd, dry_sd, (piece,))
