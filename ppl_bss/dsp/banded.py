"""Gaussian chains by banded Cholesky factors.

A symmetric matrix is held by rows of its upper band: `band[i, d]` is the entry (i, i + d).
"""

import numpy as np
from scipy.linalg import LinAlgError, cholesky_banded, lapack

from ppl_bss._jit import compiled


def factorise(band: np.ndarray) -> np.ndarray:
    """The band of U, where the matrix is U'U."""
    for loading in (0, 1e-12, 1e-8):  # rounding can cost a nearly singular matrix its last eigenvalue
        try:
            loaded = band * np.r_[1 + loading, np.ones(band.shape[1] - 1)] if loading else band
            return cholesky_banded(loaded.T, lower=True, check_finite=False).T
        except LinAlgError:
            continue
    raise FloatingPointError("the precision matrix of the sources is not positive definite")


def solve(factor: np.ndarray, right: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """x such that Ux = `right`, or U'x if `transposed`."""
    return lapack.dtbtrs(factor.T, right, uplo="L", trans="N" if transposed else "T")[0]


@compiled(fastmath=True)
def inverse_band(factor: np.ndarray) -> np.ndarray:
    """The band of the matrix's inverse (Takahashi, Fagan and Chen, 1973)."""
    size, width = factor.shape
    both = np.zeros((size + width, 2 * width - 1))  # [i, width - 1 + d] is the entry (i, i + d)
    for i in range(size - 1, -1, -1):
        row = factor[i]
        for d in range(width - 1, -1, -1):
            other = both[i + d, width - 1 - d :]
            total = 1 / row[0] if d == 0 else 0.0
            for e in range(1, width):
                total -= row[e] * other[e]
            both[i, width - 1 + d] = both[i + d, width - 1 - d] = total / row[0]
    return both[:size, width - 1 :].copy()


@compiled(fastmath=True)
def add_windows(band: np.ndarray, blocks: np.ndarray, hold: int, count: int, stride: int) -> None:
    """Adds `count` square blocks down the diagonal, `stride` apart, using each of `blocks` `hold` times."""
    size = blocks.shape[1]
    for step in range(count):
        block = blocks[step // hold]
        for i in range(size):
            row = band[step * stride + i]
            for d in range(size - i):
                row[d] += block[i, i + d]


@compiled(fastmath=True)
def sum_windows(
    band: np.ndarray, mean: np.ndarray, size: int, hold: int, count: int, stride: int
) -> np.ndarray:
    """The second moments of those windows, given the covariance's band, summed over each `hold` of them."""
    sums = np.zeros((-(-count // hold), size, size))
    for step in range(count):
        block, low = sums[step // hold], step * stride
        for i in range(size):
            for j in range(i, size):
                block[i, j] += band[low + i, j - i] + mean[low + i] * mean[low + j]
    for block in sums:
        for i in range(size):
            for j in range(i):
                block[i, j] = block[j, i]
    return sums
