"""Separation of signals that are short and of steady power, under priors that are learned from them.

Spectra separate sources by their changing loudness. Where that is lacking, the evidence is in the sources'
colours and in the filters, which acquisition in the time domain can weigh once it has priors.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.models import SourceChannelModel, from_data
from ppl_bss.separation.identification import checks
from ppl_bss.separation.identification.identify import count_and_floors
from ppl_bss.separation.method import Request
from ppl_bss.separation.methods.variational.learning import Learned, Learner
from ppl_bss.separation.methods.variational.priors import Opening, rivalry
from ppl_bss.separation.stated import with_sizes

_LEARNED_VALUES = 3000
"""Samples times sources from which the priors are learned."""


def with_stated_sizes(request: Request) -> Request:
    """`request` with the sizes that its model states among the options, so that they are not learned."""
    reason = "priors_from_data needs one size for all sources and filters"
    return replace(request, options=with_sizes(request.options, request.model.spec, reason))


def learn(request: Request) -> tuple[Opening, SourceChannelModel, tuple[np.ndarray, np.ndarray]]:
    """The fit, the model with its learned priors, and the offsets and scales that give the model's units."""
    excerpt, options, recipe, progress = request.excerpt, request.options, request.recipe, request.progress
    declaration, offsets = from_data.declaration(request.model.spec), np.divide(*request.units)
    if options.ar_order == 0:
        raise InputError("a model whose priors come from the data needs an ar_order of at least 1")
    levels = np.sqrt(np.nanmean(excerpt**2, 0))
    usual = np.exp(np.log(levels).mean())
    # The sensors share one prior, so none may be far louder than the rest.
    scales = np.clip(levels / usual, 0.5, 2) / levels
    scales /= np.sqrt(np.mean((scales * levels) ** 2))
    count, floors = count_and_floors(scales * excerpt, options.rate)
    sizes: dict[str, Any] = {"num_sources": options.num_sources or count, "num_sensors": len(scales)}
    if options.noise is not None:
        sizes["noise.variance"] = {"kind": "known", "value": ((options.noise * scales) ** 2).tolist()}
    y = scales * excerpt[: _LEARNED_VALUES // sizes["num_sources"]]
    learner = Learner(models.load(declaration, **sizes).spec, options, y)
    best, *others = learner.search(recipe.acquisition.starts + 2 * sizes["num_sources"] - 2, progress)
    more = count > sizes["num_sources"]
    # The bound overstates the noise, which would pass for a misfit in a noisy recording.
    share = np.mean(best.paths.noise_var - floors * (1 if more else 1.5))
    warnings = checks.unexplained(share, more_directions=more)
    warnings = warnings or rivalry(best.problem, best.paths, [other.paths for other in others])
    best, offsets = _with_offsets(learner, best, scales * offsets)
    drift = float(np.sqrt(best.priors.channel_drift * (options.rate or 1)))
    return Opening(best.paths, warnings, drift), learner.model(best.priors), (offsets, scales)


def _with_offsets(learner: Learner, best: Learned, offsets: np.ndarray) -> tuple[Learned, np.ndarray]:
    """A slow source has a mean of its own. The offsets go back unless they are clearly the sensors'."""
    if offsets.any() and np.abs(offsets).max() < 10:
        whole = replace(learner, y=learner.y + offsets).fit(best.priors, best.paths, 4)
        if whole.paths.bound > best.paths.bound - len(offsets) / 2 * np.log(len(learner.y)):
            return whole, offsets
    return best, 0 * offsets
