"""Parts of the `speech` model: coefficients and variances that stay near centres.

By itself the model draws the centres too. `separate` replaces them by covariates from acquisition, with
`model.given(*CENTRES)`, so that particles explore only what acquisition left open. With no deviations the
model is then linear and Gaussian.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pyro
import pyro.distributions as dist
from pydantic import PositiveFloat
from torch import Tensor

from ppl_bss._config import Spec
from ppl_bss.models.part_specs import FIRChannelSpec, TVARSourceSpec
from ppl_bss.models.parts import FIRChannel, TVARSource
from ppl_bss.models.process_specs import NonNegative, spread
from ppl_bss.models.processes import (
    PINNED_STD,
    Covariates,
    Known,
    Lattice,
    Process,
    State,
    constant,
    gaussian_start,
)

CENTRES = ("a_centre", "source_var_centre", "h_centre")
"""The processes that acquisition supplies."""


@dataclass(frozen=True, eq=False)
class Around:
    """`centre` plus a deviation of standard deviation `spread`, which keeps `decay` of itself each step."""

    name: str
    centre: Process
    spread: Process
    decay: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.centre.shape

    def init(self, state: State) -> None:
        self.centre.init(state)
        self.spread.init(state)
        zeros = np.zeros(self.shape)
        state[f"{self.name}_deviation"] = gaussian_start(f"{self.name}_deviation", zeros, zeros)

    def step(self, state: State, covariates: Covariates) -> Tensor:
        centre = self.centre.step(state, covariates)
        mean = centre + constant(self.decay) * state[f"{self.name}_deviation"]
        scale = self.spread.step(state, covariates) * constant(np.sqrt(1 - self.decay**2)) + PINNED_STD
        value = pyro.sample(self.name, dist.Normal(mean, scale).to_event(len(self.shape)))
        state[f"{self.name}_deviation"] = value - centre
        return value


@dataclass(frozen=True, eq=False)
class Held:
    """`centre` with no deviation, reported as the site `name`."""

    name: str
    centre: Process

    @property
    def shape(self) -> tuple[int, ...]:
        return self.centre.shape

    def init(self, state: State) -> None:
        self.centre.init(state)

    def step(self, state: State, covariates: Covariates) -> Tensor:
        return pyro.deterministic(self.name, self.centre.step(state, covariates), event_dim=len(self.shape))


@dataclass(frozen=True, eq=False)
class Modulated:
    """The variance `centre` times the exponential of `log_gain`."""

    name: str
    centre: Process
    log_gain: Process

    @property
    def shape(self) -> tuple[int, ...]:
        return self.centre.shape

    def init(self, state: State) -> None:
        self.centre.init(state)
        self.log_gain.init(state)

    def step(self, state: State, covariates: Covariates) -> Tensor:
        variance = self.centre.step(state, covariates) * self.log_gain.step(state, covariates).exp()
        return pyro.deterministic(self.name, variance, event_dim=1)


@dataclass(frozen=True, eq=False)
class ImagingChannel(FIRChannel):
    """Also reports the site "image", (sources,): each source as the sensor `reference` hears it.

    Unlike "s", an image does not change when a source and its filters trade sign, scale or delay. With
    `spread`, (sources,), it also has an error of that standard deviation, the site "image_error". That stands
    for the error of a point estimate of the filters: how much of each source belongs to another.
    """

    reference: int = 0
    spread: Process | None = None

    def step(self, state: State, window: Tensor, covariates: Covariates) -> Tensor:
        images = (self.filters(state, covariates) * window[..., None, :, :]).sum(-1)
        image = images[..., self.reference, :]
        if self.spread is not None:
            scale = self.spread.step(state, covariates) + PINNED_STD
            image = image + pyro.sample("image_error", dist.Normal(0.0, scale).to_event(1))
        pyro.deterministic("image", image, event_dim=1)
        return images.sum(-1)


class DeviationSpec(Spec):
    """A standard deviation about the centre, and the steps over which a deviation fades by 1/e."""

    spread: NonNegative
    memory: PositiveFloat

    def around(self, name: str, centre: Process, key: str) -> Around | Held:
        """The process `name` about `centre`. An error names the table as `key`."""
        if not np.any(self.spread):
            return Held(name, centre)
        deviation = Known(f"{name}_spread", spread(self.spread, centre.shape, f"{key}.spread"))
        return Around(name, centre, deviation, float(np.exp(-1 / self.memory)))


class SpeechSourceSpec(TVARSourceSpec):
    kind: Literal["speech"] = "speech"  # type: ignore[assignment]
    coefficient_deviation: DeviationSpec = DeviationSpec(spread=0.001, memory=100)
    gain_deviation: DeviationSpec = DeviationSpec(spread=0.4, memory=10)

    def build(self, num_sources: int, num_sensors: int) -> TVARSource:
        source = super().build(num_sources, num_sensors)
        own: Any = source.coefficients
        lattice = isinstance(own, Lattice)
        centre = replace(own.unbounded if lattice else own, name="a_centre")
        name, key = "lattice" if lattice else "a", "source.coefficient_deviation"
        coefficients = self.coefficient_deviation.around(name, centre, key)
        level = self.variance.build("source_var_centre", "source.variance", num_sources)
        no_gain = Known("log_gain_centre", np.zeros(num_sources))
        log_gain = self.gain_deviation.around("log_gain", no_gain, "source.gain_deviation")
        return replace(
            source,
            coefficients=Lattice("a", coefficients) if lattice else coefficients,
            variance=Modulated("source_var", level, log_gain),
        )


class SpeechChannelSpec(FIRChannelSpec):
    kind: Literal["speech"] = "speech"  # type: ignore[assignment]
    deviation: DeviationSpec = DeviationSpec(spread=0.001, memory=100)

    def build(self, num_sources: int, num_sensors: int) -> FIRChannel:
        channel = super().build(num_sources, num_sensors)
        centre = replace(channel.coefficients, name="h_centre")  # type: ignore[type-var]
        return ImagingChannel(
            self.deviation.around("h", centre, "channel.deviation"), channel.free, channel.fixed
        )


def is_speech(spec: Any) -> bool:
    """Whether `spec`, which may be anything, declares speech sources and a speech channel."""
    source, channel = getattr(spec, "source", None), getattr(spec, "channel", None)
    return isinstance(source, SpeechSourceSpec) and isinstance(channel, SpeechChannelSpec)
