"""The variances that the room model is given for each band and frame."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ppl_bss.separation.acquisition.spectra import local_mean, power
from ppl_bss.separation.room.prediction import TINY, VARIANCE_FLOOR

_MISSED_LATE = 0.04
_MISSED_TALKERS = 0.15
"""The shares of the late power and of the other talkers' power that no taps remove, with no spare sensor."""
_QUIET = 0.1


class Variances(NamedTuple):
    """Of each source, and of all else that the taps leave in its output: (bands, sources, frames)."""

    source: np.ndarray
    residual: np.ndarray


def noise_floor(outputs: np.ndarray) -> np.ndarray:
    """A cautious estimate (bands, outputs) of steady noise, from the quietest of each band's frames."""
    return 2 * np.quantile(local_mean(power(outputs)), _QUIET, axis=-1)


def estimate(
    early: np.ndarray, late: np.ndarray, usual: np.ndarray, noise: np.ndarray, spare: int
) -> Variances:
    """From the sources' outputs split into `early` and `late` parts, each (bands, sources, frames).

    `usual` is each source's mean power and `noise` the variance of the noise. `spare` is the number of
    sensors beyond one a source, each of which lets the taps remove more.
    """
    local = local_mean(power(early))
    others = local.sum(1, keepdims=True) - local
    missed = (_MISSED_LATE * local_mean(power(late)) + _MISSED_TALKERS * others) / (1 + spare) ** 2
    return Variances(local + VARIANCE_FLOOR * usual + TINY, missed + noise + TINY)
