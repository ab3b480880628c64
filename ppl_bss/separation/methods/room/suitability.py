"""Whether a recording needs the room model, and how reverberant it is."""

from __future__ import annotations

import numpy as np

from ppl_bss.dsp.spectra import TINY, local_variance, power
from ppl_bss.dsp.stft import padded
from ppl_bss.dsp.wpe import Regressors, fit
from ppl_bss.models.room import RoomModel
from ppl_bss.separation.method import NEEDS_PRIORS, Request, Suitability
from ppl_bss.separation.methods.room.frames import OVERLAP, hear, hop_length
from ppl_bss.separation.methods.room.trial import coloured_background, trial

_HEAD_START_DB = -0.08
"""Sound goes to the room unless short filters prove themselves, by fitting as well to within this much.
That is the trial's chance gain where there is no room, and the most damped rooms give three times as much."""
_NOISY_SHARE, _NOISY_HEAD_START_DB = 0.03, 0.08
"""A loud, coloured background hides what tells the channels apart, and short filters would take it into their
sources. So a tie proves nothing there, and they must win. Talkers alone show up to 0.02."""

_SHORTEST_SECONDS = 1.0
_HOP_SECONDS = 0.008
_LAGS = np.array([4, 5, 6, 8, 10, 12])
_BANDS = slice(8, 120, 3)  # 250 Hz to 3.7 kHz: above hum, and where any speech has energy
_FOLD_FRAMES = 32
_MOST_SENSORS = 4


def claim(request: Request) -> int:
    return 2 * isinstance(request.model, RoomModel)


def offer(request: Request) -> Suitability | None:
    """The room applies to any sound that outlasts its echoes, however many talkers it holds."""
    if not request.is_sound or len(request.excerpt) < _SHORTEST_SECONDS * (request.options.rate or 0):
        return None
    hop = hop_length(request.options.rate, 2 * _HOP_SECONDS)
    noisy = coloured_background(request.excerpt[:, :_MOST_SENSORS], hop) > _NOISY_SHARE
    return Suitability(
        "room",
        trial,
        _NOISY_HEAD_START_DB if noisy else _HEAD_START_DB,
        NEEDS_PRIORS * request.recipe.names_methods,
    )


def late_gain(excerpt: np.ndarray, rate: float | None) -> float:
    """The mean fall, in dB, of the local power of frames when what much earlier frames predict is removed.

    Taps fitted to alternate quarter seconds are tried on the others, so that overfitting gains nothing.
    """
    hop = hop_length(rate, _HOP_SECONDS)
    signal = excerpt[:, :_MOST_SENSORS] / np.sqrt(np.nanmean(excerpt**2) + TINY)
    heard = hear(padded(signal, hop, OVERLAP), hop)
    spectra = heard.spectra[_BANDS]
    if not spectra.size:
        return 0.0
    cell_power, frame_weights = power(spectra).mean(1), heard.frame_weights()
    before = local_variance(cell_power)
    fold = np.arange(len(frame_weights)) // _FOLD_FRAMES % 2 == 0
    lags, columns = np.meshgrid(_LAGS, range(spectra.shape[1]))
    regressors = Regressors(lags.ravel(), columns.reshape(1, -1), np.full(lags.size, 0.03))
    first, second = (
        fit(spectra, spectra, regressors, frame_weights * own / before)[1] for own in (fold, ~fold)
    )
    late = spectra - np.where(fold, second, first)
    mean_power = cell_power.mean(-1, keepdims=True)
    # Taps from little data do best when shrunk.
    after = [local_variance(power(spectra - share * late).mean(1), mean_power) for share in (0.25, 0.5, 1.0)]
    return max(
        0.0,
        *(float(np.average(10 * np.log10(before / left).mean(0), weights=frame_weights)) for left in after),
    )
