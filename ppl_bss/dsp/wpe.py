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


def delayed(window: np.ndarray, regressors: Regressors, frames: int, source: int = 0) -> np.ndarray:
    """One source's regressors (bands, regressors, frames) for the last `frames` of `window`."""
    starts = window.shape[-1] - frames - regressors.lags
    return np.ascontiguousarray(
        sliding_window_view(window, frames, axis=-1)[:, regressors.columns[source], starts]
    )


def moments(targets: np.ndarray, past: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sums of products of the regressors and then the targets, (bands, size, size)."""
    size, count = past.shape[1] + targets.shape[1], past.shape[1]
    roots, sums = np.sqrt(weights, dtype=past.real.dtype), np.empty((len(past), size, size), past.dtype)
    # A real matrix times its own transpose takes half the work of the complex product.
    parts = np.empty((2, size, past.shape[2]), roots.dtype)
    for band, root in enumerate(roots):
        for rows, values in ((slice(count), past[band]), (slice(count, None), targets[band])):
            np.multiply(values.real, root, out=parts[0, rows])
            np.multiply(values.imag, root, out=parts[1, rows])
        flat = parts.reshape(2 * size, -1)
        products = flat @ flat.T
        sums[band].real = products[:size, :size] + products[size:, size:]
        sums[band].imag = products[:size, size:] - products[size:, :size]
    return sums


def solve(sums: np.ndarray, prior_var: np.ndarray, targets: int | None = None) -> np.ndarray:
    """The most probable taps (bands, targets, regressors) of the first regressors in `moments`."""
    count, diagonal = len(prior_var), np.arange(len(prior_var))
    gram = sums[:, :count, :count].astype(complex)
    # The relative term covers the rounding of single precision.
    gram[:, diagonal, diagonal] += 1 / prior_var + 1e-6 * gram[:, diagonal, diagonal].real
    return np.linalg.solve(gram, sums[:, :count, -targets if targets else count :]).mT.astype(sums.dtype)


def fit(
    targets: np.ndarray, spectra: np.ndarray, regressors: Regressors, weights: np.ndarray, source: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Predicts `targets` from one source's regressors in `spectra`, both (bands, some, frames).

    `weights` (bands, frames) are inverse variances. Returns the most probable taps (bands, targets,
    regressors), and the targets less their prediction.
    """
    bands, count, frames = targets.shape
    window = np.pad(spectra, ((0, 0), (0, 0), (regressors.lags.max(), 0)))
    taps, rest = np.empty((bands, count, len(regressors.lags)), targets.dtype), np.empty_like(targets)
    step = max(_NUMBERS_AT_ONCE // (len(regressors.lags) * frames), 1)
    for group in (slice(low, low + step) for low in range(0, bands, step)):
        past = delayed(window[group], regressors, frames, source)
        taps[group] = solve(moments(targets[group], past, weights[group]), regressors.prior_var)
        rest[group] = targets[group] - taps[group] @ past
    return taps, rest


def dereverberate(
    spectra: np.ndarray, regressors: Regressors, frame_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The taps, and `spectra` less their late part, with one variance for all channels."""
    early = spectra
    for _ in range(2):
        taps, early = fit(spectra, spectra, regressors, frame_weights / local_variance(power(early).mean(1)))
    return taps, early
