"""`separate`, and the steps that it shares with streams and with long files."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.dsp.backlog import Backlog
from ppl_bss.dsp.resampling import decimate
from ppl_bss.inference import Posterior
from ppl_bss.io.frames import take_input
from ppl_bss.io.recording import AUDIO_RATE, Signal
from ppl_bss.separation import recipe
from ppl_bss.separation.activity import who_spoke
from ppl_bss.separation.images import full_mixing
from ppl_bss.separation.method import Request
from ppl_bss.separation.migrations import migrated
from ppl_bss.separation.preprocess.conditioning import Conditioned, condition
from ppl_bss.separation.preprocess.limits import MIN_SAMPLES, check_limits
from ppl_bss.separation.preprocess.rates import RateConverter
from ppl_bss.separation.quality import assess
from ppl_bss.separation.selection import known_methods, select
from ppl_bss.separation.streaming import Position, Stream, checked_block, one_thread
from ppl_bss.separation.types import (
    EXPECTING,
    Estimate,
    Options,
    Progress,
    Separation,
    Separator,
    Turn,
    no_progress,
)

BLOCK_STEPS = 4096
_SIZES = ("taps", "ar_order", "lag", "particles", "chains")


def excerpt_length(rate: float | None) -> int:
    """The samples that initialisation wants: about 8 s of sound. It can do with far fewer.

    Args:
        rate: Samples a second, or None if unknown.
    """
    return 65536 if rate is None or rate < AUDIO_RATE else round(8.192 * rate)


def posterior_length(rate: float | None) -> int:
    """The samples for which a file job keeps the engine's posterior, so that its size is bounded."""
    return 2 * excerpt_length(rate)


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
    options.placement()
    if options.reference >= sensors:
        raise InputError(f"the reference sensor must be one of the {sensors} channels")
    sizes = {name: getattr(options, name) for name in _SIZES}
    check_limits(samples=samples, sensors=sensors, sources=options.num_sources, in_memory=in_memory, **sizes)


def start(
    excerpt: Any, options: Options | None = None, offset: int = 0, progress: Progress | None = None
) -> Separator:
    """Initialises a streaming separation on an excerpt.

    Unlike `separate`, this does not remove offsets, spikes or dead sensors.

    Args:
        excerpt: (samples, sensors). `excerpt_length` says how many samples are useful. NaN means missing.
        options: The settings, as for `separate`.
        offset: The number of the excerpt's first sample in the recording.
        progress: Called with a stage's name, the work done in it, and its total.

    Returns:
        A separator that awaits the whole recording from its first sample, the excerpt included.

    Raises:
        InputError: If a sensor has too few usable samples, or an option does not suit the excerpt.
        ConfigError: If the model or the recipe is unknown or faulty.
    """
    excerpt, options = checked_block(excerpt), options or Options()
    heard = np.nan_to_num(excerpt) != 0
    if heard.sum(0).min(initial=len(excerpt)) < MIN_SAMPLES:
        raise InputError(
            f"every sensor of the excerpt needs at least {MIN_SAMPLES} samples that are not zero or missing"
        )
    _check(options, *excerpt.shape, in_memory=False)
    return _start_stream(excerpt, options, offset, progress, excerpt_length(options.rate), None)


@one_thread()
def _start_stream(
    excerpt: np.ndarray,
    options: Options,
    offset: int,
    progress: Progress | None,
    length: int,
    signal: Conditioned | None,
) -> Stream:
    overrides = {name: getattr(options, name) for name in ("particles", "lag", "chains")}
    chosen = recipe.load(options.inference, **overrides)
    request = Request(excerpt, options, chosen, None, offset, length, progress or no_progress, signal)
    name, request, labels, warnings = select(request)
    method = known_methods()[name]
    request.progress(EXPECTING + labels["expected_cost"], 0, 1)
    if (factor := method.decimation(request)) > 1:
        slower = replace(options, rate=options.rate and options.rate / factor)
        request = replace(request, excerpt=decimate(excerpt, factor), options=slower)
        request = replace(request, offset=offset // factor, length=-(-length // factor), factor=factor)
    separator = method.initialise(request)
    separator.warnings = [*warnings, *separator.warnings]
    separator.prepare(request.model)
    position = Position(labels, None, Backlog(excerpt[:0]))
    if factor > 1:
        outputs = Backlog(Estimate.empty(separator.settings.num_sources).packed())
        position.converter = RateConverter(factor, Backlog(excerpt[:0]), outputs, brief=bool(chosen.causal))
    return Stream(name, separator, position)


def restore(state: dict[str, Any], model: Any = None) -> Separator:
    """Goes on from a saved separator.

    Args:
        state: The result of its `state_dict()`, from this release or an earlier one.
        model: Its model again, if that was built in Python.

    Returns:
        A separator that awaits the next block.

    Raises:
        InputError: If the state is of a newer format.
        ValueError: If its model was built in Python, and `model` is None.
    """
    state = migrated(state)
    return Stream.restore(state, known_methods()[state["method"]].separator, model)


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
    offset = _opening(signal, wanted)
    length = len(signal) if in_memory else min(len(signal), posterior_length(options.rate))
    return _start_stream(signal[offset : offset + wanted], options, offset, progress, length, signal)


def join_posteriors(pieces: Sequence[Posterior]) -> Posterior | None:
    return Posterior.concatenate(pieces) if pieces else None


def run_blocks(separator: Separator, signal: Conditioned, first: int = 0) -> Iterator[tuple[int, Estimate]]:
    """Feeds `signal` from step `first` on, and flushes. Yields the steps fed and what they gave."""
    assert isinstance(separator, Stream)
    separator.locate(signal.positions)
    for low in range(first, len(signal), BLOCK_STEPS):
        yield min(low + BLOCK_STEPS, len(signal)), separator.feed(signal[low : low + BLOCK_STEPS])
    yield len(signal), separator.flush()


def replay_posterior(first_state: dict[str, Any], signal: Conditioned) -> Posterior | None:
    """The posterior of a short resumed run, made again from the separator's first state.

    A long run that release 0.1.0 began has a horizon, and gives the posterior of its opening.
    """
    left, pieces = migrated(first_state)["position"]["horizon"] or math.inf, list[Posterior]()
    for _, estimate in run_blocks(restore(first_state), signal):
        pieces += estimate.posteriors
        if (left := left - len(estimate)) <= 0:
            break
    return join_posteriors(pieces)


def activity_of(
    signal: Conditioned, separator: Separator, rows: Signal, rate: float | None
) -> tuple[Turn, ...] | None:
    """Who spoke when, once `separator` has given the packed estimates `rows` of all of `signal`."""
    assert isinstance(separator, Stream)
    return who_spoke(separator.separator.turns(), rows, signal, rate)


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
    if signal.alignment:
        settings["alignment"] = [each._asdict() for each in signal.alignment]
    channel = None if channel is None else channel * signal.scales[:, None, None]
    return settings, [*signal.warnings, *separator.warnings], channel


def check(signal: Conditioned, rows: Signal, settings: dict[str, Any], rate: float | None) -> list[str]:
    """Warnings from the checks of the packed estimates `rows`. Their figures go into `settings`."""
    figures, warnings = assess(signal, rows, settings, rate)
    if figures:
        settings["quality"] = figures
    return warnings


def mixing_of(signal: Conditioned, settings: dict[str, Any], channel: np.ndarray | None) -> np.ndarray | None:
    """The mixing matrix (input columns, sources), if the run has one, from what `describe` returned."""
    if channel is None or not settings.get("still_mixing"):
        return None
    return full_mixing(channel[..., 0], signal.screen.signal, signal.sensors)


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
    device: str | None = None,
) -> Separation:
    """Recovers the sources of a recording, blind.

    Args:
        y: (samples, sensors), NumPy or torch; a `Recording`; or a pandas DataFrame, whose time, counter
            and label columns are set aside as a file's are. NaN means missing.
        num_sources: Estimated if None.
        rate: Samples a second. By default, that of a `Recording` or a DataFrame, if it has one.
        model: "auto", a named model, a TOML path, or a model object.
        inference: A named recipe ("fast", "default", "thorough", "live", "instant"), a TOML path, or a table.
        seed: Fixes the starts of the search and the particles.
        reference: The sensor, from 0, as which the sources are heard.
        progress: Called with a stage's name, the work done in it, and its total.
        taps, ar_order: At the working rate. Estimated if None.
        noise: The standard deviation of the sensor noise, in the units of `y`. Estimated if None.
        drift: The channel's change in a second (in a sample, without `rate`), as a share of its norm.
            0 holds it still. Estimated if None.
        particles, lag, chains: Override the recipe.
        backend: The engine's: "auto", "fused" or "torch".
        keep_extremes: Trust spikes and short bursts, which are otherwise treated as missing.
        device: Where the filters run, such as "cuda". All else stays on the CPU.

    Returns:
        The engine's posterior of the sources. Read its `warnings`: they say when it probably failed.

    Raises:
        InputError: If `y` holds too little signal, an option does not suit it, or the run is too large.
        ConfigError: If the model or the recipe is unknown or faulty.
    """
    y, rate, read_warnings = take_input(y, rate)
    given = locals()
    options = Options(**{option.name: given[option.name] for option in fields(Options)})
    progress = progress or no_progress
    signal = condition(y, reference, rate=rate, keep_extremes=keep_extremes)
    separator = begin(signal, options, progress, in_memory=True)
    pieces = []
    for fed, estimate in run_blocks(separator, signal):
        pieces.append(estimate)
        progress("separating", fed, len(signal))
    whole = Estimate.join(pieces)
    settings, warnings, channel = describe(signal, separator)
    warnings = [*read_warnings, *warnings, *check(signal, whole.packed(), settings, rate)]
    restored = Estimate.unpack(signal.restore(whole.packed(), level=False)).scaled(signal.scale)
    known: dict[str, Any] = {"settings": settings, "warnings": warnings, "channel": channel, "rate": rate}
    known |= {"recording": signal.screen.signal[:].copy(), "mixing": mixing_of(signal, settings, channel)}
    known["activity"] = activity_of(signal, separator, whole.packed(), rate)
    return Separation(**vars(restored), **known, posterior=join_posteriors(whole.posteriors))
