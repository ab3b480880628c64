"""Signs, visible without the truth, that a separation has failed."""

from __future__ import annotations

import numpy as np

from ppl_bss._alignment import agreement_db
from ppl_bss._errors import FAILED
from ppl_bss.separation.acquisition import variances
from ppl_bss.separation.acquisition.filters import steering_of
from ppl_bss.separation.acquisition.search import Search, merit
from ppl_bss.separation.acquisition.spectra import power, smooth
from ppl_bss.separation.acquisition.whittle import Frames, SourcePosterior


def rivalry(search: Search) -> list[str]:
    """Whether a quite different answer fits about as well as the best."""
    frames, best = search.frames, search.best
    if best.channel.shape[2] == 1:
        return []

    def images(channel: np.ndarray) -> np.ndarray:
        steering = steering_of(channel, frames, len(frames))
        return (steering * variances.settle(frames, steering).mean).swapaxes(0, 1)

    ours, least = images(best.channel), merit(frames, best) - 50 - 0.001 * frames.total_power.size
    rivals = [channel for value, channel in search.history if value > least]
    if any(agreement_db(ours, images(channel)) < 6 for channel in rivals):
        return [FAILED + "quite different sources explain the recording about equally well"]
    return []


def misfit(frames: Frames, sources: SourcePosterior) -> list[str]:
    """Whether the sensors hold more than the sources explain, or the sources rise and fall together."""
    sensors, count = len(frames.spectra), len(sources.mean)
    if count > sensors:
        return [
            f"{count} sources on {sensors} sensor(s) cannot be told apart by the channel alone: "
            "expect much of each in the others"
        ]
    trust = 1 if frames.trust is None else frames.trust
    left = (power(sources.residual) * trust).sum() - frames.noise * frames.spectra.size
    if (share := left / (power(frames.spectra) * trust).sum()) > 0.03:
        return [
            FAILED + f"{share:.0%} of the recording is neither a source nor sensor noise. "
            "It may hold more sources, or echoes longer than the filters"
        ]
    if count > 1 and kinship(frames, sources) > 0.5:
        return [
            FAILED + "two outputs rise and fall together. There may be fewer or more sources than "
            "asked for, or echoes longer than the filters"
        ]
    return []


def kinship(frames: Frames, sources: SourcePosterior) -> float:
    """The largest correlation between two sources of the fine pattern of their log power."""
    level = np.log(smooth(power(sources.mean), 2) + np.float32(frames.noise))
    pattern = level - smooth(level, 8, 0)
    pattern -= pattern.mean(-1, keepdims=True)
    pattern = pattern.reshape(len(pattern), -1)
    pattern /= np.sqrt(power(pattern).sum(1, keepdims=True) + 1e-20)
    return float(np.triu(pattern @ pattern.T, 1).max())
