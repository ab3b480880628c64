"""The local Gaussian model with full-rank spatial covariances (Duong, Vincent and Gribonval, 2010).

A point x of the STFT is the sum of the classes' images, and class k's is CN(0, v_k R_k). With S the sum of
those covariances, the image's posterior mean is `v_k R_k S^-1 x`: the multichannel Wiener filter.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ppl_bss._jit import compiled
from ppl_bss.dsp.mixture import normalised, unpack

_CHUNK = 128
"""Frames that are worked side by side, in the processor's vectors and its nearest cache."""


class WienerStatistics(NamedTuple):
    """What the likelihood's gradients need. `observed` is `z* R_k z` and `expected` is `tr(S^-1 R_k)`."""

    whitened: np.ndarray  # (bins, channels, frames), z = S^-1 x
    observed: np.ndarray  # (bins, classes, frames)
    expected: np.ndarray  # (bins, classes, frames)
    scatter: np.ndarray  # (bins, classes, channels, channels), the sum over frames of v_k z z*
    precision: np.ndarray  # the same, of v_k S^-1


def statistics(spectra: np.ndarray, variances: np.ndarray, covariances: np.ndarray) -> WienerStatistics:
    """For `variances` (bins, classes, frames) and `covariances` (bins, classes, channels, channels)."""
    whitened, forms = np.empty_like(spectra), np.empty((2, *variances.shape), np.float32)
    packed = (covariances.real + covariances.imag).astype(float)
    sums = np.zeros((2, *packed.shape))
    _accumulate(
        np.ascontiguousarray(spectra),
        np.ascontiguousarray(variances, np.float32),
        packed,
        whitened,
        forms,
        sums,
    )
    return WienerStatistics(whitened, *forms, *unpack(sums.reshape(*sums.shape[:-2], -1)))


def geometric_update(covariances: np.ndarray, found: WienerStatistics) -> np.ndarray:
    """The covariances' minorise-maximise step, a geometric mean of two matrices (Sawada et al., 2013)."""
    size = np.einsum("...ii", found.precision).real[..., None, None] + 1e-30
    root = np.linalg.cholesky(normalised(found.precision / size, 1e-6))
    values, vectors = np.linalg.eigh(
        root.conj().mT @ covariances @ (found.scatter / size) @ covariances @ root
    )
    left = np.linalg.solve(root.conj().mT, vectors)
    return (left * np.sqrt(np.maximum(values, 0))[..., None, :]) @ left.conj().mT


@compiled(fastmath=True, nogil=True, error_model="numpy")
def _accumulate(
    spectra: np.ndarray,
    variances: np.ndarray,
    packed: np.ndarray,
    whitened: np.ndarray,
    forms: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Real and imaginary parts are held apart, with the frames innermost, so each loop is vector code."""
    bins, size, frames = spectra.shape
    classes = variances.shape[1]
    re, im = np.empty((size, size, _CHUNK)), np.empty((size, size, _CHUNK))
    zr, zi, v = np.empty((size, _CHUNK)), np.empty((size, _CHUNK)), np.empty((classes, _CHUNK))
    xr, xi = np.empty((size, _CHUNK)), np.empty((size, _CHUNK))
    fr, fi = np.empty(_CHUNK), np.empty(_CHUNK)
    total = np.empty((2, classes, _CHUNK))
    for f in range(bins):
        for low in range(0, frames, _CHUNK):
            n = min(_CHUNK, frames - low)
            for k in range(classes):
                for t in range(n):
                    v[k, t] = variances[f, k, low + t]
            for i in range(size):
                for t in range(n):
                    xr[i, t], xi[i, t] = spectra[f, i, low + t].real, spectra[f, i, low + t].imag
            re[:], im[:], zr[:], zi[:], total[:] = 0.0, 0.0, 0.0, 0.0, 0.0
            for i in range(size):
                for j in range(size):
                    for k in range(classes):
                        a, b = packed[f, k, i, j], packed[f, k, j, i]
                        _add_scaled(re[i, j], v[k], (a + b) / 2, n)
                        _add_scaled(im[i, j], v[k], (a - b) / 2, n)
            for p in range(size):  # Gauss-Jordan
                for t in range(n):
                    fr[t] = 1 / re[p, p, t]
                re[p, p], im[p, p] = 1.0, 0.0
                for j in range(size):
                    for t in range(n):
                        re[p, j, t] *= fr[t]
                    for t in range(n):
                        im[p, j, t] *= fr[t]
                for i in range(size):
                    if i != p:
                        for t in range(n):
                            fr[t], fi[t] = -re[i, p, t], -im[i, p, t]
                        re[i, p], im[i, p] = 0.0, 0.0
                        for j in range(size):
                            _add_product(re[i, j], im[i, j], fr, fi, re[p, j], im[p, j], n)
            for i in range(size):
                for j in range(size):
                    _add_product(zr[i], zi[i], re[i, j], im[i, j], xr[j], xi[j], n)
                for t in range(n):
                    whitened[f, i, low + t] = complex(zr[i, t], zi[i, t])
            for i in range(size):
                for j in range(size):
                    for t in range(n):
                        fr[t] = zr[i, t] * (zr[j, t] - zi[j, t]) + zi[i, t] * (zi[j, t] + zr[j, t])
                    for t in range(n):
                        fi[t] = re[i, j, t] + im[i, j, t]
                    for k in range(classes):
                        _add_scaled(total[0, k], fr, packed[f, k, i, j], n)
                        _add_scaled(total[1, k], fi, packed[f, k, i, j], n)
                        first, second = 0.0, 0.0
                        for t in range(n):
                            first += v[k, t] * fr[t]
                            second += v[k, t] * fi[t]
                        sums[0, f, k, i, j] += first
                        sums[1, f, k, i, j] += second
            for part in range(2):
                for k in range(classes):
                    for t in range(n):
                        forms[part, f, k, low + t] = total[part, k, t]


@njit(fastmath=True, inline="always")
def _add_scaled(total: np.ndarray, values: np.ndarray, factor: float, n: int) -> None:
    for t in range(n):
        total[t] += factor * values[t]


@njit(fastmath=True, inline="always")
def _add_product(
    re: np.ndarray, im: np.ndarray, ar: np.ndarray, ai: np.ndarray, br: np.ndarray, bi: np.ndarray, n: int
) -> None:
    for t in range(n):
        re[t] += ar[t] * br[t] - ai[t] * bi[t]
    for t in range(n):
        im[t] += ar[t] * bi[t] + ai[t] * br[t]
