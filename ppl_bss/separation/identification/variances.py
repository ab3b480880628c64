"""The source model of acquisition: nearby bins and frames of one source have similar variances.

Each point belongs to overlapping neighbourhoods, each of which has one variance. Small ones follow
harmonics and onsets. Wide ones, a frame long, tie distant bins together, which is what tells a true
source from a patchwork of two. `reestimate` is the EM step that raises `score`.
"""

from __future__ import annotations

import numpy as np

from ppl_bss.dsp.spectra import smooth
from ppl_bss.separation.identification.whittle import REDUNDANCY, Frames, SourcePosterior, infer_sources

_WIDE_SHARE = 0.2
_FLOOR = 0.03
"""The least variance of a source, as a share of the noise's."""


def _neighbourhoods(frames: Frames, sources: SourcePosterior) -> tuple[np.ndarray, np.ndarray, float]:
    expected = sources.expected_power + np.float32(_FLOOR * frames.noise)
    width = max(expected.shape[1] // 6, 8)
    return smooth(expected, 2), smooth(expected / frames.tilt, width, 0), width


def reestimate(frames: Frames, sources: SourcePosterior) -> np.ndarray:
    """New variances (sources, bins, frames) from the power that the sources are expected to have."""
    small, wide, width = _neighbourhoods(frames, sources)
    return 1 / (
        (1 - _WIDE_SHARE) * smooth(1 / small, 2) + _WIDE_SHARE * smooth(1 / wide, width, 0) / frames.tilt
    )


def settle(frames: Frames, steering: np.ndarray, rounds: int = 4) -> SourcePosterior:
    """The sources given `steering`, from a start that favours none of them."""
    variance = smooth(frames.total_power, 2) + np.float32(frames.noise)
    sources = infer_sources(frames, steering, np.repeat(variance[None], steering.shape[1], 0))
    for _ in range(rounds):
        sources = infer_sources(frames, steering, reestimate(frames, sources))
    return sources


def frame_scores(frames: Frames, sources: SourcePosterior) -> np.ndarray:
    """Each frame's part of `score`, (frames,)."""
    small, wide, _ = _neighbourhoods(frames, sources)
    before = np.log(sources.variance) + sources.expected_power / sources.variance
    after = (1 - _WIDE_SHARE) * np.log(small) + _WIDE_SHARE * np.log(wide * frames.tilt) + 1
    return sources.frame_log_likelihood + (before - after).sum((0, 1), dtype=float) / REDUNDANCY


def score(frames: Frames, sources: SourcePosterior) -> float:
    """A lower bound on the log density of the recording and the variances, up to a constant."""
    return float(frame_scores(frames, sources).sum())
