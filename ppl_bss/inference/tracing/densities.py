"""What a Pyro site contributes to a weight, in PyTorch operations: traced, or run as they are."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

_BOUNDS = (constraints.greater_than, constraints.greater_than_eq, constraints.less_than, constraints.interval)
# Not their subclasses, which state their own supports.
_TRANSFORMED = (dist.TransformedDistribution, torch.distributions.TransformedDistribution)


class Law(NamedTuple):
    """A site's distribution without its wrappers. `mask` broadcasts against the base's batch shape."""

    base: Any
    mask: Tensor | None
    scale: Tensor | float


def unwrap(message: dict[str, Any]) -> Law:
    base, masks = message["fn"], [message["mask"]]
    shape = base.batch_shape
    while True:
        if isinstance(base, torch.distributions.Independent):
            tail = (..., *[None] * base.reinterpreted_batch_ndims)
            masks = [mask[tail] if isinstance(mask, Tensor) else mask for mask in masks]
            shape = shape + base.event_shape[: base.reinterpreted_batch_ndims]
        elif isinstance(base, dist.MaskedDistribution):
            masks.append(base._mask)
        else:
            break
        base = base.base_dist
    combined = None
    for mask in masks:
        if mask is not None and mask is not True:
            combined = torch.as_tensor(mask) if combined is None else combined & mask
    scale = message["scale"]
    if isinstance(scale, Tensor):
        scale = scale[(..., *[None] * (len(shape) - len(message["fn"].batch_shape)))]
    return Law(base, combined, scale)


def is_deterministic(message: dict[str, Any]) -> bool:
    return bool(message["infer"].get("_deterministic"))


def _per_particle(value: Tensor, law: Law, width: int) -> Tensor:
    shape = np.broadcast_shapes(value.shape, law.base.batch_shape)
    if len(shape) != len(law.base.batch_shape) or shape[0] != width:
        raise ValueError(
            f"its batch shape is {tuple(shape)}, which does not start with the particles. Declare event "
            "dimensions with .to_event(), and plates with pyro.plate and max_plate_nesting"
        )
    return value.expand(shape).reshape(width, -1)


def log_prob(law: Law, value: Tensor, width: int, *, missing_allowed: bool) -> Tensor:
    """The log density for each particle, (width,). NaN in an observation is missing and adds nothing."""
    base = law.base
    keep = law.mask
    if missing_allowed and value.is_floating_point() and value.numel():
        present = value == value
        if _is_discrete(base):  # NaN cannot serve as an index
            value = torch.where(present, value, 0.0) if not base.event_shape else value
        for _ in base.event_shape:
            present = present.any(-1)
        keep = present if keep is None else keep & present
    if missing_allowed and isinstance(base, torch.distributions.MultivariateNormal):
        density = _partly_observed_normal(base, value)
    else:
        density = base.log_prob(value)
    if _has_bounded_support(base):
        density = torch.where(_is_supported(base, value), density, -torch.inf)
    if isinstance(law.scale, Tensor) or law.scale != 1:
        density = density * law.scale
    if keep is None and density.shape == base.batch_shape == (width,):
        return density
    return _per_particle(density if keep is None else torch.where(keep, density, 0.0), law, width).sum(-1)


def _partly_observed_normal(base: Any, value: Tensor) -> Tensor:
    """Each missing coordinate is replaced by an independent one whose density at its mean is one."""
    present = value == value
    filler = torch.eye(value.shape[-1]) / (2 * torch.pi)
    covariance = torch.where(present[..., None] & present[..., None, :], base.covariance_matrix, filler)
    residual = torch.where(present, value - base.loc, 0.0)
    return dist.MultivariateNormal(torch.zeros_like(residual), covariance).log_prob(residual)


def _is_discrete(base: Any) -> bool:
    try:
        return bool(base.support.is_discrete)
    except (NotImplementedError, AttributeError):
        return False


def _has_bounded_support(base: Any) -> bool:
    if type(base) in _TRANSFORMED or isinstance(base, torch.distributions.Independent):
        if _has_bounded_support(base.base_dist):
            return True
    elif isinstance(base, torch.distributions.MixtureSameFamily):
        return _has_bounded_support(base.component_distribution)
    try:
        support = base.support
    except NotImplementedError:
        return False
    discrete = type(constraints.nonnegative_integer), constraints.integer_interval, type(constraints.boolean)
    return isinstance(support, (*_BOUNDS, constraints.half_open_interval, *discrete))


def _is_supported(base: Any, value: Tensor) -> Tensor:
    """The `support` of a transformed law leaves out its base's, and a mixture's is not their union."""
    if isinstance(base, torch.distributions.MixtureSameFamily):
        return _is_supported(base.component_distribution, value.unsqueeze(-1 - len(base.event_shape))).any(-1)
    if isinstance(base, torch.distributions.Independent):
        supported = _is_supported(base.base_dist, value)
        for _ in range(base.reinterpreted_batch_ndims):
            supported = supported.all(-1)
        return supported
    supported = base.support.check(value)
    if type(base) in _TRANSFORMED and _has_bounded_support(base.base_dist):
        for transform in reversed(base.transforms):
            value = transform.inv(value)
        supported = supported & _is_supported(base.base_dist, value)
    return supported


def parameter_checks(law: Law) -> Iterator[Tensor]:
    """For each bounded parameter, where it is within its bounds."""
    base = law.base
    try:
        bounds = base.arg_constraints
    except NotImplementedError:
        return
    for name, constraint in bounds.items():
        parameter = vars(base).get(name)
        if isinstance(constraint, _BOUNDS) and isinstance(parameter, Tensor):
            # A Normal of scale zero is a known value, which the Kalman algebra takes in its stride.
            check = (
                parameter >= 0
                if isinstance(base, torch.distributions.Normal)
                else constraint.check(parameter)
            )
            yield check | ~law.mask if law.mask is not None and not base.event_shape else check


def valid_parameters(law: Law, width: int) -> Tensor:
    """Whether each particle's bounded parameters are within their bounds, (width,)."""
    valid = torch.ones(width, dtype=torch.bool)
    for check in parameter_checks(law):
        valid = valid & (check.reshape(width, -1).all(-1) if check.shape[:1] == (width,) else check.all())
    return valid


def reported_shape(message: dict[str, Any], value: Tensor, max_plate_nesting: int) -> tuple[int, ...]:
    """The shape of one particle's value, without the unit dimensions that stand for unused plates."""
    used = {frame.dim for frame in message["cond_indep_stack"]}
    shape = tuple(value.shape[1:])
    plates = [
        size
        for axis, size in enumerate(shape[:max_plate_nesting])
        if size != 1 or axis - max_plate_nesting in used
    ]
    return (*plates, *shape[max_plate_nesting:])
