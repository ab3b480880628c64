"""The short-time Fourier transform (STFT), with windows of unit energy: white noise keeps its variance."""

from functools import lru_cache

import numpy as np
from scipy.signal import ShortTimeFFT, upfirdn


@lru_cache(maxsize=16)
def _transform(hop: int, overlap: int) -> ShortTimeFFT:
    """The sine window for two hops to a frame and the Hann window for four. Their squares sum evenly."""
    angles = np.pi * (np.arange(overlap * hop) + 0.5 * (overlap == 2)) / (overlap * hop)
    taper = np.sin(angles) ** (overlap // 2)
    return ShortTimeFFT(taper / np.linalg.norm(taper), hop, 1, phase_shift=None)


def padded(signal: np.ndarray, hop: int, overlap: int) -> np.ndarray:
    """`signal` between the zeros that give each of its samples `overlap` whole frames."""
    return np.pad(signal, (((overlap - 1) * hop, (overlap - 1) * hop + -len(signal) % hop), (0, 0)))


def stft(signal: np.ndarray, hop: int, overlap: int) -> np.ndarray:
    """The spectra of the whole frames of `signal`. Frame t is `overlap` hops from sample `t * hop` on."""
    first, count = overlap // 2, len(signal) // hop - overlap + 1
    spectra = _transform(hop, overlap).stft(signal, first, first + count, axis=0)
    return np.ascontiguousarray(spectra, np.complex64)


def frame_means(values: np.ndarray, hop: int, overlap: int) -> np.ndarray:
    """The mean of (samples, channels) under each frame's squared window, (channels, frames)."""
    weights = np.r_[0, _transform(hop, overlap).win[::-1] ** 2]
    return upfirdn(weights, values, down=hop, axis=0)[overlap : len(values) // hop + 1].T


def istft(spectra: np.ndarray, overlap: int) -> np.ndarray:
    """Overlap-adds the frames. The first and last `overlap - 1` hops lack those of the calls beside."""
    hop = 2 * (len(spectra) - 1) // overlap
    whole = np.pad(spectra, ((0, 0), (0, 0), (overlap - 1, overlap - 1)))
    return _transform(hop, overlap).istft(whole, k1=(spectra.shape[2] + overlap - 1) * hop, f_axis=0)


def istft_variance(variances: np.ndarray, overlap: int) -> np.ndarray:
    """The variance of `istft`. The errors of overlapping frames are taken to agree, so theirs average."""
    hop = 2 * (len(variances) - 1) // overlap
    return upfirdn(hop * _transform(hop, overlap).win ** 2, variances.mean(0).T, up=hop, axis=0)
