"""Signs, visible without the truth, that a separation has failed."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ppl_bss._alignment import agreement_db
from ppl_bss._errors import FAILED
from ppl_bss.dsp.spectra import power, smooth
from ppl_bss.separation.identification import variances
from ppl_bss.separation.identification.counting import count_sources
from ppl_bss.separation.identification.filters import steering_of
from ppl_bss.separation.identification.search import Search
from ppl_bss.separation.identification.whittle import Frames, SourcePosterior

RIVAL_DB = 6
"""Two answers that agree less than this are quite different."""

RIVALRY = FAILED + "quite different sources explain the recording about equally well"


def unexplained(share: float, *, more_directions: bool) -> list[str]:
    """`share` of the power is left over. Less is too much if more directions than sources stand clear."""
    if share <= (0.01 if more_directions else 0.03):
        return []
    return [
        FAILED + f"{share:.0%} of the recording is neither a source nor sensor noise. "
        "It may hold more sources, or echoes longer than the filters"
    ]


def uncertain_sources(energy: np.ndarray, variance: np.ndarray) -> list[str]:
    """From each source's summed squares, and its summed posterior variance."""
    unsure = ", ".join(map(str, np.flatnonzero(energy < 2 * variance) + 1))
    return [FAILED + f"source {unsure} is about as uncertain as it is loud"] if unsure else []


def rivalry(search: Search) -> list[str]:
    """Whether a quite different answer fits about as well as the best."""
    frames, best = search.frames, search.best
    if best.channel.shape[2] == 1:
        return []

    def explanation(channel: np.ndarray) -> tuple[np.ndarray, float]:
        steering = steering_of(channel, frames, len(frames))
        sources = variances.settle(frames, steering)
        return (steering * sources.mean).swapaxes(0, 1), variances.score(frames, sources)

    (ours, score), margin = explanation(best.channel), 50 + 0.001 * frames.total_power.size
    rivals = (fit.channel for fit in search.history if search.merit(fit) > search.merit(best) - margin)
    # Steady Gaussian sources fit as well when turned into each other, which no start need have tried.
    loud = best.channel * np.sqrt(power(best.sources.mean).mean((1, 2)))[:, None]
    scores = []
    for a, b in combinations(range(loud.shape[2]), 2):
        channel = loud.copy()
        channel[:, :, a], channel[:, :, b] = loud[:, :, a] + loud[:, :, b], loud[:, :, a] - loud[:, :, b]
        scores.append(explanation(channel)[1])
    if max(scores) > score - margin or any(
        agreement_db(ours, explanation(each)[0]) < RIVAL_DB for each in rivals
    ):
        return [RIVALRY]
    return []


def misfit(frames: Frames, sources: SourcePosterior) -> list[str]:
    """Whether the sensors hold more than the sources explain, or the sources rise and fall together."""
    sensors, count = len(frames.spectra), len(sources.mean)
    if count > sensors:
        return [
            f"{count} sources on {sensors} sensor(s) cannot be told apart by the channel alone: "
            "expect much of each in the others"
        ]
    weights = 1 if frames.weights is None else frames.weights
    left = (power(sources.residual) * weights).sum() - frames.noise * frames.spectra.size
    share = left / (power(frames.spectra) * weights).sum()
    if found := unexplained(share, more_directions=count_sources(frames) > count):
        return found
    akin = np.flatnonzero(envelope_correlation(frames, sources) > 0.5) + 1
    if len(akin):
        return [
            (FAILED if len(akin) == count else "")
            + f"outputs {', '.join(map(str, akin))} rise and fall together. They may be parts of one source, "
            "or hold a further source or long echoes"
        ]
    return []


def envelope_correlation(frames: Frames, sources: SourcePosterior) -> np.ndarray:
    """Each source's largest correlation with another, in the fine pattern of their log power."""
    level = np.log(smooth(power(sources.mean), 2) + np.float32(frames.noise))
    pattern = level - smooth(level, 8, 0)
    pattern -= pattern.mean(-1, keepdims=True)
    pattern = pattern.reshape(len(pattern), -1)
    pattern /= np.sqrt(power(pattern).sum(1, keepdims=True) + 1e-20)
    return (pattern @ pattern.T - np.eye(len(pattern))).max(1)
