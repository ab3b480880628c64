"""Runs filters over simulated trials, and scores their estimates as Daly's eq. 31 does."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from pyro.infer.smcfilter import SMCFailed
from torch import Tensor

from ppl_bss.diagnostics.metrics import aligned_mse_db, mse_db
from ppl_bss.experiments.results import ExperimentRequest, Row, mean_db_of
from ppl_bss.inference import SMC, Posterior, refine

Means = dict[str, np.ndarray]
"""Each site's estimate in one trial, (steps, ...)."""

# Trials share a filter's plan in groups of this size. It is fixed, so that results do not depend on --jobs.
GROUP = 10


@dataclass(frozen=True)
class Trial:
    truth: dict[str, Tensor]
    seed: int


class Contender(NamedTuple):
    method: str
    start: str
    lag: int


Estimates = dict[Contender, list[Means | None]]


def simulate_trials(model: Any, steps: int, request: ExperimentRequest) -> list[Trial]:
    runs = model.simulate(steps, request.seed, trials=request.trials)
    return [
        Trial({name: values[k].clone() for name, values in runs.items()}, seed)
        for k, seed in enumerate(request.seeds())
    ]


def in_groups(
    request: ExperimentRequest, stage: str, function: Callable[..., Any], trials: list[Trial]
) -> dict[Any, Any]:
    """Joins the lists, one entry a trial, that `function(trials)` returns by method for each group."""
    parts = request.map(stage, function, [trials[k : k + GROUP] for k in range(0, len(trials), GROUP)])
    return {method: [entry for part in parts for entry in part[method]] for method in parts[0]}


@dataclass(frozen=True)
class Informed:
    """`model`, told its first channel as an argument of `init`, so that one plan serves every trial."""

    model: Any

    def init(self, state: Any, first_channel: Tensor) -> None:
        pyro.condition(self.model.init, {"h0": first_channel})(state)

    def step(self, state: Any, y: Tensor | None = None) -> None:
        self.model.step(state, y)


def run_filter(smc: SMC, trial: Trial) -> Posterior | None:
    """The posterior, or None if the filter reports that it has lost the source."""
    smc.seed = trial.seed
    covariates = [trial.truth[name] for name in getattr(smc.model, "covariates", ())]
    init_args = [trial.truth["h0"]] if isinstance(smc.model, Informed) else []
    try:
        return smc.run(trial.truth["y"], *covariates, init_args=init_args)
    except SMCFailed:
        return None


def filter_trials(smc: SMC, trials: Sequence[Trial], sites: Mapping[str, str]) -> list[Means | None]:
    """The means of the chain with the best evidence. `sites` maps each name of ours to the posterior's."""
    estimates: list[Means | None] = []
    for trial in trials:
        posterior = run_filter(smc, trial)
        if posterior is None:
            estimates.append(None)
            continue
        best = int(posterior.log_evidence_by_chain.argmax())
        estimates.append(
            {name: posterior.mean(site, by_chain=True)[best].numpy() for name, site in sites.items()}
        )
    return estimates


def refine_trials(
    model: Any, trials: Sequence[Trial], starts: Sequence[Means | None], sites: Sequence[str], sweeps: int
) -> list[Means | None]:
    """Smoothed means from Gibbs sweeps that begin at `starts`. A trial with no start stays lost."""
    estimates: list[Means | None] = []
    for trial, start in zip(trials, starts, strict=True):
        if start is None:
            estimates.append(None)
            continue
        init_args = [trial.truth["h0"]] if isinstance(model, Informed) else []
        path = {name: torch.from_numpy(values) for name, values in start.items()}
        refined = refine(
            model, trial.truth["y"], start=path, sweeps=sweeps, draws=1, seed=trial.seed, init_args=init_args
        )
        estimates.append({name: refined.mean(name).numpy() for name in sites})
    return estimates


def squared_errors(trials: Sequence[Trial], estimates: Sequence[Means | None], site: str) -> np.ndarray:
    """The mean over the site's entries at each step of each trial that has an estimate, (trials, steps)."""
    errors = [
        (means[site] - trial.truth[site].numpy()).reshape(len(means[site]), -1) ** 2
        for trial, means in zip(trials, estimates, strict=True)
        if means and site in means
    ]
    return np.array([error.mean(1) for error in errors]).reshape(len(errors), len(trials[0].truth["y"]))


def errors_db(
    trials: Sequence[Trial], estimates: Sequence[Means | None], *, aligned: bool, max_delay: int = 8
) -> np.ndarray:
    """The source's MSE in each trial. It is infinite where the filter lost the source."""
    score = partial(aligned_mse_db, max_delay=max_delay) if aligned else mse_db
    pairs = zip(trials, estimates, strict=True)
    return np.array([score(means["s"], trial.truth["s"]) if means else np.inf for trial, means in pairs])


def finite_median(values: np.ndarray) -> float | None:
    median = float(np.median(values))
    return median if np.isfinite(median) else None


def source_scores(
    trials: Sequence[Trial], estimates: Sequence[Means | None], *, blind: bool, max_delay: int = 8
) -> Row:
    """The means leave out trials that lost the source. The median counts them as the worst.

    The median and the worst of a blind method are of its aligned errors.
    """
    plain, aligned = (
        errors_db(trials, estimates, aligned=choice, max_delay=max_delay) for choice in (False, True)
    )
    ranked, kept = aligned if blind else plain, np.isfinite(plain)
    return {
        "trials": len(trials),
        "lost": int((~kept).sum()),
        **mean_db_of("source_mse_db", 10 ** (plain[kept] / 10)),
        **mean_db_of("aligned_source_mse_db", 10 ** (aligned[kept] / 10)),
        "median_db": finite_median(ranked),
        "worst_db": float(ranked[kept].max()) if kept.any() else None,
    }


SOURCE_COLUMNS = {
    "source MSE": "source_mse_db",
    "aligned": "aligned_source_mse_db",
    "median": "median_db",
    "worst": "worst_db",
    "lost": "lost",
}
