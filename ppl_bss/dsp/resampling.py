"""Changes of sample rate by a whole factor, with one Kaiser-windowed low-pass filter."""

from functools import lru_cache

import numpy as np
from scipy.signal import firwin, resample_poly

from ppl_bss.dsp.gaps import bridge

REACH = 32
"""The filter's usual half length, in samples of the lower rate."""


@lru_cache(maxsize=16)
def _low_pass(factor: int, reach: int) -> np.ndarray:
    """A shorter filter gives up some of its stop band, to keep its pass band wide."""
    return firwin(2 * reach * factor + 1, 1 / factor, window=("kaiser", min(reach / 2, 6.0)), scale=False)


def decimate(signal: np.ndarray, factor: int, reach: int = REACH) -> np.ndarray:
    """Every `factor`th low-passed sample. One that lacks many of its inputs is NaN."""
    if factor == 1:
        return signal
    kept = resample_poly(bridge(signal), 1, factor, window=_low_pass(factor, reach))
    if not np.isnan(signal).any():
        return kept
    missing = resample_poly(np.isnan(signal).astype(float), 1, factor, window=np.ones(2 * factor + 1))
    return np.where(missing > factor / 2, np.nan, kept)


def interpolate(signal: np.ndarray, factor: int, reach: int = REACH) -> np.ndarray:
    """`signal` at `factor` times its rate."""
    return resample_poly(signal, factor, 1, window=_low_pass(factor, reach))
