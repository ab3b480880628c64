"""Weighted prediction error (WPE): linear prediction of a bin's frames from earlier ones.

What can be predicted from some frames back is late reverberation (Nakatani et al., 2010).
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ppl_bss.dsp.spectra import local_variance, power

_NUMBERS_AT_ONCE = 2**17
"""The regressors of this many points fit in the processor's cache."""


class Regressors(NamedTuple):
    """Each tap's lag (regressors,), column (sources, regressors) and prior variance (regressors,)."""

    lags: np.ndarray
    columns: np.ndarray
    prior_var: np.ndarray


def predict(window: np.ndarray, taps: np.ndarray, regressors: Regressors, frames: int) -> np.ndarray:
    """What `taps` (bands, sources, regressors) predict of the last `frames` of `window`."""
    total, end = np.zeros((*taps.shape[:2], frames), window.dtype), window.shape[-1]
    for tap, lag, column in zip(
        taps.astype(window.dtype).T, regressors.lags, regressors.columns.T, strict=True
    ):
        total += tap.T[..., None] * window[:, column, end - lag - frames : end - lag]
    return total


def fit(
    targets: np.ndarray, spectra: np.ndarray, regressors: Regressors, weights: np.ndarray, source: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Predicts `targets` from one source's regressors in `spectra`, both (bands, some, frames).

    `weights` (bands, frames) are inverse variances. Returns the most probable taps (bands, targets,
    regressors), and the targets less their prediction.
    """
    lags, columns, prior_var = regressors
    bands, count, frames = targets.shape
    shifted = sliding_window_view(np.pad(spectra, ((0, 0), (0, 0), (lags.max(), 0))), frames, axis=-1)
    taps, rest = np.empty((bands, count, len(lags)), targets.dtype), np.empty_like(targets)
    step, diagonal = max(_NUMBERS_AT_ONCE // (len(lags) * frames), 1), np.arange(len(lags))
    for group in (slice(low, low + step) for low in range(0, bands, step)):
        past = np.ascontiguousarray(shifted[group, columns[source], lags.max() - lags])
        weighted = past.conj() * weights[group, None].astype(np.float32)
        gram = (weighted @ past.mT).astype(complex)
        # The relative term covers the rounding of single precision.
        gram[:, diagonal, diagonal] += 1 / prior_var + 1e-6 * gram[:, diagonal, diagonal].real
        taps[group] = np.linalg.solve(gram, weighted @ targets[group].mT).mT
        rest[group] = targets[group] - taps[group] @ past
    return taps, rest


def dereverberate(spectra: np.ndarray, regressors: Regressors, frame_weights: np.ndarray) -> np.ndarray:
    """`spectra` less their late part, with one variance for all channels."""
    early = spectra
    for _ in range(2):
        _, early = fit(spectra, spectra, regressors, frame_weights / local_variance(power(early).mean(1)))
    return early
