"""The source, channel and noise parts of the Daly and Andrieu models.

A part needs only the members of its protocol below. It may also have `covariates`, the names of the
per-step inputs that it reads. Sample windows are (..., sources, samples), newest first.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ppl_bss.models.processes import (
    Covariates,
    Dynamics,
    GaussMarkov,
    Process,
    State,
    constant,
    draw,
    student_variance,
)


class Source(Protocol):
    @property
    def num_sources(self) -> int: ...

    @property
    def order(self) -> int: ...

    def init(self, state: State) -> None: ...

    def step(self, state: State, past: Tensor, covariates: Covariates) -> Tensor:
        """Draws the site "s", (..., sources), given `past`, (..., sources, order)."""


class Channel(Protocol):
    @property
    def num_sensors(self) -> int: ...

    @property
    def taps(self) -> int: ...

    def init(self, state: State) -> None: ...

    def step(self, state: State, window: Tensor, covariates: Covariates) -> Tensor:
        """The noise-free sensor values, (..., sensors), given `window`, (..., sources, taps)."""


class Noise(Protocol):
    def init(self, state: State) -> None: ...

    def step(self, state: State, clean: Tensor, y: Tensor | None, covariates: Covariates) -> Tensor:
        """Observes the site "y", or draws it if `y` is None, given `clean`, (..., sensors)."""


def is_stable(coefficients: Tensor) -> Tensor:
    """Whether each AR vector, (..., order), has all its poles inside the unit circle.

    The step-down recursion finds the reflection coefficients, which must all be smaller than one.
    """
    terms = [coefficients[..., lag] for lag in range(coefficients.shape[-1])]
    stable = terms[-1].abs() < 1
    while len(terms) > 1:
        reflection = torch.where(stable, terms.pop(), 0.0)
        terms = [
            (term + reflection * mirror) / (1 - reflection * reflection)
            for term, mirror in zip(terms, reversed(terms), strict=True)
        ]
        stable = stable & (terms[-1].abs() < 1)
    return stable


@dataclass(frozen=True, eq=False)
class Silence:
    """A two-state Markov chain for each source, the site "active", which is 0 in silence.

    `enter` and `leave`, (sources,), are the chances at each step that a silence starts and ends. In silence
    the excitation variance is multiplied by `level`, and the AR coefficients follow `dynamics` if given.
    """

    enter: np.ndarray
    leave: np.ndarray
    level: float
    dynamics: Dynamics | None = None

    def init(self, state: State) -> None:
        share = constant(self.leave / (self.enter + self.leave))
        state["active"] = draw("active0", dist.Bernoulli(share).to_event(1))

    def step(self, state: State) -> Tensor:
        chance = constant(self.leave) + constant(1 - self.enter - self.leave) * state["active"]
        active = state["active"] = draw("active", dist.Bernoulli(chance).to_event(1))
        return active


@dataclass(frozen=True, eq=False)
class TVARSource:
    """Time-varying autoregressive sources (Daly, eq. 1): s_k = a_k . (s_{k-1}, s_{k-2}, ...) + v_k.

    Attributes:
        coefficients: The process of a, (sources, order).
        variance: The process of the excitation variance, (sources,).
        free: (sources, order), False beyond a source's own order.
        dof: If given, the excitation is Student's t with these degrees of freedom.
        silence: If given, the Markov chain that switches each source off and on.
        enforce_stability: Whether a particle whose coefficients are unstable gets zero weight.
    """

    coefficients: Process
    variance: Process
    free: np.ndarray | None = None
    dof: float | None = None
    silence: Silence | None = None
    enforce_stability: bool = False

    @property
    def num_sources(self) -> int:
        """The first axis of the coefficients."""
        return self.coefficients.shape[0]

    @property
    def order(self) -> int:
        """The highest AR order of any source."""
        return self.coefficients.shape[1]

    def init(self, state: State) -> None:
        """Draws the initial sites into `state`."""
        self.coefficients.init(state)
        self.variance.init(state)
        if self.silence is not None:
            self.silence.init(state)

    def step(self, state: State, past: Tensor, covariates: Covariates) -> Tensor:
        """Draws the site "s".

        Args:
            state: The model's state, which is changed in place.
            past: The earlier samples, (..., sources, order), newest first.
            covariates: This step's inputs, by name.

        Returns:
            (..., sources).
        """
        variance = student_variance("source_precision", self.variance.step(state, covariates), self.dof)
        if self.silence is not None:
            variance = variance * (self.silence.level + (1 - self.silence.level) * self.silence.step(state))
        coefficients = self._step_coefficients(state, covariates)
        if self.free is not None:
            coefficients = coefficients * constant(self.free)
        if self.enforce_stability:
            pyro.factor("stable", torch.where(is_stable(coefficients), 0.0, -torch.inf).sum(-1))
        return draw("s", dist.Normal((coefficients * past).sum(-1), variance.sqrt()).to_event(1))

    def _step_coefficients(self, state: State, covariates: Covariates) -> Tensor:
        process = self.coefficients
        silent = self.silence.dynamics if self.silence else None
        if silent is None or not isinstance(process, GaussMarkov) or process.dynamics is None:
            return process.step(state, covariates)
        sounding, previous = process.dynamics, state[process.name]
        active = state["active"][..., None]
        mean = active * sounding.mean(previous) + (1 - active) * silent.mean(previous)
        active = active[..., None] if sounding.correlated else active
        scale = active * constant(sounding.scale) + (1 - active) * constant(silent.scale)
        return process.advance(state, sounding.gaussian(mean, scale))


@dataclass(frozen=True, eq=False)
class FIRChannel:
    """Time-varying FIR filters (Daly, eq. 5).

    Attributes:
        coefficients: The process of the taps, (sensors, sources, taps), lag 0 first.
        free: In the same shape. Where it is False, a tap is exactly its value in `fixed`.
        fixed: In the same shape; zero by default.
    """

    coefficients: Process
    free: np.ndarray | None = None
    fixed: np.ndarray | None = None

    @property
    def num_sensors(self) -> int:
        """The first axis of the coefficients."""
        return self.coefficients.shape[0]

    @property
    def taps(self) -> int:
        """The length of the longest filter."""
        return self.coefficients.shape[2]

    def init(self, state: State) -> None:
        """Draws the initial sites into `state`."""
        self.coefficients.init(state)

    def filters(self, state: State, covariates: Covariates) -> Tensor:
        """Advances the coefficients, and returns them, (..., sensors, sources, taps), with the fixed taps."""
        filters = self.coefficients.step(state, covariates)
        if self.free is not None:
            filters = filters * constant(self.free)
        if self.fixed is not None:
            filters = filters + constant(self.fixed)
        return filters

    def step(self, state: State, window: Tensor, covariates: Covariates) -> Tensor:
        """Advances the filters, and applies them.

        Args:
            state: The model's state, which is changed in place.
            window: The latest source samples, (..., sources, taps), newest first.
            covariates: This step's inputs, by name.

        Returns:
            The sensors without their noise, (..., sensors).
        """
        return (self.filters(state, covariates) * window[..., None, :, :]).sum(-1).sum(-1)


@dataclass(frozen=True, eq=False)
class WhiteNoise:
    """Independent noise at each sensor.

    Attributes:
        variance: The process of its variance, (sensors,).
        dof: If given, the noise is Student's t with these degrees of freedom.
        impulse_chance: If given, (sensors,), the noise is a contaminated Gaussian with the site "impulse".
        impulse_ratio: The factor on the variance where "impulse" is 1.
    """

    variance: Process
    dof: float | None = None
    impulse_chance: Process | None = None
    impulse_ratio: float = 1.0

    def init(self, state: State) -> None:
        """Draws the initial sites into `state`."""
        self.variance.init(state)
        if self.impulse_chance is not None:
            self.impulse_chance.init(state)

    def step(self, state: State, clean: Tensor, y: Tensor | None, covariates: Covariates) -> Tensor:
        """Observes or draws the site "y".

        Args:
            state: The model's state, which is changed in place.
            clean: The sensors without their noise, (..., sensors).
            y: The observation, (sensors,), or None to draw it.
            covariates: This step's inputs, by name.

        Returns:
            The site's value.
        """
        variance = student_variance("noise_precision", self.variance.step(state, covariates), self.dof)
        if self.impulse_chance is not None:
            hit = pyro.sample(
                "impulse", dist.Bernoulli(self.impulse_chance.step(state, covariates)).to_event(1)
            )
            variance = variance * (1 + constant(self.impulse_ratio - 1) * hit)
        return pyro.sample("y", dist.Normal(clean, variance.sqrt()).to_event(1), obs=y)
