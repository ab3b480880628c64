"""Separation under a model that states its own priors: a named one, a TOML file or a Python object.

Acquisition (`variational`) finds paths of the AR coefficients and the channel under those priors, a segment
at a time. The engine then runs the model with its particles about those paths. Parts that acquisition does
not know run as they are written. So does the whole model, from the acquired channel, when the recipe names
its own guide or moves.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.inference import SMC, refine
from ppl_bss.models import SourceChannelModel
from ppl_bss.models.processes import Given
from ppl_bss.models.speech import Around
from ppl_bss.separation import engine
from ppl_bss.separation.acquisition import doubts
from ppl_bss.separation.backlog import Backlog, checked_block
from ppl_bss.separation.declared.priors import Opening, Parts, acquire_opening
from ppl_bss.separation.declared.ridges import image_spread
from ppl_bss.separation.declared.variational import climb, heard
from ppl_bss.separation.recipe import Recipe
from ppl_bss.separation.types import Estimate, Options, Progress

_SEGMENT, _MARGIN, _LONGEST_REFINED = 2048, 256, 20_000
_PARTICLE_STEPS, _MOST_PARTICLES = 200_000, 256
"""Short recordings get more particles than the recipe asks for, up to this much work."""


def _centred(model: SourceChannelModel, parts: Parts, window_var: list[float]) -> SourceChannelModel:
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
    # A recording may start in the middle of a sound.
    return model.replace(window_var=np.maximum(model.window_var, np.array(window_var)[:, None]))


@dataclass
class DeclaredSeparator:
    """A `Separator`. The model sees `offsets + scales * block`, which is the input in its own units.

    Attributes:
        carried: Where the next segment's paths start: means and variances of "a" and "h", and the
            variances of the noise and of the dry sources.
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
    parts: Parts | None = field(init=False)
    recipe: Recipe = field(init=False)
    smc: SMC = field(init=False)

    def __post_init__(self) -> None:
        self.parts, model = Parts.of(self.model), self.model
        self.recipe = Recipe.model_validate(self.plan["recipe"])
        if self.parts and self.recipe.names_methods:
            mean, variance = (
                self.carried[key].reshape(model.channel.coefficients.shape) for key in ("h", "h_var")
            )
            model, self.parts = model.starting_from({"h0": mean}, np.sqrt(variance)), None
        elif self.parts:
            model = _centred(model, self.parts, self.plan["window_var"])
        if isinstance(model, SourceChannelModel):
            spread = Given("image_spread", (model.num_sources,)) if self.parts else None
            model = engine.with_images(model, self.plan["reference"], spread)
        self.smc = engine.build(model, self.recipe, self.plan["seed"], self.plan["backend"])
        self.smc.init()

    @property
    def latency(self) -> int:
        return _LONGEST_REFINED if self.recipe.refinement else _SEGMENT + _MARGIN + self.recipe.lag

    @property
    def settings(self) -> dict[str, Any]:
        own = {key: self.plan["recipe"][key] for key in ("particles", "lag", "chains")}
        spec = getattr(self.model, "spec", None)
        own |= {
            "latency": self.latency,
            "recipe": self.plan["recipe"],
            "model_spec": spec and spec.model_dump(),
        }
        return own | self.plan["notes"]

    def feed(self, block: np.ndarray) -> Estimate:
        self.backlog.append(self.offsets + self.scales * checked_block(block, len(self.scales)))
        if self.recipe.refinement and self.backlog.end > _LONGEST_REFINED:
            raise InputError(
                f"a refinement holds whole paths, so it takes at most {_LONGEST_REFINED} samples"
            )
        return self._work(_LONGEST_REFINED + 1 if self.recipe.refinement else _SEGMENT + _MARGIN)

    def flush(self) -> Estimate:
        y = self.backlog.samples
        pieces = [self._work(1)]
        if self.done and not self.ended:
            pieces.append(self._read(self.smc.flush(draw_every=self.plan["draw_every"])))
            if self.recipe.refinement:
                pieces = [self._refined(y, Estimate.join(pieces), self.recipe.refinement.model_dump())]
        self.ended = True
        return Estimate.join(pieces)

    def _refined(self, y: np.ndarray, filtered: Estimate, arguments: dict[str, Any]) -> Estimate:
        """Gibbs sweeps from the filter's estimate. The filter's posterior is kept for the diagnostics."""
        start = {"s": filtered.dry}
        refined = refine(
            self.smc.model, y, start=start, seed=self.plan["seed"], backend=self.plan["backend"], **arguments
        )
        return replace(self._read(refined), posteriors=filtered.posteriors)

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

    def _covariates(self, parts: Parts, low: int, high: int) -> dict[str, np.ndarray]:
        carried = self.carried
        if low:
            a, h = (
                replace(getattr(parts, name), mean=carried[name], variance=carried[f"{name}_var"])
                for name in "ah"
            )
            parts = replace(parts, a=a, h=h, window_var=carried.get("dry_var", parts.window_var))
        problem = parts.problem(self.backlog.read(low, min(high + _MARGIN, self.backlog.end)))
        first = parts.paths(problem, carried["h"], carried["noise_var"], carried.get("a"))
        paths, reference = climb(problem, first, 4 if low else 10), self.plan["reference"]
        spread = image_spread(problem, paths, reference, np.random.default_rng([self.plan["seed"], low]))
        if not low and not self.warnings:
            energies = (np.sum(each**2, 0) for each in (heard(problem, paths, reference), spread))
            self.warnings = doubts.uncertainty(*energies)
        assert paths.a_belief and paths.h_belief and paths.dry is not None
        knots = np.arange(high - low) // problem.hold
        covariates = {
            "image_spread": spread[: len(knots)],
            "source_var": paths.source_var.T[knots],
            "noise_var": np.tile(paths.noise_var, (len(knots), 1)),
        }
        self.carried = {"noise_var": paths.noise_var, "dry_var": np.mean(paths.dry[-2 * _MARGIN :] ** 2, 0)}
        for name, mean, belief in (("a", paths.a, paths.a_belief), ("h", paths.h, paths.h_belief)):
            variance = np.einsum("...ii->...i", belief.covariance)
            self.carried |= {name: mean[:, knots[-1]].copy(), f"{name}_var": variance[:, knots[-1]].copy()}
            shape = (len(knots), len(mean), -1) if name == "a" else (len(knots), len(mean), len(paths.a), -1)
            # Entries deviate independently, so each gets its spread given the others.
            given_others = np.einsum("...ii->...i", np.linalg.inv(belief.covariance)) ** -0.5
            for role, values in (("centre", mean), ("spread", given_others)):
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
    (offsets, scales), parts, opening = units, Parts.of(model), None
    if getattr(model, "covariates", ()):
        raise InputError(
            f"the model needs the covariates {model.covariates}, which a recording does not hold"
        )
    # An offset smaller than the signal may be part of it, and the model has no other place for it.
    offsets = np.where(np.abs(offsets) < scales, offsets, 0)
    if parts:
        starts = recipe.acquisition.starts + 2 * model.num_sources - 2
        opening = acquire_opening(parts, offsets + scales * excerpt, options, starts, progress)
    return from_opening(opening, options, model, recipe, units=(offsets, scales), length=length)


def from_opening(
    opening: Opening | None,
    options: Options,
    model: Any,
    recipe: Recipe,
    *,
    units: tuple[np.ndarray, np.ndarray],
    length: int,
) -> DeclaredSeparator:
    """`opening` is None for a model whose channel acquisition does not know."""
    (offsets, scales), parts, reference = units, Parts.of(model), options.reference
    sources = getattr(model, "num_sources", options.num_sources)
    if sources is None:
        raise InputError("give num_sources: the model does not say how many sources it has")
    if options.particles is None and not recipe.names_methods:
        count = max(recipe.particles, min(_PARTICLE_STEPS // length // 4 * 4, _MOST_PARTICLES))
        recipe = recipe.model_copy(update={"particles": count})
    notes: dict[str, Any] = {
        "num_sources": sources,
        "working_rate": options.rate,
        "level": 1 / float(scales[reference]),
        "estimated": [],
    }
    carried, channel, window_var = {}, None, []
    warnings = ["acquisition does not know this model's channel, so the engine started from its prior"]
    if parts and opening:
        paths, warnings = opening.paths, opening.warnings
        assert paths.h_belief and paths.dry is not None
        window_var = (
            parts.source_var if parts.own_source and parts.source_var is not None else paths.dry.var(0)
        ).tolist()
        spread = np.einsum("mii->mi", paths.h_belief.covariance[:, 0]).copy()
        carried = {"a": paths.a[:, 0], "h": paths.h[:, 0], "h_var": spread, "noise_var": paths.noise_var}
        channel = paths.h[:, 0].reshape(len(scales), sources, -1) / scales[:, None, None]
        noise = float(np.sqrt(paths.noise_var[reference]) / scales[reference])
        notes |= {"taps": channel.shape[2], "ar_order": model.source.order, "noise": noise} | opening.notes
        if options.lag is None and not recipe.names_methods:
            recipe = recipe.reaching(channel.shape[2])
    plan = {
        "recipe": recipe.model_dump(),
        "draw_every": -(-length // engine.KEPT_STEPS),
        "notes": notes,
        "window_var": window_var,
    }
    plan |= {name: getattr(options, name) for name in ("reference", "seed", "backend")}
    return DeclaredSeparator(
        model, plan, offsets, scales, carried, channel, warnings, Backlog(np.zeros((0, len(scales))))
    )
