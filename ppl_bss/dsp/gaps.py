"""Fills missing samples, so that spectra can be taken. The engine itself sees them as missing."""

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from ppl_bss.dsp.spectra import smooth
from ppl_bss.dsp.stft import frame_means, padded, stft

_ROUNDS, _ITERATIONS = 4, 15


def lost_share(signal: np.ndarray, frame: int) -> np.ndarray:
    """The share of each half-overlapping frame of (samples, sensors) that is missing, (sensors, frames)."""
    return frame_means(padded(np.isnan(signal).astype(float), frame // 2, 2), frame // 2, 2)


def bridge(signal: np.ndarray, longest: float = np.inf) -> np.ndarray:
    """Fills the gaps of (samples, sensors) with straight lines. Those over `longest` samples stay NaN."""
    filled = signal.copy()
    for column in filled.T if np.isnan(signal).any() else ():
        absent, known = np.flatnonzero(np.isnan(column)), np.flatnonzero(~np.isnan(column))
        lengths = np.diff(known, prepend=-1, append=len(column)) - 1
        short = absent[lengths[np.searchsorted(known, absent)] <= longest]
        column[short] = np.interp(short, known, column[known]) if len(known) else 0
    return filled


def fill(signal: np.ndarray, frame: int) -> np.ndarray:
    """Fills the gaps with their likeliest values under the signal's own cross-spectra.

    Other sensors say far more about a missing sample than its neighbours do, and errors in the fill would
    look like a channel that does not fit.
    """
    missing = np.isnan(signal)
    if not missing.any():
        return signal
    filled, weight = bridge(signal), 1 / (1 + 20 * lost_share(signal, frame).max(0)) ** 3
    for _ in range(_ROUNDS):
        spectra = stft(padded(filled, frame // 2, 2), frame // 2, 2)
        covariance = smooth((spectra * weight @ spectra.conj().mT).swapaxes(0, 1), 2, 0).swapaxes(0, 1)
        floor = 1e-5 * np.einsum("fmm->", covariance).real / covariance[..., 0].size + 1e-30
        precision = np.linalg.inv(covariance + floor * np.eye(signal.shape[1]))
        filled[missing] += _correction(filled, missing, precision)
    return filled


def _correction(filled: np.ndarray, missing: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The change of the missing entries that lowers `sum(y* precision y)` most, by conjugate gradients."""
    half, size = len(precision) - 1, fft.next_fast_len(len(filled) + 2 * len(precision), real=True)
    lags = np.arange(1 - half, half)
    # The triangle keeps the filter positive definite on the finer grid of frequencies.
    kernel = np.zeros((size, *precision.shape[1:]))
    kernel[lags] = fft.irfft(precision, axis=0)[lags] * (1 - np.abs(lags) / half)[:, None, None]
    response = fft.rfft(kernel, axis=0)

    def gradient(signal: np.ndarray) -> np.ndarray:
        spectrum = np.einsum("fij,fj->fi", response, fft.rfft(signal, size, axis=0))
        return fft.irfft(spectrum, size, axis=0)[: len(filled)][missing]

    def curvature(change: np.ndarray) -> np.ndarray:
        signal = np.zeros(filled.shape)
        signal[missing] = change
        return gradient(signal)

    operator = LinearOperator((missing.sum(),) * 2, curvature, dtype=float)
    return cg(operator, -gradient(filled), maxiter=_ITERATIONS, rtol=1e-3)[0]
