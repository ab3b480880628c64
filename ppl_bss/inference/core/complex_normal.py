"""The circular complex Gaussian, which Pyro lacks."""

import math
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints


def real_pairs(value: Tensor) -> Tensor:
    """A complex or real tensor as its real and imaginary parts, on a new last axis."""
    if value.is_complex():
        return torch.view_as_real(value.resolve_conj())
    return torch.stack([value, torch.zeros_like(value)], -1)


class ComplexNormal(dist.TorchDistribution):
    """A circular complex Gaussian with mean `loc` and `E|z - loc|² = scale²`.

    Its real and imaginary parts are independent, each with variance `scale² / 2`. The engine treats it
    as it does `Normal`: a site that is only used linearly is integrated out.

    Args:
        loc: The mean, complex or real.
        scale: The standard deviation, real and positive. It broadcasts with `loc`.
        validate_args: As for any PyTorch distribution.

    Raises:
        ValueError: If `scale` is complex.

    >>> round(ComplexNormal(1j, 2.0).log_prob(torch.tensor(1j)).exp().item() * 4 * math.pi, 4)
    1.0
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"scale": constraints.positive}
    support = constraints.real
    has_rsample = True

    def __init__(
        self, loc: Tensor | complex, scale: Tensor | float, validate_args: bool | None = None
    ) -> None:
        loc, scale = torch.as_tensor(loc), torch.as_tensor(scale)
        if scale.is_complex():
            raise ValueError("The scale of a ComplexNormal is a standard deviation, so it must be real.")
        loc = loc if loc.is_complex() else loc + 0j
        self.loc, self.scale = torch.broadcast_tensors(
            loc, scale if scale.is_floating_point() else scale * 1.0
        )
        super().__init__(self.loc.shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ComplexNormal":
        """The same law, broadcast to `batch_shape`."""
        return ComplexNormal(
            self.loc.expand(batch_shape), self.scale.expand(batch_shape), validate_args=False
        )

    def parts(self) -> Any:
        """The law of the real and imaginary parts: a `Normal` with one more batch axis, of size two."""
        return dist.Normal(real_pairs(self.loc), self.scale[..., None] * math.sqrt(0.5), validate_args=False)

    @property
    def mean(self) -> Tensor:
        """`loc`, which is complex."""
        return self.loc

    @property
    def variance(self) -> Tensor:
        """`E|z - loc|²`, which is real."""
        return self.scale**2

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Complex draws, (*sample_shape, *batch_shape), differentiable in the parameters."""
        return torch.view_as_complex(self.parts().rsample(sample_shape).contiguous())

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density on the complex plane. `value` broadcasts with the batch shape."""
        return self.parts().log_prob(real_pairs(value)).sum(-1)
