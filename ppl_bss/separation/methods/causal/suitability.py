"""The causal tracker runs when the recipe asks for it."""

from ppl_bss.separation.cost import Cost, kalman_cost
from ppl_bss.separation.method import Request, Suitability
from ppl_bss.separation.preprocess.rates import BRIEF_LATENCY
from ppl_bss.separation.trials import short_filters

_USUAL_WINDOW, _USUAL_PARTICLES = 12, 32
_LEAST_LAG = 8
"""A lower rate is not worth the latency of its filters if less than this is left for smoothing."""


def claim(request: Request) -> int:
    """It serves any recipe with the table `causal`, and refuses by itself a model that it cannot run."""
    return 4 * (request.recipe.causal is not None)


def offer(request: Request) -> Suitability | None:
    """The model that it runs under `auto`. It makes no offer for any other recipe."""
    return Suitability("speech", short_filters) if claim(request) and request.model is None else None


def decimation(request: Request) -> int:
    """The lowest rate that keeps the sources, if the latency leaves room for resampling."""
    factor, causal = request.rate_factor, request.recipe.causal
    allowed = causal.latency * (request.options.rate or 0) / factor if causal else 0
    return factor if allowed >= BRIEF_LATENCY + _LEAST_LAG else 1


def cost(request: Request) -> Cost:
    """The expected cost of the filter."""
    states = request.num_sources * (request.options.taps or _USUAL_WINDOW)
    recipe = request.recipe
    filters = recipe.chains * (
        recipe.particles if "particles" in recipe.model_fields_set else _USUAL_PARTICLES
    )
    return kalman_cost(request.samples / decimation(request), request.excerpt.shape[1], states, filters)
