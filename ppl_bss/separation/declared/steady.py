"""Separation of signals that are short and of steady power, under priors that are learned from them.

Spectra separate sources by their changing loudness. Where that is lacking, the evidence is in the sources'
colours and in the filters, which acquisition in the time domain can weigh once it has priors.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.io.recording import AUDIO_RATE
from ppl_bss.separation.acquisition import doubts
from ppl_bss.separation.acquisition.acquire import choose_frame, count_and_floors
from ppl_bss.separation.acquisition.gaps import bridge
from ppl_bss.separation.declared.learning import Learned, Learner
from ppl_bss.separation.declared.priors import Opening, rivalry
from ppl_bss.separation.declared.separator import DeclaredSeparator, from_opening
from ppl_bss.separation.recipe import Recipe
from ppl_bss.separation.types import Options, Progress

_LONGEST, _LONGEST_AUDIO, _MOST_SOURCES = 4096, 2048, 4
_STEADY_KURTOSIS = 4.5
"""Gaussian innovations have 3. Drifting colours add a little, and pulses or speech much more."""

_LEARNED_VALUES = 3000
"""Samples times sources from which the priors are learned."""


def choose(excerpt: np.ndarray, options: Options) -> str | None:
    """Why `excerpt` (samples, sensors) suits the model `steady` better than `speech`, if it does."""
    samples, sensors = excerpt.shape
    if samples > (_LONGEST_AUDIO if (options.rate or 0) >= AUDIO_RATE else _LONGEST) or options.ar_order == 0:
        return None
    kurtosis = innovation_kurtosis(bridge(excerpt))
    if not kurtosis < _STEADY_KURTOSIS:
        return None
    if (options.num_sources or _count_and_floors(excerpt, options)[0]) > min(sensors, _MOST_SOURCES):
        return None
    return f"{samples} samples are few, and their innovations are steady (kurtosis {kurtosis:.1f})"


def innovation_kurtosis(y: np.ndarray) -> float:
    """Of the errors of an autoregression, fitted to each sensor in each stretch of about 256 samples."""
    # A little noise hides the rounding errors that are all that a pure tone leaves.
    y, errors = y + 0.003 * y.std(0) * np.random.default_rng(0).normal(size=y.shape), []
    for stretch in np.array_split(y, max(len(y) // 256, 1)):
        windows = sliding_window_view(stretch, 7, axis=0).swapaxes(0, 1)
        past, now = windows[..., :-1], windows[..., -1:]
        errors.append((now - past @ (np.linalg.pinv(past) @ now))[..., 0])
    squares = np.hstack(errors) ** 2 + 1e-30
    return float(np.mean((squares**2).mean(1) / squares.mean(1) ** 2))


def _count_and_floors(y: np.ndarray, options: Options) -> tuple[int, np.ndarray]:
    level = np.sqrt(np.nanmean(y**2))
    count, floors = count_and_floors(y / level, choose_frame(y / level, options.rate, None))
    return count, floors * level**2


def start(
    excerpt: np.ndarray,
    options: Options,
    declaration: dict[str, Any],
    recipe: Recipe,
    *,
    offsets: np.ndarray,
    length: int,
    progress: Progress,
) -> DeclaredSeparator:
    """`offsets` (sensors,) were taken from `excerpt`, and are in its units."""
    if options.ar_order == 0:
        raise InputError("a model whose priors come from the data needs an ar_order of at least 1")
    levels = np.sqrt(np.nanmean(excerpt**2, 0))
    usual = np.exp(np.log(levels).mean())
    # The sensors share one prior, so none may be far louder than the rest.
    scales = np.clip(levels / usual, 0.5, 2) / levels
    scales /= np.sqrt(np.mean((scales * levels) ** 2))
    count, floors = _count_and_floors(scales * excerpt, options)
    sizes: dict[str, Any] = {"num_sources": options.num_sources or count, "num_sensors": len(scales)}
    if options.noise is not None:
        sizes["noise.variance"] = {"kind": "known", "value": ((options.noise * scales) ** 2).tolist()}
    y = scales * excerpt[: _LEARNED_VALUES // sizes["num_sources"]]
    learner = Learner(models.load(declaration, **sizes).spec.model_dump(exclude_unset=True), options, y)
    best, *others = learner.search(recipe.acquisition.starts + 2 * sizes["num_sources"] - 2, progress)
    more = count > sizes["num_sources"]
    # The bound overstates the noise, which would pass for a misfit in a noisy recording.
    share = np.mean(best.paths.noise_var - floors * (1 if more else 1.5))
    warnings = doubts.unexplained(share, more_directions=more)
    warnings = warnings or rivalry(best.problem, best.paths, [other.paths for other in others])
    best, offsets = _with_offsets(learner, best, scales * offsets)
    notes = {
        "drift": float(np.sqrt(best.priors.channel_drift * (options.rate or 1))),
        "estimated": options.estimated(),
    }
    model, opening = learner.model(best.priors), Opening(best.paths, warnings, notes)
    return from_opening(opening, options, model, recipe, units=(offsets, scales), length=length)


def _with_offsets(learner: Learner, best: Learned, offsets: np.ndarray) -> tuple[Learned, np.ndarray]:
    """A slow source has a mean of its own. The offsets go back unless they are clearly the sensors'."""
    if offsets.any() and np.abs(offsets).max() < 10:
        whole = replace(learner, y=learner.y + offsets).climb(best.priors, best.paths, 4)
        if whole.paths.bound > best.paths.bound - len(offsets) / 2 * np.log(len(learner.y)):
            return whole, offsets
    return best, 0 * offsets
