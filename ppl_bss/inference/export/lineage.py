"""Which draws are copies of one another.

Resampling copies particles, and a copy keeps its ancestor's value of every lagged or static site. So the
distinct values of a site are its surviving ancestors. ArviZ takes draws for a Markov chain, and notices
copies only as autocorrelation, so they must be adjacent.
"""

from collections.abc import Iterable

import numpy as np

FEWEST_ANCESTORS = 5
"""A static site that is worth fewer independent draws than this has collapsed."""
# The spread that copies of one value are given, as a share of its size: just enough to tell them apart.
_TRACE_OF_SPREAD = {4: 2e-5, 8: 1e-11}


def is_discrete(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def collapse_message(site: str, effective: float) -> str:
    return (
        f"The particles of the static site {site!r} have collapsed: they are worth {effective:.1f} "
        "independent draws, so its posterior is too narrow and may be wrong. Learn it with sample_parameters "
        "or fit, or use far more particles."
    )


def mark_copies(values: np.ndarray) -> None:
    """Gives each run of equal draws along axis 1 a slope in its last digits, in place.

    ArviZ takes a constant for a perfect chain. With the slope it sees one draw's worth.
    """
    equal = (values == values[:, :1]).all(1, keepdims=True)
    slope = np.linspace(-0.5, 0.5, values.shape[1]).reshape(-1, *[1] * (values.ndim - 2))
    values += np.where(equal, values * (slope * _TRACE_OF_SPREAD[values.real.itemsize]), 0).astype(
        values.dtype
    )


def families(means: np.ndarray) -> np.ndarray:
    """For `means` (..., picks, numbers), the first pick that equals each one, (..., picks)."""
    fingerprints = (means * np.sqrt(np.arange(2, means.shape[-1] + 2))).sum(-1)
    order = np.argsort(fingerprints, axis=-1, kind="stable")
    ranked = np.take_along_axis(fingerprints, order, -1)
    differs = np.diff(ranked, prepend=ranked[..., :1]) != 0
    starts = np.maximum.accumulate(differs * np.arange(order.shape[-1]), -1)
    firsts = np.empty_like(order)
    np.put_along_axis(firsts, order, np.take_along_axis(order, starts, -1), -1)
    return firsts


def family_sizes(family: np.ndarray) -> np.ndarray:
    """How many picks each pick heads, (..., picks)."""
    rows = family.reshape(-1, family.shape[-1])
    labels = rows + rows.shape[1] * np.arange(len(rows))[:, None]
    return np.bincount(labels.ravel(), minlength=rows.size).reshape(family.shape)


def effective_draws(family: np.ndarray, means: np.ndarray, variances: np.ndarray, draws: int) -> np.ndarray:
    """The number of independent draws that would estimate the site's mean as well, (...,).

    `means` and `variances`, (..., picks, numbers), are given each particle. The variance between particles
    is averaged over the families only, and that within them over all the draws.
    """
    effective_families = family.shape[-1] ** 2 / (family_sizes(family) ** 2).sum(-1)
    within = np.maximum(variances, 0).mean(-2).sum(-1)
    between = (means - means[..., :1, :]).var(-2).sum(-1)
    share = np.divide(between, between + within, out=np.ones_like(within), where=within > 0)
    return 1 / (share / effective_families + (1 - share) / draws)


def kin_adjacent(by_site: Iterable[np.ndarray]) -> np.ndarray:
    """An order of the draws, (..., draws), in which each site's families are unbroken runs.

    Sites with few ancestors come first, since their families contain the others'. Values play no part,
    or the halves of a chain would differ.
    """
    return np.lexsort(sorted(by_site, key=lambda family: -np.count_nonzero(family_sizes(family))), axis=-1)
