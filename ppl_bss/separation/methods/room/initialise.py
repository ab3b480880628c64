"""Settles the room model's settings from the options and an excerpt, and starts its separator."""

from dataclasses import replace

import numpy as np

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.dsp.spectra import TINY, power
from ppl_bss.dsp.stft import padded
from ppl_bss.dsp.wpe import dereverberate
from ppl_bss.models.room import RoomModel
from ppl_bss.separation.method import NEEDS_PRIORS, Request
from ppl_bss.separation.methods.room import demixing
from ppl_bss.separation.methods.room.frames import OVERLAP, hear, hop_length
from ppl_bss.separation.methods.room.separator import RoomSeparator, RoomSettings
from ppl_bss.separation.methods.room.suitability import count_talkers, late_gain
from ppl_bss.separation.types import Options

_MOST_REGRESSORS = 200
_SAME_TALKER_CORRELATION, _FAINT_SHARE = 0.55, 0.02
_COLD_WIDENING = 5
"""With no start, the first variances still hold the reverberation, and understate what those frames teach."""
_DRY_DB, _LIVE_DB = 0.1, 0.3
"""Between these values of `late_gain`, a lone talker's taps go from almost no prior variance to all of it.
In a dry recording they would find only the speech's own periodicity to remove."""


def initialise(request: Request) -> RoomSeparator:
    excerpt, options, recipe = request.excerpt, request.options, request.recipe
    if recipe.names_methods:
        raise InputError(NEEDS_PRIORS)
    model = _sized(request.model, options, excerpt.shape[1])
    hop = hop_length(options.rate, model.spec.hop_seconds)
    if len(excerpt) < (shortest := (model.memory + OVERLAP) * hop):
        raise InputError(
            f"The room model's taps span {shortest} samples, and the recording has only {len(excerpt)}. "
            "Use fewer taps, or the speech model."
        )
    level = float(np.sqrt(np.nanmean(excerpt**2))) or 1.0
    heard = hear(padded(excerpt / level, hop, OVERLAP), hop)
    warnings = _warnings(options, model)
    count = options.num_sources or count_talkers(
        dereverberate(heard.spectra, model.late_regressors(), heard.frame_weights())
    )
    gain = late_gain(excerpt / level, options.rate)
    liveness = float(np.clip((gain - _DRY_DB) / (_LIVE_DB - _DRY_DB), 1e-3, 1)) ** 2 if count == 1 else 1.0
    cold = count == 1 and (recipe.room.passes == 1 or liveness < 0.1)
    model = models.load(
        model.spec.model_dump(),
        num_sources=count,
        leakage=model.spec.leakage and not cold,
        lookahead=model.spec.lookahead if recipe.room.passes > 1 and count > 1 else 0,
        tap_var=model.spec.tap_var * liveness * (_COLD_WIDENING if cold else 1),
    )
    if cold:
        begun = demixing.cold_start(heard, model, options.reference)
    else:
        begun, sources = demixing.acquire(heard, model, options.reference, request.progress)
        warnings += _output_warnings(sources)
    noise = begun.noise * liveness
    if options.noise is not None:
        noise = (options.noise / level) ** 2 * power(begun.demixing[:, :count]).sum(-1)
    settings = RoomSettings(
        **request.common_settings(),
        model_spec=model.spec.model_dump(),
        recipe=recipe if model.spec.variance_spread else recipe.model_copy(update={"particles": 1}),
        num_sources=count,
        taps=model.taps,
        hop=hop,
        bands=(bands := len(begun.demixing)),
        passes=recipe.room.passes,
        working_rate=options.rate and options.rate / hop,
        level=level,
        late_gain_db=round(gain, 3),
        estimated=[] if options.num_sources else ["num_sources"],
    )
    return RoomSeparator(
        settings=settings,
        warnings=warnings,
        demixing=replace(begun, noise=noise + TINY),
        past=np.zeros((bands, model.num_sensors + count, model.memory), np.complex64),
        taps=begun.taps,
        mean_power=np.zeros((bands, count, 1)),
        overlap=np.zeros((2, (OVERLAP - 1) * hop, 2 * count)),
    )


def _sized(declared: RoomModel, options: Options, sensors: int) -> RoomModel:
    if type(declared) is not RoomModel:
        raise InputError("separate cannot run a subclass of the room model; give it to SMC yourself.")
    if (options.num_sources or 1) > sensors:
        raise InputError(
            f"The room model needs a sensor for each source, and the recording has {sensors} usable for "
            f"{options.num_sources} sources. Ask for fewer sources."
        )
    overrides = {"taps": options.taps} if options.taps else {}
    sizes = {"num_sources": options.num_sources or 1, "num_sensors": sensors}
    model = models.load(declared.spec.model_dump(), **sizes, **overrides)
    if len(model.regressors().lags) > _MOST_REGRESSORS:
        raise InputError(
            f"In the room model a tap is a whole frame, and {model.taps} taps for each of {sensors} sensors "
            f"make more than the {_MOST_REGRESSORS} terms that a band can learn. Use fewer taps or sensors."
        )
    return model


def _warnings(options: Options, model: RoomModel) -> list[str]:
    unused = [name for name in ("ar_order", "drift", "lag", "chains") if getattr(options, name) is not None]
    warnings = [f"The room model does not use {name}, so it was ignored." for name in unused]
    if (options.particles or 1) > 1 and not model.spec.variance_spread:
        warnings.append(
            "The room model is exact with one particle unless it has a variance_spread, so one was used."
        )
    if options.num_sources is None:
        warnings.append("Counting talkers in a room is rough; give the number of sources if you know it.")
    return warnings


def _output_warnings(sources: np.ndarray) -> list[str]:
    """Different talkers, in `sources` (bands, sources, frames), are loud at different times."""
    if sources.shape[1] == 1:
        return []
    frame_power = power(sources).sum(0)
    likeness = np.triu(np.corrcoef(np.sqrt(frame_power)), 1)
    shares = frame_power.sum(1) / frame_power.sum(1).max()
    return [
        f"Sources {first + 1} and {second + 1} rise and fall together "
        f"(correlation {likeness[first, second]:.2f}). They may be one talker, "
        "or talkers too close in direction to separate."
        for first, second in np.argwhere(likeness > _SAME_TALKER_CORRELATION)
    ] + [
        f"Source {index + 1} is {-10 * np.log10(shares[index]):.0f} dB below the loudest at the start. "
        "It may be only what is left of another talker; try fewer sources."
        for index in np.flatnonzero(shares < _FAINT_SHARE)
    ]
