"""The posterior of a model's static parameters, by PMMH or SMC^2."""

import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch

from ppl_bss._errors import unknown
from ppl_bss.inference.core.arguments import Arguments, as_tensor
from ppl_bss.inference.core.mixing import mixing
from ppl_bss.inference.core.settings import as_names, check_count
from ppl_bss.inference.learning import pmmh, smc2
from ppl_bss.inference.learning.bank import FilterBank
from ppl_bss.inference.learning.chains import Chains, Sampled
from ppl_bss.inference.learning.progress import Progress, reporter
from ppl_bss.inference.learning.static_sites import ConditionedModel, ParameterSpace
from ppl_bss.inference.planning.proposal import DerivedGuide
from ppl_bss.inference.smc import SMC

METHODS = ("pmmh", "smc2")
# So many effective draws put a mean within 0.1 of a standard deviation, at three standard errors.
_AIMED_ESS, _FEWEST_DRAWS, _MOST_DRAWS = 1000, 1000, 10_000
_FIRST_PARTICLES = 48
# The points of a population: at least so many, and so many for each number to be fitted by their covariance.
_PILOT_POINTS, _SMC2_POINTS, _POINTS_PER_NUMBER = 200, 500, 30


def sample_parameters(
    model: Any,
    y: Any,
    *covariates: Any,
    method: str = "pmmh",
    sites: str | Collection[str] | None = None,
    chains: int = 4,
    draws: int | None = None,
    num_particles: int | None = None,
    guide: Any = None,
    seed: int | None = None,
    init_args: Sequence[Any] = (),
    max_plate_nesting: int = 0,
    backend: str = "auto",
    progress: Progress | bool = True,
) -> Chains:
    """Draws the static sites of `init` from their posterior given all of `y`.

    The states are integrated out, exactly where they are linear and Gaussian, and else by a particle filter,
    which only simulates their transitions. The arguments that `SMC` and `SMC.run` also have mean the same.

    Args:
        method: `"pmmh"`, or `"smc2"`, which also estimates the evidence.
        sites: the parameters. By default they are the continuous sites of `init` that go into a part of the
            state which `step` never changes. Sites that their priors depend on are always added.
        chains: Markov chains, or independent runs of SMC^2.
        draws: of each chain. By default PMMH runs until its draws are worth 1,000 independent ones, for 1,000
            to 10,000 iterations, and SMC^2 has 500 points or more.
        num_particles: in each filter. By default, as many as bring the log likelihood's variance to 0.8.
        progress: a function of the stage, the work done and its total; or whether to write a line to
            standard error every ten seconds.

    Returns:
        The draws. After Ctrl-C it holds those made so far, with a warning. It also warns if they have not
        mixed.

    Raises:
        ValueError: if the model has no such parameters, or cannot be traced.
        ParticlesDied: if no value of the parameters can explain some observations.
    """
    if method not in METHODS:
        raise ValueError(unknown("method", method, METHODS))
    check_count("draws", 4 if draws is None else draws, 4)
    check_count("chains", chains, 1)
    size = _FIRST_PARTICLES if num_particles is None else num_particles
    smc = SMC(model, guide, size, max_plate_nesting, seed=seed, backend=backend, moments=(), draws=0)
    settings, series = smc._settings, Arguments.of_series([y, *covariates], None)
    if not series.steps:
        raise ValueError("There are no observations: y is empty.")
    chosen = None if sites is None else as_names(sites)
    space = ParameterSpace(
        model, settings, Arguments.of_call(init_args, {}, None), series.between(0, 1), chosen
    )
    generator, report = np.random.default_rng(smc.seed), reporter(progress)
    example = torch.from_numpy(space.at(np.zeros((1, space.size)))[0][0])
    if not isinstance(guide, DerivedGuide | None):
        guide = ConditionedModel(guide, space.shapes, is_guide=True)
    start = Arguments.of_call((example, *init_args), {}, None)
    bank = FilterBank(ConditionedModel(model, space.shapes), guide, settings, start, series, smc.seed)

    def population(least: int, size: int | None) -> smc2.Population:
        size = size or max(least, _POINTS_PER_NUMBER * space.size)
        return smc2.Population(space, bank, size, generator, tunes=num_particles is None)

    if method == "pmmh":
        sampled = _by_pmmh(population(_PILOT_POINTS, None), chains, draws, report)
    else:
        sampled = _by_smc2([population(_SMC2_POINTS, draws) for _ in range(chains)], report)
    result = Chains(method, smc.seed, sampled, space, bank, as_tensor(y))
    for problem in result.problems:
        warnings.warn(problem, stacklevel=2)
    return result


def _by_pmmh(pilot: smc2.Population, chains: int, draws: int | None, report: Progress) -> Sampled:
    bank = pilot.bank
    pilot.run("warming up", report)
    if pilot.tunes and not bank.exact:
        variance = smc2.likelihood_variance(bank, pilot.values, bank.steps)
        bank.num_particles = smc2.particles_for(bank.num_particles, variance)
    variance = smc2.likelihood_variance(bank, pilot.values, bank.steps)
    sampler, wanted, interrupted = pmmh.Sampler(pilot, chains), draws or _FEWEST_DRAWS, False
    sampler.warm_up()
    try:
        while len(sampler.kept) < wanted:
            sampler.advance(min(pmmh.BLOCK, wanted - len(sampler.kept)))
            if draws is None and len(sampler.kept) == wanted:
                share = mixing(np.stack(sampler.kept, 1)).ess.min() / _AIMED_ESS
                blocks = math.ceil(wanted * min(1.1 / share, 2) / pmmh.BLOCK)
                wanted = wanted if share >= 1 else min(blocks * pmmh.BLOCK, _MOST_DRAWS)
            report("sampling", len(sampler.kept), wanted)
    except KeyboardInterrupt:
        if not sampler.kept:
            raise
        interrupted = True
    acceptance = np.mean(sampler.accepted, 0)
    return Sampled(np.stack(sampler.kept, 1), acceptance, variance, None, bank.steps, interrupted)


def _by_smc2(runs: list[smc2.Population], report: Progress) -> Sampled:
    bank, variance, interrupted = runs[0].bank, math.nan, False
    try:
        for number, run in enumerate(runs, 1):
            run.run(f"run {number} of {len(runs)}", report)
        variance = smc2.likelihood_variance(bank, runs[-1].values, bank.steps)
    except KeyboardInterrupt:
        if not runs[0].steps:
            raise
        runs, interrupted = [run for run in runs if run.steps == runs[0].steps], True
    steps, acceptance = runs[0].steps, np.array([run.acceptance for run in runs])
    evidence = np.array([run.log_evidence for run in runs]) if steps == bank.steps else None
    return Sampled(np.stack([run.values for run in runs]), acceptance, variance, evidence, steps, interrupted)
