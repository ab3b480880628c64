"""Local averages of power spectra, which estimate a source's variance, and spatial covariances."""

from functools import lru_cache

import numpy as np
from scipy.ndimage import correlate1d

TINY = 1e-12
"""A power that stands in for none, for a recording of unit power."""
VARIANCE_FLOOR = 0.01
"""A share of a bin's mean power. Without it the quietest frames, mostly noise, would decide a fit."""


def power(spectra: np.ndarray) -> np.ndarray:
    return spectra.real**2 + spectra.imag**2


def smooth(values: np.ndarray, bins: float = 1, frames: int = 1) -> np.ndarray:
    """Averages (..., bins, frames) under a triangle of half-width `bins`, then `frames` times by 1-2-1."""
    values = _triangle(values.shape[-2], bins) @ values if bins > 1 else values
    for _ in range(frames):
        values = correlate1d(values, [0.25, 0.5, 0.25], mode="nearest")
    return values


@lru_cache(maxsize=32)
def _triangle(size: int, half_width: float) -> np.ndarray:
    """A symmetric matrix whose rows sum to one: the triangle is folded back at both ends."""
    index = np.arange(size)
    offsets = [index[:, None] - index, index[:, None] + index + 1, 2 * size - 1 - index[:, None] - index]
    kernel = sum(np.maximum(0, 1 - np.abs(offset) / min(half_width, size)) for offset in offsets)
    return (kernel / np.sum(kernel, 1, keepdims=True)).astype(np.float32)


def local_variance(cell_power: np.ndarray, mean_power: np.ndarray | None = None) -> np.ndarray:
    """A source's variance from its power (..., frames), with a floor under it in proportion to its mean."""
    mean_power = cell_power.mean(-1, keepdims=True) if mean_power is None else mean_power
    return smooth(cell_power) + VARIANCE_FLOOR * mean_power + TINY


def spatial_covariance(spectra: np.ndarray, weights: np.ndarray, loading: float = 1e-6) -> np.ndarray:
    """The weighted covariance (bins, channels, channels), with `loading` of its trace on the diagonal."""
    weighted = spectra * weights[..., None, :].astype(np.float32)
    covariance = (weighted @ spectra.conj().mT).astype(complex) / spectra.shape[-1]
    load = loading * np.einsum("fmm->f", covariance).real + TINY
    return covariance + load[:, None, None] * np.eye(spectra.shape[1])
