"""Trial fits, and the one measure by which the methods are compared.

A method fits its kind of channel to the training frames of a short stretch. The measure is the Whittle
log likelihood of the other frames under that channel, with one source model for all (`identification`).
A richer channel always fits the training frames better, but on held-out ones only if it is real.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ppl_bss.dsp.spectra import power
from ppl_bss.separation.identification import starts, variances
from ppl_bss.separation.identification.filters import fisher_scoring, steering_of
from ppl_bss.separation.identification.identify import choose_frame, noise_and_count
from ppl_bss.separation.identification.search import Search
from ppl_bss.separation.identification.tracking import linear_motion
from ppl_bss.separation.identification.whittle import REDUNDANCY, Frames

NO_DELAY_HEAD_START_DB = 0.25
"""On mixtures without delay, filters gain under 0.05 dB. On the papers' filters they mostly gain over 0.4."""

_RUN_FRAMES = 8
"""Frames are held out in runs, since neighbours overlap and share their variances."""
_MOST_LONG_PATHS = 4
"""The longest filters are tried for this many pairs of source and sensor, since they cost the cube."""
_LEAST_WEIGHT = 0.6
"""A frame with less lacks over 7% of some sensor's samples."""
_NOISE_STEP = 2.0
DB_PER_NAT = 10 / np.log(10)


class TrialFit(NamedTuple):
    """What a trial fit found.

    Attributes:
        steering: (sensors, sources, bins or 1), at any scale; with a last axis of frames if it moves.
        spectra: (sensors, bins, frames), if the method dereverberates or whitens the stretch's own.
        offset_db: Added to the measure: the Jacobian of that whitening, or minus what the method's own
            source model loses against the shared one.
    """

    steering: np.ndarray
    spectra: np.ndarray | None = None
    offset_db: float = 0.0


@dataclass(frozen=True)
class Stretch:
    """A piece of a recording, at unit level and with the same noise on each sensor.

    Attributes:
        samples: (samples, sensors), NaN where missing.
        num_sources: At most the number of sensors, since few sources sound at once.
        fitted, held_out: The indices of two thirds and one third of the frames that have no long gap.
    """

    samples: np.ndarray
    frames: Frames
    num_sources: int
    fitted: np.ndarray
    held_out: np.ndarray

    @staticmethod
    def of(samples: np.ndarray, rate: float | None, num_sources: int | None) -> "Stretch":
        """The stretch of `samples` (samples, sensors). The sources are counted if `num_sources` is None."""
        samples = samples / np.sqrt(np.nanmean(samples**2))
        frames, scale, count = noise_and_count(samples, choose_frame(samples, rate, None), num_sources, None)
        kept = np.ones(len(frames)) if frames.weights is None else frames.weights.min(0)[0]
        whole = np.flatnonzero(kept >= min(_LEAST_WEIGHT, np.median(kept)))
        third = np.arange(len(whole)) // int(np.clip(len(whole) // 12, 1, _RUN_FRAMES)) % 3 == 1
        filled = replace(frames, weights=None)
        return Stretch(samples / scale, filled, min(count, len(scale)), whole[~third], whole[third])

    @cached_property
    def training(self) -> Frames:
        """The frames that a trial may fit."""
        return self.frames[self.fitted]

    @cached_property
    def filter_fit(self) -> TrialFit:
        """The best short filters, still or moving in a line, which several methods share."""
        frames = self.training
        search = Search(frames, self.num_sources, None)
        search.start(2, np.random.default_rng(0))
        if self.num_sources * len(frames.spectra) <= _MOST_LONG_PATHS:
            search.attempt(starts.second_guess(frames, search.best).filters(search.tap_counts[-1]), 4)
        still = search.best.channel
        moving = fisher_scoring(
            frames, np.repeat(still, 2, 0), 4, motion=linear_motion(frames, still.shape[-1])
        )
        fits = (
            TrialFit(steering_of(still, frames, 1)[..., 0]),
            TrialFit(steering_of(moving.channel, self.frames, len(self.frames))),
        )
        return max(fits, key=lambda fit: held_out_db(self, fit))


def short_filters(stretch: Stretch) -> TrialFit:
    """The trial of a channel of a few taps."""
    return stretch.filter_fit


def no_delay(stretch: Stretch) -> TrialFit:
    """The trial of one real mixing matrix."""
    frames = stretch.training
    return TrialFit(
        fisher_scoring(frames, starts.instantaneous_guess(frames, stretch.num_sources), 12).channel[0]
    )


def held_out_db(stretch: Stretch, explanation: TrialFit) -> float:
    """The log likelihood of the held-out frames, up to a constant, in dB a sample.

    A gain of 1 dB is that of a predictor whose errors are 1 dB weaker on every sensor.
    """
    frames, steering = stretch.frames, explanation.steering
    if explanation.spectra is not None:
        frames = replace(frames, spectra=explanation.spectra)
    frames = frames[stretch.held_out]
    steering = steering[..., stretch.held_out] if steering.ndim == 4 else steering[..., None]
    steering = steering / np.sqrt(power(steering).sum(0) + 1e-20) * np.ones((frames.spectra.shape[1], 1))
    return _log_likelihood_db(frames, steering.astype(np.complex64)) + explanation.offset_db


def _log_likelihood_db(frames: Frames, steering: np.ndarray) -> float:
    best = -np.inf
    # What a channel cannot explain is noise to it, so the noise is raised for as long as that helps.
    while True:
        nats = REDUNDANCY * variances.score(frames, variances.settle(frames, steering)) / frames.spectra.size
        if not (figure := float(DB_PER_NAT * (nats + np.log(frames.precision).mean()))) > best:
            return best
        best, frames = figure, replace(frames, noise=_NOISE_STEP * frames.noise)
