"""A digest of a recording of any length, in bounded memory: its most varied stretches, end to end.

Stretches are compared by where their sound comes from. One that is like many others makes way for the next,
so a talker who speaks for a few seconds in an hour is kept.
"""

from typing import NamedTuple

import numpy as np

from ppl_bss.dsp.mixture import directions
from ppl_bss.dsp.spectra import TINY, power
from ppl_bss.dsp.stft import stft
from ppl_bss.io.recording import Signal
from ppl_bss.separation.types import Progress

STRETCH_HOPS, MOST_STRETCHES = 128, 24
"""About 2 s each, and 49 s in all."""
_BINS, _SENSORS = slice(8, 128, 2), 4
"""Of half frames: 250 Hz to 4 kHz, where any speech has energy."""
_SHARPNESS = 4
"""A stretch's redundancy sums its likeness to the others at this power, so that only close ones count."""


class Digest(NamedTuple):
    """`samples` (samples, sensors), and the place in the recording of the start of each of their hops."""

    samples: np.ndarray
    places: np.ndarray


def whole(samples: np.ndarray, hop: int, offset: int = 0) -> Digest:
    return Digest(samples, offset + np.arange(0, len(samples), hop))


def digest(signal: Signal, hop: int, progress: Progress) -> Digest:
    """All of `signal` (samples, sensors) if it is short, and otherwise `MOST_STRETCHES` of it."""
    length = STRETCH_HOPS * hop
    if len(signal) <= MOST_STRETCHES * length:
        return whole(signal[0 : len(signal)], hop)
    kept: dict[int, np.ndarray] = {}
    usual = np.zeros(())
    for count, low in enumerate([*range(0, len(signal) - length, length), len(signal) - length], 1):
        progress("surveying", low, len(signal))
        kept[low] = _signature(signal[low : low + length], hop)
        usual = usual + (kept[low] - usual) / count
        if len(kept) > MOST_STRETCHES:
            del kept[list(kept)[_most_redundant(np.array(list(kept.values())), usual)]]
    progress("surveying", len(signal), len(signal))
    samples = np.concatenate([signal[low : low + length] for low in kept])
    return Digest(samples, np.concatenate([np.arange(low, low + length, hop) for low in kept]))


def _signature(stretch: np.ndarray, hop: int) -> np.ndarray:
    """The mean direction of the louder points in each bin, less that of no direction at all."""
    spectra = stft(np.nan_to_num(stretch[:, :_SENSORS]), hop, 2)
    spectra = spectra[_BINS] if len(spectra) > _BINS.stop else spectra
    cell_power, sensors = power(spectra).mean(1), spectra.shape[1]
    loud = (cell_power / (cell_power + 16 * np.quantile(cell_power, 0.1, axis=1, keepdims=True) + TINY)) ** 2
    sums = (directions(spectra) @ loud[..., None])[..., 0] - loud.sum(1, keepdims=True) * np.eye(
        sensors
    ).ravel() / sensors
    return (sums / (loud.sum(1, keepdims=True) + 0.1 * loud.shape[1])).ravel()


def _most_redundant(signatures: np.ndarray, usual: np.ndarray) -> int:
    """A stretch with no clear direction holds a pause or a babble, and teaches less than a lone talker."""
    centred = signatures - usual
    centred /= np.linalg.norm(centred, axis=1, keepdims=True) + TINY
    redundancy = (np.maximum(centred @ centred.T, 0) ** _SHARPNESS).sum(1)
    return int(np.argmax(redundancy / ((signatures**2).sum(1) + TINY)))
