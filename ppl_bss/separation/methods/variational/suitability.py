"""When the variational method runs: for any model that no other method serves, and for steady signals."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ppl_bss.dsp.gaps import bridge
from ppl_bss.io.recording import AUDIO_RATE
from ppl_bss.separation.identification.identify import count_and_floors
from ppl_bss.separation.method import Request, Suitability

_LONGEST, _LONGEST_AUDIO, _MOST_SOURCES = 4096, 2048, 4
_STEADY_KURTOSIS = 4.5
"""Gaussian innovations have 3. Drifting colours add a little, and pulses or speech much more."""


def claim(request: Request) -> int:
    return int(request.model is not None)


def offer(request: Request) -> Suitability | None:
    excerpt, options = request.excerpt, request.options
    samples, sensors = excerpt.shape
    if samples > (_LONGEST_AUDIO if (options.rate or 0) >= AUDIO_RATE else _LONGEST) or options.ar_order == 0:
        return None
    kurtosis = innovation_kurtosis(bridge(excerpt))
    if not kurtosis < _STEADY_KURTOSIS:
        return None
    if (options.num_sources or count_and_floors(excerpt, options.rate)[0]) > min(sensors, _MOST_SOURCES):
        return None
    reason = f"{samples} samples are few, and their innovations are steady (kurtosis {kurtosis:.1f})"
    return Suitability("steady", 1, reason)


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
