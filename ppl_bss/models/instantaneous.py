"""Autoregressive sources that reach every sensor at once, with no delay or echo.

    s[k, t] = sum over lags j of a[k, j] * s[k, t - j] + e[k, t],    e[k, t] ~ Normal(0, q[k, t])
    y[t] = mixing[t] @ s[t] + white noise

Given the excitation variances q, this is linear and Gaussian, so the engine integrates out the sources with
one Kalman filter. A changing q describes a source whose power changes. A q that is drawn afresh at each step
describes heavy tails, since Student's t is a scale mixture of Gaussians.
"""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from ppl_bss._config import Spec
from ppl_bss.models.simulation import simulate

_EXAMPLE_RADIUS, _EXAMPLE_NOISE = 0.9, 0.1
"""The poles' radius and the noise level of a model that runs by itself, with nothing learned."""


class InstantaneousSpec(Spec):
    """The keys of models/instantaneous.toml, which explains them. None leaves a value to the data."""

    family: Literal["instantaneous"] = "instantaneous"
    description: str = ""
    num_sources: PositiveInt | None = None
    num_sensors: PositiveInt | None = None
    order: Annotated[int, Field(ge=0, le=64)] = 8
    changing_power: bool = True
    heavy_tails: bool = True
    variance_spread: NonNegativeFloat = 0.0
    noise: PositiveFloat | None = None
    remove_drift: bool = True
    remove_hum: bool = True
    joint_sources: Annotated[int, Field(ge=1, le=16)] = 4

    def build(self) -> "InstantaneousModel":
        sources = self.num_sources or min(self.num_sensors or 2, 2)
        sensors = self.num_sensors or sources
        if sources > sensors:
            raise ValueError(
                f"the instantaneous model needs a sensor for each source, but there are {sources} sources "
                f"and {sensors} sensors"
            )
        return InstantaneousModel(self, sources, sensors, self.noise or _EXAMPLE_NOISE)


@dataclass(frozen=True)
class InstantaneousModel:
    """Sites: the excitation "e" and the sources "s" (sources,), and the sensors "y" (sensors,).

    With `spec.variance_spread`, the particles carry "log_gain" (sources,), the excitation's log variance
    about the given one. `noise` is the standard deviation at every sensor.
    """

    spec: InstantaneousSpec
    num_sources: int
    num_sensors: int
    noise: float
    site_dims: ClassVar[dict[str | None, Any]] = {
        None: "group",
        **dict.fromkeys(("s", "e", "log_gain"), ("source",)),
        "y": ("component",),
    }

    @property
    def memory(self) -> int:
        """How many past samples of each source the state holds."""
        return max(self.spec.order, 1)

    def init(self, state: Any, coefficients: Tensor | None = None, past_root: Tensor | None = None) -> None:
        """Starts the sources.

        Args:
            coefficients: (sources, memory), lag 1 first. By default, resonances spread over the band.
            past_root: (sources, memory, memory), a square root of the covariance of each source's earlier
                samples. By default they are independent, of unit variance.
        """
        shape = (self.num_sources, self.memory)
        past = pyro.sample("s0", dist.Normal(torch.zeros(shape), 1.0).to_event(2))
        state["past"] = past if past_root is None else (past_root * past[..., None, :]).sum(-1)
        known = self._example_coefficients() if coefficients is None else coefficients
        state["a"] = known.expand(past.shape)

    def step(
        self,
        state: Any,
        y: Tensor | None = None,
        mixing: Tensor | None = None,
        excitation_var: Tensor | float = 1.0,
    ) -> None:
        """Advances one sample. `mixing` is (sensors, sources), and `excitation_var` (sources,)."""
        zeros = torch.zeros(self.num_sources)
        deviation = (zeros + excitation_var) ** 0.5
        if spread := self.spec.variance_spread:
            deviation = (
                deviation * (pyro.sample("log_gain", dist.Normal(zeros, spread).to_event(1)) / 2).exp()
            )
        excitation = pyro.sample("e", dist.Normal(zeros, deviation).to_event(1))
        sources = pyro.deterministic("s", (state["a"] * state["past"]).sum(-1) + excitation, event_dim=1)
        state["past"] = torch.cat([sources[..., None], state["past"][..., :-1]], -1)
        clean = ((self.example_mixing() if mixing is None else mixing) * sources[..., None, :]).sum(-1)
        pyro.sample("y", dist.Normal(clean, self.noise).to_event(1), obs=y)

    def example_mixing(self) -> Tensor:
        """The mixing (sensors, sources) of a run that is given none: nearer sensors hear a source better."""
        sensors, sources = (
            np.linspace(0, self.num_sources - 1, n) for n in (self.num_sensors, self.num_sources)
        )
        return torch.tensor(0.5 ** np.abs(sensors[:, None] - sources))

    def example_arguments(self) -> list[Tensor]:
        """A stand-in for one step's `y`, for `SMC.explain`."""
        return [torch.ones(self.num_sensors)]

    def simulate(self, steps: int, seed: int = 0, *, trials: int | None = None) -> dict[str, Tensor]:
        """Every site of a run with the example coefficients and mixing, each (steps, ...)."""
        return simulate(self, steps, seed, trials=trials)

    def _example_coefficients(self) -> Tensor:
        cosines = np.cos(np.pi * (np.arange(self.num_sources) + 0.5) / self.num_sources)
        coefficients = np.zeros((self.num_sources, self.memory))
        if self.spec.order == 1:
            coefficients[:, 0] = _EXAMPLE_RADIUS * cosines
        elif self.spec.order:
            coefficients[:, 0], coefficients[:, 1] = 2 * _EXAMPLE_RADIUS * cosines, -(_EXAMPLE_RADIUS**2)
        return torch.tensor(coefficients)
