"""Linear prediction of a band's frames from earlier ones, and the source variances that weight it."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ppl_bss.models.room import Regressors, RoomModel
from ppl_bss.separation.acquisition.spectra import local_mean

VARIANCE_FLOOR = 0.01
"""Added to a source's variance, as a share of its band's mean. Without it the quietest frames, which are
mostly noise, would decide the taps."""
TINY = 1e-12
"""A power that stands in for none, for a recording of unit power."""

_NUMBERS_AT_ONCE = 2**17


def local_variance(cell_power: np.ndarray) -> np.ndarray:
    """A source's variance in each band and frame, from its power there."""
    return local_mean(cell_power) + VARIANCE_FLOOR * cell_power.mean(-1, keepdims=True) + TINY


def predict(window: np.ndarray, taps: np.ndarray, regressors: Regressors, frames: int) -> np.ndarray:
    """What `taps` (bands, sources, regressors) predict of the last `frames` of the model's frames."""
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


def with_rough_talkers(outputs: np.ndarray, late_taps: np.ndarray, model: RoomModel) -> np.ndarray:
    """The model's frames (bands, columns, frames), but for the first `memory` and last `lookahead`.

    The rough estimate of a talker is its output less what the fixed `late_taps` predict.
    """
    frames = outputs.shape[-1] - model.memory - model.spec.lookahead
    rough = outputs[:, : model.num_sources, -frames:] - predict(
        outputs, late_taps, model.late_regressors(), frames
    )
    return np.concatenate([outputs[..., model.memory : model.memory + frames], rough], 1)
