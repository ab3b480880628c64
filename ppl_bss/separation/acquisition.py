"""The initialisation of the `speech` model, which the convolutive and the causal method share.

It reads what the model states, restores impulses and clipped samples, and identifies channel and noise.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss.dsp.restoration import Impulses, restore
from ppl_bss.models import from_data
from ppl_bss.separation.identification.counting import burst_limits, bursts
from ppl_bss.separation.identification.filters import steering_of
from ppl_bss.separation.identification.identify import Identification, choose_frame, identify
from ppl_bss.separation.identification.noise_level import fitted_gains
from ppl_bss.separation.identification.tracking import KNOT_FRAMES, LEAST_STEP
from ppl_bss.separation.method import Request
from ppl_bss.separation.preprocess.defects import clipping
from ppl_bss.separation.stated import check_marks, check_sensors, refuse, stated, with_sizes
from ppl_bss.separation.streaming import RunSettings
from ppl_bss.separation.types import Options

_OWN_PRIORS = 'For a model with its own priors, use source.kind = "tvar" and channel.kind = "fir"'
_FROM_SPECTRA = "the speech model fits this to the spectra of each frame, under no prior. " + _OWN_PRIORS
_FREE_FILTERS = "the speech model fits free filters of unit norm, under no prior. " + _OWN_PRIORS
_REFUSED = {
    "priors_from_data": 'the speech model leaves single keys to the data, by the mark "auto"',
    "source.butterworth": _FROM_SPECTRA,
    "source.coefficients": _FROM_SPECTRA,
    "source.variance": _FROM_SPECTRA,
    "source.silence.coefficients": _FROM_SPECTRA,
    "channel.profile_width": _FREE_FILTERS,
    "channel.unit_direct_path": _FREE_FILTERS,
    "channel.coefficients": _FREE_FILTERS,
}
_NEAR_LIMIT = 0.95
"""Decimation rounds off a clipped peak. At the lower rate, a sample this near the limit was in one."""


@dataclass(kw_only=True)
class SpeechSettings(RunSettings):
    """The model sees the sensors over `sensor_levels`. `noise_kinds` may hold "impulsive" and "changing"."""

    model_spec: dict[str, Any]
    ar_order: int
    sensor_levels: list[float]
    passes: int
    noise_kinds: list[str] = field(default_factory=list)

    def note_noise(self, *kinds: str) -> None:
        """Adds to `noise_kinds`. A variance that changes is recorded as left to the data."""
        self.noise_kinds = sorted({*self.noise_kinds, *kinds})
        noise = self.model_spec["noise"]
        if "changing" in kinds and from_data.AUTO not in noise["variance"]:
            noise["variance"] = {from_data.AUTO: noise["variance"]}


@dataclass(frozen=True)
class Acquired:
    """What was found in the excerpt.

    Attributes:
        options: The user's, with what the model states.
        scales: (sensors,). The identification is of the excerpt over these.
        declared: Overrides of the model's keys with what was found.
        limits: (2, sensors), where the sensors clip, in the units of the excerpt; None if they do not.
    """

    found: Identification
    options: Options
    frame: int
    scales: np.ndarray
    declared: dict[str, Any]
    noise_kinds: tuple[str, ...]
    limits: np.ndarray | None
    burst_limits: list[float] | None
    first_burst: int | None

    def settings(self, request: Request, spec: Any, **changes: Any) -> SpeechSettings:
        """The settings of a run of `request.recipe`, on `spec` with what was found and with `changes`."""
        ran = models.load(from_data.declaration(spec), **self.declared, **changes).spec
        level = float(self.scales[self.options.reference])
        return SpeechSettings(
            **request.common_settings(),
            model_spec=from_data.declaration(ran),
            recipe=request.recipe,
            passes=request.recipe.passes,
            num_sources=ran.num_sources,
            taps=ran.channel.taps,
            ar_order=ran.source.order,
            noise=float(level * np.sqrt(self.found.frames.noise)),
            noise_kinds=sorted(self.noise_kinds),
            level=level,
            sensor_levels=self.scales.tolist(),
            working_rate=self.options.rate,
            estimated=self.options.estimated(),
        )


def stated_impulses(spec: Any, noise_var: float) -> Impulses | None:
    """The impulses that `spec` states, if it does, beside noise of variance `noise_var`."""
    table = stated(spec, "noise.impulses")
    return table and Impulses(table["chance"], (table["ratio"] - 1) * noise_var)


def acquire(request: Request, spec: Any) -> Acquired:
    """Fits the excerpt, with what `spec` and the options state held. The options win.

    Raises:
        InputError: If `spec` states what cannot be honoured.
    """
    options, relative_noise = _stated_options(request, spec)
    excerpt, offset = request.excerpt / relative_noise, request.offset
    frame = choose_frame(excerpt / _level(excerpt), options.rate, options.taps)
    limits, impulses = _clip_limits(request), stated(spec, "noise.impulses")
    seeks = impulses["chance"] > 0 if impulses else not options.keep_extremes
    restoration = restore(request.excerpt, frame, limits, seeks)
    excerpt = restoration.restored / relative_noise
    unit = excerpt / _level(excerpt)
    burst = bursts(unit, frame, burst_limits(unit, frame)) & (not options.keep_extremes)
    excerpt = np.where(burst[:, None], np.nan, excerpt)
    found, changing = _identify(request, options, excerpt, frame)
    scales = _level(excerpt) * found.sensor_scale * relative_noise

    _, sensors, sources, taps = found.tracker.path.shape
    declared: dict[str, Any] = {"num_sources": sources, "num_sensors": sensors, "channel.taps": taps}
    noise_var = found.frames.noise * scales**2
    if request.options.noise or "noise.variance" in spec.from_data:
        known = {"kind": "known", "value": (noise_var * request.units[1] ** 2).tolist()}
        declared["noise.variance"] = known
    impulsive = bool(restoration.chance.any())
    if "noise.impulses" in spec.from_data:
        ratio = 1 + restoration.impulse_variance / float(noise_var.mean())
        chance = float(restoration.chance.mean())
        modelled = impulsive and spec.noise.dof is None
        declared["noise.impulses"] = {"chance": chance, "ratio": ratio} if modelled else {"chance": 0.0}
    loud = burst_limits(excerpt * relative_noise / scales, frame).tolist()
    return Acquired(
        found,
        options,
        frame,
        scales,
        declared,
        noise_kinds=("impulsive",) * impulsive + ("changing",) * changing,
        limits=limits,
        burst_limits=None if options.keep_extremes else loud,
        first_burst=int(offset + burst.argmax()) if burst.any() else None,
    )


def _level(excerpt: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(excerpt**2)))


def _stated_options(request: Request, spec: Any) -> tuple[Options, np.ndarray]:
    """The options with the model's sizes and noise, and each sensor's stated noise over the reference's."""
    options, scales = request.options, request.units[1]
    check_marks(spec, from_data.left_by("speech"), "State it, or leave it out")
    check_sensors(spec, request)
    for key, reason in _REFUSED.items():
        if stated(spec, key):
            refuse(key, reason)
    options = with_sizes(options, spec, "the speech model has one size for all sources. " + _OWN_PRIORS)
    if options.noise is not None or not (variance := stated(spec, "noise.variance")):
        return options, np.ones(len(scales))
    if variance["kind"] not in ("known", "walk"):
        refuse("noise.variance.kind", 'the speech model takes "known" or "walk". Write "auto" to estimate it')
    if np.size(variance["value"]) not in (1, len(scales)):
        refuse("noise.variance", f"it needs one value, or one for each of the {len(scales)} useful sensors")
    noise = np.sqrt(variance["value"]) / scales
    return replace(options, noise=float(noise[options.reference])), noise / noise[options.reference]


def _clip_limits(request: Request) -> np.ndarray | None:
    if request.options.keep_extremes:
        return None
    if request.signal is None:
        limits = np.array([clipping(column)[1:] for column in request.excerpt.T]).T
    else:
        limits = request.signal.clip_limits * (_NEAR_LIMIT if request.factor > 1 else 1)
    return limits if np.isfinite(limits).any() else None


def _identify(
    request: Request, options: Options, excerpt: np.ndarray, frame: int
) -> tuple[Identification, bool]:
    """The identification, with knots counted from the recording's start, and whether the noise changes."""
    knot, level, effort = KNOT_FRAMES * frame // 2, _level(excerpt), request.recipe.acquisition
    step = options.drift and options.drift * np.sqrt(knot / (options.rate or 1))

    def attempt(noise_gains: np.ndarray | None) -> Identification:
        return identify(
            excerpt[min(-request.offset % knot, len(excerpt) // 2) :] / level,
            options.num_sources,
            frame,
            starts=effort.starts,
            most_taps=effort.most_taps,
            seed=options.seed,
            taps=options.taps,
            noise=None if options.noise is None else (options.noise / level) ** 2,
            noise_gains=noise_gains,
            step=None if step is None else max(step, LEAST_STEP),
            report=lambda percent: request.progress("acquiring", percent, 100),
        )

    found, gains = attempt(None), None
    if options.noise is None:
        gains = fitted_gains(found.frames, steering_of(found.tracker.path, found.frames, KNOT_FRAMES))
        found = found if gains is None else attempt(gains)
    tracker, shift = found.tracker, -(-request.offset // knot)
    tracker.first, tracker.losses = tracker.first + shift, [lost + shift for lost in tracker.losses]
    return found, gains is not None
