"""Noise whose level changes: each sensor's noise variance in each frame, as a gain on the usual one.

A first guess needs no channel. It is what the other sensors cannot predict, in the bands where that is least
(as in minimum statistics: Martin, 2001). Sources can raise that floor too, so the guess is kept only where
the Whittle likelihood prefers it, or is about indifferent and the floor is steady.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from ppl_bss.separation.identification import variances
from ppl_bss.separation.identification.counting import local_floors
from ppl_bss.separation.identification.whittle import REDUNDANCY, Frames

_CLEAR_CHANGE = 3.0
"""A floor within this factor of the usual noise is taken for it. A mismatch that small costs little."""

_LEAST_FRAMES = 24
"""A change must last about this long, which is longer than most sounds of speech."""

_STEADY_SCATTER = 0.3
"""The floor of white noise scatters less than this in log power, unlike that of speech."""

_OVERFIT = 0.2
"""Nats a point by which the sources' free variances can seem to explain real noise better."""


def _guess(frames: Frames) -> tuple[np.ndarray, np.ndarray] | None:
    """The gains (sensors, frames) on `frames.noise`, and where they are steady; None if all are 1."""
    if len(frames) < 2 * _LEAST_FRAMES or frames.spectra.shape[1] < 64:
        return None
    floors, window = local_floors(frames) / frames.noise + 1e-30, (1, 2 * _LEAST_FRAMES + 1)
    gains = median_filter(floors, window, mode="reflect")
    scatter = median_filter(np.abs(np.log(floors / gains)), window, mode="reflect")
    if frames.weights is not None:
        gains[uniform_filter1d(frames.weights[:, 0], _LEAST_FRAMES) < 0.9] = 1
    changed = (np.abs(np.log(gains)) > np.log(_CLEAR_CHANGE)).any(0)
    return (
        (np.where(changed, gains.clip(0.01), 1), scatter.mean(0) < _STEADY_SCATTER) if changed.any() else None
    )


def with_gains(frames: Frames, gains: np.ndarray | None) -> Frames:
    """`frames` with each sensor weighted down by its gain."""
    if gains is None:
        return frames
    weights = (1 if frames.weights is None else frames.weights) / gains[:, None]
    return replace(frames, weights=weights.astype(np.float32))


def fitted_gains(frames: Frames, steering: np.ndarray) -> np.ndarray | None:
    """The gains (sensors, frames) on `frames.noise`, or None. `steering` is as for `infer_sources`."""
    if (guess := _guess(frames)) is None:
        return None
    gains, steady = guess
    changing = with_gains(frames, gains)
    before, after = (
        variances.frame_scores(each, variances.settle(each, steering)) for each in (frames, changing)
    )
    after -= frames.spectra.shape[1] * (np.log(gains).sum(0) / REDUNDANCY - _OVERFIT * steady)
    better = (uniform_filter1d(after - before, _LEAST_FRAMES) > 0) & (gains != 1).any(0)
    return np.where(better, gains, 1) if better.sum() >= _LEAST_FRAMES else None
