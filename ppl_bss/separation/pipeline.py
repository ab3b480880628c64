"""`separate`, and the steps that it shares with streams and with long files."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.inference import Posterior
from ppl_bss.io.recording import AUDIO_RATE
from ppl_bss.separation.backlog import checked_block
from ppl_bss.separation.conditioning import Conditioned, condition
from ppl_bss.separation.dispatch import restore, start_separator
from ppl_bss.separation.limits import MIN_SAMPLES, check_limits
from ppl_bss.separation.types import Estimate, Options, Progress, Separation, Separator, no_progress

POSTERIOR_EXCERPTS = 2
"""A file job keeps the engine's posterior for this many excerpts' length, so that its size is bounded."""

_BLOCK = 8192
_SIZES = ("taps", "ar_order", "lag", "particles", "chains")


def excerpt_length(rate: float | None) -> int:
    """The samples that acquisition wants: about 8 s of sound. It can do with far fewer."""
    return 65536 if rate is None or rate < AUDIO_RATE else round(8.192 * rate)


def _check(options: Options, samples: int, sensors: int, *, in_memory: bool) -> None:
    for name in ("num_sources", "seed", "reference", *_SIZES):
        value = getattr(options, name)
        if value is not None and (
            not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 0
        ):
            raise InputError(f"{name} must be a whole number, zero or more, not {value!r}")
    for name, least in (("rate", 1e-300), ("noise", 1e-300), ("drift", 0)):
        value = getattr(options, name)
        if value is not None and not (isinstance(value, Real) and least <= float(value) < math.inf):
            raise InputError(f"{name} must be {'positive' if least else 'zero or more'}, not {value!r}")
    if options.reference >= sensors:
        raise InputError(f"the reference sensor must be one of the {sensors} channels")
    sizes = {name: getattr(options, name) for name in _SIZES}
    check_limits(samples=samples, sensors=sensors, sources=options.num_sources, in_memory=in_memory, **sizes)


def start(
    excerpt: Any, options: Options | None = None, offset: int = 0, progress: Progress | None = None
) -> Separator:
    """Acquires on `excerpt` (samples, sensors), and returns a separator that awaits the recording.

    The excerpt is the recording's samples from `offset` on; `excerpt_length` says how many are useful.
    Feed the whole recording afterwards, the excerpt included. Unlike `separate`, this does not remove
    offsets, spikes or dead sensors. NaN means missing.
    """
    excerpt, options = checked_block(excerpt), options or Options()
    heard = np.nan_to_num(excerpt) != 0
    if heard.sum(0).min(initial=len(excerpt)) < MIN_SAMPLES:
        raise InputError(
            f"every sensor of the excerpt needs at least {MIN_SAMPLES} samples that are not zero or missing"
        )
    _check(options, *excerpt.shape, in_memory=False)
    return start_separator(
        excerpt, options, offset, progress or no_progress, length=excerpt_length(options.rate), horizon=None
    )


def _opening(signal: Conditioned, length: int) -> int:
    """Where the excerpt starts: at the first stretch that is not much quieter than the whole."""
    for low in range(0, len(signal) - length + 1, length // 2):
        if np.mean(np.nan_to_num(signal[low : low + length]) ** 2) > 0.2:
            return low
    return max(len(signal) - length, 0)


def begin(
    signal: Conditioned, options: Options, progress: Progress | None = None, *, in_memory: bool = False
) -> Separator:
    """`start` for a conditioned recording. `options` are in the terms of the input."""
    _check(replace(options, reference=0), *signal.shape, in_memory=in_memory)
    options = replace(
        options, reference=signal.reference, noise=options.noise and options.noise / signal.scale
    )
    wanted = excerpt_length(options.rate)
    offset, length = (
        _opening(signal, wanted),
        len(signal) if in_memory else min(len(signal), POSTERIOR_EXCERPTS * wanted),
    )
    horizon = length if length < len(signal) else None
    excerpt = signal[offset : offset + wanted]
    return start_separator(
        excerpt, options, offset, progress or no_progress, length=length, horizon=horizon, signal=signal
    )


def join_posteriors(pieces: Sequence[Posterior]) -> Posterior | None:
    return Posterior.concatenate(pieces) if pieces else None


def replay_posterior(first_state: dict[str, Any], signal: Conditioned, block: int = 4096) -> Posterior | None:
    """The posterior of a resumed run, made again from the separator's first state, in blocks as then."""
    separator, returned = restore(first_state), 0
    pieces: list[Posterior] = []
    for low in [*range(0, len(signal), block), len(signal)]:
        estimate = separator.feed(signal[low : low + block]) if low < len(signal) else separator.flush()
        pieces += estimate.posteriors
        returned += len(estimate)
        if returned >= (first_state["horizon"] or math.inf):
            break
    return join_posteriors(pieces)


def describe(
    signal: Conditioned, separator: Separator
) -> tuple[dict[str, Any], list[str], np.ndarray | None]:
    """The separator's settings, warnings and channel, in the input's units and with conditioning's notes."""
    settings, channel = dict(separator.settings), separator.channel
    for name in ("noise", "level"):
        if isinstance(settings.get(name), float):
            settings[name] *= signal.scale
    if "sensor_levels" in settings:
        settings["sensor_levels"] = (settings["sensor_levels"] * signal.scales).tolist()
    channel = None if channel is None else channel * signal.scales[:, None, None]
    return settings, [*signal.warnings, *separator.warnings], channel


def separate(
    y: Any,
    num_sources: int | None = None,
    rate: float | None = None,
    *,
    model: Any = "auto",
    inference: Any = "default",
    seed: int = 0,
    reference: int = 0,
    progress: Progress | None = None,
    taps: int | None = None,
    ar_order: int | None = None,
    noise: float | None = None,
    drift: float | None = None,
    particles: int | None = None,
    lag: int | None = None,
    chains: int | None = None,
    backend: str = "auto",
    keep_extremes: bool = False,
) -> Separation:
    """Recovers the sources of a recording, blind.

    Args:
        y: (samples, sensors), NumPy or torch. NaN means missing.
        num_sources: Estimated if None.
        rate: Samples a second, if known.
        model: "auto", a named model, a TOML path, or a model object.
        inference: A named recipe ("fast", "default", "thorough", "live"), a TOML path, or a table.
        reference: The sensor as which the sources are heard.
        progress: Called with a stage's name, the work done in it, and its total.
        taps, ar_order: At the working rate. Estimated if None.
        noise: The standard deviation of the sensor noise, in the units of `y`. Estimated if None.
        drift: The channel's change in a second (in a sample, without `rate`), as a share of its norm.
            0 holds it still. Estimated if None.
        particles, lag, chains: Override the recipe.
        backend: The engine's: "auto", "fused" or "torch".
        keep_extremes: Trust spikes and short bursts, which are otherwise treated as missing.

    Returns:
        The engine's posterior of the sources. Read its `warnings`: they say when it probably failed.
    """
    options = Options(
        num_sources,
        rate,
        model,
        inference,
        seed,
        reference,
        taps,
        ar_order,
        noise,
        drift,
        particles,
        lag,
        chains,
        backend,
        keep_extremes,
    )
    progress = progress or no_progress
    signal = condition(y, reference, keep_extremes=keep_extremes)
    separator = begin(signal, options, progress, in_memory=True)
    pieces = []
    for low in range(0, len(signal), _BLOCK):
        pieces.append(separator.feed(signal[low : low + _BLOCK]))
        progress("separating", sum(map(len, pieces)), len(signal))
    whole = Estimate.join([*pieces, separator.flush()])
    progress("separating", len(signal), len(signal))
    settings, warnings, channel = describe(signal, separator)
    return Separation(
        signal.restore(whole.sources),
        signal.restore(whole.dry, level=False),
        signal.restore(whole.source_sd),
        signal.restore(whole.dry_sd, level=False),
        posterior=join_posteriors(whole.posteriors),
        settings=settings,
        warnings=warnings,
        channel=channel,
        rate=rate,
    )
