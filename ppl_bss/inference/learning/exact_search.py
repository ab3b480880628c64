"""Maximises a log likelihood that is known exactly, with its gradient.

L-BFGS finds the neighbourhood. The observed information, from differences of the gradient, then says
in standard errors how far off the maximum still is. While that is too far, L-BFGS goes on in the coordinates
that the information whitens, where its first step is Newton's. So the parameters' units do not matter.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from ppl_bss.inference.core.lineage import Array
from ppl_bss.inference.learning.optimum import Objective, Optimum

# The distances from the maximum, in standard errors, at which the search ends and at which it has failed.
_CONVERGED, _FAILED = 1e-3, 3e-2
_ROUNDS = 6
# An eigenvalue of the information, scaled to a unit diagonal, that central differences cannot tell from zero,
# and one for which forward differences will do.
_SINGULAR, _WELL_CONDITIONED = 1e-6, 0.02
# An unconstrained coordinate with a larger standard error may be the logarithm of a variance near zero.
_WIDE = 10.0
# A coordinate that runs off is brought back to here if that costs nothing, lest its slope underflow.
_FARTHEST = 25.0


def maximise(
    objective: Objective,
    start: Array,
    constrained: NDArray[np.bool_],
    iterations: int,
    report: Callable[[int], object],
) -> Optimum:
    """`constrained` marks the coordinates behind a constraint. `report` is given the iterations so far."""
    point, axes, done = start, np.eye(len(start)), 0

    def count(_: Array) -> None:
        nonlocal done
        report(done := done + 1)

    for _ in range(_ROUNDS):
        point, value, gradient = _lbfgs(objective, point, axes, iterations - done, count)
        nearer = np.where(constrained, point.clip(-_FARTHEST, _FARTHEST), point)
        if (nearer != point).any() and (there := objective(nearer))[0] > value - _CONVERGED**2:
            point, (value, gradient) = nearer, there
        information = _information(objective, point, gradient)
        if not np.isfinite(information).all():
            return Optimum(
                point, value, failure="the likelihood is zero or not finite right beside the estimate"
            )
        axes, flat, saddle = _axes(information)
        wide = np.abs(np.diag(information)) < _WIDE**-2
        distance = float(np.linalg.norm(gradient @ axes[:, ~flat]))
        better = _escape(objective, point, start, value, wide & constrained, axes[:, saddle])
        if done >= iterations or (better is None and distance < _CONVERGED):
            break
        point = point if better is None else better
    else:
        value = objective(point)[0]
    failure = None
    if distance > _FAILED or better is not None:
        spent = f"after {done} iterations" + ", the most allowed," * (done >= iterations)
        failure = f"{spent} the likelihood still rises, about {distance:.2g} standard errors away"
    at_edge = np.zeros(len(point), dtype=bool)
    for index in np.flatnonzero(
        wide & (point != start) & (constrained | (np.diag(information) != 0))
    ).tolist():
        at_edge[index] = constrained[index] or _is_lopsided(
            objective, point, value, index, information[index, index]
        )
    return Optimum(point, value, axes, flat | saddle, at_edge, failure)


def _lbfgs(
    objective: Objective, origin: Array, axes: Array, iterations: int, count: Callable[[Array], None]
) -> tuple[Array, float, Array]:
    best = (origin, *objective(origin))
    first = best[1]

    def loss(steps: Array) -> tuple[float, Array]:
        nonlocal best
        point = origin + axes @ steps
        value, gradient = objective(point) if steps.any() else best[1:]
        # The line search needs a number to turn at.
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1.0 + best[1] - first, np.zeros_like(steps)
        best = (point, value, gradient) if value > best[1] else best
        return first - value, -gradient @ axes

    options = {"maxiter": iterations, "maxcor": 30, "ftol": 1e-11, "gtol": 1e-5}
    optimize.minimize(
        loss, np.zeros(len(origin)), jac=True, method="L-BFGS-B", callback=count, options=options
    )
    return best


def _information(objective: Objective, point: Array, gradient: Array) -> Array:
    """By forward differences, or by central ones if it is near singular."""

    def column(index: int, step: float) -> Array:
        value, there = objective(point + step * (np.arange(len(point)) == index))
        return (gradient - there) / step if np.isfinite(value) else np.full(len(point), np.nan)

    steps = 1e-5 * np.maximum(np.abs(point), 1)
    columns = np.array([column(*each) for each in enumerate(steps)])
    for index in np.flatnonzero(~(np.abs(np.diag(columns)) * steps**2 < 1e-6)).tolist():
        steps[index] *= 1e-3  # it was too long beside its standard error
        columns[index] = column(index, steps[index])
    scales = np.maximum(np.diag(columns), 1e-300) ** -0.5
    with np.errstate(all="ignore"):
        scaled = (columns + columns.T) / 2 * scales * scales[:, None]
    if not (np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > _WELL_CONDITIONED):
        columns = (columns + [column(*each) for each in enumerate(-steps)]) / 2
    return (columns + columns.T) / 2


def _axes(information: Array) -> tuple[Array, NDArray[np.bool_], NDArray[np.bool_]]:
    """The axes, which of them are flat, and along which the likelihood curves upwards."""
    diagonal = np.abs(np.diag(information))
    scales = np.where(diagonal > 0, diagonal, 1) ** -0.5
    curvatures, directions = np.linalg.eigh(information * scales * scales[:, None])
    flat = np.abs(curvatures) < _SINGULAR
    return (
        scales[:, None] * directions / np.where(flat, 1, np.abs(curvatures)) ** 0.5,
        flat,
        ~flat & (curvatures < 0),
    )


def _escape(
    objective: Objective, point: Array, start: Array, value: float, stalled: NDArray[np.bool_], upward: Array
) -> Array | None:
    """A better point, if any: off a saddle, or back from the plateau where a constraint's slope is nil."""
    trials = [point + length * axis for axis in upward.T for length in (-1, -0.1, 0.1, 1)]
    for index in np.flatnonzero(stalled):
        for share in np.linspace(0.2, 1, 5):
            trials.append(point.copy())
            trials[-1][index] += share * (start[index] - point[index])
    values = [objective(trial)[0] for trial in trials]
    return trials[int(np.argmax(values))] if trials and max(values) > value + _CONVERGED**2 else None


def _is_lopsided(objective: Objective, point: Array, value: float, index: int, curvature: float) -> bool:
    """Whether on one side of this coordinate the likelihood falls far less than its curvature promises."""
    step = max(2 * _WIDE, 0.01 * abs(curvature) ** -0.5)
    shift = step * (np.arange(len(point)) == index)
    return (
        value - max(objective(point - shift)[0], objective(point + shift)[0]) < abs(curvature) * step**2 / 8
    )
