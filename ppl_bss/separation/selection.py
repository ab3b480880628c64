"""Which method separates a recording. It asks each of them, and names none."""

import os
import pkgutil
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib import import_module

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.separation import methods
from ppl_bss.separation.method import NEEDS_PRIORS, Method, Request


@cache
def known_methods() -> dict[str, Method]:
    """The `METHOD` of each folder in `methods/`, by the folder's name."""
    names = (folder.name for folder in pkgutil.iter_modules(methods.__path__))
    return {name: import_module(f"{methods.__name__}.{name}").METHOD for name in names}


def select(request: Request) -> tuple[str, Request, dict[str, str]]:
    """The method's name, the request with its model loaded, and labels that say what was chosen and why."""
    known, model = known_methods(), request.options.model
    labels = {"model": _name(model), "inference": _name(request.options.inference)}
    if model == "auto":
        if request.recipe.names_methods:
            raise InputError(NEEDS_PRIORS)
        if claimant := next((name for name in known if known[name].claim(request)), None):
            return claimant, request, labels
        offers = filter(None, (method.suitability(request) for method in known.values()))
        model, _, reason = max(offers, key=lambda offer: offer.figure)
        labels |= {"model": model, "model_reason": reason}
    declared = isinstance(model, str | os.PathLike | Mapping)
    request = replace(request, model=models.load(model) if declared else model)
    return max(known, key=lambda name: known[name].claim(request)), request, labels


def _name(choice: object) -> str:
    return str(choice) if isinstance(choice, str | os.PathLike) else "custom"
