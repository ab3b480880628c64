"""Learns a room from the whole recording, or from a stream's excerpt: who is there, and from which seats."""

from dataclasses import replace
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss._errors import NOTE, InputError
from ppl_bss.dsp import mixture, wpe
from ppl_bss.dsp.spectra import TINY, power, spatial_covariance
from ppl_bss.dsp.stft import padded
from ppl_bss.models.room import BeamModel, RoomModel
from ppl_bss.separation.method import NEEDS_PRIORS, Request
from ppl_bss.separation.methods.room import counting, digest, seats, speaking, voices
from ppl_bss.separation.methods.room.demixed import DemixedSeparator, cold_start
from ppl_bss.separation.methods.room.framed import FramedSeparator, RoomSettings
from ppl_bss.separation.methods.room.frames import (
    OVERLAP,
    Heard,
    demix,
    hear,
    hop_length,
    in_groups,
    search_bins,
)
from ppl_bss.separation.methods.room.seating import Seating
from ppl_bss.separation.methods.room.separator import Memory, RoomSeparator
from ppl_bss.separation.methods.room.suitability import late_gain

_MOST_REGRESSORS = 200
_MOST_COMPONENTS = 8
"""More microphones are reduced to this many principal components in each band: the cost grows as the cube."""
_SEARCH_FRAMES = 1000
"""The seats are found on at most this many frames, spread over the digest."""
_COLD_WIDENING = 5
"""With no start, the first variances still hold the reverberation, and understate what those frames teach."""
_DRY_DB, _LIVE_DB = 0.1, 0.3
"""Between these values of `late_gain`, a lone talker's taps go from almost no prior variance to all of it.
In a dry recording they would find only the speech's own periodicity to remove."""
_FEWEST_PARTICLES = 64
"""Fewer cannot follow who speaks. Recipes of format 1 state 4 or 32, for the time-domain model."""
_STAGES = 3


def initialise(request: Request) -> FramedSeparator:
    """A separator that awaits the recording."""
    options, recipe = request.options, request.recipe
    if recipe.names_methods:
        raise InputError(NEEDS_PRIORS)
    talkers, model = _sized(request)
    hop, level = (
        hop_length(options.rate, model.spec.hop_seconds),
        float(np.sqrt(np.nanmean(request.excerpt**2))) or 1.0,
    )
    if len(request.excerpt) < (shortest := (model.late_regressors().lags.max() + OVERLAP) * hop):
        raise InputError(
            f"The room model's taps span {shortest} samples, and the recording has only "
            f"{len(request.excerpt)}. Use fewer taps, or the speech model."
        )
    settings = RoomSettings(
        **request.common_settings(),
        model_spec={},
        recipe=recipe,
        num_sources=talkers or 1,
        hop=hop,
        bands=OVERLAP * hop // 2 + 1,
        passes=recipe.room.passes,
        working_rate=options.rate and options.rate / hop,
        level=level,
        late_gain_db=round(late_gain(request.excerpt / level, options.rate), 3),
        estimated=[] if talkers else ["num_sources"],
    )
    if model.num_sensors == 1:
        return _one_microphone(request, model, settings)
    return _several_microphones(request, model, settings, talkers)


def _sized(request: Request) -> tuple[int | None, RoomModel]:
    """The number of talkers, if the user gave one, and the model at the recording's size."""
    declared, options, microphones = request.model, request.options, request.excerpt.shape[1]
    if type(declared) not in (RoomModel, BeamModel):
        raise InputError("separate cannot run a subclass of the room model; give it to SMC yourself.")
    stated = declared.spec.model_dump(exclude_unset=True)
    if stated.get("num_sensors", microphones) not in (microphones, min(microphones, _MOST_COMPONENTS)):
        raise InputError(
            f"the model's num_sensors is {stated['num_sensors']}, and the recording has {microphones}"
        )
    talkers = options.num_sources or stated.get("num_sources")
    if microphones == 1 < (talkers or 1):
        raise InputError(
            f"The room model tells talkers apart by their seats, so {talkers} need two sensors or more."
        )
    sizes = {"num_sources": talkers or 1, "num_sensors": min(microphones, _MOST_COMPONENTS)}
    model = models.load(stated | sizes | {"family": "room", "taps": options.taps or declared.spec.taps})
    if model.taps * model.num_sensors > _MOST_REGRESSORS:
        raise InputError(
            f"In the room model a tap is a whole frame, and {model.taps} taps for each of "
            f"{model.num_sensors} sensors make more than the {_MOST_REGRESSORS} terms that a band can learn. "
            "Use fewer taps or sensors."
        )
    return talkers, model


def _common(request: Request, settings: RoomSettings, model: RoomModel) -> dict[str, Any]:
    """The fields of every `FramedSeparator`."""
    unused = [
        name for name in ("ar_order", "drift", "lag", "chains") if getattr(request.options, name) is not None
    ]
    return {
        "settings": replace(settings, model_spec=model.spec.model_dump(), taps=model.taps),
        "warnings": [f"The room model does not use {name}, so it was ignored." for name in unused],
        "overlap": np.zeros((2, (OVERLAP - 1) * settings.hop, 2 * settings.num_sources)),
    }


def _liveness(settings: RoomSettings) -> float:
    return float(np.clip((settings.late_gain_db - _DRY_DB) / (_LIVE_DB - _DRY_DB), 1e-3, 1)) ** 2


def _one_microphone(request: Request, model: RoomModel, settings: RoomSettings) -> DemixedSeparator:
    spec, hop, bands = model.spec, settings.hop, settings.bands
    model = models.load(
        spec.model_dump(), lookahead=0, tap_var=spec.tap_var * _liveness(settings) * _COLD_WIDENING
    )
    start = cold_start(hear(padded(request.excerpt / settings.level, hop, OVERLAP), hop), model)
    start.noise += ((request.options.noise or 0) / settings.level) ** 2 + TINY
    if not spec.variance_spread:
        settings.recipe = settings.recipe.model_copy(update={"particles": 1})
    past, mean_power = np.zeros((bands, model.columns, model.memory), np.complex64), np.zeros((bands, 1, 1))
    return DemixedSeparator(
        **_common(request, settings, model), demixing=start, past=past, taps=start.taps, mean_power=mean_power
    )


def _several_microphones(
    request: Request, model: RoomModel, settings: RoomSettings, talkers: int | None
) -> RoomSeparator:
    hop, signal, progress = settings.hop, request.signal, request.progress
    follows = signal is None or settings.passes == 1
    if signal is None or follows:
        samples, places = digest.whole(request.excerpt, hop, request.offset)
    else:
        samples, places = digest.digest(signal, hop, progress)
    progress("acquiring", 0, _STAGES)
    heard = hear(padded(samples / settings.level, hop, OVERLAP), hop)
    places = np.pad(places, (2, 1), "edge")
    frame_weights = heard.frame_weights()
    covariance = spatial_covariance(heard.spectra, frame_weights)
    basis = _principal_components(covariance)
    late = model.late_regressors()
    late = late._replace(prior_var=late.prior_var * _liveness(settings))
    late_taps, early = in_groups(
        lambda each: wpe.dereverberate(each, late, frame_weights), demix(heard, basis, covariance)[0]
    )
    progress("acquiring", 1, _STAGES)

    floor = seats.noise_floor(power(early).mean(1), frame_weights)
    if request.options.noise is not None:
        floor[:] = (request.options.noise / settings.level) ** 2
    stride = -(-early.shape[2] // _SEARCH_FRAMES)
    points = seats.Points(
        early[..., ::stride], frame_weights[::stride], floor, 1 / (stride * model.spec.hop_seconds)
    )
    seating, links, count = _seating(
        points, stride, places, talkers, np.random.default_rng(settings.seed), follows
    )
    settings.counted_sources, settings.count_in_doubt = count
    settings.num_sources, settings.seats = max(seating.owners) + 1, sum(seating.taken)
    progress("acquiring", 2, _STAGES)

    lone = len(seating.owners) == 1
    model = models.load(
        model.spec.model_dump(),
        family="room-beams",
        num_sources=len(seating.owners),
        lookahead=0 if lone or settings.passes == 1 else model.spec.lookahead,
        tap_var=model.spec.tap_var * (_liveness(settings) if lone else 1),
    )
    particles, notes = _switching_particles(request, model)
    if not model.spec.variance_spread:
        settings.recipe = settings.recipe.model_copy(update={"particles": particles})
    separator = RoomSeparator(
        **_common(request, settings, model),
        seating=seating,
        memory=_empty_memory(model, settings.bands),
        basis=basis,
        covariance=covariance,
        late_taps=late_taps[..., : model.taps * model.num_sensors],
        follows=follows,
        speaking_particles=particles,
    )
    separator.warnings += notes + _seat_warnings(request, seating, links, count.number, follows)
    if follows:
        _rehearse(separator, heard)
    progress("acquiring", _STAGES, _STAGES)
    return separator


def _switching_particles(request: Request, model: BeamModel) -> tuple[int, list[str]]:
    """The particles that follow who speaks, and a note if the option was too low for that."""
    recipe = request.recipe
    if model.spec.variance_spread or "particles" not in recipe.model_fields_set:
        return speaking.PARTICLES, []
    if recipe.particles >= _FEWEST_PARTICLES:
        return recipe.particles, []
    note = (
        f"{NOTE}{speaking.PARTICLES} particles were used, since {recipe.particles} cannot follow who speaks"
    )
    return speaking.PARTICLES, [note] * (request.options.particles is not None)


def _principal_components(covariance: np.ndarray) -> np.ndarray:
    """(bands, components, microphones); the identity for a few microphones."""
    bands, microphones, _ = covariance.shape
    if microphones <= _MOST_COMPONENTS:
        return np.tile(np.eye(microphones, dtype=np.complex64), (bands, 1, 1))
    return np.linalg.eigh(covariance)[1][..., -_MOST_COMPONENTS:].conj().mT.astype(np.complex64)


def _seating(
    points: seats.Points,
    stride: int,
    places: np.ndarray,
    talkers: int | None,
    rng: np.random.Generator,
    follows: bool,
) -> tuple[Seating, list[voices.Link], counting.Count]:
    """The seats with their talkers, the changes of seat, and the number of talkers that the sound shows."""
    bands, frame_rate = len(points.spectra), points.rate * stride
    bins = search_bins(bands, frame_rate)
    searched = replace(points, spectra=points.spectra[bins], floor=points.floor[bins])
    fitted, true = counting.find_seats(searched, talkers, rng, more_may_come=follows)

    def extend(spectra: np.ndarray, floor: np.ndarray, numbers: np.ndarray) -> list[np.ndarray]:
        """Each bin starts from the masks of the nearest searched one, or else from the frames' weights."""
        own, nearest = replace(points, spectra=spectra, floor=floor), numbers // bins.step
        masks = fitted.masks[nearest.clip(max=len(fitted.masks) - 1)]
        masks[nearest >= len(fitted.masks)] = fitted.weights
        found = mixture.fit_mixture(
            own.directions, own.reliability, masks, own.noise, 5, weights=fitted.weights
        )
        return [found.shapes, found.masks]

    shapes, masks = in_groups(extend, points.spectra, points.floor, np.arange(bands))
    activity, count = searched.activity(fitted), len(fitted.weights) - 1
    heard = np.array(
        [voices.voice(points.power, masks[:, seat], frame_rate / OVERLAP) for seat in range(count)]
    )
    concurrence = seats.concurrence(activity, points.rate)
    owners, links, counted = voices.link_seats(heard, activity, concurrence, places[::stride], talkers)
    vacant = list(range(max(owners) + 1, talkers or 0))
    seating = Seating(
        np.concatenate([shapes, *[shapes[:, -1:]] * len(vacant)], 1),
        owners + vacant,
        [True] * count + [False] * len(vacant),
        np.pad(heard, ((0, len(vacant)), (0, 0))),
        points.floor,
        float(np.quantile(searched.reliability.mean(0), 0.75)) / 2,
    )
    return seating, links, true._replace(number=counted - (count - true.number))


def _seat_warnings(
    request: Request, seating: Seating, links: list[voices.Link], counted: int, follows: bool
) -> list[str]:
    warnings, rate = [], request.options.rate
    for _, new, place, sure in links:
        sample = place if request.signal is None else int(request.signal.positions(np.array(place)))
        source, when = seating.owners[new] + 1, f"{sample / rate:.0f} s" if rate else f"sample {sample}"
        warnings += [voices.seat_change(source, when, sure=sure)] if source else []
    # Seats that only an unsure link has joined have their own warning.
    joined = sum(not link.sure for link in links)
    if (extra := max(seating.owners.count(-1), counted - joined - max(seating.owners) - 1)) > 0:
        warnings.append(
            f"{extra} more talker(s) or source(s) of noise were heard than were asked for: try more sources"
        )
    if not follows and not all(seating.taken):
        silent = ", ".join(
            str(owner + 1) for owner, taken in zip(seating.owners, seating.taken, strict=True) if not taken
        )
        warnings.append(f"no talker was found for source {silent}, which is silent: try fewer sources")
    return warnings


def _empty_memory(model: BeamModel, bands: int) -> Memory:
    count, sensors, regressors = model.num_sources, model.num_sensors, model.prediction_regressors().lags

    def zeros(*shape: int) -> np.ndarray:
        return np.zeros((bands, *shape), np.complex64)

    return Memory(
        past=zeros(sensors + count, regressors.max()),
        beams=zeros(model.columns, model.memory),
        recent=zeros(sensors, 0),
        shares=np.zeros((count, 0), np.float32),
        moments=zeros(len(regressors) + sensors, len(regressors) + sensors),
        taps=zeros(sensors, len(regressors)),
        rivalry=np.zeros((bands, count, count + 1)),
        mean_power=np.zeros((bands, count, 1)),
        weight=np.zeros((count, 1)),
    )


def _rehearse(separator: RoomSeparator, excerpt: Heard) -> None:
    """A stream learns its prediction and its beams from the excerpt, to separate from the start."""
    separator.prepare(None)
    separator.learn(excerpt, excerpt.spectra.shape[2], None)
    separator.memory.past[:] = 0
