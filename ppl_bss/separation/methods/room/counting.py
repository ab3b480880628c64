"""Chooses the number of seats: the order of the spatial mixture.

Any further class raises the likelihood, since it can take a talker's reverberation, the overlaps of two
talkers, or a burst of noise. A true seat raises it more, or speaks at times of its own.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ppl_bss.dsp.mixture import Mixture
from ppl_bss.separation.methods.room.seats import (
    TAKING_TURNS,
    Points,
    apart,
    best_fit,
    clustered,
    concurrence,
    improved,
    likeness_of_direction,
    merit,
)

_MOST_COUNTED = 8
_NEW_SEAT_GAIN, _NEW_SEAT_MERIT = 0.062, 0.1
"""What a seat must add: this share of the log likelihood, or this much `merit`. Half of a talker or a burst
of noise adds less of both."""
_DOUBTFUL_GAIN, _LEAST_GAIN = 0.03, 0.004
"""The shares that suffice for a seat never heard with some other, and for one never heard with any."""
_SAME_DIRECTION = 0.75
"""Two seats with more `likeness_of_direction` than this are one place."""
_CROWDED_GAIN, _CROWDED_SAME_DIRECTION = 0.055, 0.85
"""With more seats than sensors, neighbours look more alike, and a true seat may add as little as a false one.
This gain then confirms the user's count, though it does not contradict it."""
_POSSIBLE_GAIN = 0.04
"""A true seat beyond the sensors seldom adds less."""
_NEVER_TOGETHER = 0.33
"""A `concurrence`. Talkers who take turns have up to 0.26. A false seat made of their overlaps, or of one's
reverberation, has 0.39 or more."""


class Count(NamedTuple):
    """How many seats or talkers there are, and whether a further one cannot be ruled out."""

    number: int
    doubtful: bool = False


def find_seats(
    points: Points, talkers: int | None, rng: np.random.Generator, *, more_may_come: bool
) -> tuple[Mixture, Count]:
    """Adds seats while each is a true one. Returns the fit, and the number of true seats.

    Where a true seat cannot be told from a false one, `talkers` decides, unless `more_may_come`. There are
    more seats than `talkers` only if somebody can have moved between two.
    """
    most, sensors = max(_MOST_COUNTED, (talkers or 0) + 2), points.spectra.shape[1]
    from_windows = clustered(points, most)
    fits, doubtful = [from_windows[1]], False
    for seats in range(2, most + 1):
        larger, in_turns = from_windows[seats], seats > 2 and _in_turns(points, fits[-1])
        if not _in_turns(points, larger) and not (in_turns and _gain(fits[-1], larger) < _DOUBTFUL_GAIN):
            larger = best_fit(points, larger, rng)
            if seats > 2 and not in_turns:
                fits[-1] = improved(points, fits[-1], larger)
                if sensors < seats < most and _DOUBTFUL_GAIN < _gain(fits[-1], larger) < _NEW_SEAT_GAIN:
                    larger = improved(points, larger, best_fit(points, from_windows[seats + 1], rng))
        gain, true = _gain(fits[-1], larger), _is_true(points, fits[-1], larger, talkers)
        if true and seats > (talkers or most) and not _shows_a_move(points, fits[-1], larger):
            return fits[-1], Count(seats)
        if more_may_come:
            absent = in_turns or gain < _NEW_SEAT_GAIN
        else:
            absent = in_turns and gain < _DOUBTFUL_GAIN and not _in_turns(points, larger)
        if not true and (seats > (talkers or 0) or absent):
            doubtful = seats > sensors and gain > _POSSIBLE_GAIN
            break
        fits.append(larger)
    steps = enumerate(pairwise(fits), 2)
    counted = max((seats for seats, pair in steps if _is_true(points, *pair, talkers)), default=1)
    return fits[min(max(counted, talkers or 0), len(fits)) - 1], Count(counted, doubtful)


def _is_true(points: Points, smaller: Mixture, larger: Mixture, talkers: int | None = None) -> bool:
    """Whether the further seat of `larger` is a place from which somebody speaks."""
    seats = len(larger.weights) - 1
    crowded = seats > larger.shapes.shape[-1]
    return not _has_twins(points, larger, _CROWDED_SAME_DIRECTION if crowded else _SAME_DIRECTION) and (
        _gain(smaller, larger) > (_CROWDED_GAIN if crowded and seats <= (talkers or 0) else _NEW_SEAT_GAIN)
        or merit(points, larger) - merit(points, smaller) > _NEW_SEAT_MERIT
        or _has_own_turns(points, smaller, larger)
    )


def _in_turns(points: Points, fitted: Mixture) -> bool:
    pairs = apart(points, fitted)
    return pairs.sum() == pairs.size - len(pairs)


def _has_own_turns(points: Points, smaller: Mixture, larger: Mixture) -> bool:
    """Whether the further seat of `larger` speaks at times of its own, and adds enough for such a seat."""
    before, after = (apart(points, each, _NEVER_TOGETHER).sum(1) for each in (smaller, larger))
    gain = _gain(smaller, larger)
    if (after == len(after) - 1).sum() > (before == len(before) - 1).sum():
        return gain > _LEAST_GAIN
    return gain > _DOUBTFUL_GAIN and (after.any() > before.any() or _in_turns(points, larger))


def _shows_a_move(points: Points, smaller: Mixture, larger: Mixture) -> bool:
    """Whether the further seat can be a second one of some talker.

    If all talk at once, `smaller` may have the mover's two seats already, each with half of another talker.
    """
    others = apart(points, larger).sum(1)
    return 0 < others.max() < len(others) - 1 or _has_own_turns(points, smaller, larger)


def _has_twins(points: Points, fitted: Mixture, limit: float) -> bool:
    """Whether two seats are heard together from one direction, as a talker's onsets and decays are."""
    alike = likeness_of_direction(fitted.shapes) > limit
    return bool(np.triu(alike & (concurrence(points.activity(fitted), points.rate) > TAKING_TURNS), 1).any())


def _gain(smaller: Mixture, larger: Mixture) -> float:
    """As a share of the log likelihood, which counts as at least a nat for each sensor after the first."""
    return (larger.log_likelihood - smaller.log_likelihood) / max(
        larger.log_likelihood, larger.shapes.shape[-1] - 1
    )
