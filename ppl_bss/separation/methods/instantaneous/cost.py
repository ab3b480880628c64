"""What the instantaneous method takes. Without a number of sources, it assumes one for each sensor."""

from ppl_bss.models.instantaneous import InstantaneousSpec
from ppl_bss.separation.cost import Cost, kalman_cost
from ppl_bss.separation.method import Request
from ppl_bss.separation.methods.instantaneous.initialise import MOST_SAMPLES
from ppl_bss.separation.preprocess.limits import MAX_SOURCES

_FIT_SECONDS, _FIT_BYTES, _READ_SECONDS = 1e-5, 120, 1e-6
"""For each sample of a source in the fit, each value in the fit, and each value read or written."""

_REPORT_SECONDS = 0.2


def cost(request: Request) -> Cost:
    """The expected cost of the whole run."""
    spec, recipe = getattr(request.model, "spec", InstantaneousSpec()), request.recipe
    sensors, fitted = request.excerpt.shape[1], min(request.samples, MOST_SAMPLES)
    sources = request.options.num_sources or spec.num_sources or min(sensors, MAX_SOURCES)
    size, particles = min(spec.joint_sources, sources), recipe.particles if spec.variance_spread else 1
    filters = sources / size * (request.options.particles or particles) * recipe.chains * recipe.passes
    window = max(request.options.ar_order or spec.order, recipe.lag)
    engine = kalman_cost(request.samples, size, size * window, filters)
    seconds = _FIT_SECONDS * fitted * sources + _READ_SECONDS * request.samples * (sensors + 8 * sources)
    return engine.plus(seconds + _REPORT_SECONDS * sources, _FIT_BYTES * fitted * (sensors + sources))
