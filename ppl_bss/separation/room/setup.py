"""Settles the room model's settings from the options and an excerpt, and starts its separator."""

from __future__ import annotations

from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.models.room import RoomModel
from ppl_bss.separation import recipe
from ppl_bss.separation.acquisition.spectra import power
from ppl_bss.separation.room import acquisition, choice, filterbank, gaps
from ppl_bss.separation.room.prediction import TINY
from ppl_bss.separation.room.separator import RoomSeparator
from ppl_bss.separation.types import Options, Progress

_MOST_REGRESSORS = 200
_SAME_TALKER_CORRELATION, _FAINT_SHARE = 0.55, 0.02
_COLD_WIDENING = 5
"""With no start, the first variances still hold the reverberation, and understate what those frames teach."""
_DRY_DB, _LIVE_DB = 0.1, 0.3
"""Between these values of `late_gain`, a lone talker's taps go from almost no prior variance to all of it.
In a dry recording they would find only the speech's own periodicity to remove."""


def start(excerpt: np.ndarray, options: Options, progress: Progress) -> RoomSeparator:
    """A separator for the recording that `excerpt` (samples, sensors) is from."""
    method, model = recipe.load(options.inference), _declared_model(options, excerpt.shape[1])
    hop = filterbank.hop_length(options.rate, model.spec.hop_seconds)
    if len(excerpt) < (shortest := (model.memory + filterbank.OVERLAP) * hop):
        raise InputError(
            f"The room model's taps span {shortest} samples, and the recording has only {len(excerpt)}. "
            "Use fewer taps, or the speech model."
        )
    level = float(np.sqrt(np.nanmean(excerpt**2))) or 1.0
    heard = gaps.hear(filterbank.padded(excerpt / level, hop), hop)
    warnings = _warnings(options, model)
    count = options.num_sources or choice.count_talkers(acquisition.dereverberate(heard, model))
    gain = choice.late_gain(excerpt / level, options.rate)
    liveness = float(np.clip((gain - _DRY_DB) / (_LIVE_DB - _DRY_DB), 1e-3, 1)) ** 2 if count == 1 else 1.0
    cold = count == 1 and (method.room.passes == 1 or liveness < 0.1)
    model = models.load(
        model.spec.model_dump(),
        num_sources=count,
        leakage=model.spec.leakage and not cold,
        lookahead=model.spec.lookahead if method.room.passes > 1 and count > 1 else 0,
        tap_var=model.spec.tap_var * liveness * (_COLD_WIDENING if cold else 1),
    )
    if cold:
        begun = acquisition.cold_start(heard, model, options.reference)
    else:
        begun, sources = acquisition.acquire(heard, model, options.reference, progress)
        warnings += _doubts(sources)
    noise = begun.noise * liveness
    if options.noise is not None:
        noise = (options.noise / level) ** 2 * power(begun.demixing[:, :count]).sum(-1)
    settings: dict[str, Any] = {
        "model_spec": model.spec.model_dump(),
        "recipe": method.model_dump(),
        "seed": options.seed,
        "num_sources": count,
        "taps": model.taps,
        "hop": hop,
        "bands": len(begun.demixing),
        "passes": method.room.passes,
        "particles": (options.particles or method.particles) if model.spec.variance_spread else 1,
        "backend": options.backend,
        "working_rate": options.rate and options.rate / hop,
        "level": level,
        "late_gain_db": round(gain, 3),
        "estimated": [] if options.num_sources else ["num_sources"],
    }
    return RoomSeparator(begun._replace(noise=noise + TINY), settings, warnings)


def _declared_model(options: Options, sensors: int) -> RoomModel:
    declared = options.model
    if isinstance(declared, RoomModel):
        if type(declared) is not RoomModel:
            raise InputError("separate cannot run a subclass of the room model; give it to SMC yourself.")
        declared = declared.spec.model_dump()
    if (options.num_sources or 1) > sensors:
        raise InputError(
            f"The room model needs a sensor for each source, and the recording has {sensors} usable for "
            f"{options.num_sources} sources. Ask for fewer sources."
        )
    overrides = {"taps": options.taps} if options.taps else {}
    model = models.load(
        "room" if declared == "auto" else declared,
        num_sources=options.num_sources or 1,
        num_sensors=sensors,
        **overrides,
    )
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


def _doubts(sources: np.ndarray) -> list[str]:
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
