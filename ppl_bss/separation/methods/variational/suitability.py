"""When the variational method runs: for any model that no other method serves, and for steady signals."""

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from ppl_bss.dsp.gaps import bridge
from ppl_bss.separation.method import MOST_FILTERED_SOURCES, Request, Suitability
from ppl_bss.separation.trials import DB_PER_NAT, Stretch, TrialFit, short_filters

_HEAD_START_DB = 0.12
"""Where the excitation is steady, only this model tells sources apart. It then loses under 0.1 dB."""
_SLOW_SAMPLES, _DRIFT_DB = 1024, 1.2
"""The papers' drifting sources change the errors' level this slowly, and by about this much.
In sound that is the pace of syllables, so there nothing is put down to drift."""
_AR_ORDER, _AR_SAMPLES = 6, 256
_MEMORY = 0.97
"""A changing variance is forecast from about the last 30 innovations."""
_DEGREES_OF_FREEDOM = (3, 8, 100)


def claim(request: Request) -> int:
    """It takes any model, unless another method serves that one specially."""
    return int(request.model is not None)


def offer(request: Request) -> Suitability | None:
    """The model `steady`; or the user's own model of filters, so that it can be compared with the others."""
    spec = getattr(request.model, "spec", None)
    if request.model is not None and not getattr(spec, "priors_from_data", False):
        return Suitability("your model", short_filters) if hasattr(spec, "channel") else None
    refusal, most = "", min(request.excerpt.shape[1], MOST_FILTERED_SOURCES)
    if request.options.ar_order == 0:
        refusal = "the steady model needs an ar_order of at least 1"
    elif request.outgrows_filters or request.num_sources > most:
        refusal = f"the steady model learns its priors for at most {most} sources here"
    trial = partial(_trial, drift_db=0 if request.is_sound else _DRIFT_DB)
    return Suitability("steady", trial, _HEAD_START_DB, refusal, request.outgrows_filters)


def _trial(stretch: Stretch, *, drift_db: float) -> TrialFit:
    return short_filters(stretch)._replace(offset_db=-unsteadiness_db(stretch.samples, drift_db))


def unsteadiness_db(y: np.ndarray, drift_db: float = 0.0) -> float:
    """What forecasts of `y` (samples, sensors) gain from an excitation that changes or has heavy tails.

    It is the gain in log likelihood over one Gaussian variance, in dB a sample, on the errors of local
    autoregressions. Of the gain from slow changes, up to `drift_db` is put down to drifting coefficients.
    """
    errors = _innovations(bridge(y))
    whole = ~sliding_window_view(np.isnan(y).any(1), _AR_ORDER + 1).any(1)
    errors = errors[:, whole] if whole.mean() > 0.1 else errors
    levelled = errors / np.sqrt(uniform_filter1d(errors**2, _SLOW_SAMPLES, axis=1))
    return max(_gain_db(levelled), _gain_db(errors) - drift_db)


def _gain_db(errors: np.ndarray) -> float:
    errors = errors / np.sqrt((errors**2).mean(1, keepdims=True))
    recent = lfilter([0, 1 - _MEMORY], [1, -_MEMORY], errors**2, zi=np.ones((len(errors), 1)))[0]
    best = max(
        stats.t.logpdf(errors, dof, scale=np.sqrt(variance * (dof - 2) / dof)).mean()
        for dof in _DEGREES_OF_FREEDOM
        for variance in (1, recent)
    )
    return float(2 * DB_PER_NAT * max(best - stats.norm.logpdf(errors).mean(), 0))


def _innovations(y: np.ndarray) -> np.ndarray:
    """The errors (sensors, samples) of an autoregression that is fitted afresh to each short piece."""
    # A little noise hides the rounding errors that are all that a pure tone leaves.
    y = y + 0.003 * y.std() * np.random.default_rng(0).normal(size=y.shape)
    windows, errors = sliding_window_view(y, _AR_ORDER + 1, axis=0).swapaxes(0, 1), []
    for piece in np.array_split(windows, max(len(y) // _AR_SAMPLES, 1), axis=1):
        past, now = piece[..., :-1], piece[..., -1:]
        errors.append((now - past @ (np.linalg.pinv(past) @ now))[..., 0])
    return np.hstack(errors)
