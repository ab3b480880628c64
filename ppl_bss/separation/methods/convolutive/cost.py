"""What the convolutive method takes. The search for filters grows fastest, with the number of sources."""

from ppl_bss.separation.cost import Cost, kalman_cost
from ppl_bss.separation.method import Request

_SEARCH_SECONDS, _SEARCH_BYTES = 4e-7, 100
"""For each value of the excerpt: times the starts and the sources to the power 2.5, and times the sources."""

_WINDOW_BEYOND_LAG = 6


def cost(request: Request) -> Cost:
    """The expected cost of the whole run."""
    recipe, options, factor = request.recipe, request.options, request.rate_factor
    sensors, sources, values = request.excerpt.shape[1], request.num_sources, request.excerpt.size / factor
    window = max(recipe.lag, options.taps or 0, options.ar_order or 0) + _WINDOW_BEYOND_LAG
    filters = recipe.particles * recipe.chains + 4 * (recipe.passes - 1)
    search = _SEARCH_SECONDS * recipe.acquisition.starts * values * sources**2.5
    engine = kalman_cost(request.samples / factor, sensors, sources * window, filters)
    return engine.plus(search, _SEARCH_BYTES * values * sources)
