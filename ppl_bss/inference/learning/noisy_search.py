"""Maximises a log likelihood of which a particle filter gives noisy values and gradients.

Each round runs filters at a Gaussian cloud of points, and fits a polynomial to their values and gradients
together, each weighted by its own scatter: a response surface (Box and Wilson, J. R. Statist. Soc. B 13,
1951). The cloud moves by a bounded Newton step and takes the shape of the likelihood. Once it rests, rounds
are pooled until the Monte Carlo error of the maximum is small beside its standard error. Values matter here,
since on a long series the gradient rests on a few surviving paths, and is far noisier than they are.
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_bss.inference.core.lineage import Array
from ppl_bss.inference.learning.optimum import Objective, Optimum

MOST_NUMBERS = 30
"""A surface has a term for each pair of numbers. With more than this, `ascend` takes its place."""

# The Monte Carlo errors to reach: of the maximum, in standard errors, and of the information, as a share.
_LOCATION_ERROR, _CURVATURE_ERROR = 0.07, 0.12
# In widths of the cloud: the longest step, and the longest of a cloud at rest.
_REACH, _REST = 4.0, 1.0
# The widest cloud: behind a constraint, which is mostly a logarithm, and else in units of the start.
_WIDEST_CONSTRAINED, _WIDEST_FREE = 1.5, 1e3
# Cubic terms keep a skewed likelihood from biasing the maximum, where they are few enough.
_MOST_NUMBERS_WITH_CUBES = 6
_PROBES = 64


class _Cloud(NamedTuple):
    points: Array
    values: Array
    gradients: Array


class _Surface(NamedTuple):
    """About the cloud's centre, along the columns of `axes`, on which the curvature is diagonal."""

    value: float
    axes: Array
    slopes: Array
    curvatures: Array
    slope_errors: Array
    curvature_errors: Array


def maximise(
    objective: Objective,
    start: Array,
    constrained: NDArray[np.bool_],
    rounds: int,
    generator: np.random.Generator,
    noise_at: Callable[[Array], float],
    report: Callable[[int], object],
) -> Optimum:
    """`noise_at` may tune the filter at a point, and returns the standard deviation of its value there."""
    found = _newton_on_surfaces(objective, start, constrained, rounds, generator, noise_at, report)
    if found.axes is None or found.flat is None or not found.flat.any():
        return found
    # Where one parameter switches another off, as a zero variance does a persistence, no slope leads back.
    shares = found.axes**2 / (found.axes**2).sum(0)
    loose = shares[:, found.flat].sum(1) > 0.1
    probes = np.where(loose, generator.normal(start, _WIDEST_CONSTRAINED, (_PROBES, len(start))), found.point)
    best = max(probes, key=lambda probe: objective(probe)[0])
    if np.mean([objective(best)[0] for _ in range(4)]) < found.log_likelihood + 1:
        return found
    return _newton_on_surfaces(objective, best, constrained, rounds, generator, noise_at, report)


def _newton_on_surfaces(
    objective: Objective,
    start: Array,
    constrained: NDArray[np.bool_],
    rounds: int,
    generator: np.random.Generator,
    noise_at: Callable[[Array], float],
    report: Callable[[int], object],
) -> Optimum:
    size, scale = len(start), np.where(constrained, 1, np.maximum(np.abs(start), 1))
    widest = np.where(constrained, _WIDEST_CONSTRAINED, _WIDEST_FREE * scale)
    centre, axes, pool, retreat = start, np.diag(0.1 * scale), list[_Cloud](), None
    best, noise = Optimum(start, -math.inf), 1.0
    for done in range(rounds):
        report(done)
        noise = noise_at(centre) if len(pool) == 1 or (not pool and done % 4 == 0) else noise
        half = generator.standard_normal((max(8, 2 * size) * (1 + bool(pool)), size))
        cloud = _evaluated(objective, centre + np.concatenate([half, -half]) @ axes.T)
        level = np.median(cloud.values) if len(cloud.values) > len(half) else -math.inf
        if level == -math.inf or (retreat and level < retreat[2]):
            centre, axes = retreat[:2] if retreat else (centre, axes)
            axes, pool, retreat = axes / 3, [], None
            continue
        pool.append(cloud)
        surface = _fitted(_Cloud(*map(np.concatenate, zip(*pool, strict=True))), centre, axes)
        retreat = centre, axes, level - 3 * noise - 2 * cloud.values.std()
        # The cloud should be wide enough for the likelihood to fall by more than its noise.
        aim, curvatures = max(1.0, 2 * noise), surface.curvatures
        room = 1 / np.abs(surface.axes / widest[:, None]).max(0)
        flat = (room < 1.5) & (curvatures < aim / 4)
        steps = surface.slopes / np.maximum(curvatures, np.maximum(np.abs(surface.slopes) / _REACH, aim / 4))
        widths = np.sqrt(aim / np.maximum(curvatures, np.maximum(surface.curvature_errors, aim / 4)))
        widths = np.minimum(np.maximum(widths, np.abs(steps) / 2).clip(1 / 4, 2), room)
        centre, axes = centre + surface.axes @ steps, surface.axes * widths
        resting = (np.abs(steps) < _REST).all() and (np.abs(np.log(widths)) < 0.6).all()
        pool = pool if resting else []
        bounded = np.where(flat | (curvatures <= 0), np.inf, curvatures)
        gain = float(steps @ (surface.slopes - curvatures * steps / 2))
        lengths = np.where(np.isfinite(bounded), bounded, 1) ** -0.5
        best = Optimum(centre, surface.value + gain, surface.axes * lengths, flat | (curvatures <= 0))
        location, curvature = (
            (surface.slope_errors / bounded**0.5).max(),
            (surface.curvature_errors / bounded).max(),
        )
        if len(pool) > 2 and location < _LOCATION_ERROR and curvature < _CURVATURE_ERROR:
            return best
    if not pool:
        return best._replace(axes=None, failure=f"after {rounds} rounds the search was still moving")
    return best._replace(
        failure=f"after {rounds} rounds the Monte Carlo error is still {location:.2f} standard errors"
    )


def _evaluated(objective: Objective, points: Array) -> _Cloud:
    values, gradients = map(np.array, zip(*map(objective, points), strict=True))
    sound = np.isfinite(values) & np.isfinite(gradients).all(1)
    return _Cloud(points[sound], values[sound], gradients[sound])


def _fitted(cloud: _Cloud, centre: Array, axes: Array) -> _Surface:
    """Weighted least squares, with a variance for the values and one for each component of the gradient."""
    (count, size), z = cloud.points.shape, np.linalg.solve(axes, (cloud.points - centre).T).T
    cubic = size <= _MOST_NUMBERS_WITH_CUBES and count >= 2 * math.comb(size + 3, 3) + 24
    terms = [term for order in range(3 + cubic) for term in combinations_with_replacement(range(size), order)]
    design = np.zeros((1 + size, count, len(terms)))
    for column, term in enumerate(terms):
        design[0, :, column] = z[:, term].prod(1)
        for place, index in enumerate(term):
            design[1 + index, :, column] += z[:, term[:place] + term[place + 1 :]].prod(1)
    level = float(np.median(cloud.values))
    observed = np.vstack([cloud.values - level, (cloud.gradients @ axes).T])
    grams, moments = design.mT @ design, (design.mT @ observed[..., None])[..., 0]
    variances = observed.var(1) + 1e-8
    for _ in range(4):
        covariance = np.linalg.pinv(np.tensordot(1 / variances, grams, 1), hermitian=True)
        coefficients = covariance @ (1 / variances @ moments)
        freedom = count - (grams * covariance).sum((1, 2)) / variances
        variances = ((observed - design @ coefficients) ** 2).sum(1) / np.maximum(freedom, 1) + 1e-8
    linear, quadratic = slice(1, 1 + size), slice(1 + size, math.comb(size + 2, 2))
    (rows, columns), hessian = np.array(terms[quadratic]).T, np.zeros((size, size))
    hessian[rows, columns] = coefficients[quadratic]
    curvatures, turn = np.linalg.eigh(-hessian - hessian.T)

    def errors(weights: Array, part: slice) -> Array:
        return np.sqrt(np.abs((weights * (covariance[part, part] @ weights)).sum(0)))

    spreads = errors(turn, linear), errors(2 * turn[rows] * turn[columns], quadratic)
    return _Surface(level + coefficients[0], axes @ turn, coefficients[linear] @ turn, curvatures, *spreads)


def ascend(objective: Objective, start: Array, steps: int, report: Callable[[int], object]) -> Optimum:
    """Adam with a falling rate (Kingma and Ba, 2015), for many parameters. It gives no standard errors."""
    point, (mean, square), values = start, np.zeros((2, len(start))), []
    for done in range(1, steps + 1):
        report(done)
        value, gradient = objective(point)
        values.append(value)
        if np.isfinite(gradient).all():
            mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
        rate = 0.02 * min(1, 2 * (1 - done / steps)) * math.sqrt(1 - 0.99**done) / (1 - 0.9**done)
        point = point + rate * mean / (np.sqrt(square) + 1e-12)
    _, earlier, later = (np.median(part) for part in np.array_split(values[steps // 2 :], 3))
    rising = not later - earlier < 1 + 0.1 * len(start)
    return Optimum(
        point, float(later), failure=f"after {steps} steps the likelihood still rises" if rising else None
    )
