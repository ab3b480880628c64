"""Gauss-Markov priors on paths of coefficients, and their posteriors given information at each knot."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ppl_bss.dsp import banded

_LEAST_VARIANCE = 1e-9


@dataclass(frozen=True)
class GaussMarkovPrior:
    """Independent entries with `x_k = offset + decay x_(k-1) + noise`. Each field is (chains, entries)."""

    mean: np.ndarray
    variance: np.ndarray
    offset: np.ndarray
    decay: np.ndarray
    drift: np.ndarray

    def over(self, steps: int) -> GaussMarkovPrior:
        """The same chains, `steps` steps at a time."""
        powers = self.decay ** np.arange(steps)[:, None, None]
        drift = np.maximum(self.drift * (powers**2).sum(0), _LEAST_VARIANCE)
        return replace(self, offset=self.offset * powers.sum(0), decay=self.decay**steps, drift=drift)

    def cost(self, path: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log density of `path` (chains, knots, entries), up to a constant, and its gradient."""
        surprise = path - np.concatenate(
            [self.mean[:, None], self.offset[:, None] + self.decay[:, None] * path[:, :-1]], 1
        )
        gradient = surprise / self._step_variances(path.shape[1])
        cost = 0.5 * float(np.sum(surprise * gradient))
        gradient[:, :-1] -= self.decay[:, None] * gradient[:, 1:]
        return cost, gradient

    def drift_factor(self, path: np.ndarray, posterior: PathPosterior) -> float:
        """MacKay's factor for a walk's drift: its squared steps, over the number that the data settled."""
        inverse = banded.inverse_band(posterior.factor).reshape(*path.shape, -1)
        unsettled = inverse[:, 1:, :, 0] + inverse[:, :-1, :, 0] - 2 * inverse[:, :-1, :, -1]
        drift = self.drift[:, None]
        return float((np.sum(np.diff(path, axis=1) ** 2 / drift) + 1) / (np.sum(1 - unsettled / drift) + 1))

    def _step_variances(self, knots: int) -> np.ndarray:
        variances = np.repeat(self.drift[:, None], knots, 1)
        variances[:, 0] = self.variance + self.drift / 2
        return variances

    def posterior(self, information: np.ndarray) -> PathPosterior:
        """The spread of the paths given `information` (chains, knots, entries, entries) from the data."""
        chains, knots, size, _ = information.shape
        precision = 1 / self._step_variances(knots)
        band = np.zeros((chains, knots, size, size + 1))
        band[..., 0] = precision
        band[:, :-1, :, 0] += self.decay[:, None] ** 2 * precision[:, 1:]
        band[:, :-1, :, size] = -self.decay[:, None] * precision[:, 1:]
        band, blocks = band.reshape(-1, size + 1), np.ascontiguousarray(information).reshape(-1, size, size)
        banded.add_windows(band, blocks, 1, len(blocks), size)
        band = banded.factorise(band)
        covariance = banded.sum_windows(
            banded.inverse_band(band), np.zeros(len(band)), size, 1, len(blocks), size
        )
        complexity_penalty = (
            np.log(band[:, 0]).sum() - 0.5 * np.log(precision).sum() - 0.5 * np.sum(covariance * blocks)
        )
        return PathPosterior(band, covariance.reshape(information.shape), float(complexity_penalty))


@dataclass(frozen=True)
class PathPosterior:
    """The factor of a path's precision, each knot's covariance, and what that spread costs in the bound."""

    factor: np.ndarray
    covariance: np.ndarray
    complexity_penalty: float
