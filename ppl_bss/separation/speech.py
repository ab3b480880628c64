"""The time-domain separator: the `speech` model on the engine, a segment at a time.

One particle filter runs through the whole recording. Ahead of it the channel is tracked and the centres
of each segment are worked out. Segments lie on a fixed grid, so the blocks that are fed do not matter.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss.inference import SMC
from ppl_bss.models.speech import CENTRES
from ppl_bss.separation import engine
from ppl_bss.separation.acquisition import acquire, choose_frame, doubts
from ppl_bss.separation.acquisition.counting import burst_limits, bursts
from ppl_bss.separation.acquisition.tracking import KNOT_FRAMES, LEAST_STEP, STRETCH_KNOTS, Tracker
from ppl_bss.separation.acquisition.whittle import Frames
from ppl_bss.separation.backlog import Backlog, checked_block
from ppl_bss.separation.centres import Centres, centres, choose_order
from ppl_bss.separation.recipe import Recipe
from ppl_bss.separation.types import Estimate, Options, Progress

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


@dataclass
class SpeechSeparator:
    """A `Separator`. The recording over `scales` (sensors,) has noise of variance `noise` everywhere.

    Attributes:
        plan: The model's declaration, the recipe and the other choices, all JSON values.
        done: The samples that the engine has taken.
        energy: (2, sources), the summed squares of the images and of their standard deviations.
    """

    plan: dict[str, Any]
    scales: np.ndarray
    noise: float
    tracker: Tracker
    backlog: Backlog
    channel: np.ndarray
    doubts: list[str]
    energy: np.ndarray
    done: int = 0
    ended: bool = False
    recipe: Recipe = field(init=False)
    smc: SMC = field(init=False)

    def __post_init__(self) -> None:
        self.recipe = Recipe.model_validate(self.plan["recipe"])
        model = engine.with_images(models.load(self.plan["model"]), self.plan["reference"])
        self.smc = engine.build(model.given(*CENTRES), self.recipe, self.plan["seed"], self.plan["backend"])
        self.smc.init()

    @cached_property
    def _rehearsal(self) -> SMC:
        """The model held at its centres. That is linear and Gaussian, so one particle is exact."""
        model = models.load(self.plan["model"]).given("a", "source_var", "h", "noise_var")
        return SMC(
            model,
            num_particles=1,
            lag={"s": self.recipe.lag},
            moments="s",
            draws=0,
            batch=_PIECES,
            integrate="s",
            seed=self.plan["seed"],
            backend=self.plan["backend"],
        )

    @property
    def _hop(self) -> int:
        return self.plan["frame"] // 2

    @property
    def _wait(self) -> int:
        """The samples from a segment's start that must have arrived before it can be worked."""
        return (self.recipe.stream.segment + self.recipe.stream.lookahead + 1) * self._hop

    @property
    def latency(self) -> int:
        return self._wait + self.recipe.lag

    @property
    def settings(self) -> dict[str, Any]:
        level, knot = self.scales[self.plan["reference"]], KNOT_FRAMES * self._hop
        moving = self.plan["moving"] or self.tracker.step > 3 * LEAST_STEP
        return (
            {
                "num_sources": self.channel.shape[1],
                "taps": self.channel.shape[2],
                "ar_order": self.plan["ar_order"],
                "noise": float(level * np.sqrt(self.noise)),
                "drift": float(self.tracker.step * np.sqrt((self.plan["rate"] or 1) / knot))
                if moving
                else 0.0,
                "latency": self.latency,
                "working_rate": self.plan["rate"],
                "level": float(level),
                "model_spec": self.plan["model"],
                "recipe": self.plan["recipe"],
                "sensor_levels": self.scales.tolist(),
                "backend": self.plan.get("backend_used", self.plan["backend"]),
            }
            | {key: getattr(self.recipe, key) for key in ("particles", "lag", "chains", "passes")}
            | self.plan["notes"]
        )

    @property
    def warnings(self) -> list[str]:
        rate, found = self.plan["rate"], list(self.doubts)

        def place(sample: int) -> str:
            return f"{sample / rate:.1f} s" if rate else f"sample {sample}"

        if self.plan["first_burst"] is not None:
            found.append(
                f"loud noise, first near {place(self.plan['first_burst'])}, was left out of the fit: "
                "do not trust the sources or their bands during it"
            )
        if losses := self.tracker.losses:
            places = ", ".join(place(knot * KNOT_FRAMES * self._hop) for knot in losses[:8])
            found.append(
                f"the channel was lost and found again {len(losses)} time(s), near {places}: "
                "the sources are poor there, and may have changed order"
            )
        return found + (doubts.uncertainty(*self.energy) if self.ended and not self.doubts else [])

    def feed(self, block: np.ndarray) -> Estimate:
        block, pieces = (
            checked_block(block, len(self.scales)) / self.scales,
            [Estimate.empty(len(self.energy.T))],
        )
        for low in range(0, len(block), self._wait):
            self.backlog.append(block[low : low + self._wait])
            while self.done + self._wait <= self.backlog.end:
                pieces.append(self._segment())
        return Estimate.join(pieces)

    def flush(self) -> Estimate:
        pieces = [Estimate.empty(len(self.energy.T))]
        while self.done < self.backlog.end:
            pieces.append(self._segment())
        if self.done and not self.ended:
            pieces.append(self._read(self.smc.flush(draw_every=self.plan["draw_every"])))
        self.ended = True
        return Estimate.join(pieces)

    def _segment(self) -> Estimate:
        stream, hop = self.recipe.stream, self._hop
        first, recorded = self.done // hop, -(-self.backlog.end // hop) + 1
        horizon = min(first + stream.segment + stream.lookahead + 1, recorded)
        if self.plan["tracks"]:
            ahead = min(stream.lookahead, KNOT_FRAMES)
            need = KNOT_FRAMES + ahead if self.done + self._wait <= self.backlog.end else KNOT_FRAMES // 2
            while self.tracker.last * KNOT_FRAMES + need < horizon:
                self.tracker.advance(
                    lambda low, high: self._frames(low, min(high, horizon), skip_bursts=True), ahead
                )

        low, high = self.done, min(self.done + stream.segment * hop, self.backlog.end)
        early, late = max(low - _MARGIN, 0), min(high + _MARGIN, self.backlog.end, low + self._wait)
        first_frame = max(early // hop - _CONTEXT, 0)
        frames = self._frames(first_frame, min(late // hop + _CONTEXT, horizon))
        found = centres(frames, first_frame, self.tracker, np.arange(early, late), self.plan["ar_order"])
        y = self.backlog.read(early, late)
        own = slice(low - early, high - early)
        piece = engine.feed(
            self.smc, y[own], self._recentred(y, found)[own].covariates, self.plan["draw_every"]
        )

        if not self.done:
            self.plan = self.plan | {"backend_used": self.smc.explain().backend}
        self.done = high
        oldest = (high - _MARGIN) // hop - _CONTEXT - (STRETCH_KNOTS + 2) * KNOT_FRAMES
        self.backlog.forget_before((oldest - 1) * hop)
        self.tracker.forget_before(oldest // KNOT_FRAMES)
        estimate = self._read(piece)
        if np.isnan(y).all(1).mean() < 0.1:
            self.energy = self.energy + np.stack(
                [(estimate.sources**2).sum(0), (estimate.source_sd**2).sum(0)]
            )
        return estimate

    def _frames(self, low: int, high: int, *, skip_bursts: bool = False) -> Frames:
        frame, limits = self.plan["frame"], self.plan["burst_limits"]
        samples = self.backlog.read((low - 1) * self._hop, high * self._hop)
        if skip_bursts and limits and (burst := bursts(samples, frame, np.array(limits))).any():
            samples[burst] = np.nan
            if self.plan["first_burst"] is None:
                self.plan = self.plan | {"first_burst": (low - 1) * self._hop + int(burst.argmax())}
        return Frames.of(samples, frame, self.noise)[1:-1]

    def _recentred(self, y: np.ndarray, first: Centres) -> Centres:
        current, (samples, places) = first, _overlapping_pieces(len(y))
        for _ in range(self.recipe.passes - 1):
            held = {name.removesuffix("_centre"): values for name, values in current.covariates.items()}
            series = [y, *(held[name] for name in self._rehearsal.model.covariates)]
            smoothed = self._rehearsal.run(*(values[samples] for values in series))
            current = current.following(smoothed.mean("s").numpy(force=True)[places], first)
        return current

    def _read(self, piece: Any) -> Estimate:
        return engine.read(piece, len(self.energy.T), self.scales[self.plan["reference"]])

    def state_dict(self) -> dict[str, Any]:
        own = {
            name: getattr(self, name)
            for name in ("plan", "scales", "noise", "channel", "doubts", "energy", "done", "ended")
        }
        parts = {
            "tracker": self.tracker.state_dict(),
            "backlog": dict(vars(self.backlog)),
            "smc": self.smc.state_dict(),
        }
        return {"kind": "time", "own": own, **parts}


def restore(state: dict[str, Any]) -> SpeechSeparator:
    tracker = Tracker(**Tracker(**state["tracker"]).state_dict())
    separator = SpeechSeparator(**state["own"], tracker=tracker, backlog=Backlog(**state["backlog"]))
    separator.smc.load_state_dict(state["smc"])
    return separator


def start(
    excerpt: np.ndarray,
    options: Options,
    declaration: dict[str, Any],
    recipe: Recipe,
    *,
    offset: int,
    length: int,
    progress: Progress,
) -> SpeechSeparator:
    """Acquires on `excerpt`, which starts at sample `offset`. Draws are spread over `length` samples."""
    level = float(np.sqrt(np.nanmean(excerpt**2)))
    frame = choose_frame(excerpt / level, options.rate, options.taps)
    burst = bursts(excerpt / level, frame, burst_limits(excerpt / level, frame)) & (not options.keep_extremes)
    excerpt = np.where(burst[:, None], np.nan, excerpt)
    level = float(np.sqrt(np.nanmean(excerpt**2)))
    knot = KNOT_FRAMES * frame // 2
    found = acquire(
        excerpt[min(-offset % knot, len(excerpt) // 2) :] / level,
        options.num_sources,
        frame,
        starts=recipe.acquisition.starts,
        most_taps=recipe.acquisition.most_taps,
        seed=options.seed,
        taps=options.taps,
        noise=None if options.noise is None else (options.noise / level) ** 2,
        step=None
        if options.drift is None
        else max(options.drift * np.sqrt(knot / (options.rate or 1)), LEAST_STEP),
        report=lambda percent: progress("acquiring", percent, 100),
    )
    tracker, scales = found.tracker, level * found.sensor_scale
    order = (
        choose_order(found.frames, found.sources, tracker) if options.ar_order is None else options.ar_order
    )
    shift = -(-offset // knot)
    tracker.first, tracker.losses = tracker.first + shift, [knot + shift for knot in tracker.losses]
    _, sensors, sources, taps = tracker.path.shape
    recipe = recipe.reaching(taps) if options.lag is None else recipe
    sizes = {
        "num_sources": sources,
        "num_sensors": sensors,
        "source.order": max(order, 1),
        "channel.taps": taps,
    }
    plan = {
        "model": models.load(declaration, **sizes).spec.model_dump(),
        "recipe": recipe.model_dump(),
        "frame": frame,
        "ar_order": order,
        "moving": len(tracker.path) > 1,
        "tracks": sensors > 1 and options.drift != 0,
        "burst_limits": None if options.keep_extremes else burst_limits(excerpt / scales, frame).tolist(),
        "first_burst": int(offset + burst.argmax()) if burst.any() else None,
        "draw_every": -(-length // engine.KEPT_STEPS),
        "notes": {"estimated": options.estimated()},
    } | {name: getattr(options, name) for name in ("rate", "reference", "seed", "backend")}
    channel, backlog = tracker.path[0] * scales[:, None, None], Backlog(np.zeros((0, sensors)))
    return SpeechSeparator(
        plan, scales, found.frames.noise, tracker, backlog, channel, found.doubts, np.zeros((2, sources))
    )
