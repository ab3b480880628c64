"""From an excerpt of a recording to its channel, noise level and number of sources."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ppl_bss.dsp.iva import whitening
from ppl_bss.dsp.spectra import power, smooth
from ppl_bss.io.recording import AUDIO_RATE
from ppl_bss.separation.identification import checks, variances
from ppl_bss.separation.identification.counting import count_sources, noise_floors
from ppl_bss.separation.identification.filters import ChannelFit, Motion, fisher_scoring, steering_of
from ppl_bss.separation.identification.noise_level import with_gains
from ppl_bss.separation.identification.search import TAP_COUNTS, Search
from ppl_bss.separation.identification.tracking import (
    KNOT_FRAMES,
    LEAST_STEP,
    STRETCH_KNOTS,
    USUAL_STEP,
    Tracker,
    linear_motion,
)
from ppl_bss.separation.identification.whittle import Frames, SourcePosterior

_SEARCH_FRAMES = 256
"""The starts are compared on this many frames at most."""

_FLOOR_WITHOUT_SPARE = 0.85
"""With no sensor to spare, the noise floors hold some signal: about this share of them is noise."""

_RESIDUAL_BIAS = 1.2
"""Variances that follow the data take up some of the noise. The factor is measured on known noise."""


@dataclass(frozen=True)
class Identification:
    """What was found, for the excerpt divided by `sensor_scale` (sensors,).

    That scaling gives every sensor the same noise, `frames.noise`. The tracker's path spans the excerpt;
    a still channel is one knot, at its end.
    """

    sensor_scale: np.ndarray
    frames: Frames
    tracker: Tracker
    sources: SourcePosterior
    warnings: list[str]


class _MovingFit(NamedTuple):
    score: float
    tracker: Tracker


def identify(
    excerpt: np.ndarray,
    num_sources: int | None,
    frame: int,
    *,
    starts: int = 4,
    most_taps: int = TAP_COUNTS[-1],
    seed: int = 0,
    taps: int | None = None,
    noise: float | None = None,
    noise_gains: np.ndarray | None = None,
    step: float | None = None,
    report: Callable[[int], None] = lambda percent: None,
) -> Identification:
    """Works on `excerpt` (samples, sensors), which has a level near 1 and NaN where it is missing.

    `noise` is a variance, and `step` the change of a source's filters from knot to knot, as a share of
    their norm. Whatever is None comes from the data. `noise_gains` (sensors, frames) multiply the noise's
    variance, if that changes.
    """
    rng = np.random.default_rng(seed)
    frames, scale, num_sources = noise_and_count(excerpt, frame, num_sources, noise, noise_gains)
    low = _stretches(frames, _SEARCH_FRAMES, num_sources)[0]
    search = Search(frames[low : low + _SEARCH_FRAMES], num_sources, taps, most_taps=most_taps)
    search.start(starts, rng)
    if brief := len(frames) < 2 * KNOT_FRAMES and num_sources > 1:
        _widen_search(search, excerpt / scale, starts, rng)
    report(30)
    moves = _moves(frames, search, step)
    moving = _fit_moving(frames, num_sources, taps, step, starts, rng) if moves else None
    report(60)
    if moving and _prefers_moving_channel(frames, search, moving, step):
        tracker, rivalry = moving.tracker, []
    else:
        search.finish(starts // 2, max(starts - 1, 1) if brief else 1)
        search.try_longest_filters()
        fit, rivalry = fisher_scoring(frames, search.best.channel, 4), checks.rivalry(search)
        if noise is None and num_sources < len(scale):
            frames, rescaled = _equalised(frames, scale, _residual_noise(frames, fit))
            fit, scale = fisher_scoring(frames, fit.channel * (scale / rescaled)[:, None, None], 6), rescaled
        tracker = Tracker.at(fit, 0, LEAST_STEP if step is None else step, learn=step is None)
        tracker.first = round(len(frames) / KNOT_FRAMES)
    sources = variances.settle(frames, steering_of(tracker.path, frames, KNOT_FRAMES))
    report(100)
    return Identification(scale, frames, tracker, sources, checks.misfit(frames, sources) or rivalry)


def noise_and_count(
    excerpt: np.ndarray,
    frame: int,
    num_sources: int | None,
    noise: float | None,
    noise_gains: np.ndarray | None = None,
) -> tuple[Frames, np.ndarray, int]:
    """The frames with one noise level for all sensors, the scale that gives it, and the sources in them."""
    frames, scale = with_gains(Frames.of(excerpt, frame), noise_gains), np.ones(excerpt.shape[1])
    if noise is None:
        frames, scale = _equalised(frames, scale, noise_floors(frames))
    else:
        frames = replace(frames, noise=max(noise, 1e-9))
    num_sources = num_sources or count_sources(frames)
    if noise is None and num_sources >= len(scale):
        frames = replace(frames, noise=_FLOOR_WITHOUT_SPARE * frames.noise)
    return frames, scale, num_sources


def _widen_search(search: Search, excerpt: np.ndarray, starts: int, rng: np.random.Generator) -> None:
    """A brief excerpt has too few frames to separate a bin by itself, and a search of it is cheap."""
    for shorter in (search.frames.frame // part for part in (2, 4) if search.frames.frame >= 32 * part):
        search.start(starts + 1, rng, Frames.of(excerpt, shorter, search.frames.noise))
    search.scatter(2 * starts, rng)


def _prefers_moving_channel(frames: Frames, search: Search, moving: _MovingFit, step: float | None) -> bool:
    path = moving.tracker.path
    search.attempt(path[len(path) // 2][None], 6)  # its filters may have won by their length
    return bool(step) or moving.score > fisher_scoring(frames, search.best.channel, 3).score


def count_and_floors(excerpt: np.ndarray, rate: float | None) -> tuple[int, np.ndarray]:
    """The number of sources in `excerpt`, and each sensor's noise variance."""
    level = np.sqrt(np.nanmean(excerpt**2))
    frames = Frames.of(excerpt / level, choose_frame(excerpt / level, rate, None))
    floors = noise_floors(frames)
    return count_sources(_equalised(frames, np.ones(len(floors)), floors)[0]), floors * level**2


def choose_frame(excerpt: np.ndarray, rate: float | None, taps: int | None) -> int:
    """32 ms for sound. For other signals, the length at which their spectra are sparsest."""
    longest = 2 ** int(np.log2(max(len(excerpt) / 4, 16)))
    if rate is not None and rate >= AUDIO_RATE:
        frame = min(2 ** round(np.log2(0.032 * rate)), 512, longest)
    else:
        lengths = [length for length in (16, 32, 64, 128, 256) if length <= longest]
        frame = min(lengths, key=lambda length: _code_length(Frames.of(excerpt, length)))
    return max(frame, min(2 ** int(np.ceil(np.log2(12 * (taps or 1)))), longest))


def _code_length(frames: Frames) -> float:
    """The mean log variance of the principal components, when variances follow bins and frames closely."""
    spectra = frames.spectra.swapaxes(0, 1)[..., 1:-1]
    components = (whitening(spectra, spectra.shape[1], instantaneous=True) @ spectra).swapaxes(0, 1)
    local = smooth(power(components), 2)
    return float(np.log(local / local.mean() + 1e-6).mean())


def _equalised(frames: Frames, scale: np.ndarray, noise: np.ndarray) -> tuple[Frames, np.ndarray]:
    """Scales the sensors to one noise level, unless they differ by no more than its estimates do."""
    common = float(np.exp(np.log(noise).mean()))
    if noise.max() < 3 * noise.min():
        return replace(frames, noise=float(np.sqrt(common * noise.min()))), scale
    ratio = np.sqrt(noise / common)
    spectra = frames.spectra / ratio[:, None, None].astype(np.float32)
    return Frames(spectra, frames.weights, common), scale * ratio


def _residual_noise(frames: Frames, fit: ChannelFit) -> np.ndarray:
    """Each sensor's noise: what the sources leave unexplained, over the share that they could not take."""
    steering, sources = steering_of(fit.channel, frames, KNOT_FRAMES), fit.sources
    taken = (
        np.einsum("maft,abft,mbft->mft", steering, sources.covariance, steering.conj()).real
        * frames.precision
    )
    weights = 1 if frames.weights is None else frames.weights
    weight, prior = frames.precision**2 * weights**2, 1 / frames.noise
    left = (power(sources.residual) * weight).sum((1, 2)) + prior
    expected = (np.maximum(1 - taken * weights, 0) * weight / frames.precision).sum((1, 2)) + prior
    # A residual far above the floors is no noise: it is a source too many, and must stay visible.
    return np.clip(_RESIDUAL_BIAS * frames.noise * left / expected, 1e-9, 3 * frames.noise + 1e-9)


def _stretches(frames: Frames, length: int, num_sources: int) -> list[int]:
    """The first frames, on knots, of stretches of `length`, best first: where every source is loud."""

    def activity(low: int) -> float:
        spectra = frames.spectra[..., low : low + length].swapaxes(0, 1)
        values = np.linalg.eigvalsh(spectra @ spectra.conj().mT / length)[:, -num_sources:]
        return float(np.log1p(np.maximum(values, 0) / frames.noise).sum())

    return sorted(range(0, max(len(frames) - length, 0) + 1, KNOT_FRAMES), key=activity, reverse=True)


def _moves(frames: Frames, search: Search, step: float | None) -> bool:
    """Whether a channel with a few knots explains the excerpt much better than the still one."""
    if len(frames) < 2 * KNOT_FRAMES or len(frames.spectra) == 1:
        return False
    if step is not None:
        return step > LEAST_STEP
    still = fisher_scoring(frames, search.best.channel, 3)
    knots = min(len(frames) // (2 * KNOT_FRAMES), 2) + 2
    motion = Motion(
        -(-len(frames) // (knots - 1)), linear_motion(frames, still.channel.shape[-1]).step_variance
    )
    moving = fisher_scoring(frames, np.repeat(still.channel, knots, 0), 4, motion=motion)
    return moving.score - still.score > _complexity_penalty(frames, moving.channel)


def _complexity_penalty(frames: Frames, path: np.ndarray) -> float:
    """Nats that a path must gain over a still channel: for its taps, and for the misfit it can absorb."""
    return 2.0 * path[1:].size + 0.01 * frames.total_power.size


def _fit_moving(
    frames: Frames,
    num_sources: int,
    taps: int | None,
    step: float | None,
    starts: int,
    rng: np.random.Generator,
) -> _MovingFit:
    """Searches a short stretch, and tracks back and forward from it. If that goes badly, tries others."""
    length = STRETCH_KNOTS * KNOT_FRAMES
    chosen: list[int] = []
    for low in _stretches(frames, length, num_sources):
        if all(abs(low - other) >= length for other in chosen):
            chosen.append(low)
    paths = []
    for low in chosen[: max(starts // 2, 1)]:
        stretch = frames[low : low + length]
        search = Search(stretch, num_sources, taps, linear_motion(stretch, taps or 10))
        search.start(max(starts - 1, 1), rng)
        anchor = search.finish(starts // 4)
        back = Tracker.at(anchor, 0, step or USUAL_STEP, learn=step is None).follow(frames[low::-1])
        tracker = Tracker.at(anchor, 0, step or USUAL_STEP, learn=step is None)
        tracker.path, tracker.spreads = back.path[::-1], back.spreads[::-1]
        tracker.losses = [back.last - knot for knot in reversed(back.losses)]
        tracker.follow(frames).smooth(frames)
        sources = variances.settle(frames, steering_of(tracker.path, frames, KNOT_FRAMES))
        score = variances.score(frames, sources) - _complexity_penalty(frames, tracker.path)
        paths.append(_MovingFit(score, tracker))
        if len(paths) >= starts // 4 and not (tracker.losses or checks.misfit(frames, sources)):
            break
    return max(paths, key=lambda found: found.score)
