"""Links the seats of one talker, by voice and by timing.

Nobody speaks from two seats at once, and one who moves is seldom heard from the old seat again. A voice is
known by the distribution of its pitch and by the broad shape of its spectrum.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ppl_bss._errors import NOTE
from ppl_bss.dsp.spectra import TINY, smooth

PITCHES = np.geomspace(65, 400, 64)
_HIGHEST_HARMONIC_HZ = 1500
_BAND_EDGES_HZ = np.geomspace(200, 6000, 13)
_SPECTRUM_SPREAD_DB = 5.0
"""The RMS difference of two spectra at which their likeness has fallen by a factor e."""

_APART = 0.25
"""Seats with more `concurrence` than this are different talkers."""
_SAME_VOICE, _CLEAR_LEAD = 0.55, 0.2
"""A link is sure with this likeness of voice, and this lead in score over every other."""
_MOVE_BONUS = 0.5
"""Added to the likeness of two seats' voices if all of one's speech comes before the other's."""


class Link(NamedTuple):
    """The talker of the seat `old` is first heard from the seat `new` at the sample `place`."""

    old: int
    new: int
    place: int
    sure: bool


def voice(heard: np.ndarray, masks: np.ndarray, bin_hz: float) -> np.ndarray:
    """The voice in the share `masks` of the power `heard`, both (bins, frames). Voices of one talker add up.

    It is a histogram over `PITCHES`, and then the summed root power in broad bands.
    """
    hertz, own = np.arange(len(heard)) * bin_hz, heard * masks**2
    low = hertz < _HIGHEST_HARMONIC_HZ
    purity = own[low].sum(0) / (heard[low].sum(0) + TINY)
    weights = purity**2 * np.sqrt(own[low].sum(0))
    ripple = own[low] ** 0.25
    ripple -= smooth(ripple, max(250 / bin_hz, 2), 0)
    # The comb of a pitch also fits half that pitch, so the teeth fade with their number.
    harmonics = hertz[low] / PITCHES[:, None]
    salience = (
        np.cos(2 * np.pi * harmonics) * (harmonics > 0.5) / np.sqrt(np.maximum(harmonics, 1))
    ) @ ripple
    histogram = np.bincount(salience.argmax(0), weights, len(PITCHES))
    bands = np.searchsorted(_BAND_EDGES_HZ, hertz) == np.arange(1, len(_BAND_EDGES_HZ))[:, None]
    return np.r_[histogram, np.sqrt(bands @ own) @ purity**2]


def likeness(first: np.ndarray, second: np.ndarray) -> float:
    """From 0 to 1: the Bhattacharyya coefficient of the pitches, times the likeness of the spectra."""
    (pitches, spectrum), (other_pitches, other_spectrum) = (
        np.split(each + TINY, [len(PITCHES)]) for each in (first, second)
    )
    shared = np.sqrt(np.prod([gaussian_filter1d(p / p.sum(), 2) for p in (pitches, other_pitches)], 0)).sum()
    return float(
        shared * np.exp(-((np.std(20 * np.log10(spectrum / other_spectrum)) / _SPECTRUM_SPREAD_DB) ** 2))
    )


def is_sure(alike: float, lead: float) -> bool:
    """Whether a link holds, given the likeness of the voices and its lead over the next best link."""
    return bool(alike > _SAME_VOICE and lead > _CLEAR_LEAD)


def seat_change(source: int, when: str, *, sure: bool) -> str:
    """What the user is told of a link."""
    if sure:
        return f"{NOTE}source {source} changed seats near {when}"
    return (
        f"a talker at a new seat near {when} was taken for source {source}, but that link is unsure, "
        "and it may be somebody else: try more sources"
    )


def link_seats(
    voices: np.ndarray, activity: np.ndarray, concurrence: np.ndarray, places: np.ndarray, talkers: int | None
) -> tuple[list[int], list[Link], int]:
    """Gives each seat to a talker. Talkers are numbered as they first speak.

    Args:
        voices: (seats, features), from `voice`.
        activity: (seats, frames), and `places` (frames,) the sample of each frame.
        talkers: How many the user says there are. Doubtful links are made only to come down to that.

    Returns:
        Each seat's talker, which is -1 for a talker too many; the links; and the talkers that sure links
        leave.
    """
    spoken = np.cumsum(activity**2, 1) / ((activity**2).sum(1, keepdims=True) + TINY)
    first, last = (places[(spoken < share).sum(1).clip(max=len(places) - 1)] for share in (0.02, 0.98))
    by_time = [int(seat) for seat in np.argsort(first, kind="stable")]
    pairs = [pair for pair in combinations(by_time, 2) if concurrence[pair] < _APART]
    alike = {(old, new): likeness(voices[old], voices[new]) for old, new in pairs}
    scores = {(old, new): alike[old, new] + _MOVE_BONUS * (last[old] <= first[new]) for old, new in pairs}
    groups, links, counted = np.arange(len(voices)), [], len(voices)
    for old, new in sorted(pairs, key=lambda pair: -scores[pair]):
        ours, theirs = groups == groups[old], groups == groups[new]
        if ours[new] or concurrence[np.ix_(ours, theirs)].max() >= _APART:
            continue
        rivals = [score for pair, score in scores.items() if pair[1] == new and not ours[pair[0]]]
        sure = bool(last[old] <= first[new]) and is_sure(
            alike[old, new], scores[old, new] - max(rivals, default=0)
        )
        counted -= sure
        if len(set(groups)) > talkers if talkers else sure:
            groups[theirs] = groups[old]
            links.append(Link(old, new, int(first[new]), sure))
    loudest = sorted(set(groups), key=lambda group: -activity[groups == group].sum())[:talkers]
    order = [group for group in dict.fromkeys(groups[by_time]) if group in loudest]
    return [order.index(group) if group in order else -1 for group in groups], links, counted
