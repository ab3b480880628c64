"""What the variational method takes. Its start factorises a banded matrix at every iteration."""

from ppl_bss.separation.cost import Cost, kalman_cost
from ppl_bss.separation.method import Request

_LEAST_START_SECONDS, _START_SECONDS, _START_BYTES = 4.0, 2.7e-4, 4000
"""The last two are for each sample, sensor and source."""

_START_SAMPLES, _USUAL_WINDOW = 4096, 20


def cost(request: Request) -> Cost:
    """The expected cost of the whole run."""
    recipe, sensors = request.recipe, request.excerpt.shape[1]
    sources = (
        request.options.num_sources or getattr(request.model, "num_sources", None) or request.num_sources
    )
    window = max(_USUAL_WINDOW, recipe.lag, request.options.taps or 0)
    values = min(len(request.excerpt), _START_SAMPLES) * sensors * sources
    engine = kalman_cost(request.samples, sensors, sources * window, recipe.particles * recipe.chains)
    return engine.plus(_LEAST_START_SECONDS + _START_SECONDS * values, _START_BYTES * values)
