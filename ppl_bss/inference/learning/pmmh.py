"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, J. R. Statist. Soc. B 72, 2010).

A filter's unbiased estimate stands in for the likelihood, and the chains still have the exact posterior as
their law. They start from a small SMC^2 population, to which their proposals are fitted. Independent
proposals take turns with a random walk: the first cross the posterior in one step, and can all be filtered at
once before they are needed; the second gets out of tails that the first cover too thinly.
"""

import numpy as np

from ppl_bss.inference.core.lineage import Array
from ppl_bss.inference.learning.proposals import Proposals, accepted, retuned
from ppl_bss.inference.learning.smc2 import Population

BLOCK = 100
"""Iterations between reports, and of the warm-up."""

# The better kind of proposal takes this many turns for each of the other's.
_TURNS = 7
# Under this acceptance, independent proposals are the worse kind.
_POOR_ACCEPTANCE = 0.08
# The proposals are fitted anew after these iterations and never later, so the chains keep their law. A
# cluster needs so many distinct points for each dimension.
_REFITS, _POINTS_PER_CLUSTER, _MOST_CLUSTERS = (0, 300, 1000, 2000), 25, 8


class Sampler:
    """Each call of `advance` adds to `kept`, whose items are the chains' values, (chains, numbers)."""

    def __init__(self, population: Population, chains: int) -> None:
        self._space, self._bank, self._generator = population.space, population.bank, population.generator
        self._proposals = Proposals(population.points, np.ones(population.size), self._generator)
        self._scale, self._mostly_walking = population.scale, False
        self._points = np.resize(population.points, (chains, self._space.size))
        self._values, self._log_target = self._evaluate(self._points)
        self._visited: list[Array] = [population.points]
        self.kept: list[Array] = []
        self.accepted: list[np.ndarray] = []

    def warm_up(self) -> None:
        """Tunes the walk and the turns, and lets each chain's estimate of its likelihood settle."""
        self.advance(BLOCK, tuning=True)
        independent = [taken for turn, taken in enumerate(self.accepted) if not self._walks(turn)]
        self._mostly_walking = bool(np.mean(independent) < _POOR_ACCEPTANCE)
        if self._mostly_walking:
            self.advance(2 * BLOCK, tuning=True)
        self.kept, self.accepted = [], []

    def advance(self, iterations: int, *, tuning: bool = False) -> None:
        if len(self.kept) in _REFITS and not tuning:
            self._refit()
        proposals, chains = self._proposals, len(self._points)
        turns = range(len(self.kept), len(self.kept) + iterations)
        points = proposals.independent(chains * max(sum(not self._walks(turn) for turn in turns), 1))
        prepared = (points, *self._evaluate(points), proposals.log_density(points))
        independent = zip(*(np.split(each, len(points) // chains) for each in prepared), strict=True)
        for turn in turns:
            if self._walks(turn):
                points = proposals.walked(self._points, self._scale)
                (values, log_target), correction = self._evaluate(points), 0.0
            else:
                points, values, log_target, log_density = next(independent)
                correction = proposals.log_density(self._points) - log_density
            taken = accepted(self._generator, log_target + correction, self._log_target)
            self._points = np.where(taken[:, None], points, self._points)
            self._values = np.where(taken[:, None], values, self._values)
            self._log_target = np.where(taken, log_target, self._log_target)
            if tuning and self._walks(turn):
                self._scale = retuned(self._scale, taken.mean(), self._bank.exact, 0.3)
            self._visited.append(self._points)
            self.accepted.append(taken)
            self.kept.append(self._values)

    def _refit(self) -> None:
        points = np.concatenate(self._visited)
        clusters = len(np.unique(points, axis=0)) // (_POINTS_PER_CLUSTER * (1 + self._space.size))
        self._proposals = Proposals(
            points, np.ones(len(points)), self._generator, min(clusters, _MOST_CLUSTERS)
        )

    def _walks(self, turn: int) -> bool:
        return (turn % (_TURNS + 1) == _TURNS) != self._mostly_walking

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        values, log_target = self._space.at(points)
        possible = np.isfinite(log_target)
        log_target[possible] += self._bank.log_likelihood(values[possible])
        return values, log_target
