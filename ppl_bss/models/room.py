"""One frequency band of a room, in which a response of thousands of samples is a few complex taps.

A fixed matrix has demixed the sensors into as many outputs. The first `num_sources` each hold one talker,
and the rest hold what is left. In frame t, output n is

    y[n] = s[n] + sum over lags l and outputs m of g[n, l, m] * output[t - l, m] + residual.

The source `s[n]` is circular complex Gaussian, with a variance that changes from frame to frame. The sum
is late reverberation and leakage. It runs over all outputs from lag `delay` on, as in weighted prediction
error (Nakatani et al., 2010), and over the other outputs alone at earlier lags, as in a sidelobe canceller.
Given the frames it is linear in `g`, so the engine integrates out `g` and `s`, one Kalman filter a source.

Each output is modelled given the others in its own frame. With such lag-0 taps the evidence is therefore a
pseudo-likelihood: it leaves out a Jacobian that is of second order in those taps.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from .._config import Spec
from ..inference.complex_normal import ComplexNormal
from .simulation import simulate


class RoomSpec(Spec):
    family: Literal["room"] = "room"
    description: str = ""
    num_sources: PositiveInt = 1
    num_sensors: PositiveInt = 2
    hop_seconds: PositiveFloat = 0.016
    delay: PositiveInt = 2
    taps: PositiveInt | None = None
    leakage: bool = True
    tap_var: PositiveFloat = 0.1
    decay_seconds: PositiveFloat = 0.15
    drift_seconds: NonNegativeFloat = 600.0
    variance_spread: NonNegativeFloat = 0.0

    def build(self) -> "RoomModel":
        if self.num_sources > self.num_sensors:
            raise ValueError(
                f"the room model needs a sensor for each source, but there are {self.num_sources} sources "
                f"and {self.num_sensors} sensors"
            )
        return RoomModel(self)


@dataclass(frozen=True)
class RoomModel:
    """Sites: taps "g0" and, if they drift, "g" (sources, regressors); source "s" and output "y" (sources,)."""

    spec: RoomSpec

    @property
    def num_sources(self) -> int:
        return self.spec.num_sources

    @property
    def num_sensors(self) -> int:
        return self.spec.num_sensors

    @property
    def taps(self) -> int:
        """Late lags for each output. More sensors need fewer, and a filter's cost is quadratic in their total."""
        usual = 4 + round((36 if self.num_sources == 1 else 20) / self.num_sensors)
        return self.spec.taps or max(min(usual, 28, 96 // self.num_sensors), 2)

    @property
    def memory(self) -> int:
        """The longest lag."""
        return self.spec.delay + self.taps - 1

    def regressors(self) -> tuple[np.ndarray, np.ndarray]:
        """The lag (regressors,) and the output (sources, regressors) that each tap multiplies, late ones last."""
        delay, sensors = self.spec.delay, self.num_sensors
        lags, outputs = np.divmod(np.arange((self.memory + 1) * sensors), sensors)
        used = [(lags >= delay) | ((outputs != own) & self.spec.leakage) for own in range(self.num_sources)]
        return lags[used[0]], np.stack([outputs[mask] for mask in used])

    def prior_var(self, lags: np.ndarray) -> np.ndarray:
        return self.spec.tap_var * np.exp(-lags * self.spec.hop_seconds / self.spec.decay_seconds)

    def _prior_sd(self) -> Tensor:
        return torch.tensor(np.sqrt(self.prior_var(self.regressors()[0]))).expand(self.num_sources, -1)

    def init(self, state: Any, past: Tensor | None = None, taps: Tensor | None = None) -> None:
        """`past` (memory, outputs) holds the frames before the first, newest first. `taps`, if given, are known."""
        prior = ComplexNormal(0j, self._prior_sd()).to_event(2)
        state["g"] = pyro.sample("g0", prior) if taps is None else _per_particle("g0", taps)
        silence = torch.zeros(self.memory, self.num_sensors) + 0j
        state["past"] = (silence if past is None else past).expand(*state["g"].shape[:-2], -1, -1)

    def step(
        self,
        state: Any,
        y: Tensor | None = None,
        outputs: Tensor | None = None,
        source_var: Tensor | float = 1.0,
        residual_var: Tensor | float = 0.01,
    ) -> None:
        """`outputs` (outputs,) is the whole frame, with any gaps filled. Without it only `y` is fed back."""
        spec, past = self.spec, state["past"]
        if spec.drift_seconds:
            drift_sd = self._prior_sd() * (spec.hop_seconds / spec.drift_seconds) ** 0.5
            state["g"] = pyro.sample("g", ComplexNormal(state["g"], drift_sd).to_event(2))
        source_sd = torch.ones(self.num_sources) * source_var**0.5
        if spec.variance_spread:
            log_gain = dist.Normal(torch.zeros(self.num_sources), spec.variance_spread).to_event(1)
            source_sd = source_sd * (pyro.sample("log_gain", log_gain) / 2).exp()
        source = pyro.sample("s", ComplexNormal(0j, source_sd).to_event(1))

        frame = torch.zeros_like(past[..., 0, :]) + (0 if outputs is None else outputs)
        window = torch.cat([frame[..., None, :], past], -2)
        lags, columns = map(torch.from_numpy, self.regressors())
        reverberation = (state["g"] * window[..., lags, columns]).sum(-1)
        y = pyro.sample("y", ComplexNormal(source + reverberation, residual_var**0.5).to_event(1), obs=y)
        if outputs is None:
            frame = torch.cat([y + frame[..., : self.num_sources], frame[..., self.num_sources :]], -1)
        state["past"] = torch.cat([frame[..., None, :], past[..., :-1, :]], -2)

    def simulate(self, steps: int, seed: int = 0, *, trials: int | None = None) -> dict[str, Tensor]:
        return simulate(self, steps, seed, trials=trials)


def _per_particle(name: str, value: Tensor) -> Tensor:
    return pyro.sample(name, dist.Delta(value, log_density=torch.zeros(()), event_dim=value.ndim))
