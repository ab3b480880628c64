"""Linear prediction of a band's frames from earlier ones, and the source variances that weight it."""

from __future__ import annotations

import numpy as np

VARIANCE_FLOOR = 0.01
"""Added to a source's variance, as a share of its band's mean. Without it the quietest frames, which are
mostly noise, would decide the taps."""
TINY = 1e-12
"""A power that stands in for none, for a recording of unit power."""

_NUMBERS_AT_ONCE = 2**17


def lagged(spectra: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(bands, channels, frames) at each lag, with silence before them: (bands, lags * channels, frames)."""
    bands, channels, frames = spectra.shape
    stack = np.zeros((bands, len(lags), channels, frames), spectra.dtype)
    for row, lag in enumerate(lags[lags < frames]):
        stack[:, row, :, lag:] = spectra[..., : frames - lag]
    return stack.reshape(bands, -1, frames)


def predict(window: np.ndarray, taps: np.ndarray, lags: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """What `taps` (bands, sources, regressors) predict, (bands, sources, frames).

    `window` (bands, outputs, longest lag + frames) starts with the frames before the first, and `lags` and
    `columns` are the room model's regressors.
    """
    memory, length = lags.max(), window.shape[-1]
    total = np.zeros((*taps.shape[:2], length - memory), window.dtype)
    for tap, lag, column in zip(taps.astype(window.dtype).T, lags, columns.T, strict=True):
        total += tap.T[..., None] * window[:, column, memory - lag : length - lag]
    return total


def local_mean(cell_power: np.ndarray) -> np.ndarray:
    """Averages each frame, on the last axis, with its two neighbours."""
    padded = np.concatenate([cell_power[..., :1], cell_power, cell_power[..., -1:]], -1)
    return 0.5 * cell_power + 0.25 * (padded[..., :-2] + padded[..., 2:])


def local_variance(cell_power: np.ndarray) -> np.ndarray:
    """A source's variance in each band and frame, from its power there."""
    return local_mean(cell_power) + VARIANCE_FLOOR * cell_power.mean(-1, keepdims=True) + TINY


def fit_late(
    spectra: np.ndarray, lags: np.ndarray, weights: np.ndarray, prior_var: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Predicts every channel of `spectra` (bands, channels, frames) from all of them at the rising `lags`.

    `weights` (bands, frames) are inverse variances, and `prior_var` (lags,) is that of a tap. Returns the
    most probable taps (bands, channels, lags * channels), and the spectra less their prediction.
    """
    bands, channels, frames = spectra.shape
    size = len(lags) * channels
    taps, early = np.empty((bands, channels, size), spectra.dtype), np.empty_like(spectra)
    precision, diagonal = 1 / np.repeat(prior_var, channels), np.arange(size)
    step = max(_NUMBERS_AT_ONCE // (size * frames), 1)
    for group in (slice(low, low + step) for low in range(0, bands, step)):
        past = lagged(spectra[group], lags)
        weighted = past.conj() * weights[group, None].astype(np.float32)
        gram = (weighted @ past.mT).astype(complex)
        # The relative term covers the rounding of single precision.
        gram[:, diagonal, diagonal] += precision + 1e-6 * gram[:, diagonal, diagonal].real
        taps[group] = np.linalg.solve(gram, weighted @ spectra[group].mT).mT
        early[group] = spectra[group] - taps[group] @ past
    return taps, early
