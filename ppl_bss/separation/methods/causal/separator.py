"""The causal separator: one particle filter that takes each sample as it arrives.

The particles carry the sources' AR coefficients and variances, and the sources are integrated out and
smoothed over a short lag. The channel has too many taps for particles to follow. It is updated at each knot
from the frames since the last, and extrapolated until the next.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_bss.dsp.backlog import Backlog
from ppl_bss.dsp.restoration import clipped_side, restore
from ppl_bss.separation import engine
from ppl_bss.separation.identification.tracking import KNOT_FRAMES, STRETCH_KNOTS
from ppl_bss.separation.identification.whittle import Frames
from ppl_bss.separation.speech_separator import SpeechSeparator
from ppl_bss.separation.streaming import Grid
from ppl_bss.separation.types import Estimate

_LONGEST_SEGMENT = 8192
_MOMENTUM = 0.8
"""The share of the channel's last step that it is expected to take again."""


@dataclass(kw_only=True)
class CausalSeparator(SpeechSeparator):
    """A value at one of the `clip_limits` counts as missing, since restoring it would take later samples."""

    def prepare(self, model: Any) -> None:
        model = self._recorded_model().given("h_centre")
        model = engine.with_images(model, self.settings.reference)
        # The engine's check of its track would take the onset of a syllable for a runaway.
        self.engine = engine.start(model, self.settings, check_track=False)
        self._note_drift()

    @property
    def grid(self) -> Grid:
        history = ((STRETCH_KNOTS + 1) * KNOT_FRAMES + 2) * self._hop
        return Grid(_LONGEST_SEGMENT, 1, history, self.settings.recipe.lag)

    def process(self, backlog: Backlog, low: int, high: int) -> Estimate:
        pieces, interval = [], self.tracker.spacing * self._hop
        while low < high:
            # The frame that is centred on a knot ends a hop after it.
            due = (self.tracker.last + 1) * interval + self._hop if self.tracks else high
            stop = min(due, high)
            pieces.append(self._filter(backlog, low, stop))
            if self.tracks and stop == due:
                self.tracker.advance(lambda first, last: self._frames(backlog, first, last), 1)
                self.tracker.forget_before(self.tracker.last - self.grid.history // interval)
                self._note_drift()
            low = stop
        return pieces[0] if len(pieces) == 1 else Estimate.join(pieces)

    def _filter(self, backlog: Backlog, low: int, high: int) -> Estimate:
        y = backlog.read(low, high) / self.settings.sensor_levels
        if self.clip_limits is not None:
            y[clipped_side(y, self.clip_limits) != 0] = np.nan
        path = self.tracker.path
        since = np.arange(low, high) / (self.tracker.spacing * self._hop) - self.tracker.last
        step = _MOMENTUM * (path[-1] - path[-2:][0]) * (self.tracker.suspect is None)
        channel = path[-1] + since[:, None, None, None] * step
        estimate = engine.read(
            engine.feed(self.engine, y, {"h_centre": channel}, self.draw_every), self.settings
        )
        if not low:
            self.settings.backend = self.engine.explain().backend
        self._note_energy(estimate)
        return estimate

    def _frames(self, backlog: Backlog, low: int, high: int) -> Frames:
        samples = backlog.read((low - 1) * self._hop, high * self._hop) / self.settings.sensor_levels
        impulsive = "impulsive" in self.settings.noise_kinds
        samples = restore(samples, self.frame, self.clip_limits, impulsive).restored
        return Frames.of(samples, self.frame, self.noise_var)[1:-1]
