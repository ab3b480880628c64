"""PyTorch's random operators as functions of standard noise, so that both back ends can run them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppl_bss.inference.tracing.shadow import Shadows, to_numpy
from ppl_bss.inference.tracing.trace import Untraceable

# Above this variance a count is drawn from a skewed normal, whose distribution function errs by about 1e-6.
_LARGEST_SEARCHED_VARIANCE = 1e4
# Each try of a gamma draw fails less than once in 20, so all of these fail less than once in 6e7.
_GAMMA_TRIES = 6
_TINY = 1e-30


def noise(shadows: Shadows, kind: str, shape: Sequence[int], concentration: Tensor | None = None) -> Tensor:
    """Standard draws. A sample's particle dimension is its first, however the sampler flattens it."""
    count, rest = divmod(math.prod(shape), shadows.width)
    if rest:
        raise Untraceable("a distribution draws numbers that all particles share")
    shapes = [0.0] * count if concentration is None else to_numpy(concentration).ravel()[:count].tolist()
    with torch._C._DisableTorchDispatch():
        example = torch.randn(shape) if kind == "normal" else torch.rand(shape)
    return shadows.write(
        example, shadows.spread([shadows.graph.noise(kind, value) for value in shapes], shape)
    )


def _normal(shadows: Shadows, *args: Any) -> Tensor:
    loc, scale = (*args, 1.0)[:2]
    shape = args[2] if len(args) > 2 else np.broadcast_shapes(*(getattr(x, "shape", ()) for x in args))
    return loc + scale * noise(shadows, "normal", shape)


def _uniform(shadows: Shadows, like: Tensor, low: float = 0.0, high: float = 1.0) -> Tensor:
    return low + (high - low) * noise(shadows, "uniform", like.shape)


def _bernoulli(shadows: Shadows, like: Tensor, probs: Any = None) -> Tensor:
    return (_uniform(shadows, like) < (like if probs is None else probs)).to(like.dtype)


def _multinomial(shadows: Shadows, probs: Tensor, count: int, replacement: bool = False) -> Tensor | None:
    if count != 1:
        return None
    cumulative = probs.cumsum(-1)
    position = _uniform(shadows, cumulative[..., -1:]) * cumulative[..., -1:]
    return (cumulative[..., :-1] <= position).sum(-1, True)


def _count(shadows: Shadows, op: str, parameters: list[Tensor], mean: Tensor, variance: Tensor) -> Tensor:
    """A draw by the back ends' `op`, or for a wide law by its Cornish-Fisher expansion."""
    wide, normal = variance > _LARGEST_SEARCHED_VARIANCE, noise(shadows, "normal", mean.shape)
    skew = (2 * variance / mean - 1) * (normal * normal - 1) / 6
    expanded = (mean + variance.sqrt() * normal + skew + 0.5).floor()
    last = torch.where(wide, _TINY, parameters[-1].clamp(min=_TINY))
    operands = map(shadows.read, (noise(shadows, "uniform", mean.shape), *parameters[:-1], last))
    codes = shadows.map(lambda *nodes: shadows.graph.node(op, nodes), *operands)
    return torch.where(wide, expanded, shadows.write(mean.floor(), codes))


def _poisson(shadows: Shadows, rate: Tensor, generator: Any = None) -> Tensor:
    return _count(shadows, "poisson_draw", [rate], rate, rate)


def _binomial(shadows: Shadows, count: Tensor, chance: Tensor, generator: Any = None) -> Tensor:
    count, rarer = count.floor(), torch.minimum(chance, 1 - chance)
    drawn = _count(shadows, "binomial_draw", [count, rarer], count * rarer, count * rarer * (1 - rarer))
    return torch.where(chance > 0.5, count - drawn, drawn)


def _gamma_of_varying_shape(shadows: Shadows, concentration: Tensor) -> Tensor:
    """Marsaglia and Tsang (ACM Trans. Math. Softw. 26, 2000), for a shape larger by one, then reduced."""
    draw = centre = concentration + 2 / 3
    spread = (9 * centre).rsqrt()
    for _ in range(_GAMMA_TRIES):
        normal, uniform = noise(shadows, "normal", centre.shape), _uniform(shadows, centre)
        cube = (1 + spread * normal) ** 3
        accepted = uniform.log() < normal * normal / 2 + centre * (1 - cube + cube.log())
        draw = torch.where(accepted, centre * cube, draw)
    return draw * ((1 - _uniform(shadows, centre)).log() / concentration).exp()


def _gamma(shadows: Shadows, concentration: Tensor) -> Tensor:
    if not shadows.is_constant(concentration):
        return _gamma_of_varying_shape(shadows, concentration)
    shadows.nodes(shadows.read(concentration).reshape(shadows.width, -1))
    return noise(shadows, "gamma", concentration.shape, concentration)


def _dirichlet(shadows: Shadows, concentration: Tensor) -> Tensor:
    limits = torch.finfo(torch.float64)
    draws = _gamma(shadows, concentration).clamp(min=limits.tiny)
    return (draws / draws.sum(-1, True)).clamp(limits.tiny, 1 - limits.eps)


SAMPLERS: dict[str, Callable[..., Tensor | None]] = {
    "_sample_dirichlet": _dirichlet,
    "_standard_gamma": _gamma,
    "bernoulli": _bernoulli,
    "bernoulli_": lambda shadows, like, probs=0.5: _bernoulli(shadows, like, probs),
    "binomial": _binomial,
    "cauchy_": lambda shadows, like, loc=0, scale=1: (
        loc + scale * (math.pi * _uniform(shadows, like, -0.5, 0.5)).tan()
    ),
    "exponential_": lambda shadows, like, rate=1: -(1 - _uniform(shadows, like)).log() / rate,
    "multinomial": _multinomial,
    "normal": _normal,
    "normal_": lambda shadows, like, loc=0, scale=1: _normal(shadows, loc, scale, like.shape),
    "poisson": _poisson,
    "rand": lambda shadows, shape: noise(shadows, "uniform", shape),
    "rand_like": _uniform,
    "randn": lambda shadows, shape: noise(shadows, "normal", shape),
    "randn_like": lambda shadows, like: noise(shadows, "normal", like.shape),
    "uniform_": _uniform,
}
