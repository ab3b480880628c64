"""The time-domain separator: the `speech` model on the engine, a segment at a time.

One filter runs through the whole recording. Ahead of it impulses and clipped samples are found, the channel
and the level of the noise are tracked, and the prior means of each segment are worked out.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppl_bss.dsp.backlog import Backlog
from ppl_bss.dsp.restoration import Restoration, restore
from ppl_bss.inference import refine
from ppl_bss.models.processes import Given
from ppl_bss.models.speech import CENTRES
from ppl_bss.separation import engine
from ppl_bss.separation.acquisition import stated_impulses
from ppl_bss.separation.identification import noise_level
from ppl_bss.separation.identification.counting import bursts
from ppl_bss.separation.identification.filters import responses
from ppl_bss.separation.identification.tracking import KNOT_FRAMES, STRETCH_KNOTS
from ppl_bss.separation.identification.whittle import Frames
from ppl_bss.separation.methods.convolutive.kalman_pass import MARGIN, KalmanPass
from ppl_bss.separation.methods.convolutive.prior_means import prior_means
from ppl_bss.separation.placement import without_device
from ppl_bss.separation.recovery import Losses, restartable
from ppl_bss.separation.speech_separator import SpeechSeparator
from ppl_bss.separation.streaming import Grid
from ppl_bss.separation.types import Estimate

_CONTEXT = 6
"""Frames on each side of a segment that its variances may lean on."""

_NOISE_CONTEXT = 48
"""Frames on each side of a stretch over which the level of its noise is judged."""


@dataclass(kw_only=True)
class ConvolutiveSeparator(SpeechSeparator):
    """Segments wait for later samples, from which the channel and the prior means are estimated.

    Attributes:
        burst_limits, first_burst: What counts as a burst of noise, and the sample of the first one.
        seeks_impulses, follows_noise: Whether impulses, and the level of the noise, are left to the data.
        impulses, clipped: The values so far that were taken for impulses, and that were restored.
    """

    burst_limits: list[float] | None
    first_burst: int | None
    seeks_impulses: bool = False
    follows_noise: bool = False
    impulses: int = 0
    clipped: int = 0
    losses: Losses = field(default_factory=Losses)

    def prepare(self, model: Any) -> None:
        own, model = self.settings, self._recorded_model()
        spec = model.spec
        self._impulse_law = self.seeks_impulses or stated_impulses(spec, self.noise_var) or False
        self._kalman_pass = KalmanPass(model, own.recipe.reaching(own.taps or 1).lag, own.backend)
        supplied, held = [*CENTRES], not np.any(spec.channel.deviation.spread)
        supplied += ["h_spread"] * ("channel.deviation" in spec.from_data and not held)
        supplied += ["noise_var"] * (spec.noise.variance.kind == "known")
        supplied += ["impulse_chance"] * (model.noise.impulse_chance is not None)
        spread = Given("image_spread", (own.num_sources,)) if held and not own.recipe.names_methods else None
        self._model = model = engine.with_images(model.given(*supplied), own.reference, spread)
        if self._carries_sources:
            # The engine's own check would take the onset of a syllable for a runaway.
            self.engine = engine.start(restartable(model), own, sample="s", check_track=False)
        else:
            self.engine = engine.start(model, own, integrate="s")
        self._note_drift()

    @property
    def _carries_sources(self) -> bool:
        return self.settings.recipe.guide is not None

    @property
    def grid(self) -> Grid:
        stream, hop = self.settings.recipe.stream, self._hop
        frames = _CONTEXT + (STRETCH_KNOTS + 2) * KNOT_FRAMES + 2 + _NOISE_CONTEXT * self.follows_noise
        wait = (stream.segment + stream.lookahead + 1) * hop
        return Grid(stream.segment * hop, wait, MARGIN + frames * hop, self.settings.recipe.lag + 1)

    def notices(self) -> list[str]:
        rate, found = self.settings.working_rate, []
        if self.first_burst is not None:
            found.append(
                f"loud noise, first near {self.place(self.first_burst, rate)}, was left out of the fit: "
                "do not trust the sources or their bands during it"
            )
        if self.impulses:
            found.append(
                f"{self.impulses} value(s) were taken for impulsive noise, and left out of the sources. "
                "If they are signal, use keep_extremes"
            )
        if self.clipped:
            found.append(f"{self.clipped} clipped value(s) were restored, so the sources may pass the limit")
        return found + super().notices() + self.losses.notices(self)

    def process(self, backlog: Backlog, low: int, high: int) -> Estimate:
        hop, wait = self._hop, self.grid.wait
        horizon = min((low + wait) // hop, -(-backlog.end // hop) + 1)
        self._track(backlog, horizon, final=low + wait > backlog.end)
        early, late = max(low - MARGIN, 0), min(high + MARGIN, backlog.end, low + wait)
        own = slice(low - early, high - early)
        y, covariates, exact_inputs = self._inputs(backlog, early, late, horizon, own)

        present = {name: values[own] for name, values in covariates.items()}
        smoothed = self._kalman_pass(*exact_inputs) if self.settings.recipe.names_methods else None
        if smoothed and self._carries_sources:
            sound = (lambda: smoothed.dry[: own.stop], smoothed.log_evidence[own])
            piece = self.losses.feed(self.engine, y[own], present, low, self.draw_every, *sound)
        else:
            piece = engine.feed(self.engine, y[own], present, self.draw_every)
        if not low:
            self.settings.backend = self.engine.explain().backend
        self.tracker.forget_before(((high - self.grid.history) // hop + 2) // KNOT_FRAMES)
        estimate = engine.read(piece, self.settings)
        if smoothed and self.settings.recipe.refinement:
            estimate = replace(self._refined(y, covariates, smoothed.dry, low, own), posteriors=(piece,))
        if np.isnan(y).all(1).mean() < 0.1:
            self._note_energy(estimate)
        return estimate

    def finish(self, backlog: Backlog) -> Estimate:
        tail = super().finish(backlog)
        if self.settings.recipe.refinement:
            return replace(Estimate.empty(self.settings.num_sources), posteriors=tail.posteriors)
        return tail

    def _track(self, backlog: Backlog, horizon: int, *, final: bool) -> None:
        """Follows the channel as far as the frames before `horizon` allow."""
        ahead = min(self.settings.recipe.stream.lookahead, KNOT_FRAMES)
        need = KNOT_FRAMES // 2 if final else KNOT_FRAMES + ahead

        def between(low: int, high: int) -> Frames:
            return self._frames(backlog, low, min(high, horizon), horizon, skip_bursts=True)[0]

        while self.tracks and self.tracker.last * KNOT_FRAMES + need < horizon:
            self.tracker.advance(between, ahead)
        self._note_drift()

    def _inputs(
        self, backlog: Backlog, early: int, late: int, horizon: int, own: slice
    ) -> tuple[np.ndarray, dict[str, np.ndarray], tuple[np.ndarray, dict[str, np.ndarray]]]:
        """The observations and covariates from `early` to `late`; and the same for the Kalman pass.

        Impulses, clipping and changing noise are noted if they lie in the part `own`.
        """
        hop, settings, samples = self._hop, self.settings, np.arange(early, late)
        first = max(early // hop - _CONTEXT, 0)
        frames, restoration, gains = self._frames(
            backlog, first, min(late // hop + _CONTEXT, horizon), horizon
        )
        at = samples - (first - 1) * hop
        y, extra, chance = restoration.observed[at], restoration.extra_variance[at], restoration.chance[at]
        noise_var, hit = self.noise_var + extra, chance > 0.5
        if gains is not None:
            noise_var = extra + self.noise_var * gains.T[np.minimum((at - hop // 2) // hop, len(frames) - 1)]
        self.impulses += int(hit[own].sum())
        self.clipped += int((extra[own] > 0).sum())
        found = ("impulsive",) * bool(hit[own].any()) + ("changing",) * (gains is not None)
        settings.note_noise(*found)

        without_impulses = np.where(hit, np.nan, y)
        means = current = prior_means(frames, first, self.tracker, samples, settings.ar_order)
        for _ in range(settings.passes - 1):
            dry = self._kalman_pass(without_impulses, current.covariates | {"noise_var": noise_var}).dry
            current = current.following(dry, means)
        covariates = current.covariates | {"noise_var": noise_var}
        # One particle cannot weigh an impulse against none, so it takes the likelier.
        covariates["impulse_chance"] = chance if settings.recipe.particles > 1 else hit.astype(float)
        if "noise_var" not in self._model.covariates:
            y = np.where(extra > 0, np.nan, y)
        if "impulse_chance" not in self._model.covariates and settings.model_spec["noise"]["dof"] is None:
            y = np.where(hit, np.nan, y)
        return y, covariates, (without_impulses, covariates)

    def _frames(
        self, backlog: Backlog, low: int, high: int, horizon: int, *, skip_bursts: bool = False
    ) -> tuple[Frames, Restoration, np.ndarray | None]:
        """The frames from `low` to `high`, the restoration of their samples, and the gains on their noise."""
        hop, context = self._hop, _NOISE_CONTEXT * self.follows_noise
        before, after = min(context, low), min(context // 2, max(min(horizon, backlog.end // hop) - high, 0))
        start = (low - before - 1) * hop
        samples = backlog.read(start, (high + after) * hop) / self.settings.sensor_levels
        restoration = restore(samples, self.frame, self.clip_limits, self._impulse_law)
        samples = restoration.restored
        if skip_bursts and self.burst_limits:
            burst = bursts(samples, self.frame, np.array(self.burst_limits))
            samples = np.where(burst[:, None], np.nan, samples)
            if burst.any() and self.first_burst is None:
                self.first_burst = start + int(burst.argmax())
        frames, own = Frames.of(samples, self.frame, self.noise_var)[1:-1], slice(before, before + high - low)
        gains = None
        if self.follows_noise:
            weights = self.tracker.weights(np.arange(low - before, high + after))
            gains = noise_level.fitted_gains(frames, responses(self.tracker.path, hop + 1, weights)[0])
            gains = None if gains is None or (gains[:, own] == 1).all() else gains[:, own]
        return noise_level.with_gains(frames[own], gains), restoration.after(before * hop), gains

    def _refined(
        self, y: np.ndarray, covariates: dict[str, np.ndarray], dry: np.ndarray, low: int, own: slice
    ) -> Estimate:
        """Gibbs sweeps over one segment and its margins, from the sources `dry`."""
        settings, refinement = self.settings, self.settings.recipe.refinement
        assert refinement is not None
        arguments: dict[str, Any] = refinement.model_dump() | {
            "seed": settings.seed + low,
            "backend": without_device(settings.backend),
            "draws": 0,
        }
        series = (covariates[name] for name in self._model.covariates)
        refined = refine(self._model, y, *series, start={"s": dry}, **arguments)
        return Estimate.unpack(engine.read(refined, settings).packed()[own])
