"""Laplace approximation to the variance of the source images.

The bound's spreads are those of the coefficients with the sources held. But the two can move together, along
ridges on which one source takes a part of another. So the covariance here is Laplace's: the inverse of the
log posterior's curvature, with the sources integrated out.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.ndimage import gaussian_filter1d

from ppl_bss.separation.methods.variational.bound import Problem, VariationalFit, WhitenedBound, source_images

_DRAWS, _LANCZOS_STEPS, _NUDGE = 10, 15, 1e-4
_LEAST_CURVATURE = 1e-3
_LOCAL = 4
"""Steps on each side over which the squares of the draws are averaged."""


def image_spread(
    problem: Problem, paths: VariationalFit, sensor: int, rng: np.random.Generator
) -> np.ndarray:
    """The standard deviation of the mean sources as `sensor` hears them, (steps, sources)."""
    whitened = WhitenedBound(problem, paths, spread=False)
    centre, slope, _ = whitened.at(np.zeros(whitened.size))
    images = source_images(problem, centre, sensor)

    def draw() -> np.ndarray:
        """Lanczos's method applies the root of the covariance to white noise."""
        noise = rng.normal(size=whitened.size)
        basis, diagonal, beside, changes = [noise / np.linalg.norm(noise)], [], [], []
        for _ in range(min(_LANCZOS_STEPS, whitened.size)):
            nudged, other_slope, _ = whitened.at(_NUDGE * basis[-1])
            changes.append((source_images(problem, nudged, sensor) - images) / _NUDGE)
            product, known = (other_slope - slope) / _NUDGE, np.array(basis)
            diagonal.append(product @ basis[-1])
            product -= (known @ product) @ known
            beside.append(np.linalg.norm(product))
            if beside[-1] < _NUDGE:
                break
            basis.append(product / beside[-1])
        curvatures, axes = eigh_tridiagonal(np.array(diagonal), np.array(beside[:-1]))
        roots = np.maximum(np.abs(curvatures), _LEAST_CURVATURE) ** -0.5
        return np.linalg.norm(noise) * np.tensordot(axes @ (roots * axes[0]), changes, 1)

    return np.sqrt(gaussian_filter1d(np.mean([draw() ** 2 for _ in range(_DRAWS)], 0), _LOCAL, axis=0))
