"""Forecasts: a filter's particles go on without observations, so that the model draws its own.

An observation is then one more latent site. If it is Gaussian it is integrated out with the state, and its
moments are as exact as the filter's. Whole paths come from a second run, which samples every site.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_factor
from torch import Tensor

from ppl_bss._errors import unknown
from ppl_bss.inference.backends import resampling
from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.core.lineage import Paths
from ppl_bss.inference.core.settings import Settings, check_count
from ppl_bss.inference.posterior import Posterior
from ppl_bss.inference.runtime.filtering import Filtering
from ppl_bss.inference.runtime.planner import Planner
from ppl_bss.inference.runtime.probing import model_restored
from ppl_bss.inference.runtime.reporter import Thinning
from ppl_bss.inference.tracing.densities import is_deterministic

# Sets a forecast's random numbers apart from those of the filter that it starts from.
_OWN_STREAM = 2**32


@dataclass(eq=False, repr=False)
class Ahead:
    """The result of `SMC.forecast`: every site of `step`, the observed ones too, at the coming steps.

    Row 0 is the first step after the data. A batch comes after the steps, and the site's own shape last.
    """

    _moments: Posterior
    _paths: dict[str, Tensor]

    def __repr__(self) -> str:
        return f"Ahead(sites={self.sites}, steps={self._moments.ess.shape[1]})"

    @property
    def sites(self) -> list[str]:
        """The names of the sites that every coming step has."""
        return [site for site in self._moments.sites if site in self._paths]

    def mean(self, site: str) -> Tensor:
        """The predictive mean. It is exact if nothing is sampled.

        Args:
            site: The name of a site; or a key of the state, whose mean is that of its draws.

        Returns:
            (steps, *shape).

        Raises:
            KeyError: If the forecast has no such site.
        """
        return self._moments.mean(site) if site in self.sites else self.draws(site).mean((0, 1))

    def variance(self, site: str) -> Tensor:
        """The predictive variance, (steps, *shape). The argument and errors are those of `mean`."""
        return self._moments.variance(site) if site in self.sites else self.draws(site).var((0, 1))

    def draws(self, site: str) -> Tensor:
        """Draws from the predictive distribution. Each is one path, joint over steps and sites.

        Args:
            site: The name of a site, or a key of the state.

        Returns:
            (chains, draws, steps, *shape).

        Raises:
            KeyError: If the forecast has no such site.
        """
        if site not in self._paths:
            raise KeyError(
                unknown("site", site, self._paths) + " A forecast has those that all its steps have."
            )
        return self._paths[site]


class _Unobserve(Messenger):
    def _pyro_sample(self, message: dict[str, Any]) -> None:
        if message["is_observed"] and not site_is_factor(message) and not is_deterministic(message):
            message["value"], message["is_observed"] = None, False


class _Unobserved:
    """A model whose first argument is None or, if it needs a tensor, NaN in the shape of an observation."""

    def __init__(self, model: Any, blank: Tensor | None) -> None:
        self.__wrapped__, self.blank = model, blank

    def step(self, state: Any, *covariates: Any) -> None:
        with _Unobserve():
            self.__wrapped__.step(state, self.blank, *covariates)


class Forecaster:
    """Keeps its plans between forecasts."""

    def __init__(self, model: Any, settings: Settings) -> None:
        self._model = _Unobserved(model, None)
        lean: dict[str, Any] = {"lag": 0, "moments": None, "draws": 0, "predictions": False, "integrate": ()}
        self._settings = replace(settings, **lean, moves=(), ess_threshold=0.0, scores_priors=False)
        self._planners: dict[tuple[int, tuple[str, ...]], Planner] = {}

    def __call__(self, start: Filtering, steps: int, covariates: Sequence[Any], draws: int) -> Ahead:
        """See `SMC.forecast`. `start`, the model and the global generators are left as they were."""
        check_count("steps", steps, 1)
        check_count("draws", draws, 1)
        series = Arguments.of_series(covariates, self._settings.batch) if covariates else None
        if series and series.steps != steps:
            raise ValueError(
                f"Each covariate needs a row for each of the {steps} steps ahead; got {series.steps}."
            )
        series = series or replace(Arguments.of_call((), {}, self._settings.batch), steps=steps)
        try:
            return self._forecast(start, series, draws)
        except (TypeError, AttributeError, ValueError, RuntimeError) as error:
            if self._model.blank is not None or start.observation_shape is None:
                raise
            failure = error
        self._model.blank = torch.full(start.observation_shape, math.nan, dtype=torch.float64, device="cpu")
        try:
            return self._forecast(start, series, draws)
        except Exception as error:
            raise ValueError(
                f"The model cannot take a step without an observation. With y=None: {failure} With y=NaN: "
                f"{error} Give every covariate, and carry on with the value that pyro.sample(..., obs=y) "
                "returns, in place of y itself."
            ) from failure
        finally:
            self._model.blank = None

    def _forecast(self, start: Filtering, series: Arguments, draws: int) -> Ahead:
        size = start.particles.log_weights.shape[-1]
        moments, _ = self._run(start, series, torch.arange(size), ())
        fates = moments.origin.fates
        if size < draws and any(fate.fate == "sampled" for fate in fates.values()):
            moments, _ = self._run(start, series, torch.arange(size).repeat(-(-draws // size)), ())
        latent = tuple(name for name, fate in fates.items() if fate.fate != "deterministic")
        return Ahead(moments, self._run(start, series, draws, latent)[1])

    def _run(
        self, start: Filtering, series: Arguments, picks: Tensor | int, sampled: tuple[str, ...]
    ) -> tuple[Posterior, dict[str, Tensor]]:
        """From the particles at `picks`; or from so many, picked by weight, whose paths are then returned."""
        generator = np.random.default_rng([start.seed, start.reporter.step, _OWN_STREAM])
        filtering, paths = self._copy(start, picks, sampled, generator), Paths()
        posterior = filtering.new_posterior()
        with model_restored(filtering.planner):
            for call, some in filtering.stretches(series):
                rows = paths.rows(call.plan.after) if isinstance(picks, int) else []
                paths.add(
                    call.plan.after, filtering.run_stretch(call, some, Thinning(), posterior, rows).lineage
                )
        posterior.origin.fates = filtering.fates
        if not isinstance(picks, int):
            return posterior, {}
        # Only a factor, or a parameter out of its range, makes the weights unequal.
        last, settings = _picked(filtering.particles, picks, generator), filtering.settings
        drawn = {name: each.unflatten(0, (settings.members, -1)) for name, each in paths.of(last).items()}
        for name, each in drawn.items():
            if each.isnan().any() and self._model.blank is not None:
                raise ValueError(f"The missing observation reached {name!r}.")
            each = each.movedim(0, 3) if settings.batch else each[0]
            drawn[name] = each.to(settings.device)
        return posterior, drawn

    def _copy(
        self, start: Filtering, picks: Tensor | int, sampled: tuple[str, ...], generator: np.random.Generator
    ) -> Filtering:
        layout, values, log_weights = start.particles
        if isinstance(picks, int):
            chosen = _picked(start.particles, picks, generator)
            log_weights = torch.zeros_like(chosen, dtype=values.dtype).log_softmax(-1)
        else:
            chosen = picks.to(values.device).expand(len(log_weights), -1)
            log_weights = log_weights.gather(1, chosen).log_softmax(-1)
        key = chosen.shape[1], sampled
        if key not in self._planners:
            settings = replace(self._settings, num_particles=key[0], sample=sampled)
            self._planners[key] = Planner(self._model, None, settings)
        filtering = Filtering(self._planners[key], int(generator.integers(2**63)))
        filtering.reporter.step = start.reporter.step
        if start.eager:
            lanes = (chosen + values.shape[2] * torch.arange(len(chosen)).to(chosen)[:, None]).flatten()
            filtering.assign({name: each[lanes] for name, each in start.state().items()}, (), log_weights)
            return filtering
        filtering.particles = Particles(
            layout, values.gather(2, chosen.expand(len(values), -1, -1)), log_weights
        )
        if isinstance(picks, int):
            filtering.particles = filtering.realised()
        return filtering


def _picked(particles: Particles, count: int, generator: np.random.Generator) -> Tensor:
    """(filters, count), by systematic resampling and then in random order."""
    weights = particles.log_weights.exp()
    positions = (generator.permutation(count) + generator.random((len(weights), 1))) / count
    return resampling.locate(weights, torch.from_numpy(positions).to(weights.device))
