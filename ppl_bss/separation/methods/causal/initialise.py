"""Finds the channel on the excerpt, and the laws by which the sources' coefficients and variances move."""

from dataclasses import replace
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.dsp.lpc import levinson, reflection_coefficients
from ppl_bss.models.speech import is_speech
from ppl_bss.separation.acquisition import Acquired, acquire
from ppl_bss.separation.identification.spectra import dry_autocovariance
from ppl_bss.separation.identification.tracking import KNOT_FRAMES
from ppl_bss.separation.method import Request
from ppl_bss.separation.methods.causal.separator import CausalSeparator
from ppl_bss.separation.preprocess.rates import BRIEF_LATENCY
from ppl_bss.separation.recipe import Recipe
from ppl_bss.separation.stated import refuse

_ORDER = 6
"""A few dozen particles cannot follow more coefficients than this, and gain nothing from them."""

_COEFFICIENT_MEMORY = 2.5
"""In frames. A spectrum holds for about a phoneme."""

_COEFFICIENT_REACH = 0.6
"""Of the coefficients' spread in the excerpt. The rest of it is the error of each frame's estimate."""

_LOG_VARIANCE_DRIFT = 8.0
"""What a frame adds to the variance of a log variance: enough for the onset of a syllable."""

_EFFORT, _SPARE_SENSOR_EFFORT = {"particles": 32, "lag": 16}, {"particles": 16, "lag": 0}
"""With a sensor to spare the sources lean less on their prior, and on samples beyond the filters' length."""

_KNOT_FRAMES = 16
"""Frames between updates of the channel, which is extrapolated in between."""


def initialise(request: Request) -> CausalSeparator:
    """Acquires on the request's excerpt.

    Raises:
        InputError: If the model or the recipe states what this method cannot honour.
    """
    spec = getattr(request.model or models.load("speech"), "spec", None)
    _check(request, spec)
    assert spec is not None
    acquired = acquire(request, spec)
    found, options = acquired.found, acquired.options
    _, sensors, sources, taps = found.tracker.path.shape
    effort = _SPARE_SENSOR_EFFORT if sensors > sources else _EFFORT
    unstated = {key: value for key, value in effort.items() if key not in request.recipe.model_fields_set}
    recipe = _within_latency(request, request.recipe.model_copy(update=unstated), taps)
    changes = _source_laws(acquired, spec, options.ar_order or _ORDER)
    if "channel.deviation" in spec.from_data:
        changes["channel.deviation.spread"] = 0.0
    settings = acquired.settings(replace(request, recipe=recipe), spec, **changes)

    # A channel that moves is followed afresh from its first knot, so no estimate of it looks ahead.
    tracker, finer = found.tracker, KNOT_FRAMES // _KNOT_FRAMES
    tracker = replace(tracker, path=tracker.path[:1], spreads=tracker.spreads[:1], suspect=None, losses=[])
    tracker = replace(tracker, first=finer * tracker.first, spacing=_KNOT_FRAMES)
    return CausalSeparator.of(acquired, settings, tracker, draw_every=request.draw_every)


def _check(request: Request, spec: Any) -> None:
    recipe = request.recipe
    if not is_speech(spec):
        raise InputError(
            "the recipe's table `causal` runs the speech model: name that, or leave the model to auto"
        )
    if recipe.names_methods or recipe.demixer or recipe.passes > 1:
        raise InputError(
            "the recipe's table `causal` cannot go with a guide, moves, variances, a refinement, a demixer "
            "or several passes"
        )
    if spec.source.stability in ("none", "enforce"):
        refuse("source.stability", 'the causal tracker keeps its coefficients stable by "lattice"')
    if request.options.ar_order == 0:
        raise InputError("the causal tracker needs an ar_order of at least 1")


def _within_latency(request: Request, recipe: Recipe, taps: int) -> Recipe:
    """The recipe with a lag that outlasts the filters, as far as its latency allows."""
    options = request.options
    recipe = recipe.reaching(taps) if options.lag is None else recipe
    if options.rate is None or recipe.causal is None:
        return recipe
    most = int(recipe.causal.latency * options.rate + 1e-9) - BRIEF_LATENCY * (request.factor > 1)
    if (options.lag or 0) > most:
        raise InputError(f"a lag of {options.lag} is over the recipe's causal.latency, which allows {most}")
    return recipe.model_copy(update={"lag": min(recipe.lag, most)})


def _source_laws(acquired: Acquired, spec: Any, order: int) -> dict[str, Any]:
    """Overrides of the model: constant centres, and deviations as wide as the excerpt's."""
    found, frame = acquired.found, acquired.frame
    autocovariance = dry_autocovariance(found.frames, found.sources, found.tracker, 0)[..., : order + 1]
    errors = levinson(autocovariance)[1]
    reflection, log_variance = reflection_coefficients(autocovariance), np.log(errors[..., -1])
    unbounded = reflection / np.sqrt(1 - reflection**2)
    loud = np.broadcast_to((log_variance >= np.median(log_variance, 0))[..., None], unbounded.shape)
    centre, spread = unbounded.mean(0, where=loud), unbounded.std(0, where=loud)
    # An excerpt may hold only a source's pauses, or only its speech.
    log_spread = np.maximum(log_variance.std(0), 1.0)
    laws: dict[str, Any] = {
        "source.coefficient_deviation": {
            "spread": (_COEFFICIENT_REACH * spread).tolist(),
            "memory": _COEFFICIENT_MEMORY * frame,
        },
        "source.gain_deviation": {
            "spread": log_spread.tolist(),
            "memory": float(2 * np.mean(log_spread**2) * frame / _LOG_VARIANCE_DRIFT),
        },
    }
    still = {"initial_mean": centre.tolist(), "initial_var": 0.0, "decay": 1.0, "drift_var": 0.0}
    return {key: law for key, law in laws.items() if key in spec.from_data} | {
        "source.order": order,
        "source.stability": "lattice",
        "source.coefficients": still,
        "source.variance": {"kind": "known", "value": np.exp(log_variance.mean(0)).tolist()},
    }
