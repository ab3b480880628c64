"""Whether Markov chains agree, and how many independent draws they are worth.

Both follow Vehtari, Gelman, Simpson, Carpenter and Buerkner (Bayesian Analysis 16, 2021): chains are split in
half, and ranks replace values. ArviZ has the same, but takes seconds to import and changes its interface.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[np.float64]


class Mixing(NamedTuple):
    """For each number, the worse of the figures for its location and for its spread."""

    r_hat: Array
    ess: Array


def mixing(draws: Array) -> Mixing:
    """`draws` is (chains, draws, numbers). A number that never moves is worth one draw."""
    half = draws.shape[1] // 2
    if half < 2:
        return Mixing(np.full(draws.shape[2], np.inf), np.ones(draws.shape[2]))
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    location, spread = _of(halves), _of(np.abs(halves - np.median(halves, (0, 1))))
    return Mixing(np.maximum(location.r_hat, spread.r_hat), np.minimum(location.ess, spread.ess))


def _of(chains: Array) -> Mixing:
    from scipy.stats import rankdata

    count, length, size = chains.shape
    ranks = rankdata(chains.reshape(-1, size), axis=0).reshape(chains.shape)
    scores = special.ndtri((ranks - 3 / 8) / (count * length + 1 / 4))
    power = np.abs(np.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length, 1)) ** 2
    autocovariance = np.fft.irfft(power.mean(0), axis=0)[:length] / length
    within = autocovariance[0] * length / (length - 1)
    total = autocovariance[0] + scores.mean(1).var(0, ddof=1)
    moving = within > 1e-20
    within, total = np.where(moving, within, 1), np.where(moving, total, 1)
    # Geyer's rule: sums of neighbouring correlations count while they stay positive, and never rise.
    pairs = (1 - (within - autocovariance) / total)[: length // 2 * 2].reshape(-1, 2, size).sum(1)
    time = np.maximum(2 * np.minimum.accumulate(pairs.clip(min=0)).sum(0) - 1, 1 / np.log10(count * length))
    return Mixing(
        np.where(moving, np.sqrt(total / within), np.inf), np.where(moving, count * length / time, 1)
    )
