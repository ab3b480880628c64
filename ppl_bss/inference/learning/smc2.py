"""SMC over the parameters, each with a particle filter of its own (SMC^2).

Chopin, Jacob and Papaspiliopoulos, J. R. Statist. Soc. B 75, 2013. Points from the prior take in the series
in blocks that grow with the steps behind them. A block's likelihood is tempered in as many stages as keep
half the points effective, so a vague prior or an outlier cannot collapse them (Duan and Fulop, J. Bus. Econ.
Statist. 33, 2015). After each stage the points are resampled, and moved by particle Metropolis-Hastings. The
mean weights multiply to an estimate of the evidence.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, special

from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.core.lineage import Array, Indices
from ppl_bss.inference.learning.bank import FilterBank
from ppl_bss.inference.learning.progress import Progress
from ppl_bss.inference.learning.proposals import Proposals, accepted, retuned
from ppl_bss.inference.learning.static_sites import ParameterSpace
from ppl_bss.inference.runtime.runner import ParticlesDied

_EFFECTIVE_SHARE, _BLOCK_GROWTH = 0.5, 0.25
# Moves go on until no coordinate is more correlated than this with where it was, or until the most.
_DECORRELATED, _MOST_MOVES = 0.35, 30
# Above this acceptance, independent proposals need no help from a random walk.
_GOOD_ACCEPTANCE = 0.2
# The variance of the log likelihood to aim at (Doucet, Pitt, Deligiannidis and Kohn, Biometrika 102, 2015),
# and that at which a run starts again with more particles.
AIMED_VARIANCE, _TOO_NOISY = 0.8, 2.5
FEWEST_PARTICLES, MOST_PARTICLES, _MOST_GROWTH = 32, 8192, 8
_PROBES = 48


@dataclass
class _Filters:
    """Points with their filters. `earlier` is the log likelihood before the block, `latest` the block's."""

    points: Array
    values: Array
    log_prior: Array
    earlier: Array
    latest: Array
    particles: Particles

    def log_target(self, power: float) -> Array:
        return self.log_prior + self.earlier + power * self.latest

    def put(self, places: Indices, source: "_Filters", picks: Indices) -> None:
        for name in ("points", "values", "log_prior", "earlier", "latest"):
            getattr(self, name)[places] = getattr(source, name)[picks]
        into, chosen = torch.from_numpy(places), torch.from_numpy(picks)
        self.particles.values[:, into] = source.particles.values[:, chosen]
        self.particles.log_weights[into] = source.particles.log_weights[chosen]


def likelihood_variance(bank: FilterBank, values: Array, stop: int) -> float:
    """The variance of the log likelihood at a typical one of the `values`, from two filters at each."""
    if bank.exact:
        return 0.0
    first, second = (
        bank.log_likelihood(np.resize(values, (_PROBES, values.shape[1])).repeat(2, 0), stop).reshape(-1, 2).T
    )
    with np.errstate(invalid="ignore"):
        squares = np.nan_to_num((first - second) ** 2, nan=np.inf, posinf=np.inf)
    # Trimmed, since single filters may die; the divisor undoes that for a normal law.
    return float(np.sort(squares)[: 3 * _PROBES // 4].mean() / (2 * 0.3685))


def particles_for(present: int, variance: float) -> int:
    """The number that brings the variance to its aim, as it falls with their inverse, in whole tiles."""
    wanted = present * min(variance / AIMED_VARIANCE, _MOST_GROWTH)
    return int(np.clip(8 * math.ceil(wanted / 8), FEWEST_PARTICLES, MOST_PARTICLES))


class Population:
    """Call `run`. Then `points` and `values` are equally weighted draws given the first `steps` observations.

    Attributes:
        tunes: whether the bank's number of particles may be raised.
    """

    def __init__(
        self, space: ParameterSpace, bank: FilterBank, size: int, generator: np.random.Generator, tunes: bool
    ) -> None:
        self.space, self.bank, self.size, self.generator, self.tunes = space, bank, size, generator, tunes
        self.points, self.values = np.zeros((2, 0, space.size))
        self.steps, self.log_evidence, self.acceptance, self.scale = 0, 0.0, math.nan, 1.0

    def run(self, stage: str, progress: Progress) -> None:
        """Raises `ParticlesDied` if no point can explain some block."""
        while not self._attempt(stage, progress):
            pass

    def _attempt(self, stage: str, progress: Progress) -> bool:
        """False if it has raised the number of particles, and must start again."""
        bank, self.log_evidence, self._log_weights = self.bank, 0.0, np.zeros(self.size)
        filters = self._filters(self.space.draw(self.size, int(self.generator.integers(2**63))), 0, 1)
        start, stop = 0, 1
        while True:
            possible = np.isfinite(filters.log_target(1.0))
            if not (possible & np.isfinite(self._log_weights)).any():
                return self._give_up_or_grow(start, stop)
            filters.latest[~possible], power = -np.inf, 0.0
            while power < 1:
                power = self._reweigh(filters.latest, power)
                if (
                    power < 1
                    or stop == bank.steps
                    or _effective(self._log_weights) < _EFFECTIVE_SHARE * self.size
                ):
                    self._rejuvenate(filters, start, stop, power)
                    if self._raise_particles(filters, stop, power):
                        return False
                    progress(stage, start, bank.steps)
            picks = self._picks() if self._log_weights.any() else slice(None)
            self.points, self.values, self.steps = (
                filters.points[picks].copy(),
                filters.values[picks].copy(),
                stop,
            )
            progress(stage, stop, bank.steps)
            if stop == bank.steps:
                return True
            start, stop = stop, min(math.ceil(stop * (1 + _BLOCK_GROWTH)), bank.steps)
            filters.earlier += filters.latest
            filters.particles, filters.latest = bank.advance(filters.particles, start, stop)

    def _filters(self, points: Array, start: int, stop: int) -> _Filters:
        values, log_prior = self.space.at(points)
        particles, earlier = self.bank.run(values, start)
        particles, latest = self.bank.advance(particles, start, stop)
        if not start:  # what `init` observes has not been weighed yet either
            earlier, latest = np.zeros_like(earlier), earlier + latest
        return _Filters(points, values, log_prior, earlier, latest, particles)

    def _reweigh(self, latest: Array, power: float) -> float:
        """Raises the block's power as far as keeps enough of the surviving points effective."""

        def surplus(log_rise: float) -> float:
            return _effective(self._log_weights + math.exp(log_rise) * latest) - wanted

        alive, most, least = np.isfinite(latest + self._log_weights), math.log(1 - power), -80.0
        wanted = min(_EFFECTIVE_SHARE * alive.sum(), 0.9 * _effective(self._log_weights[alive]))
        log_rise = most if surplus(most) >= 0 else optimize.brentq(surplus, least, most, xtol=0.01)
        before = special.logsumexp(self._log_weights)
        self._log_weights = self._log_weights + math.exp(log_rise) * latest
        self.log_evidence += float(special.logsumexp(self._log_weights) - before)
        return 1.0 if log_rise == most else power + math.exp(log_rise)

    def _picks(self) -> Indices:
        cumulative = special.softmax(self._log_weights).cumsum()
        positions = (self.generator.permutation(self.size) + self.generator.random()) / self.size
        return np.searchsorted(cumulative, positions * cumulative[-1], side="right")

    def _rejuvenate(self, filters: _Filters, start: int, stop: int, power: float) -> None:
        proposals = Proposals(filters.points, special.softmax(self._log_weights), self.generator)
        filters.put(np.arange(self.size), filters, self._picks())
        self._log_weights, before, walking = np.zeros(self.size), filters.points.copy(), False
        for move in range(_MOST_MOVES):
            points = (
                proposals.walked(filters.points, self.scale) if walking else proposals.independent(self.size)
            )
            trial = self._filters(points, start, stop)
            proposed, present = (
                each.log_target(power) - (0 if walking else proposals.log_density(each.points))
                for each in (trial, filters)
            )
            places = np.flatnonzero(accepted(self.generator, proposed, present))
            filters.put(places, trial, places)
            if walking:
                self.scale = retuned(self.scale, len(places) / self.size, self.bank.exact, 3.0)
            else:
                self.acceptance = len(places) / self.size
            if _correlation(before, filters.points) < _DECORRELATED:
                return
            walking = self.acceptance < _GOOD_ACCEPTANCE and move % 4 < 3

    def _raise_particles(self, filters: _Filters, stop: int, power: float) -> bool:
        bank = self.bank
        if (
            not self.tunes
            or (power < 1 and self.acceptance > _GOOD_ACCEPTANCE)
            or bank.num_particles >= MOST_PARTICLES
        ):
            return False
        # While a block is still tempered, the points fit it badly, and only its power's share of the noise
        # counts.
        variance = likelihood_variance(bank, filters.values, stop) * power**2
        if variance < _TOO_NOISY:
            return False
        bank.num_particles = particles_for(bank.num_particles, variance * math.sqrt(bank.steps / stop))
        return True

    def _give_up_or_grow(self, start: int, stop: int) -> bool:
        bank = self.bank
        if self.tunes and not bank.exact and bank.num_particles < MOST_PARTICLES:
            bank.num_particles = particles_for(bank.num_particles, math.inf)
            return False
        steps = f"step {start}" if stop == start + 1 else f"steps {start} to {stop - 1}"
        raise ParticlesDied(
            f"None of {self.size} values of the parameters could explain {steps}, with {bank.num_particles} "
            "particles each. Check the data there, and that the priors and the observation noise allow them.",
            start,
        )


def _effective(log_weights: Array) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _correlation(before: Array, after: Array) -> float:
    """The largest over the coordinates; one where either has no spread."""
    before, after = before - before.mean(0), after - after.mean(0)
    norms = np.sqrt((before**2).sum(0) * (after**2).sum(0))
    return float(np.where(norms > 0, (before * after).sum(0) / np.where(norms > 0, norms, 1), 1).max())
