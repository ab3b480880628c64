"""The search for a channel that holds still, or nearly: several starts, then the number of taps."""

from __future__ import annotations

from itertools import cycle, islice

import numpy as np

from ppl_bss.separation.acquisition import starts
from ppl_bss.separation.acquisition.filters import Fit, Motion, fit_channel
from ppl_bss.separation.acquisition.whittle import Frames

TAP_COUNTS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 20, 24)
_FIRST_TAPS = (12, 12, 12, 6, 16)
_CLEARLY_WORSE = 100.0
"""Nats below the best at which no further number of taps is tried in that direction."""


def merit(frames: Frames, fit: Fit) -> float:
    """The score less the price of the taps (Schwarz's criterion)."""
    return fit.score - 0.5 * fit.channel[0].size * np.log(frames.total_power.size)


class Search:
    """Keeps the best fit so far. With `motion`, the channel may move in a line from end to end."""

    best: Fit

    def __init__(
        self, frames: Frames, num_sources: int, taps: int | None, motion: Motion | None = None
    ) -> None:
        self.frames, self.num_sources, self.motion = frames, num_sources, motion
        longest = 1 if len(frames.spectra) == 1 else max(frames.frame // 8, 1)
        self.tap_counts = [taps] if taps else [count for count in TAP_COUNTS if count <= longest]
        self.history: list[tuple[float, np.ndarray]] = []

    def attempt(self, channel: np.ndarray, iterations: int) -> Fit:
        if self.motion and len(channel) == 1:
            channel = np.repeat(channel, 2, 0)
        fit = fit_channel(self.frames, channel, iterations, motion=self.motion)
        if not self.history or merit(self.frames, fit) > merit(self.frames, self.best):
            self.best = fit
        self.history.append((merit(self.frames, fit), fit.channel))
        return fit

    def start(self, count: int, rng: np.random.Generator, guide: Frames | None = None) -> None:
        """Climbs from `count` guesses, which are made on the frames `guide` if those are given."""
        guesses = starts.first_guesses(guide or self.frames, self.num_sources, rng)
        for guess, wanted in zip(islice(guesses, 1 if self.num_sources == 1 else count), cycle(_FIRST_TAPS)):
            longest = min(wanted, (guide or self.frames).frame // 4)
            self.attempt(guess.filters(min(self.tap_counts, key=lambda taps: abs(taps - longest))), 6)
        if guide is None and 1 in self.tap_counts and self.num_sources <= len(self.frames.spectra):
            self.attempt(starts.instantaneous_guess(self.frames, self.num_sources), 3)

    def choose_taps(self) -> None:
        """Walks to longer filters, then to shorter ones, each fitted to the directions of the best."""
        for direction in (1, -1):
            index = self.tap_counts.index(self.best.channel.shape[-1]) + direction
            misses = 0
            while 0 <= index < len(self.tap_counts) and misses < 2:
                fit = self.attempt(starts.of_fit(self.frames, self.best).filters(self.tap_counts[index]), 3)
                if fit is self.best:
                    misses = 0
                elif (
                    direction > 0 or merit(self.frames, fit) < merit(self.frames, self.best) - _CLEARLY_WORSE
                ):
                    misses += 1
                index += direction

    def repair(self) -> bool:
        """Tries to leave the best optimum for a better one, and says whether it did."""
        before = merit(self.frames, self.best)
        index = self.tap_counts.index(self.best.channel.shape[-1])
        guess = starts.second_guess(self.frames, self.best)
        for taps in self.tap_counts[index : index + 4 : 3]:
            self.attempt(guess.filters(taps), 5)
        for guess in starts.crossings(starts.of_fit(self.frames, self.best), self.num_sources + 1):
            self.attempt(guess.filters(self.tap_counts[index]), 4)
        return merit(self.frames, self.best) > before + 20

    def finish(self, repairs: int) -> Fit:
        self.choose_taps()
        for _ in range(repairs):
            if not self.repair():
                break
            self.choose_taps()
        self.attempt(self.best.channel, 10)
        return self.best
