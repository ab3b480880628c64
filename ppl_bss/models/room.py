"""One frequency band of a room, in which a response of thousands of samples is a few complex taps.

A fixed matrix has demixed the sensors into as many outputs. The first `num_sources` each hold one talker,
and the spare ones hold what is left. In frame t, output n is

    y[n] = s[n] + sum over regressors r of g[n, r] * frame[t - lag[r], column[n, r]] + residual.

The source `s[n]` is circular complex Gaussian, with a variance that changes from frame to frame. The sum
has two parts. Late reverberation is predicted from all outputs, `delay` frames back and more, as in
weighted prediction error (Nakatani et al., 2010). Leakage is predicted from nearer frames of what does not
hold talker n, as in a sidelobe canceller: the spare outputs, and rough estimates of the other talkers.
Given the frames, all this is linear in `g`, so the engine integrates out `g` and `s`, with one Kalman
filter for each source.

Each output is modelled given the others, so with leakage the evidence is a pseudo-likelihood.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor

from ppl_bss._config import Spec
from ppl_bss.dsp.wpe import Regressors
from ppl_bss.inference import ComplexNormal
from ppl_bss.models.simulation import simulate

_CORRECTED_TAPS, _TALKER_TAPS = 4, 10
"""The most late lags of a beam in `BeamModel`, and of each talker in the point estimate before it."""


class RoomSpec(Spec):
    family: Literal["room"] = "room"
    description: str = ""
    num_sources: PositiveInt = 1
    num_sensors: PositiveInt = 2
    hop_seconds: PositiveFloat = 0.016
    delay: PositiveInt = 2
    taps: PositiveInt | None = None
    leakage: bool = True
    lookahead: NonNegativeInt = 3
    tap_var: PositiveFloat = 0.1
    decay_seconds: PositiveFloat = 0.15
    drift_seconds: NonNegativeFloat = 600.0
    variance_spread: NonNegativeFloat = 0.0

    def build(self) -> "RoomModel":
        return RoomModel(self)


class BeamSpec(RoomSpec):
    """The room as `separate` runs it on several microphones. `num_sources` counts the seats."""

    family: Literal["room-beams"] = "room-beams"  # type: ignore[assignment]

    def build(self) -> "BeamModel":
        return BeamModel(self)


@dataclass(frozen=True)
class RoomModel:
    """Sites: taps "g0" and, if they drift, "g" (sources, regressors); source "s" and output "y" (sources,).

    A frame has `num_sensors + num_sources` columns: the outputs, then a rough estimate of each talker as it
    will be `lookahead` frames later.
    """

    spec: RoomSpec
    site_dims: ClassVar[dict[str | None, Any]] = {
        None: "band",
        **dict.fromkeys(("s", "y", "log_gain"), ("source",)),
        **dict.fromkeys(("g", "g0"), ("source", "regressor")),
    }

    @property
    def num_sources(self) -> int:
        return self.spec.num_sources

    @property
    def num_sensors(self) -> int:
        return self.spec.num_sensors

    @property
    def taps(self) -> int:
        """Late lags for each output. More sensors need fewer, and the cost is quadratic in their total."""
        usual = 4 + round((36 if self.num_sources == 1 else 20) / self.num_sensors)
        return self.spec.taps or max(min(usual, 28, 96 // self.num_sensors), 2)

    @property
    def columns(self) -> int:
        if self.num_sources > self.num_sensors:
            raise ValueError(
                f"by itself the room model needs a sensor for each source, but there are {self.num_sources} "
                f"sources and {self.num_sensors} sensors: give it to separate, or use the family 'room-beams'"
            )
        return self.num_sensors + self.num_sources

    @property
    def memory(self) -> int:
        """The longest lag."""
        return int(self.regressors().lags.max())

    def late_regressors(self) -> Regressors:
        """Those of late reverberation alone, lag after lag."""
        spec, sensors = self.spec, self.num_sensors
        lags, columns = np.divmod(np.arange(self.taps * sensors) + spec.delay * sensors, sensors)
        prior_var = self._late_var(lags)
        return Regressors(lags, np.tile(columns, (self.num_sources, 1)), prior_var)

    def regressors(self) -> Regressors:
        """Those of late reverberation, then those of leakage."""
        spec, sensors, sources = self.spec, self.num_sensors, np.arange(self.num_sources)
        near = [
            (lag, 0 * sources + spare) for spare in range(len(sources), sensors) for lag in range(spec.delay)
        ]
        near += [
            (lag, sensors + np.roll(sources, -shift))
            for shift in sources[1:]
            for lag in range(spec.lookahead + spec.delay)
        ]
        late = self.late_regressors()
        if not (near and spec.leakage):
            return late
        lags, columns = zip(*near, strict=True)
        leakage = Regressors(np.array(lags), np.transpose(columns), np.full(len(lags), spec.tap_var))
        return Regressors(*(np.hstack(parts) for parts in zip(late, leakage, strict=True)))

    def init(self, state: Any, past: Tensor | None = None, taps: Tensor | None = None) -> None:
        """`past` (memory, columns) holds the earlier frames, newest first. Given `taps` are known."""
        if taps is None:
            state["g"] = pyro.sample("g0", ComplexNormal(0j, self._prior_sd()).to_event(2))
        else:
            state["g"] = pyro.sample("g0", dist.Delta(taps, torch.zeros(()), event_dim=2))
        silence = torch.zeros(self.memory, self.columns) + 0j
        state["past"] = (silence if past is None else past).expand(*state["g"].shape[:-2], -1, -1)

    def step(
        self,
        state: Any,
        y: Tensor | None = None,
        frame: Tensor | None = None,
        source_var: Tensor | float = 1.0,
        residual_var: Tensor | float = 0.01,
    ) -> None:
        """`frame` (columns,) has any gaps filled. Without it, `y` is fed back and the rest is zero."""
        spec, past = self.spec, state["past"]
        if spec.drift_seconds:
            drift_sd = self._prior_sd() * (spec.hop_seconds / spec.drift_seconds) ** 0.5
            state["g"] = pyro.sample("g", ComplexNormal(state["g"], drift_sd).to_event(2))
        source_sd = torch.ones(self.num_sources) * source_var**0.5
        if spec.variance_spread:
            log_gain = dist.Normal(torch.zeros(self.num_sources), spec.variance_spread).to_event(1)
            source_sd = source_sd * (pyro.sample("log_gain", log_gain) / 2).exp()
        source = pyro.sample("s", ComplexNormal(0j, source_sd).to_event(1))

        newest = torch.zeros_like(past[..., :1, :]) + (0 if frame is None else frame)
        lags, columns, _ = map(torch.from_numpy, self.regressors())
        predicted = (state["g"] * torch.cat([newest, past], -2)[..., lags, columns]).sum(-1)
        y = pyro.sample("y", ComplexNormal(source + predicted, residual_var**0.5).to_event(1), obs=y)
        if frame is None:
            newest[..., 0, : self.num_sources] = y
        state["past"] = torch.cat([newest, past[..., :-1, :]], -2)

    def simulate(self, steps: int, seed: int = 0, *, trials: int | None = None) -> dict[str, Tensor]:
        return simulate(self, steps, seed, trials=trials)

    def _late_var(self, lags: Any) -> Any:
        return self.spec.tap_var * np.exp(-lags * self.spec.hop_seconds / self.spec.decay_seconds)

    def _prior_sd(self) -> Tensor:
        return torch.tensor(np.sqrt(self.regressors().prior_var)).expand(self.num_sources, -1)


@dataclass(frozen=True)
class BeamModel(RoomModel):
    """The same model with a beam for each source, of which there may be more than sensors.

    A frame has `num_sensors + 1` groups of columns, each with a column for every source: its beam; the
    sensors with that source blocked; and an estimate of the other talkers as it will be `lookahead` frames
    later. The beams come after a point estimate of the late sound has been removed, so here the taps correct
    its first lags.
    """

    @property
    def columns(self) -> int:
        return (self.num_sensors + 1) * self.num_sources

    def regressors(self) -> Regressors:
        """Those of late reverberation in the beam, then those of leakage."""
        spec, sensors = self.spec, self.num_sensors
        terms = [(spec.delay + lag, 0) for lag in range(min(self.taps, _CORRECTED_TAPS))]
        prior_var = [self._late_var(lag) for lag, _ in terms]
        if spec.leakage:
            terms += [(lag, spare) for spare in range(1, sensors) for lag in range(spec.delay)]
            terms += [(lag, sensors) for lag in range(spec.lookahead + spec.delay) if self.num_sources > 1]
        lags, groups = np.transpose(terms)
        columns = groups * self.num_sources + np.arange(self.num_sources)[:, None]
        return Regressors(lags, columns, np.r_[prior_var, [spec.tap_var] * (len(terms) - len(prior_var))])

    def prediction_regressors(self) -> Regressors:
        """Those of the point estimate: the sensors' past, as in WPE, and then each talker's."""
        late, spec = self.late_regressors(), self.spec
        lags, talkers = np.divmod(
            np.arange(min(self.taps, _TALKER_TAPS) * self.num_sources), self.num_sources
        )
        lags, columns = (
            np.r_[late.lags, spec.delay + lags],
            np.r_[late.columns[0], self.num_sensors + talkers],
        )
        return Regressors(lags, columns[None], self._late_var(lags))
