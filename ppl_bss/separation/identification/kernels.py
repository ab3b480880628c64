"""The compiled inner loops of `whittle`, whose matrices are too small for NumPy to be quick."""

import numpy as np

from ppl_bss._jit import compiled


@compiled(fastmath=True, error_model="numpy")
def posterior(
    spectra: np.ndarray,
    steering: np.ndarray,
    variance: np.ndarray,
    precision: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The Gaussian posterior of the sources at each point, by Gauss-Jordan elimination of its precision.

    The shapes are those of `whittle.infer_sources`, but `weights` is (sensors, frames). The innermost loops
    run over frames, so that they become vector code.

    Returns:
        The mean, the covariance, the residual; the pivots (sources, bins, frames), whose product is the
        determinant of the precision over the prior's; and each frame's sum of standardised squares.
    """
    sensors, bins, frames = spectra.shape
    size, one = len(variance), np.float32(1)
    mean = np.zeros((size, bins, frames), np.complex64)
    covariance = np.zeros((size, size, bins, frames), np.complex64)
    residual, pivots, squares = spectra.copy(), np.empty_like(variance), np.zeros(frames)
    h, adjoint = np.empty((sensors, size, frames), np.complex64), np.empty(frames, np.complex64)
    pull, scale = np.empty((size, frames), np.complex64), np.empty(frames, np.float32)
    moves = int(steering.shape[3] > 1)
    for f in range(bins):
        for m in range(sensors):
            for a in range(size):
                for t in range(frames):
                    h[m, a, t] = steering[m, a, f, t * moves]
        for a in range(size):
            for t in range(frames):
                covariance[a, a, f, t], pull[a, t] = one / variance[a, f, t], 0
            for m in range(sensors):
                for t in range(frames):
                    adjoint[t] = h[m, a, t].conjugate() * (weights[m, t] * precision[f, t])
                    pull[a, t] += adjoint[t] * spectra[m, f, t]
                for b in range(size):
                    for t in range(frames):
                        covariance[a, b, f, t] += adjoint[t] * h[m, b, t]
        for k in range(size):
            for t in range(frames):
                # A pivot is a conditional precision, so it is at least the prior's, whatever the rounding.
                pivots[k, f, t] = max(covariance[k, k, f, t].real * variance[k, f, t], one)
                scale[t], covariance[k, k, f, t] = variance[k, f, t] / pivots[k, f, t], 1
            for b in range(size):
                for t in range(frames):
                    covariance[k, b, f, t] *= scale[t]
            for a in range(size):
                if a != k:
                    for t in range(frames):
                        adjoint[t], covariance[a, k, f, t] = covariance[a, k, f, t], 0
                    for b in range(size):
                        for t in range(frames):
                            covariance[a, b, f, t] -= adjoint[t] * covariance[k, b, f, t]
        for a in range(size):
            for b in range(size):
                for t in range(frames):
                    mean[a, f, t] += covariance[a, b, f, t] * pull[b, t]
            for t in range(frames):
                squares[t] += (mean[a, f, t].real ** 2 + mean[a, f, t].imag ** 2) / variance[a, f, t]
        for m in range(sensors):
            for a in range(size):
                for t in range(frames):
                    residual[m, f, t] -= h[m, a, t] * mean[a, f, t]
            for t in range(frames):
                left = residual[m, f, t]
                squares[t] += (left.real**2 + left.imag**2) * weights[m, t] * precision[f, t]
    return mean, covariance, residual, pivots, squares


@compiled(fastmath=True)
def information(
    steering: np.ndarray, total: np.ndarray, moments: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of `whittle.steering_information`, from its sums over frames. Axis 0 is a batch."""
    count, sensors, size = steering.shape
    hermitian = np.zeros((count, sensors, size, sensors, size), np.complex128)
    symmetric = np.zeros_like(hermitian)
    overlap, across = np.empty((size, size), np.complex128), np.empty((size, sensors, size), np.complex128)
    for n in range(count):
        h = steering[n]
        for a in range(size):
            for i in range(size):
                overlap[a, i] = 0
                for m in range(sensors):
                    overlap[a, i] += h[m, a].conjugate() * h[m, i]
                for m in range(sensors):  # the part of column i across column a
                    across[a, m, i] = h[m, i] - h[m, a] * overlap[a, i]
        for a, b in np.ndindex(size, size):
            for m in range(sensors):
                for k in range(sensors):
                    projectors = (
                        (m == k) - h[m, a] * h[k, a].conjugate() - across[a, m, b] * h[k, b].conjugate()
                    )
                    hermitian[n, m, a, k, b] = total[n, b, a] * projectors
                for j in range(size):
                    first = second = 0j
                    for i in range(size):
                        first += across[a, m, i] * moments[n, i, j, 0, b, a]
                        second += across[a, m, i].conjugate() * moments[n, b, i, 1, a, j]
                    for k in range(sensors):
                        hermitian[n, m, a, k, b] -= first * across[b, k, j].conjugate()
                        symmetric[n, m, a, k, b] += second * across[b, k, j].conjugate()
    return hermitian, symmetric
