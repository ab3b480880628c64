"""The time-domain separator: the `speech` model on the engine, a segment at a time.

One particle filter runs through the whole recording. Ahead of it the channel is tracked and the prior
means of each segment are worked out.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss.dsp.backlog import Backlog
from ppl_bss.inference import SMC
from ppl_bss.models.speech import CENTRES
from ppl_bss.separation import engine
from ppl_bss.separation.identification.checks import uncertain_sources
from ppl_bss.separation.identification.counting import bursts
from ppl_bss.separation.identification.tracking import KNOT_FRAMES, LEAST_STEP, STRETCH_KNOTS, Tracker
from ppl_bss.separation.identification.whittle import Frames
from ppl_bss.separation.methods.convolutive.prior_means import PriorMeans, prior_means
from ppl_bss.separation.streaming import Grid, SegmentSeparator, Settings
from ppl_bss.separation.types import Estimate

_CONTEXT = 6
"""Frames on each side of a segment that its variances may lean on."""

_MARGIN = 96
"""Samples on each side of a segment that let a re-centring pass settle."""

_PIECES = 4
"""That pass takes this many pieces of a segment side by side, which fill a vector of the fused back end."""


def _overlapping_pieces(length: int) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The samples of each piece, (steps, pieces), and each sample's step and piece, clear of the joins."""
    steps = min(-(-(length + 2 * (_PIECES - 1) * _MARGIN) // _PIECES), length)
    firsts, samples = np.linspace(0, length - steps, _PIECES).astype(int), np.arange(length)
    piece = np.abs(samples[:, None] - firsts - (steps - 1) / 2).argmin(1)
    return firsts + np.arange(steps)[:, None], (samples - firsts[piece], piece)


@dataclass(kw_only=True)
class ConvolutiveSettings(Settings):
    model_spec: dict[str, Any]
    ar_order: int
    sensor_levels: list[float]
    passes: int


@dataclass(kw_only=True)
class ConvolutiveSeparator(SegmentSeparator):
    """The recording over its `sensor_levels` has noise of variance `noise_var` everywhere.

    Attributes:
        moving, tracks: Whether the channel moved in the excerpt, and whether it is followed afterwards.
        energy: (2, sources), the summed squares of the images and of their standard deviations.
    """

    settings: ConvolutiveSettings
    tracker: Tracker
    noise_var: float
    frame: int
    moving: bool
    tracks: bool
    burst_limits: list[float] | None
    first_burst: int | None
    draw_every: int
    energy: np.ndarray

    def prepare(self, model: Any) -> None:
        model = engine.with_images(models.load(self.settings.model_spec), self.settings.reference)
        self.engine = engine.start(model.given(*CENTRES), self.settings)
        self._note_drift()

    @cached_property
    def _smoother(self) -> SMC:
        """The model held at its prior means. That is linear and Gaussian, so one particle is exact."""
        own = self.settings
        model = models.load(own.model_spec).given("a", "source_var", "h", "noise_var")
        shared: dict[str, Any] = {"seed": own.seed, "backend": own.backend, "lag": {"s": own.recipe.lag}}
        return SMC(model, num_particles=1, moments="s", draws=0, batch=_PIECES, integrate="s", **shared)

    @property
    def _hop(self) -> int:
        return self.frame // 2

    @property
    def grid(self) -> Grid:
        stream, hop = self.settings.recipe.stream, self._hop
        history = _MARGIN + (_CONTEXT + (STRETCH_KNOTS + 2) * KNOT_FRAMES + 2) * hop
        wait = (stream.segment + stream.lookahead + 1) * hop
        return Grid(stream.segment * hop, wait, history, self.settings.recipe.lag + 1)

    def _note_drift(self) -> None:
        moving = self.moving or self.tracker.step > 3 * LEAST_STEP
        knots_a_second = (self.settings.working_rate or 1) / (KNOT_FRAMES * self._hop)
        self.settings.drift = float(moving * self.tracker.step * np.sqrt(knots_a_second))

    def notices(self) -> list[str]:
        rate, found = self.settings.working_rate, []

        def place(sample: int) -> str:
            return f"{sample / rate:.1f} s" if rate else f"sample {sample}"

        if self.first_burst is not None:
            found.append(
                f"loud noise, first near {place(self.first_burst)}, was left out of the fit: "
                "do not trust the sources or their bands during it"
            )
        if losses := self.tracker.losses:
            places = ", ".join(place(knot * KNOT_FRAMES * self._hop) for knot in losses[:8])
            found.append(
                f"the channel was lost and found again {len(losses)} time(s), near {places}: "
                "the sources are poor there, and may have changed order"
            )
        return found

    def process(self, backlog: Backlog, low: int, high: int) -> Estimate:
        stream, hop, wait = self.settings.recipe.stream, self._hop, self.grid.wait
        horizon = min((low + wait) // hop, -(-backlog.end // hop) + 1)
        ahead = min(stream.lookahead, KNOT_FRAMES)
        need = KNOT_FRAMES + ahead if low + wait <= backlog.end else KNOT_FRAMES // 2
        while self.tracks and self.tracker.last * KNOT_FRAMES + need < horizon:
            self.tracker.advance(
                lambda a, b: self._frames(backlog, a, min(b, horizon), skip_bursts=True), ahead
            )
        self._note_drift()

        early, late = max(low - _MARGIN, 0), min(high + _MARGIN, backlog.end, low + wait)
        first_frame = max(early // hop - _CONTEXT, 0)
        frames = self._frames(backlog, first_frame, min(late // hop + _CONTEXT, horizon))
        means = prior_means(frames, first_frame, self.tracker, np.arange(early, late), self.settings.ar_order)
        y, own = backlog.read(early, late) / self.settings.sensor_levels, slice(low - early, high - early)
        piece = engine.feed(self.engine, y[own], self._recentred(y, means)[own].covariates, self.draw_every)
        if not low:
            self.settings.backend = self.engine.explain().backend
        self.tracker.forget_before(((high - self.grid.history) // hop + 2) // KNOT_FRAMES)
        estimate = engine.read(piece, self.settings)
        if np.isnan(y).all(1).mean() < 0.1:
            self.energy += np.stack([(estimate.sources**2).sum(0), (estimate.source_sd**2).sum(0)])
        return estimate

    def finish(self, backlog: Backlog) -> Estimate:
        self.warnings = self.warnings or uncertain_sources(*self.energy)
        return engine.read(self.engine.flush(draw_every=self.draw_every), self.settings)

    def _frames(self, backlog: Backlog, low: int, high: int, *, skip_bursts: bool = False) -> Frames:
        samples = backlog.read((low - 1) * self._hop, high * self._hop) / self.settings.sensor_levels
        if skip_bursts and self.burst_limits:
            burst = bursts(samples, self.frame, np.array(self.burst_limits))
            samples[burst] = np.nan
            if burst.any() and self.first_burst is None:
                self.first_burst = (low - 1) * self._hop + int(burst.argmax())
        return Frames.of(samples, self.frame, self.noise_var)[1:-1]

    def _recentred(self, y: np.ndarray, first: PriorMeans) -> PriorMeans:
        current, (samples, places) = first, _overlapping_pieces(len(y))
        for _ in range(self.settings.passes - 1):
            held = {name.removesuffix("_centre"): values for name, values in current.covariates.items()}
            series = [y, *(held[name] for name in self._smoother.model.covariates)]
            smoothed = self._smoother.run(*(values[samples] for values in series))
            current = current.following(smoothed.mean("s").numpy(force=True)[places], first)
        return current
