"""Whether a model's one-step forecasts suit the data.

If they do, each observation's probability integral transform (PIT) is uniform, and its normal score (the
innovation) is uncorrelated with every earlier one. A Kolmogorov-Smirnov test checks the first, and a
portmanteau test the second. Each gives an effect size as well as a p-value, because on a long record no real
model escapes rejection.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ppl_bss._archive import Archive

_MOST_LAGS = 16
_MOST_SERIES = 16
"""More series than this are tested in groups, since the cost and the chance level grow with the square."""


class Uniformity(NamedTuple):
    """`distance` is the largest Kolmogorov-Smirnov distance of any series, and `p_value` allows for their
    number. `coverage` is the share of all observations inside their central 90% forecast interval."""

    distance: float
    p_value: float
    coverage: float


class Whiteness(NamedTuple):
    """`predictable` is the share of the innovations' variance that earlier ones explain, beyond chance.
    `by_lag` and `chance`, (lags,), give each lag's share by itself, from lag 1, and its chance level."""

    predictable: float
    p_value: float
    by_lag: np.ndarray
    chance: np.ndarray


def transforms(archive: Archive) -> np.ndarray | None:
    """The PITs as (members of a batch, steps, series); None if the run kept none that is finite."""
    sites = [each.values for each in archive.variables("forecast_pit").values()]
    if not any(np.isfinite(values).any() for values in sites):
        return None
    members = archive.recall("engine")["batch"] or 1
    return np.concatenate([values.reshape(len(values), members, -1) for values in sites], -1).swapaxes(0, 1)


def uniformity(pit: np.ndarray) -> Uniformity:
    """`pit` is (members, steps, series), NaN where missing. The members are pooled."""
    distances, p_values = [], []
    for series in pit.reshape(-1, pit.shape[-1]).T:
        ranked = np.sort(series[np.isfinite(series)])
        if count := len(ranked):
            distances.append(np.abs(ranked - (np.arange(count) + 0.5) / count).max() + 0.5 / count)
            p_values.append(special.kolmogorov(distances[-1] * np.sqrt(count)))
    coverage = np.mean(np.abs(pit[np.isfinite(pit)] - 0.5) < 0.45)
    return Uniformity(float(max(distances)), float(min(min(p_values) * len(p_values), 1)), float(coverage))


def _decorrelated(pit: np.ndarray) -> np.ndarray:
    """Normal scores that are uncorrelated within a step, and zero at a step that lacks any of them.

    Sensors share most of their innovation. A wrong channel shows in the small part that they do not share.
    """
    present = np.isfinite(pit)
    unused = present.mean(1, keepdims=True) < 0.25
    complete = (present | unused).all(-1, keepdims=True)
    scores = np.where(complete & ~unused, special.ndtri(np.clip(pit, 1e-9, 1 - 1e-9)), 0)
    scores -= complete * scores.sum(1, keepdims=True) / np.maximum(complete.sum(1, keepdims=True), 1)
    variances, axes = np.linalg.eigh(scores.mT @ scores)
    real = variances > 1e-10 * variances.max(-1, keepdims=True)
    return scores @ (axes * (real / np.sqrt(np.where(real, variances, 1)))[:, None])


def _explained(correlations: list[np.ndarray]) -> float:
    """The variance that a regression on all lags explains, from correlations (members, series, series)."""
    lags, identity = range(len(correlations)), np.eye(correlations[0].shape[-1]) + 0 * correlations[0]
    at = {0: identity} | {k + 1: correlations[k] for k in lags} | {-k - 1: correlations[k].mT for k in lags}
    between_lags = np.block([[at[column - row] for column in lags] for row in lags])
    with_now = np.concatenate(correlations, -1).mT
    return float(
        (with_now * np.linalg.solve(between_lags + 1e-9 * np.eye(with_now.shape[1]), with_now)).sum()
    )


def whiteness(pit: np.ndarray) -> Whiteness:
    """A portmanteau test of all auto- and cross-correlations, robust to variances that change over time."""
    width = min(pit.shape[-1], _MOST_SERIES)
    lags = range(1, int(np.clip(pit.shape[1] // (10 * width), 1, _MOST_LAGS)) + 1)
    found, expected, explained, series = [], [], 0.0, 0.0
    for first in range(0, pit.shape[-1], width):
        scores = _decorrelated(pit[..., first : first + width])
        squares = scores**2
        correlations = [scores[:, lag:].mT @ scores[:, :-lag] for lag in lags]
        found.append(np.reshape(correlations, (len(lags), -1)) ** 2)
        expected.append(np.array([(squares[:, lag:].mT @ squares[:, :-lag]).ravel() for lag in lags]))
        explained, series = explained + _explained(correlations), series + squares.sum()
    squared, variances, series = np.hstack(found), np.hstack(expected), max(series, 1)
    tested = variances > 0
    p_value = special.chdtrc(tested.sum(), (squared[tested] / variances[tested]).sum()) if tested.any() else 1
    predictable = max(explained - variances.sum(), 0) / series
    return Whiteness(float(predictable), float(p_value), squared.sum(1) / series, variances.sum(1) / series)
