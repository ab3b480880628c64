"""The search for a channel that holds still, or nearly: several starts, then the number of taps.

Each start is fitted by Fisher scoring on the Whittle likelihood. Fits are ranked by their marginal
likelihood, with the taps integrated out by Laplace's method. docs/mathematics.md has the equations.
"""

from __future__ import annotations

from itertools import cycle, islice

import numpy as np

from ppl_bss._alignment import agreement_db
from ppl_bss.separation.identification import starts
from ppl_bss.separation.identification.filters import ChannelFit, Motion, fisher_scoring, steering_of
from ppl_bss.separation.identification.whittle import Frames

TAP_COUNTS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 20, 24, 32)
_FIRST_TAPS = (12, 12, 12, 6, 16)
_EXCHANGES = 12
_CLEARLY_WORSE = 100.0
"""Nats below the best at which no further number of taps is tried in that direction."""

_WORTH_A_TAP = 5e-5
"""Nats for each point of the spectra that a further tap must gain, since it slows the engine."""


class Search:
    """Keeps the best fit so far. With `motion`, the channel may move in a line from end to end."""

    best: ChannelFit

    def __init__(
        self,
        frames: Frames,
        num_sources: int,
        taps: int | None,
        motion: Motion | None = None,
        most_taps: int = TAP_COUNTS[-1],
    ) -> None:
        self.frames, self.num_sources, self.motion = frames, num_sources, motion
        longest = 1 if len(frames.spectra) == 1 else min(max(frames.frame // 8, 1), most_taps)
        self.tap_counts = [taps] if taps else [count for count in TAP_COUNTS if count <= longest]
        self.history: list[ChannelFit] = []

    def merit(self, fit: ChannelFit) -> float:
        return fit.evidence - _WORTH_A_TAP * fit.channel.shape[-1] * self.frames.spectra.size

    def attempt(self, channel: np.ndarray, iterations: int) -> ChannelFit:
        if self.motion and len(channel) == 1:
            channel = np.repeat(channel, 2, 0)
        fit = fisher_scoring(self.frames, channel, iterations, motion=self.motion)
        if not self.history or self.merit(fit) > self.merit(self.best):
            self.best = fit
        self.history.append(fit)
        return fit

    def _nearest_taps(self, wanted: int) -> int:
        return min(self.tap_counts, key=lambda taps: abs(taps - wanted))

    def start(self, count: int, rng: np.random.Generator, guide: Frames | None = None) -> None:
        """Fits from `count` guesses, which are made on the frames `guide` if those are given."""
        guesses = starts.first_guesses(guide or self.frames, self.num_sources, rng)
        for guess, wanted in zip(islice(guesses, 1 if self.num_sources == 1 else count), cycle(_FIRST_TAPS)):
            self.attempt(guess.filters(self._nearest_taps(min(wanted, (guide or self.frames).frame // 4))), 6)
        if guide is None and 1 in self.tap_counts and self.num_sources <= len(self.frames.spectra):
            self.attempt(starts.instantaneous_guess(self.frames, self.num_sources), 3)

    def scatter(self, count: int, rng: np.random.Generator) -> None:
        """Fits from random filters, which few frames mislead less than they do the guesses."""
        shape = (1, len(self.frames.spectra), self.num_sources, self._nearest_taps(8))
        for _ in range(count):
            self.attempt(rng.normal(size=shape) * 0.8 ** np.arange(shape[-1]), 12)

    def choose_taps(self) -> None:
        """Walks to longer filters, then to shorter ones, each fitted to the directions of the best."""
        for direction in (1, -1):
            index = self.tap_counts.index(self.best.channel.shape[-1]) + direction
            misses = 0
            while 0 <= index < len(self.tap_counts) and misses < 2:
                fit = self.attempt(starts.of_fit(self.frames, self.best).filters(self.tap_counts[index]), 3)
                if fit is self.best:
                    misses = 0
                elif direction > 0 or self.merit(fit) < self.merit(self.best) - _CLEARLY_WORSE:
                    misses += 1
                index += direction

    def repair(self) -> bool:
        """Tries to leave the best optimum for a better one, and says whether it did."""
        before = self.merit(self.best)
        index = self.tap_counts.index(self.best.channel.shape[-1])
        guess = starts.second_guess(self.frames, self.best)
        for taps in self.tap_counts[index : index + 4 : 3]:
            self.attempt(guess.filters(taps), 5)
        for guess in starts.crossings(starts.of_fit(self.frames, self.best), self.num_sources + 1):
            self.attempt(guess.filters(self.tap_counts[index]), 4)
        return self.merit(self.best) > before + 20

    def try_longest_filters(self) -> None:
        """Tries the longest filters. A late echo gains nothing until they reach it, so no walk finds it."""
        before, longest = self.best, self.tap_counts[-1]
        if not (spare := longest - before.channel.shape[-1]):
            return
        early = min(spare // 8, 2)
        fit = self.attempt(np.pad(before.channel, [(0, 0)] * 3 + [(early, spare - early)]), 3)
        if fit.score > before.score + fit.channel.size:
            fit = self.attempt(fit.channel, 20)
            other = self.attempt(starts.second_guess(self.frames, fit).filters(longest), 10)
            # By chance a tap gains half a nat. The evidence would penalise faint late taps as strong ones.
            fit = other if other.score > fit.score + fit.channel.size / 2 else fit
            if fit.score > before.score + 1.5 * fit.channel.size:
                self.best = fit
            self._try_exchanges(before)

    def _try_exchanges(self, short: ChannelFit) -> None:
        """Long filters also gain if two sources have changed places in part of the band. Undoes that."""
        long, guesses = self.best, starts.exchanges(starts.of_fit(self.frames, short), _EXCHANGES)
        fits = [self.attempt(guess.filters(short.channel.shape[-1]), 3) for guess in guesses]
        self.best = max(fits, key=self.merit, default=long)
        if self.best.score > long.score - long.channel.size / 2 and self.best is not long:
            self.finish(1)
        else:
            self.best = long

    def finish(self, repairs: int, finalists: int = 1) -> ChannelFit:
        """Chooses the taps of the best few fits that differ, and repairs them."""
        for finalist in self._different(finalists):
            self.best = finalist
            self.choose_taps()
            for _ in range(repairs):
                if not self.repair():
                    break
                self.choose_taps()
        self.best = max(self.history, key=self.merit)
        self.attempt(self.best.channel, 10)
        return self.best

    def _different(self, count: int) -> list[ChannelFit]:
        chosen: list[tuple[ChannelFit, np.ndarray]] = []
        for fit in sorted(self.history, key=self.merit, reverse=True):
            images = steering_of(fit.channel, self.frames, len(self.frames)) * fit.sources.mean
            if all(agreement_db(images.swapaxes(0, 1), other) < 12 for _, other in chosen):
                chosen.append((fit, images.swapaxes(0, 1)))
            if len(chosen) == count:
                break
        return [fit for fit, _ in chosen]
