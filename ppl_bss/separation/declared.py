"""Separation under a model that states its own priors: a named one, a TOML file or a Python object.

Acquisition (`variational`) finds paths of the AR coefficients and the channel under those priors, a segment
at a time. The engine then runs the model with its particles about those paths. Parts that acquisition does
not know run as they are written.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.inference import SMC
from ppl_bss.models import FIRChannel, SourceChannelModel, TVARSource
from ppl_bss.models.processes import GaussMarkov, Given, Known
from ppl_bss.models.speech import Around
from ppl_bss.separation import engine
from ppl_bss.separation.acquisition import acquire, choose_frame
from ppl_bss.separation.acquisition.doubts import FAILED
from ppl_bss.separation.acquisition.variational import Chains, Paths, Problem, climb
from ppl_bss.separation.backlog import Backlog, checked_block
from ppl_bss.separation.recipe import Recipe
from ppl_bss.separation.types import Estimate, Options, Progress

_SEGMENT, _MARGIN = 2048, 256
_PARTICLE_STEPS, _MOST_PARTICLES = 200_000, 256
"""Short recordings get more particles than the recipe asks for, up to this much work."""

_STAND_IN = {
    "order": 4,
    "coefficients": {"initial_var": 1.0, "drift_var": 1e-5},
    "variance": {"kind": "learned"},
}
"""The source that acquisition assumes in place of one that it does not know."""


def _chains(process: GaussMarkov, rows: int) -> Chains:
    """The prior of `process` entry by entry. Only the diagonal of a matrix is kept."""
    dynamics, mean = process.dynamics, process.initial_mean
    decay, drift, offset = np.ones(mean.shape), np.zeros(mean.shape), np.zeros(mean.shape)
    if dynamics is not None:
        decay = (
            np.einsum("...ii->...i", dynamics.transition)
            if dynamics.transition.ndim > mean.ndim
            else dynamics.transition
        )
        drift = (dynamics.scale**2).sum(-1) if dynamics.correlated else dynamics.scale**2
        offset = dynamics.offset
    return Chains(*(values.reshape(rows, -1) for values in (mean, process.initial_var, offset, decay, drift)))


@dataclass(frozen=True)
class _Parts:
    """What acquisition can read from a model. A variance is None unless the model states it."""

    a: Chains
    h: Chains
    source_var: np.ndarray | None
    noise_var: np.ndarray | None
    own_source: bool

    @staticmethod
    def of(model: Any) -> _Parts | None:
        if not isinstance(model, SourceChannelModel) or not isinstance(model.channel, FIRChannel):
            return None
        if not isinstance(model.channel.coefficients, GaussMarkov):
            return None
        source: Any = model.source
        own = isinstance(source, TVARSource) and isinstance(source.coefficients, GaussMarkov)
        if not own:
            source = models.load({"num_sources": model.num_sources, "source": _STAND_IN}).source
        source_var, noise_var = (
            process.value if isinstance(process, Known) else None
            for process in (source.variance, getattr(model.noise, "variance", None))
        )
        h = _chains(model.channel.coefficients, model.num_sensors)
        return _Parts(_chains(source.coefficients, model.num_sources), h, source_var, noise_var, own)

    def problem(self, y: np.ndarray) -> Problem:
        hold = int(np.clip(0.004 / max(self.a.drift.max(), self.h.drift.max(), 1e-9), 1, 32))
        hold = 1 if np.isnan(y).mean() * hold > 0.3 else hold
        return Problem(y, self.a, self.h, hold, self.source_var is None, self.noise_var is None)

    def paths(self, problem: Problem, h: np.ndarray, noise_var: np.ndarray) -> Paths:
        """Constant paths from the channel `h` (sensors, sources * taps)."""
        level = np.nan_to_num(np.nansum(problem.y**2) / len(problem.y)) / (np.sum(h**2) + 1e-30) + 1e-30
        source_var = np.full(len(self.a.mean), level / 2) if self.source_var is None else self.source_var
        a, h, source_var = (
            np.repeat(each[:, None], problem.knots, 1) for each in (self.a.mean, h, source_var)
        )
        return Paths(a, h, source_var, noise_var if self.noise_var is None else self.noise_var)


def _centred(model: SourceChannelModel, parts: _Parts) -> SourceChannelModel:
    """`model` with the acquired quantities as covariates, or as deviations about covariates."""

    def around(process: Any) -> Around:
        centre, spread = (Given(f"{process.name}_{role}", process.shape) for role in ("centre", "spread"))
        return Around(process.name, centre, spread, 0.9)

    channel: Any = model.channel
    model = model.replace(channel=replace(channel, coefficients=around(channel.coefficients)))
    if parts.own_source:
        source: Any = model.source
        variance = (
            source.variance if parts.source_var is not None else Given("source_var", source.variance.shape)
        )
        model = model.replace(
            source=replace(source, coefficients=around(source.coefficients), variance=variance)
        )
    if parts.noise_var is None and hasattr(getattr(model.noise, "variance", None), "name"):
        model = model.given("noise_var")
    # Nothing is known of the sources before a recording starts.
    return model.replace(
        window_var=np.maximum(model.window_var, 0 if parts.source_var is None else parts.source_var[:, None])
    )


@dataclass
class DeclaredSeparator:
    """A `Separator`. The model sees `offsets + scales * block`, which is the input in its own units.

    Attributes:
        carried: Where the next segment's paths start: means and variances of "a" and "h", and "noise_var".
    """

    model: Any
    plan: dict[str, Any]
    offsets: np.ndarray
    scales: np.ndarray
    carried: dict[str, np.ndarray]
    channel: np.ndarray | None
    warnings: list[str]
    backlog: Backlog
    done: int = 0
    ended: bool = False
    parts: _Parts | None = field(init=False)
    smc: SMC = field(init=False)

    def __post_init__(self) -> None:
        self.parts, model = _Parts.of(self.model), self.model
        if isinstance(model, SourceChannelModel):
            model = engine.with_images(
                _centred(model, self.parts) if self.parts else model, self.plan["reference"]
            )
        recipe = Recipe.model_validate(self.plan["recipe"])
        self.smc = engine.build(model, recipe, self.plan["seed"], self.plan["backend"])
        self.smc.init()

    @property
    def latency(self) -> int:
        return _SEGMENT + _MARGIN + self.plan["recipe"]["lag"]

    @property
    def settings(self) -> dict[str, Any]:
        own = {key: self.plan["recipe"][key] for key in ("particles", "lag", "chains")}
        return own | self.plan["notes"] | {"latency": self.latency, "recipe": self.plan["recipe"]}

    def feed(self, block: np.ndarray) -> Estimate:
        self.backlog.append(self.offsets + self.scales * checked_block(block, len(self.scales)))
        return self._work(_SEGMENT + _MARGIN)

    def flush(self) -> Estimate:
        pieces = [self._work(1)]
        if self.done and not self.ended:
            pieces.append(self._read(self.smc.flush(draw_every=self.plan["draw_every"])))
        self.ended = True
        return Estimate.join(pieces)

    def _work(self, wait: int) -> Estimate:
        pieces = [Estimate.empty(self.plan["notes"]["num_sources"])]
        while self.done + wait <= self.backlog.end:
            low, high = self.done, min(self.done + _SEGMENT, self.backlog.end)
            covariates = self._covariates(self.parts, low, high) if self.parts else {}
            pieces.append(
                self._read(
                    engine.feed(self.smc, self.backlog.read(low, high), covariates, self.plan["draw_every"])
                )
            )
            if not self.done:
                self.plan = self.plan | {
                    "notes": self.plan["notes"] | {"backend": self.smc.explain().backend}
                }
            self.done = high
            self.backlog.forget_before(high)
        return Estimate.join(pieces)

    def _read(self, piece: Any) -> Estimate:
        return engine.read(piece, self.plan["notes"]["num_sources"], 1 / self.scales[self.plan["reference"]])

    def _covariates(self, parts: _Parts, low: int, high: int) -> dict[str, np.ndarray]:
        carried = self.carried
        if low:
            a, h = (
                replace(getattr(parts, name), mean=carried[name], variance=carried[f"{name}_var"])
                for name in "ah"
            )
            parts = replace(parts, a=a, h=h)
        problem = parts.problem(self.backlog.read(low, min(high + _MARGIN, self.backlog.end)))
        paths = climb(problem, parts.paths(problem, carried["h"], carried["noise_var"]), 10 if not low else 4)
        assert paths.a_belief and paths.h_belief
        knots = np.arange(high - low) // problem.hold
        covariates = {
            "source_var": paths.source_var.T[knots],
            "noise_var": np.tile(paths.noise_var, (len(knots), 1)),
        }
        self.carried = {"noise_var": paths.noise_var}
        for name, mean, belief in (("a", paths.a, paths.a_belief), ("h", paths.h, paths.h_belief)):
            variance = np.einsum("...ii->...i", belief.covariance)
            self.carried |= {name: mean[:, knots[-1]].copy(), f"{name}_var": variance[:, knots[-1]].copy()}
            shape = (len(knots), len(mean), -1) if name == "a" else (len(knots), len(mean), len(paths.a), -1)
            # Entries deviate independently, so each gets its spread given the others.
            spread = np.einsum("...ii->...i", np.linalg.inv(belief.covariance)) ** -0.5
            for role, values in (("centre", mean), ("spread", spread)):
                covariates[f"{name}_{role}"] = values.swapaxes(0, 1)[knots].reshape(shape)
        return covariates

    def state_dict(self) -> dict[str, Any]:
        spec = getattr(self.model, "spec", None)
        own = {
            name: getattr(self, name)
            for name in ("plan", "offsets", "scales", "carried", "channel", "warnings", "done", "ended")
        }
        parts = {
            "model": spec and spec.model_dump(),
            "backlog": dict(vars(self.backlog)),
            "smc": self.smc.state_dict(),
        }
        return {"kind": "declared", "own": own, **parts}


def restore(state: dict[str, Any], model: Any) -> DeclaredSeparator:
    if model is None and state["model"] is None:
        raise ValueError(
            "This state is of a model built in Python: pass it too, as restore(state, model=...)."
        )
    separator = DeclaredSeparator(
        model or models.load(state["model"]), **state["own"], backlog=Backlog(**state["backlog"])
    )
    separator.smc.load_state_dict(state["smc"])
    return separator


def _first_paths(parts: _Parts, y: np.ndarray, options: Options, starts: int, progress: Progress) -> Paths:
    """The best of several climbs: from the prior's draws, and from the spectra if there are enough."""
    rng = np.random.default_rng(options.seed)
    problem, level = parts.problem(y[: 2 * _SEGMENT]), np.sqrt(np.nanmean(y**2))
    guesses = [
        parts.h.mean + np.sqrt(parts.h.variance) * rng.normal(size=parts.h.mean.shape) for _ in range(starts)
    ]
    sensors, sources = len(parts.h.mean), len(parts.a.mean)
    noise_var, taps = np.full(sensors, 0.05 * level**2), parts.h.mean.shape[1] // sources
    if len(y) >= 2 * _SEGMENT and parts.h.variance.all():
        found = acquire(
            y / level, sources, choose_frame(y / level, options.rate, taps), seed=options.seed, taps=taps
        )
        size = np.sqrt(np.sum(parts.h.mean**2 + parts.h.variance) / sources)
        guesses = [
            size * (found.tracker.path[0] * found.sensor_scale[:, None, None]).reshape(sensors, -1),
            guesses[0],
        ]
        noise_var = found.frames.noise * (level * found.sensor_scale) ** 2
    climbs = []
    for guess in guesses:
        climbs.append(climb(problem, parts.paths(problem, guess, noise_var), 3))
        progress("acquiring", len(climbs), len(guesses) + 1)
    finalists = sorted(climbs, key=lambda paths: -paths.bound)[:2]
    return max((climb(problem, paths, 5) for paths in finalists), key=lambda paths: paths.bound)


def _misfit(parts: _Parts, paths: Paths, y: np.ndarray) -> list[str]:
    """A model with stated variances is in fixed units, and says nothing useful of a recording in others."""
    power, heard = np.nanmean(y**2), np.mean(np.sum(paths.h**2, 2))
    expected = np.mean(np.sum(parts.h.mean**2 + parts.h.variance, 1))
    if parts.noise_var is not None and (power < 0.7 * parts.noise_var.mean() or heard > 30 * expected):
        return [
            FAILED
            + f"the recording's level, {np.sqrt(power):.3g}, does not suit the variances that the model "
            "states. Rescale it, change them, or use the model 'auto'"
        ]
    return []


def start(
    excerpt: np.ndarray,
    options: Options,
    model: Any,
    recipe: Recipe,
    *,
    units: tuple[np.ndarray, np.ndarray],
    length: int,
    progress: Progress,
) -> DeclaredSeparator:
    """Acquires on the recording's opening `excerpt`. `units` holds the sensors' offsets and scales."""
    (offsets, scales), parts = units, _Parts.of(model)
    if getattr(model, "covariates", ()):
        raise InputError(
            f"the model needs the covariates {model.covariates}, which a recording does not hold"
        )
    # An offset smaller than the signal may be part of it, and the model has no other place for it.
    offsets = np.where(np.abs(offsets) < scales, offsets, 0)
    y, reference = offsets + scales * excerpt, options.reference
    sources = getattr(model, "num_sources", options.num_sources)
    if sources is None:
        raise InputError("give num_sources: the model does not say how many sources it has")
    if options.particles is None:
        count = max(recipe.particles, min(_PARTICLE_STEPS // length // 4 * 4, _MOST_PARTICLES))
        recipe = recipe.model_copy(update={"particles": count})
    notes = {
        "num_sources": sources,
        "working_rate": options.rate,
        "level": 1 / float(scales[reference]),
        "estimated": [],
    }
    carried, channel = {}, None
    warnings = ["acquisition does not know this model's channel, so the engine started from its prior"]
    if parts:
        paths = _first_paths(parts, y, options, recipe.acquisition.starts + 2 * sources - 2, progress)
        carried, warnings = {"h": paths.h[:, 0], "noise_var": paths.noise_var}, _misfit(parts, paths, y)
        channel = paths.h[:, 0].reshape(len(scales), sources, -1) / scales[:, None, None]
        noise = float(np.sqrt(paths.noise_var[reference]) / scales[reference])
        notes |= {"taps": channel.shape[2], "ar_order": model.source.order, "noise": noise}
    plan = {"recipe": recipe.model_dump(), "draw_every": -(-length // engine.KEPT_STEPS), "notes": notes}
    plan |= {name: getattr(options, name) for name in ("reference", "seed", "backend")}
    return DeclaredSeparator(
        model, plan, offsets, scales, carried, channel, warnings, Backlog(np.zeros((0, len(scales))))
    )
