"""The dry sources' short-time autocovariances, from which their autoregressions are fitted."""

import numpy as np
from scipy import fft

from ppl_bss.separation.identification.filters import responses
from ppl_bss.separation.identification.tracking import Tracker
from ppl_bss.separation.identification.whittle import Frames, SourcePosterior


def dry_autocovariance(
    frames: Frames, sources: SourcePosterior, tracker: Tracker, first_frame: int
) -> np.ndarray:
    """(frames, sources, lags), for `frames` that begin at the recording's `first_frame`.

    Where no sensor hears, a source has its mean spectrum.
    """
    weights = tracker.weights(first_frame + np.arange(len(frames)))
    gain = responses(tracker.path, frames.spectra.shape[1], weights)[1]
    spectra = sources.expected_power.astype(float)
    if frames.weights is not None:
        spectra += tracker.voices[..., None] * (frames.weights.max(0) < 0.01)
    spectra /= gain**2 + 1e-4
    return fft.irfft(spectra + 1e-9 * spectra.mean(1, keepdims=True), axis=1).transpose(2, 0, 1)
