"""What an optimiser found, and the standard errors that follow from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_bss.inference.core.lineage import Array

Objective = Callable[[Array], tuple[float, Array]]
"""The log likelihood and its gradient at a point. An impossible point gives minus infinity."""


class Optimum(NamedTuple):
    """A maximum on the unconstrained scale.

    Attributes:
        axes: columns that the observed information makes orthogonal. All but the `flat` are one standard
            error long, so that their outer products add up to the covariance. None if there is no estimate.
        flat: for each axis, whether the likelihood fails to bound it.
        at_edge: for each coordinate, whether the likelihood rises or stays level as it goes to infinity.
        failure: why this may not be the maximum.
    """

    point: Array
    log_likelihood: float
    axes: Array | None = None
    flat: NDArray[np.bool_] | None = None
    at_edge: NDArray[np.bool_] | None = None
    failure: str | None = None


class Errors(NamedTuple):
    """For each constrained number. The standard error is NaN where either flag is set."""

    standard: Array
    unidentified: NDArray[np.bool_]
    at_edge: NDArray[np.bool_]


def delta_method(optimum: Optimum, jacobian: Array, tolerance: float) -> Errors:
    """A number is unidentified if more than the share `tolerance` of its change lies along flat axes.

    So a flat axis that changes no number, such as the sum of a simplex's logits, does no harm.
    """
    none = np.zeros(len(jacobian), dtype=bool)
    if optimum.axes is None or optimum.flat is None:
        return Errors(np.full(len(jacobian), np.nan), none, none)
    changes = (jacobian @ optimum.axes) ** 2
    variance = changes[:, ~optimum.flat].sum(1)
    unidentified, at_edge = changes[:, optimum.flat].sum(1) > tolerance * changes.sum(1), none
    if optimum.at_edge is not None:
        own = jacobian**2 * (optimum.axes**2).sum(1)
        at_edge = own[:, optimum.at_edge].sum(1) > own.sum(1) / 2
    return Errors(
        np.where(unidentified | at_edge, np.nan, np.sqrt(variance)), unidentified & ~at_edge, at_edge
    )
