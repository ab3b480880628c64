"""When the instantaneous method runs."""

import numpy as np

from ppl_bss.dsp.gaps import bridge
from ppl_bss.dsp.stft import stft
from ppl_bss.models.instantaneous import InstantaneousModel
from ppl_bss.separation.method import NEEDS_PRIORS, Request, Suitability
from ppl_bss.separation.methods.instantaneous.interference import below, find_lines, hums
from ppl_bss.separation.trials import NO_DELAY_HEAD_START_DB, no_delay

_HOP, _MOST_TESTED = 32, 8
_NEGLIGIBLE_SHARE, _LARGEST_ERROR = 0.003, 0.02
"""Filters of a few taps put a tenth or more of the cross-spectra out of phase."""


def claim(request: Request) -> int:
    """It serves the models of its own family."""
    return 2 * isinstance(request.model, InstantaneousModel)


def refusal(request: Request) -> str:
    """Why the method cannot honour the request's options; empty if it can."""
    options, sensors = request.options, request.excerpt.shape[1]
    if request.recipe.names_methods:
        return NEEDS_PRIORS
    if (options.taps or 1) > 1:
        return "the instantaneous model has one tap: leave out --taps, or name another model"
    if options.drift:
        return "the instantaneous model's mixing holds still: leave out --drift, or name another model"
    if (options.num_sources or 1) > sensors:
        return (
            f"the instantaneous model needs a sensor for each source, and the recording has {sensors} usable "
            f"for {options.num_sources} sources: ask for fewer"
        )
    return ""


def offer(request: Request) -> Suitability | None:
    """It applies to several sensors that are not sound. Filters are tried only on signs of delay."""
    if request.is_sound or request.excerpt.shape[1] < 2:
        return None
    signs = [_delay_in(piece[:, :_MOST_TESTED], request.options.rate) for piece in request.stretches]
    share, error = np.mean(signs, 0)
    undelayed = error < _LARGEST_ERROR and share < _NEGLIGIBLE_SHARE + 3 * error
    reason = f"the cross-spectra show no delay between sensors: {max(share, 0):.1%} of them is out of phase"
    return Suitability(
        "instantaneous",
        no_delay,
        NO_DELAY_HEAD_START_DB,
        refusal(request),
        decisive=reason if undelayed else "",
    )


def _delay_in(samples: np.ndarray, rate: float | None) -> tuple[float, float]:
    """The share of the whitened cross-spectra of `samples` that is imaginary, and its standard error.

    Independent sources that mix without delay have real cross-spectra. The imaginary parts of two halves of
    the frames are multiplied, so that chance adds nothing on average.
    """
    if len(samples) < 8 * _HOP:
        return 0.0, np.inf
    signals = bridge(samples).T
    # Hum reaches each sensor with a phase of its own, and drift says nothing of the sources.
    signals = signals - sum(hums(signals, find_lines(signals, rate), ~np.isnan(samples.T)))
    spectra = stft((signals - below(signals, 1 / (2 * _HOP))).T, _HOP, 2)[1:-1].astype(complex)
    values, axes = np.linalg.eigh((spectra @ spectra.conj().mT).real)
    spectra = (axes / np.sqrt(values.clip(0) + 1e-6 * values.max())[:, None]).mT @ spectra
    first = np.arange(spectra.shape[2]) // 2 % 2 == 0
    one, other = ((half @ half.conj().mT).imag for half in (spectra[..., first], spectra[..., ~first]))
    products = 4 * one * other / len(signals)
    return float(products.sum((1, 2)).mean()), float(np.sqrt(4 * (products**2).sum()) / len(products))
