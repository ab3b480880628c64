"""Metropolis-Hastings proposals on the unconstrained space, fitted to weighted points."""

import math

import numpy as np
from scipy import linalg

from ppl_bss.inference.core.lineage import Array

# Heavy tails keep an independence sampler from sticking where the posterior's tails outweigh the proposal's.
_DEGREES_OF_FREEDOM = 5.0
# A random walk on a noisy likelihood does best at about this scale, over the root of the dimension (Sherlock,
# Thiery, Roberts and Rosenthal, Ann. Statist. 43, 2015). Its acceptance is then tuned.
_WALK_SCALE = 2.4


class Proposals:
    """A multivariate t with the points' mean and scatter, and a random walk in the same metric."""

    def __init__(self, points: Array, weights: Array, generator: np.random.Generator) -> None:
        points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
        self._generator, self._mean, size = generator, weights @ points, points.shape[1]
        centred = (points - self._mean) * np.sqrt(weights)[:, None]
        covariance = centred.T @ centred
        # Copies of a few points span too little, and would never be left.
        floor = 1e-6 * np.diag(covariance) + (1e-9 * (1 + np.abs(self._mean))) ** 2
        self._root = np.linalg.cholesky(covariance + np.diag(floor))
        self._walk = _WALK_SCALE / math.sqrt(size)

    def independent(self, count: int) -> Array:
        normal = self._generator.standard_normal((count, len(self._mean)))
        precision = self._generator.chisquare(_DEGREES_OF_FREEDOM, (count, 1)) / _DEGREES_OF_FREEDOM
        return self._mean + normal / np.sqrt(precision) @ self._root.T

    def log_density(self, points: Array) -> Array:
        """Of `independent`, up to a constant."""
        whitened = linalg.solve_triangular(
            self._root, (points - self._mean).T, lower=True, check_finite=False
        )
        squares = (whitened**2).sum(0) / _DEGREES_OF_FREEDOM
        return -(_DEGREES_OF_FREEDOM + len(self._mean)) / 2 * np.log1p(squares)

    def walked(self, points: Array, scale: float) -> Array:
        return points + scale * self._walk * self._generator.standard_normal(points.shape) @ self._root.T


def accepted(generator: np.random.Generator, proposed: Array, present: Array) -> np.ndarray:
    """Metropolis-Hastings decisions, from log targets less any log proposal densities."""
    with np.errstate(invalid="ignore"):
        return -generator.standard_exponential(len(proposed)) < proposed - present


def retuned(scale: float, acceptance: float, exact: bool, rate: float) -> float:
    """Noise in the likelihood rejects even short steps, so the aim is then lower."""
    return min(scale * math.exp(rate * (acceptance - (0.25 if exact else 0.15))), 2.0)
