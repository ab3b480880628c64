"""Which method separates a recording. It asks each of them, and names none."""

import os
import pkgutil
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import NamedTuple

import numpy as np

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.dsp.resampling import decimate
from ppl_bss.separation import methods
from ppl_bss.separation.method import MOST_FILTERED_SENSORS, Method, Request, Suitability
from ppl_bss.separation.trials import Stretch, held_out_db

FAR_WORSE_DB = 0.2
"""A named model this far behind gets a warning. On two microphones, short filters in a room are."""

_TRIAL_RATE = 16000
"""Trials hear the band of speech, in frames of 32 ms, whatever the recording's rate."""
_MOST_MICROPHONES = 4
_SAFE_LEAD_DB = 0.2
"""The trials stop once a model would lead by this much even if the remaining stretches were ties."""


class Choice(NamedTuple):
    """A method's name, the request with its model loaded, labels that say why, and warnings."""

    method: str
    request: Request
    labels: dict[str, str]
    warnings: list[str]


@cache
def known_methods() -> dict[str, Method]:
    """The `METHOD` of each folder in `methods/`, by the folder's name."""
    names = (folder.name for folder in pkgutil.iter_modules(methods.__path__))
    return {name: import_module(f"{methods.__name__}.{name}").METHOD for name in names}


def select(request: Request) -> Choice:
    """Chooses the model if it is "auto", and compares it with the others if it is named.

    Raises:
        InputError: If every method that applies refuses the request, or the named one would cost too much.
    """
    known, model = known_methods(), request.options.model
    labels = {"model": _name(model), "inference": _name(request.options.inference)}
    if automatic := model == "auto":
        if claimant := next((name for name in known if known[name].claim(request)), None):
            if own := known[claimant].suitability(request):
                labels |= {"model": own.model, "model_reason": "the recipe runs no other"}
            return _afforded(Choice(claimant, request, labels, []))
        model, reason = best_model(request)
        labels |= {"model": model, "model_reason": reason}
    declared = isinstance(model, str | os.PathLike | Mapping)
    loaded = replace(request, model=models.load(model) if declared else model)
    name = max(known, key=lambda name: known[name].claim(loaded))
    own = None if automatic else known[name].suitability(loaded)
    choice = _afforded(Choice(name, loaded, labels, []))
    return choice._replace(warnings=_better_rival(request, own)) if own else choice


def _afforded(choice: Choice) -> Choice:
    """The choice with its expected cost among its labels, unless that is too much."""
    method = known_methods()[choice.method]
    if refusal := method.refusal(choice.request):
        raise InputError(refusal)
    return choice._replace(labels=choice.labels | {"expected_cost": str(method.cost(choice.request))})


def best_model(request: Request) -> tuple[str, str]:
    """The named model that `auto` takes, and the reason."""
    offers = _offers(request)
    able = [offer for offer in offers if not offer.refusal]
    if not able:
        raise InputError(offers[0].refusal)
    if decided := next((offer for offer in able if offer.decisive), None):
        return decided.model, decided.decisive
    able = [offer for offer in able if not offer.last_resort] or able
    if len(able) == 1:
        return able[0].model, "no other model suits data of this kind and size, with these options"
    figures, count = _figures(request, able)
    ranked = sorted(able, key=lambda offer: -figures[offer.model] - offer.head_start_db)
    best, top = ranked[0], max(figures.values())
    table = ", ".join(f"{offer.model} {round(figures[offer.model] - top, 2) + 0:.2f}" for offer in ranked)
    reason = f"held-out fit on {count} stretch{'es' * (count > 1)}, in dB a sample against the best: {table}"
    if round(figures[best.model] - top, 2):
        reason += f"; that is too close to pass over {best.model}, which is likelier on such data"
    return best.model, reason


def _better_rival(request: Request, own: Suitability) -> list[str]:
    """A warning, if another model fits far better than the named one, whose offer is `own`."""
    rivals = [offer for offer in _offers(request) if offer.model != own.model and not offer.last_resort]
    if not rivals or own.last_resort or own.decisive:
        return []
    figures = _figures(request, [own, *rivals])[0]
    best = max(rivals, key=lambda offer: figures[offer.model] + offer.head_start_db)
    gain = figures[best.model] - figures[own.model]
    if gain < max(FAR_WORSE_DB, own.head_start_db - best.head_start_db):
        return []
    advice = f"but {best.refusal}" if best.refusal else f"try --model {best.model}"
    return [
        f"the model '{best.model}' fits this recording far better than the one named, "
        f"by {gain:.2f} dB a sample on held-out stretches: {advice}"
    ]


def _offers(request: Request) -> list[Suitability]:
    offers = ((method, method.suitability(request)) for method in known_methods().values())
    return [
        offer._replace(refusal=offer.refusal or method.refusal(request)) for method, offer in offers if offer
    ]


def _figures(request: Request, offers: list[Suitability]) -> tuple[dict[str, float], int]:
    """Each offer's mean `held_out_db`, and the number of stretches that were tried."""
    # An opening is the least typical part of a recording, so it is tried last.
    options, pieces = request.options, request.stretches[1:] + request.stretches[:1]
    factor = max(request.rate_factor, int((options.rate or 0) // _TRIAL_RATE))
    sensors = _MOST_MICROPHONES if request.is_sound else MOST_FILTERED_SENSORS
    rate, figures = options.rate and options.rate / factor, []
    for done, piece in enumerate(pieces):
        request.progress("choosing a model", done, len(pieces))
        stretch = Stretch.of(decimate(piece[:, :sensors], factor), rate, options.num_sources)
        figures.append([held_out_db(stretch, offer.trial(stretch)) for offer in offers])
        *_, second, first = sorted(
            np.sum(figures, 0) + [len(figures) * offer.head_start_db for offer in offers]
        )
        if first - second > _SAFE_LEAD_DB * len(pieces):
            break
    request.progress("choosing a model", len(pieces), len(pieces))
    means = np.mean(figures, 0)
    return {offer.model: float(mean) for offer, mean in zip(offers, means, strict=True)}, len(figures)


def _name(choice: object) -> str:
    return str(choice) if isinstance(choice, str | os.PathLike) else "custom"
