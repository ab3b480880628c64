"""What a forecast needs of an observation that is not Gaussian: a draw from its law, and its moments."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import distributions

from ppl_bss.inference.tracing import densities
from ppl_bss.inference.tracing.densities import Law
from ppl_bss.inference.tracing.modes import Tracer
from ppl_bss.inference.tracing.trace import Predictive

# Their means and variances are plain arithmetic. For any other family, the draws' moments stand in.
_WITH_MOMENTS = (
    distributions.Bernoulli,
    distributions.Beta,
    distributions.Binomial,
    distributions.Exponential,
    distributions.Gamma,
    distributions.Laplace,
    distributions.LogNormal,
    distributions.NegativeBinomial,
    distributions.Poisson,
    dist.GammaPoisson,
)


def record_predictive(
    tracer: Tracer, message: dict[str, Any], law: Law, max_plate_nesting: int
) -> Predictive | None:
    """None for a factor, and for a law whose draws cannot be traced. Then the trace is left as it was."""
    base, shadows = law.base, tracer.shadows
    if isinstance(base, dist.Unit | dist.Delta):
        return None
    before = tracer.failure, shadows.read_data
    try:
        with tracer.sampling():
            draw = base.sample().double()
        value = message["value"].double().expand(draw.shape)
        if law.mask is not None:
            value = torch.where(law.mask[(..., *[None] * len(base.event_shape))], value, torch.nan)
        exact = isinstance(base, _WITH_MOMENTS)
        mean, variance = (base.mean, base.variance) if exact else (draw, torch.zeros_like(draw))
        nodes = [
            shadows.nodes(shadows.read(each.expand(draw.shape))) for each in (value, draw, mean, variance)
        ]
        shape = densities.reported_shape(message, draw, max_plate_nesting)
        return Predictive(shape, *nodes) if (tracer.failure, shadows.read_data) == before else None
    except Exception:  # the model never asked for this draw, so no fault in it may stop the filter
        return None
    finally:
        tracer.failure, shadows.read_data = before
