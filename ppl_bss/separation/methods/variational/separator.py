"""Separation under a model that states its own priors: a named one, a TOML file or a Python object.

Acquisition (`bound`) finds paths of the AR coefficients and the channel under those priors, a segment
at a time. The engine then runs the model with its particles about those paths. Parts that acquisition does
not know run as they are written. So does the whole model, from the acquired channel, when the recipe names
its own guide or moves; if that filter loses track, it goes on from the bound's sources.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.dsp.backlog import Backlog
from ppl_bss.inference import refine
from ppl_bss.models import SourceChannelModel
from ppl_bss.models.processes import Given
from ppl_bss.models.speech import Around
from ppl_bss.separation import engine
from ppl_bss.separation.identification import checks
from ppl_bss.separation.methods.variational.bound import maximise_bound, source_images
from ppl_bss.separation.methods.variational.laplace import image_spread
from ppl_bss.separation.methods.variational.priors import ModelPriors
from ppl_bss.separation.placement import without_device
from ppl_bss.separation.recovery import Losses, restartable
from ppl_bss.separation.streaming import Grid, SegmentSeparator
from ppl_bss.separation.types import Estimate

_SEGMENT, _MARGIN, _LONGEST_REFINED = 2048, 256, 20_000

_AR_POSTERIOR_VAR = 0.01
"""The variance of a filter's estimate of an AR coefficient, about as from a hundred samples."""


def _centred(model: SourceChannelModel, parts: ModelPriors, window_var: list[float]) -> SourceChannelModel:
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
    # A recording may start in the middle of a sound, so the default of 0 is not taken at its word.
    return model.replace(
        window_var=np.where(model.window_var, model.window_var, np.array(window_var)[:, None])
    )


@dataclass
class Carried:
    """Where the next segment's paths start: means and variances of the coefficients, and of the signals."""

    a: np.ndarray
    h: np.ndarray
    h_var: np.ndarray
    noise_var: np.ndarray
    a_var: np.ndarray | None = None
    dry_var: np.ndarray | None = None
    variance_states: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(kw_only=True)
class VariationalSeparator(SegmentSeparator):
    """The model sees `offsets + scales * block`, which is the input in its own units."""

    offsets: np.ndarray
    scales: np.ndarray
    carried: Carried | None
    window_var: list[float]
    draw_every: int
    losses: Losses = field(default_factory=Losses)

    def prepare(self, model: Any) -> None:
        if model is None and self.settings.model_spec is None:
            raise ValueError("The model was built in Python: pass it too, as restore(state, model=...).")
        model = models.load(self.settings.model_spec) if self.settings.model_spec else model
        self._priors = priors = ModelPriors.of(model)
        self._centred = bool(priors) and not self.settings.recipe.names_methods
        if priors and self._centred:
            model = _centred(model, priors, self.window_var)
        elif self.carried:
            shape = model.channel.coefficients.shape
            mean, variance = np.reshape([self.carried.h, self.carried.h_var], (2, *shape))
            model = model.starting_from({"h0": mean}, np.sqrt(variance))
        if isinstance(model, SourceChannelModel):
            spread = Given("image_spread", (model.num_sources,)) if self._centred else None
            model = engine.with_images(model, self.settings.reference, spread)
        self._model = model
        self.engine = engine.start(
            restartable(model) if priors and not self._centred else model, self.settings
        )

    def notices(self) -> list[str]:
        return self.losses.notices(self)

    @property
    def grid(self) -> Grid:
        if self.settings.recipe.refinement:
            return Grid(_LONGEST_REFINED + 1, _LONGEST_REFINED + 1)
        return Grid(_SEGMENT, _SEGMENT + _MARGIN, lag=self.settings.recipe.lag + 1)

    def process(self, backlog: Backlog, low: int, high: int) -> Estimate:
        refinement = self.settings.recipe.refinement
        if refinement and high > _LONGEST_REFINED:
            raise InputError(
                f"a refinement holds whole paths, so it takes at most {_LONGEST_REFINED} samples"
            )
        y = self.offsets + self.scales * backlog.read(low, min(high + _MARGIN, backlog.end))
        own, priors = y[: high - low], self._priors
        if priors and not self._centred:
            start = {name: self._present_mean(name) for name in ("a", "h")}
            piece = self.losses.feed(
                self.engine,
                own,
                {},
                low,
                self.draw_every,
                lambda: self._smoothed(priors, y, **start)[: len(own)],
            )
        else:
            covariates = self._covariates(priors, y, low, high) if priors else {}
            piece = engine.feed(self.engine, own, covariates, self.draw_every)
        estimate = engine.read(piece, self.settings)
        if not low:
            self.settings.backend = self.engine.explain().backend
        if not refinement:
            return estimate
        # Gibbs sweeps start from the filter's estimate. The filter's posterior is kept for the diagnostics.
        filtered = Estimate.join(
            [estimate, engine.read(self.engine.flush(draw_every=self.draw_every), self.settings)]
        )
        arguments = {
            "seed": self.settings.seed,
            "backend": without_device(self.settings.backend),
            **refinement.model_dump(),
        }
        refined = refine(self._model, y, start={"s": filtered.dry}, **arguments)
        return replace(engine.read(refined, self.settings), posteriors=filtered.posteriors)

    def finish(self, backlog: Backlog) -> Estimate:
        if self.settings.recipe.refinement:
            return super().finish(backlog)
        return engine.read(self.engine.flush(draw_every=self.draw_every), self.settings)

    def _present_mean(self, name: str) -> np.ndarray:
        """The filter's estimate of the coefficients `name`, shaped like those that acquisition found."""
        assert self.carried is not None and self._priors is not None
        acquired = getattr(self.carried, name)
        if not self.losses.fed or (name == "a" and not self._priors.own_source):
            return acquired
        return self.engine.state_mean(name).numpy(force=True).reshape(acquired.shape)

    def _smoothed(self, priors: ModelPriors, y: np.ndarray, a: np.ndarray, h: np.ndarray) -> np.ndarray:
        """The dry sources of `y`, from coefficients that start at `a` and `h`."""
        assert self.carried is not None
        h_prior = replace(priors.h, mean=h, variance=self.carried.h_var)
        a_prior = replace(
            priors.a, mean=a, variance=_AR_POSTERIOR_VAR * (priors.a.variance + priors.a.drift > 1e-12)
        )
        priors = replace(
            priors, a=a_prior, h=h_prior, window_var=np.full(len(a), np.nanvar(y) / np.mean(h**2))
        )
        problem = priors.problem(y)
        dry = maximise_bound(problem, priors.paths(problem, h, self.carried.noise_var, a), 2).dry
        assert dry is not None
        return dry

    def _covariates(self, priors: ModelPriors, y: np.ndarray, low: int, high: int) -> dict[str, np.ndarray]:
        carried, reference = self.carried, self.settings.reference
        assert carried is not None
        if carried.a_var is not None:
            a = replace(priors.a, mean=carried.a, variance=carried.a_var)
            h = replace(priors.h, mean=carried.h, variance=carried.h_var)
            window_var = priors.window_var if carried.dry_var is None else carried.dry_var
            states = carried.variance_states.items()
            continued = {name: priors.variance_priors[name].continued(state) for name, state in states}
            priors = replace(
                priors, a=a, h=h, window_var=window_var, variance_priors=priors.variance_priors | continued
            )
        problem = priors.problem(y)
        first = priors.paths(problem, carried.h, carried.noise_var, carried.a)
        paths = maximise_bound(problem, first, 4 if low else 10)
        spread = image_spread(problem, paths, reference, np.random.default_rng([self.settings.seed, low]))
        if not low and not self.warnings:
            energies = (np.sum(each**2, 0) for each in (source_images(problem, paths, reference), spread))
            self.warnings = checks.uncertain_sources(*energies)
        assert paths.a_posterior and paths.h_posterior and paths.dry is not None
        knots = np.arange(high - low) // problem.hold
        covariates = {name: path.T[knots] for name, path in paths.variances.items()}
        covariates["image_spread"] = spread[: len(knots)]
        last: dict[str, Any] = {
            "noise_var": paths.noise_var,
            "dry_var": np.mean(paths.dry[-2 * _MARGIN :] ** 2, 0),
        }
        last["variance_states"] = {
            name: prior.state(covariates[name][-1], len(knots))
            for name, prior in priors.variance_priors.items()
        }
        for name, mean, posterior in (("a", paths.a, paths.a_posterior), ("h", paths.h, paths.h_posterior)):
            variance = np.einsum("...ii->...i", posterior.covariance)
            last |= {name: mean[:, knots[-1]].copy(), f"{name}_var": variance[:, knots[-1]].copy()}
            shape = (len(knots), len(mean), -1) if name == "a" else (len(knots), len(mean), len(paths.a), -1)
            # Entries deviate independently, so each gets its spread given the others.
            given_others = np.einsum("...ii->...i", np.linalg.inv(posterior.covariance)) ** -0.5
            for role, values in (("centre", mean), ("spread", given_others)):
                covariates[f"{name}_{role}"] = values.swapaxes(0, 1)[knots].reshape(shape)
        self.carried = Carried(**last)
        return covariates
