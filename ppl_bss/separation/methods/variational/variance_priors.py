"""The priors that a model states on unknown variances, and the variances that are likeliest under them.

Each works on sums of squares and their counts, both (series, knots), where a knot is `hold` steps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ppl_bss.dsp import banded
from ppl_bss.separation.methods.variational.gauss_markov import GaussMarkovPrior

_SCORING_STEPS, _LONGEST_STEP = 6, 2.0


@dataclass(frozen=True)
class InverseGammaPrior:
    """A static variance for each series. `shape` and `scale` are (series,)."""

    shape: np.ndarray
    scale: np.ndarray

    def estimate(self, squares: np.ndarray, counts: np.ndarray, start: np.ndarray, hold: int) -> np.ndarray:
        """The inverse of the posterior's mean precision, at every knot."""
        variance = (2 * self.scale + squares.sum(1)) / (2 * self.shape + counts.sum(1))
        return np.repeat(variance[:, None], squares.shape[1], 1)

    def cost(self, path: np.ndarray, hold: int) -> float:
        """Minus the log density of the log variances, up to a constant."""
        return float(np.sum(self.shape * np.log(path[:, 0]) + self.scale / path[:, 0]))

    def state(self, last: np.ndarray, steps: int) -> np.ndarray:
        """What `continued` needs, after `steps` that ended on the variances `last`."""
        return np.stack([self.shape + steps / 2, (self.shape + steps / 2) * last])

    def continued(self, state: np.ndarray) -> InverseGammaPrior:
        """The prior of the next segment."""
        return InverseGammaPrior(*state)


@dataclass(frozen=True)
class LogWalkPrior:
    """Variances whose logarithms follow `walk`, with one chain of one entry for each series."""

    walk: GaussMarkovPrior

    def estimate(self, squares: np.ndarray, counts: np.ndarray, start: np.ndarray, hold: int) -> np.ndarray:
        """The mode of the posterior, by damped Newton steps from the variances `start`."""
        knots, path = self.walk.over(hold), np.log(start)[..., None]
        for _ in range(_SCORING_STEPS):
            excess = squares[..., None] * np.exp(-path)
            slope = (excess - counts[..., None]) / 2 - knots.cost(path)[1]
            factor = knots.posterior(np.maximum(excess, counts[..., None])[..., None] / 2).factor
            step = banded.solve(factor, banded.solve(factor, slope.ravel(), transposed=True))
            path = path + step.reshape(path.shape).clip(-_LONGEST_STEP, _LONGEST_STEP)
        return np.exp(path[..., 0])

    def cost(self, path: np.ndarray, hold: int) -> float:
        """Minus the log density of the log variances, up to a constant."""
        return self.walk.over(hold).cost(np.log(path)[..., None])[0]

    def state(self, last: np.ndarray, steps: int) -> np.ndarray:
        """What `continued` needs. Each step brings half a unit of information, which sets the variance."""
        return np.stack([np.log(last), np.sqrt(2 * self.walk.drift[:, 0]) + 2 / steps])

    def continued(self, state: np.ndarray) -> LogWalkPrior:
        """The prior of the next segment."""
        return LogWalkPrior(replace(self.walk, mean=state[0][:, None], variance=state[1][:, None]))


VariancePrior = InverseGammaPrior | LogWalkPrior
