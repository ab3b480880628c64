"""The TOML tables that declare the built-in source, channel and noise parts."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from ppl_bss._config import Spec
from ppl_bss.models.parts import FIRChannel, Silence, TVARSource, WhiteNoise, is_stable
from ppl_bss.models.process_specs import CoefficientsSpec, DynamicsSpec, Positive, VarianceSpec, spread
from ppl_bss.models.processes import Dynamics, GaussMarkov, Known, Lattice


def _counts(value: Any) -> Any:
    counts = np.asarray(value, dtype=object)
    if (
        not counts.size
        or any(type(count) is not int or count < 0 for count in counts.flat)
        or not counts.any()
    ):
        raise ValueError(f"must be a positive whole number or a rectangular array of them, not {value!r}")
    return value


Counts = Annotated[Any, BeforeValidator(_counts)]


def _within(counts: np.ndarray) -> np.ndarray:
    """A mask with one more axis, True at the first `counts` positions."""
    return np.arange(counts.max()) < counts[..., None]


class SilenceSpec(Spec):
    enter: Positive = 0.005
    leave: Positive = 0.02
    level: Annotated[float, Field(gt=0, lt=1)] = 1e-4
    coefficients: DynamicsSpec | None = None

    @model_validator(mode="after")
    def _chances_are_below_one(self) -> Self:
        if max(np.max(self.enter), np.max(self.leave)) >= 1:
            raise ValueError("enter and leave are chances at each step, so they must be below 1")
        return self

    def build(self, sounding: GaussMarkov, free: np.ndarray) -> Silence:
        enter = spread(self.enter, free.shape[:1], "source.silence.enter")
        leave = spread(self.leave, free.shape[:1], "source.silence.leave")
        return Silence(enter, leave, self.level, self._dynamics(sounding, free))

    def _dynamics(self, sounding: GaussMarkov, free: np.ndarray) -> Dynamics | None:
        if self.coefficients is None:
            return None
        key = "source.silence.coefficients"
        dynamics = self.coefficients.dynamics(key, np.zeros(free.shape), free, sounding.initial_var)
        if sounding.dynamics is None or sounding.dynamics.correlated != dynamics.correlated:
            raise ValueError(f"{key} and source.coefficients must both use drift_var, or both drift_matrix.")
        return dynamics


class TVARSourceSpec(Spec):
    kind: Literal["tvar"] = "tvar"
    order: Counts = 2
    butterworth: Annotated[float, Field(gt=0, lt=1)] | None = None
    stability: Literal["none", "redraw", "enforce", "lattice"] = "redraw"
    dof: PositiveFloat | None = None
    coefficients: CoefficientsSpec = CoefficientsSpec(initial_var=0.1)
    variance: VarianceSpec = VarianceSpec()
    silence: SilenceSpec | None = None

    def build(self, num_sources: int, num_sensors: int) -> TVARSource:
        orders = spread(self.order, (num_sources,), "source.order").astype(int)
        free = _within(orders)
        lattice = self.stability == "lattice"
        coefficients = self.coefficients.build("lattice" if lattice else "a", "source.coefficients", free)
        if lattice and (self.butterworth or (self.silence and self.silence.coefficients)):
            raise ValueError(
                'source.butterworth and source.silence.coefficients do not suit source.stability = "lattice".'
            )
        if self.butterworth is not None:
            if np.any(self.coefficients.initial_mean):
                raise ValueError("Give source.butterworth or source.coefficients.initial_mean, not both.")
            coefficients = replace(coefficients, initial_mean=_butterworth(orders, self.butterworth))
        if self.stability in ("redraw", "enforce"):
            coefficients = replace(coefficients, accept=is_stable)
        return TVARSource(
            Lattice("a", coefficients) if lattice else coefficients,
            self.variance.build("source_var", "source.variance", num_sources),
            free=None if free.all() else free,
            dof=self.dof,
            silence=self.silence.build(coefficients, free) if self.silence else None,
            enforce_stability=self.stability == "enforce",
        )


def _butterworth(orders: np.ndarray, cutoff: float) -> np.ndarray:
    """AR coefficients, (sources, order), with the poles of low-pass Butterworth filters."""
    from scipy.signal import butter

    coefficients = np.zeros((len(orders), orders.max()))
    for row, order in zip(coefficients, orders, strict=True):
        row[:order] = -butter(order, cutoff)[1][1:]
    return coefficients


class FIRChannelSpec(Spec):
    kind: Literal["fir"] = "fir"
    taps: Counts = 1
    profile_width: PositiveFloat | None = None
    unit_direct_path: bool = False
    coefficients: CoefficientsSpec = CoefficientsSpec()

    def build(self, num_sources: int, num_sensors: int) -> FIRChannel:
        lengths = spread(self.taps, (num_sensors, num_sources), "channel.taps").astype(int)
        free = _within(lengths)
        fixed = np.zeros(free.shape)
        if self.unit_direct_path:
            sources = np.arange(num_sources)
            free[sources % num_sensors, sources] = False
            fixed[sources % num_sensors, sources, 0] = 1
        profile = free.astype(float)
        if self.profile_width is not None:
            widths = self.profile_width * np.maximum(lengths, 1)[..., None]
            profile *= np.exp(-np.arange(free.shape[-1]) / widths)
        coefficients = self.coefficients.build("h", "channel.coefficients", profile, fixed)
        return FIRChannel(coefficients, None if free.all() else free, fixed if fixed.any() else None)


class ImpulsesSpec(Spec):
    """The chance of an impulse in each value, and the factor by which it multiplies the noise's variance."""

    chance: Annotated[float, Field(ge=0, lt=1)] = 0.01
    ratio: Annotated[float, Field(gt=1)] = 100.0


class WhiteNoiseSpec(Spec):
    kind: Literal["white"] = "white"
    dof: PositiveFloat | None = None
    variance: VarianceSpec = VarianceSpec(value=0.01)
    impulses: ImpulsesSpec | None = None

    def build(self, num_sources: int, num_sensors: int) -> WhiteNoise:
        noise = WhiteNoise(self.variance.build("noise_var", "noise.variance", num_sensors), self.dof)
        if not (self.impulses and self.impulses.chance):
            return noise
        chance = Known("impulse_chance", np.full(num_sensors, self.impulses.chance))
        return replace(noise, impulse_chance=chance, impulse_ratio=self.impulses.ratio)
