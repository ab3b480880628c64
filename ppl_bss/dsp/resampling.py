"""Changes of sample rate by a whole factor, with one Kaiser-windowed low-pass filter."""

import numpy as np
from scipy.signal import firwin, resample_poly

from ppl_bss.dsp.gaps import bridge

REACH = 32
"""The filter's half length, in samples of the lower rate."""


def _low_pass(factor: int) -> np.ndarray:
    return firwin(2 * REACH * factor + 1, 1 / factor, window=("kaiser", 6.0), scale=False)


def decimate(signal: np.ndarray, factor: int) -> np.ndarray:
    """Every `factor`th low-passed sample. One that lacks many of its inputs is NaN."""
    if factor == 1:
        return signal
    missing = resample_poly(np.isnan(signal).astype(float), 1, factor, window=np.ones(2 * factor + 1))
    kept = resample_poly(bridge(signal), 1, factor, window=_low_pass(factor))
    return np.where(missing > factor / 2, np.nan, kept)


def interpolate(signal: np.ndarray, factor: int) -> np.ndarray:
    """`signal` at `factor` times its rate."""
    return resample_poly(signal, factor, 1, window=_low_pass(factor))
