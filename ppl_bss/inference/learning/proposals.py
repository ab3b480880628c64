"""Metropolis-Hastings proposals on the unconstrained space, fitted to weighted points."""

import math

import numpy as np
from scipy import linalg
from scipy.cluster import vq

from ppl_bss.inference.core.lineage import Array

# Heavy tails keep an independence sampler from sticking where the posterior's tails outweigh the proposal's.
_DEGREES_OF_FREEDOM = 5.0
# A random walk on a noisy likelihood does best at about this scale, over the root of the dimension (Sherlock,
# Thiery, Roberts and Rosenthal, Ann. Statist. 43, 2015). Its acceptance is then tuned.
_WALK_SCALE = 2.4
# A mixture keeps this share for the t of all points, and each cluster gets this share of its scatter.
_WHOLE_SHARE, _CLUSTER_FLOOR = 0.25, 0.02


class _Component:
    """A multivariate t with the points' mean and scatter, plus `floor`."""

    def __init__(self, points: Array, weights: Array, floor: Array | float = 0.0) -> None:
        self.mean = weights @ points / weights.sum()
        centred = (points - self.mean) * np.sqrt(weights / weights.sum())[:, None]
        self.scatter = centred.T @ centred + floor
        # Copies of a few points span too little, and would never be left.
        least = 1e-6 * np.diag(self.scatter) + (1e-9 * (1 + np.abs(self.mean))) ** 2
        self.root = np.linalg.cholesky(self.scatter + np.diag(least))

    def whitened(self, points: Array) -> Array:
        return linalg.solve_triangular(self.root, (points - self.mean).T, lower=True, check_finite=False).T

    def log_density(self, points: Array) -> Array:
        """Up to a constant that all components share."""
        squares = (self.whitened(points) ** 2).sum(1) / _DEGREES_OF_FREEDOM
        return (
            -(_DEGREES_OF_FREEDOM + len(self.mean)) / 2 * np.log1p(squares) - np.log(np.diag(self.root)).sum()
        )


class Proposals:
    """An independence proposal fitted to the points, and a random walk in their metric.

    The first is one multivariate t. With `clusters` it is a mixture of that and one for each cluster of the
    points, which follows a posterior that is curved or skewed.
    """

    def __init__(
        self, points: Array, weights: Array, generator: np.random.Generator, clusters: int = 1
    ) -> None:
        points, weights = points[weights > 0], weights[weights > 0]
        self._generator, self._whole = generator, _Component(points, weights)
        self._components, self._shares = [self._whole], np.ones(1)
        if clusters > 1:
            centres = vq.kmeans(whitened := self._whole.whitened(points), clusters, iter=1, seed=generator)[0]
            labels, floor = vq.vq(whitened, centres)[0], _CLUSTER_FLOOR * self._whole.scatter
            members = [labels == label for label in np.unique(labels)]
            self._components += [_Component(points[own], weights[own], floor) for own in members]
            shares = np.array([weights[own].sum() for own in members]) ** 0.5  # tails get more than their due
            self._shares = np.r_[_WHOLE_SHARE, (1 - _WHOLE_SHARE) * shares / shares.sum()]

    def independent(self, count: int) -> Array:
        generator = self._generator
        normal = generator.standard_normal((count, len(self._whole.mean)))
        points = normal / np.sqrt(generator.chisquare(_DEGREES_OF_FREEDOM, (count, 1)) / _DEGREES_OF_FREEDOM)
        labels = generator.choice(len(self._shares), count, p=self._shares)
        for label, each in enumerate(self._components):
            points[labels == label] = each.mean + points[labels == label] @ each.root.T
        return points

    def log_density(self, points: Array) -> Array:
        """Of `independent`, up to a constant."""
        terms = np.array([each.log_density(points) for each in self._components])
        return np.logaddexp.reduce(terms + np.log(self._shares)[:, None])

    def walked(self, points: Array, scale: float) -> Array:
        steps = self._generator.standard_normal(points.shape) @ self._whole.root.T
        return points + scale * _WALK_SCALE / math.sqrt(points.shape[1]) * steps


def accepted(generator: np.random.Generator, proposed: Array, present: Array) -> np.ndarray:
    """Metropolis-Hastings decisions, from log targets less any log proposal densities."""
    with np.errstate(invalid="ignore"):
        return -generator.standard_exponential(len(proposed)) < proposed - present


def retuned(scale: float, acceptance: float, exact: bool, rate: float) -> float:
    """Noise in the likelihood rejects even short steps, so the aim is then lower."""
    return min(scale * math.exp(rate * (acceptance - (0.25 if exact else 0.15))), 2.0)
