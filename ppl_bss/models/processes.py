"""The quantities that parts are made of: coefficients and variances, and how they change over time.

A process has `init(state)` and `step(state, covariates)`, which returns its value at this step. Its step
site, if it has one, is `name`, and its initial site is `name + "0"`. Every tensor may have leading particle
dimensions. Constants are NumPy arrays, which become tensors of the default dtype and device when used.
"""

from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

State = MutableMapping[str, Tensor]
Covariates = Mapping[str, Tensor]
Accept = Callable[[Tensor], Tensor]

# A known entry of a Gaussian site gets this standard deviation, since a Normal cannot have zero.
PINNED_STD = 1e-8


def constant(value: Any) -> Tensor:
    """`value` as a tensor of the default dtype, on the default device."""
    return torch.tensor(value, dtype=torch.get_default_dtype())


class _StateSite(pyro.poutine.messenger.Messenger):
    def __init__(self, accept: Accept | None) -> None:
        super().__init__()
        self.accept = accept

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if self.accept is not None:
            msg["infer"]["accept"] = self.accept

    def _pyro_post_sample(self, msg: dict[str, Any]) -> None:
        if msg["is_observed"]:
            msg["value"] = msg["value"].expand(msg["fn"].shape())


def draw(name: str, distribution: dist.Distribution, accept: Accept | None = None) -> Tensor:
    """`pyro.sample` for a value that goes into the state: it has the particle dimensions even if conditioned.

    `accept` maps a value to one boolean for each vector on its last axis. Simulation redraws the vectors
    that it rejects. Inference does not see it.
    """
    with _StateSite(accept):
        return pyro.sample(name, distribution)


def gaussian_start(name: str, mean: np.ndarray, variance: np.ndarray, accept: Accept | None = None) -> Tensor:
    """Draws the initial site `name + "0"`. An entry with zero variance is known."""
    std = np.maximum(np.sqrt(variance), PINNED_STD)
    return draw(name + "0", dist.Normal(constant(mean), constant(std)).to_event(mean.ndim), accept)


class Process(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    def init(self, state: State) -> None: ...

    def step(self, state: State, covariates: Covariates) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class Known:
    """A constant. It has no site."""

    name: str
    value: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def init(self, state: State) -> None:
        pass

    def step(self, state: State, covariates: Covariates) -> Tensor:
        return constant(self.value)


@dataclass(frozen=True, eq=False)
class Given:
    """A value that the caller supplies at every step, as the covariate `name`."""

    name: str
    shape: tuple[int, ...]

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.name,)

    def init(self, state: State) -> None:
        pass

    def step(self, state: State, covariates: Covariates) -> Tensor:
        value = covariates[self.name]
        if tuple(value.shape[-len(self.shape) :]) != self.shape:
            raise ValueError(
                f"The covariate {self.name!r} must have shape {self.shape} at each step, "
                f"not {tuple(value.shape)}."
            )
        return value


@dataclass(frozen=True, eq=False)
class Dynamics:
    """x_k = offset + A x_{k-1} + B v_k, with v_k standard normal (Andrieu and Godsill, eqs. 3 and 7).

    `transition` (A) and `scale` (B) each have x's shape and act entry by entry, or have one more axis and
    act as matrices on x's last axis. A matrix `scale` is lower triangular.
    """

    offset: np.ndarray
    transition: np.ndarray
    scale: np.ndarray

    @property
    def correlated(self) -> bool:
        return self.scale.ndim > self.offset.ndim

    def mean(self, previous: Tensor) -> Tensor:
        if self.transition.ndim > self.offset.ndim:
            mean = (constant(self.transition) * previous[..., None, :]).sum(-1)
        else:
            mean = constant(self.transition) * previous
        return mean + constant(self.offset) if self.offset.any() else mean

    def distribution(self, previous: Tensor) -> dist.Distribution:
        return self.gaussian(self.mean(previous), constant(self.scale))

    def gaussian(self, mean: Tensor, scale: Tensor) -> dist.Distribution:
        if self.correlated:
            return dist.MultivariateNormal(mean, scale_tril=scale).to_event(self.offset.ndim - 1)
        return dist.Normal(mean, scale).to_event(self.offset.ndim)


@dataclass(frozen=True, eq=False)
class GaussMarkov:
    """Gaussian coefficients that follow `dynamics`, or stay as first drawn if that is None."""

    name: str
    initial_mean: np.ndarray
    initial_var: np.ndarray
    dynamics: Dynamics | None = None
    accept: Accept | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.initial_mean.shape

    def init(self, state: State) -> None:
        state[self.name] = gaussian_start(self.name, self.initial_mean, self.initial_var, self.accept)

    def step(self, state: State, covariates: Covariates) -> Tensor:
        if self.dynamics is None:
            return pyro.deterministic(self.name, state[self.name], event_dim=len(self.shape))
        return self.advance(state, self.dynamics.distribution(state[self.name]))

    def advance(self, state: State, distribution: dist.Distribution) -> Tensor:
        value = state[self.name] = draw(self.name, distribution, self.accept)
        return value

    def started(self, mean: np.ndarray, std: np.ndarray) -> "GaussMarkov":
        return replace(self, initial_mean=mean, initial_var=std**2)


@dataclass(frozen=True, eq=False)
class Lattice:
    """AR coefficients that are always stable: their reflection coefficients are x / sqrt(1 + x^2).

    x is the process `unbounded`, (sources, order). The step-up recursion gives the direct form.
    """

    name: str
    unbounded: Process

    @property
    def shape(self) -> tuple[int, ...]:
        return self.unbounded.shape

    def init(self, state: State) -> None:
        self.unbounded.init(state)

    def step(self, state: State, covariates: Covariates) -> Tensor:
        x = self.unbounded.step(state, covariates)
        terms: list[Tensor] = []
        for reflection in (x / (1 + x * x).sqrt()).unbind(-1):
            mirrored = zip(terms, reversed(terms), strict=True)
            terms = [*(term - reflection * mirror for term, mirror in mirrored), reflection]
        return pyro.deterministic(self.name, torch.stack(terms, -1), event_dim=2)


@dataclass(frozen=True, eq=False)
class LearnedVariance:
    """A static variance with an inverse-gamma prior worth `2 * concentration` samples of power `value`."""

    name: str
    value: np.ndarray
    concentration: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def init(self, state: State) -> None:
        prior = dist.InverseGamma(constant(self.concentration), constant(self.concentration * self.value))
        state[self.name] = draw(self.name + "0", prior.to_event(1))

    def step(self, state: State, covariates: Covariates) -> Tensor:
        return pyro.deterministic(self.name, state[self.name], event_dim=1)


@dataclass(frozen=True, eq=False)
class WalkingVariance:
    """A variance whose logarithm is the process `log_variance`."""

    name: str
    log_variance: Process

    @property
    def shape(self) -> tuple[int, ...]:
        return self.log_variance.shape

    def init(self, state: State) -> None:
        self.log_variance.init(state)

    def step(self, state: State, covariates: Covariates) -> Tensor:
        return pyro.deterministic(self.name, self.log_variance.step(state, covariates).exp(), event_dim=1)


def student_variance(name: str, variance: Tensor, dof: float | None) -> Tensor:
    """`variance` over a Gamma precision, which makes a Gaussian with that variance Student's t.

    Given the precision, the site `name`, the model is still linear and Gaussian.
    """
    if dof is None:
        return variance
    half = constant(np.full(variance.shape[-1], dof / 2))
    return variance / pyro.sample(name, dist.Gamma(half, half).to_event(1))
