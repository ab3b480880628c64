"""Follows a moving channel from knot to knot, learns how fast it moves, and finds it again if it jumps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ppl_bss._alignment import agreement_db, align_filters
from ppl_bss.dsp.spectra import power, smooth
from ppl_bss.separation.identification import variances
from ppl_bss.separation.identification.filters import (
    MOVING_FLATNESS,
    ChannelFit,
    Motion,
    fisher_scoring,
    knot_weights,
    steering_of,
    tap_spread,
    unit_norm,
)
from ppl_bss.separation.identification.search import Search
from ppl_bss.separation.identification.whittle import Frames, SourcePosterior

KNOT_FRAMES = 32
"""Frames between the knots of a path: half a second of audio."""

STRETCH_KNOTS = 3
"""A search takes this many intervals: enough to hear every talker, too few for much movement."""

LEAST_STEP, USUAL_STEP, LARGEST_STEP = 0.003, 0.08, 0.15
"""The change from knot to knot, as a share of the norm of a source's filters."""

_MOST_SMOOTHED, _SMOOTHING_STEPS = 2500, 3

FramesBetween = Callable[[int, int], Frames]


def linear_motion(frames: Frames, taps: int) -> Motion:
    """Free movement along a straight line, from the first of `frames` to the last."""
    return Motion(len(frames) - 1, 0.3**2 / (len(frames.spectra) * taps), flatness=MOVING_FLATNESS)


def voices(sources: SourcePosterior) -> np.ndarray:
    """Each source's mean spectrum, (sources, bins)."""
    return sources.expected_power.mean(-1).astype(float)


@dataclass
class Tracker:
    """A path of channels (knots, sensors, sources, taps), whose first knot has the index `first`.

    Attributes:
        spreads: (knots, sources), the standard deviation of a tap at each knot.
        precision: Of the flattened taps of the last knot.
        voices: (sources, bins), running mean spectra, by which sources are known again after a jump.
        learn: Whether `step` is estimated.
        surprise: The usual gain in log likelihood, for one point, from letting the channel move.
        suspect: The knot at which that gain was far more than usual, until a search has checked it.
        losses: The knots at which the track was lost and found again.
        spacing: The frames between knots. `step` is for `KNOT_FRAMES` of them, whatever this is.
    """

    path: np.ndarray
    spreads: np.ndarray
    precision: np.ndarray
    voices: np.ndarray
    step: float
    learn: bool
    first: int = 0
    surprise: float = 0.0
    suspect: int | None = None
    losses: list[int] = field(default_factory=list)
    spacing: int = KNOT_FRAMES

    @staticmethod
    def at(fit: ChannelFit, knot: int, step: float, learn: bool) -> Tracker:
        """A tracker that stands on one knot of `fit`."""
        channel, size = fit.channel[knot], fit.channel[0].size
        own = slice(knot * size, (knot + 1) * size)
        covariance = np.linalg.inv(fit.precision + np.eye(len(fit.precision)))[own, own]
        spectra = voices(fit.sources)
        precision = np.linalg.inv(covariance)
        spread = tap_spread(channel, covariance, spectra)
        return Tracker(
            unit_norm(channel[None]), spread[None], (precision + precision.T) / 2, spectra, step, learn
        )

    @property
    def last(self) -> int:
        return self.first + len(self.path) - 1

    @property
    def _stretch(self) -> int:
        """The intervals that a fresh search takes."""
        return STRETCH_KNOTS * KNOT_FRAMES // self.spacing

    @property
    def _moves(self) -> bool:
        return self.step > 3 * LEAST_STEP

    def _motion(self) -> Motion:
        motion = Motion(self.spacing, self.step**2 * self.spacing / KNOT_FRAMES / self.path[0, :, 0].size)
        return replace(motion, flatness=MOVING_FLATNESS) if self._moves else motion

    def drift(self, moved: bool, frame_rate: float) -> float:
        """The change in a second as a share of the filters' norm; 0 unless they have `moved`, or do now."""
        return float((moved or self._moves) * self.step * np.sqrt(frame_rate / KNOT_FRAMES))

    def lost_at(self, hop: int) -> list[int]:
        """The samples at which the track was lost."""
        return [knot * self.spacing * hop for knot in self.losses]

    def weights(self, times: np.ndarray) -> np.ndarray:
        """The weights (knots, times) of the path's knots at `times`, which count frames."""
        return knot_weights(times - self.first * self.spacing, len(self.path), self.spacing)

    def forget_before(self, knot: int) -> None:
        drop = int(np.clip(knot - self.first, 0, len(self.path) - 1))
        self.path, self.spreads, self.first = self.path[drop:], self.spreads[drop:], self.first + drop

    def follow(self, frames: Frames) -> Tracker:
        """Advances through `frames`, which start on knot 0."""
        while self.last * self.spacing + self.spacing // 2 < len(frames):
            self.advance(lambda low, high: frames[low:high], self.spacing)
        return self

    def smooth(self, frames: Frames) -> None:
        """Fits all knots at once to `frames`, which start on knot 0, so later frames mend earlier knots.

        A path that jumps, or is too large for one matrix, stays as it is.
        """
        if not self.losses and self.path.size <= _MOST_SMOOTHED:
            motion = self._motion()
            self.path = fisher_scoring(
                frames, self.path, _SMOOTHING_STEPS, motion=motion, tolerance=10
            ).channel

    def advance(self, between: FramesBetween, ahead: int) -> None:
        """Adds a knot, fitted to the frames since the last and to `ahead` frames more."""
        low = self.last * self.spacing
        frames, channel = between(low, low + self.spacing + ahead), self.path[-1]
        knots = max(round(len(frames) / self.spacing), 1) + 1
        motion = replace(self._motion(), first_mean=channel, first_precision=self.precision)
        held = variances.settle(frames, steering_of(channel[None], frames, self.spacing))
        start = np.repeat(channel[None], knots, 0)
        fit = fisher_scoring(frames, start, 4, variance=held.variance, motion=motion, tolerance=3)
        self._append(Tracker.at(fit, 1, self.step, self.learn))

        if self.suspect is None:
            # A fit that is held to small steps cannot show how much a large one would gain.
            free = (
                fit
                if self.step > USUAL_STEP / 2
                else fisher_scoring(frames, channel[None], 2, variance=held.variance)
            )
            surprise = (
                max(free.score - variances.score(frames, held) - channel.size, 1) / frames.total_power.size
            )
            if surprise > 0.01 + 4 * self.surprise and (self.surprise or self.step < USUAL_STEP / 4):
                self.suspect = self.last
            self.surprise += 0.3 * (surprise - self.surprise)
        elif self.last >= self.suspect + self._stretch + 1:
            self._search_again(between)
        if self.learn:
            self.step = _learned_step(fit, motion, self.step)

    def _append(self, other: Tracker) -> None:
        self.path = np.concatenate([self.path, other.path])
        self.spreads = np.concatenate([self.spreads, other.spreads])
        self.precision = other.precision
        if self.suspect is None:
            self.voices = 0.9 * self.voices + 0.1 * other.voices

    def _search_again(self, between: FramesBetween) -> None:
        """Searches the last stretch afresh, and takes what it finds if that beats the tracked path."""
        suspect, self.suspect = self.suspect or 0, None
        frames = between((self.last - self._stretch) * self.spacing, self.last * self.spacing + 1)
        _, _, sources, taps = self.path.shape
        search = Search(frames, sources, taps, linear_motion(frames, taps))
        search.start(3, np.random.default_rng(self.last))
        found = search.finish(1)
        steering = steering_of(self.path[-self._stretch - 1 :], frames, self.spacing)
        tracked = variances.settle(frames, steering)
        if found.score < variances.score(frames, tracked) + 0.01 * frames.total_power.size:
            return
        images = (steering_of(found.channel, frames, len(frames)) * found.sources.mean).swapaxes(0, 1)
        lost = agreement_db(images, (steering * tracked.mean).swapaxes(0, 1)) < 10
        before = self.path[max(suspect - 1 - self.first, 0)]
        aligned = align_filters(
            found.channel, before, 0.4 * _voice_likeness(self.voices, voices(found.sources))
        )
        found = fisher_scoring(frames, aligned, 2, motion=search.motion)
        end = Tracker.at(found, 1, self.step, self.learn)
        # The new line runs back to the knot after the first sign of trouble.
        count = self.last - suspect
        times = np.arange(self._stretch + 1 - count, self._stretch + 1)
        self.path[-count:] = np.tensordot(knot_weights(times, 2, self._stretch), found.channel, (0, 0))
        self.spreads[-count:], self.precision = end.spreads, end.precision
        if lost:
            self.losses.append(suspect)


def _learned_step(fit: ChannelFit, motion: Motion, step: float) -> float:
    """MacKay's rule: the squared steps, over the number of them that the data settled."""
    knots, size = len(fit.channel), fit.channel[0].size
    covariance = np.linalg.inv(fit.precision + np.eye(knots * size)).reshape(knots, size, knots, size)
    difference = np.diff(np.eye(knots), axis=0)
    unsettled = np.sum(difference.T @ difference * np.einsum("aibi->ab", covariance)) / motion.step_variance
    settled = max((knots - 1) * size - unsettled, 0)
    moved = np.sum(np.diff(fit.channel, axis=0) ** 2) * step**2 / motion.step_variance
    found = np.sqrt((moved + step**2) / (settled + 1))
    return float(np.clip(np.sqrt(step * found), LEAST_STEP, LARGEST_STEP))


def _voice_likeness(known: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Correlations (known, found) of the fine structure of log spectra, which a short filter leaves alone."""

    def detail(spectra: np.ndarray) -> np.ndarray:
        level = np.log(spectra)[..., None]
        ripple = (level - smooth(level, 6, 0))[:, : max(spectra.shape[1] // 4, 4), 0]
        return ripple / np.sqrt(power(ripple).sum(1, keepdims=True) + 1e-30)

    return detail(known) @ detail(found).T
