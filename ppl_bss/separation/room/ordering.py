"""Gives the sources of all bands one order, from their activity over time and their directions.

Activity alone can leave a whole range of bands swapped, since a talker's low and high sounds come at
different times. Its delay between two sensors is the same in every band, and ties such ranges together.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ppl_bss.separation.acquisition.permutations import align_bins, best_orders
from ppl_bss.separation.room.prediction import TINY

_DIRECTION_WEIGHT = 0.3
"""How much a source's direction counts, against the correlation of its activity."""
_BLOCKS = 16
_MOST_SENSORS = 5


def order_bands(source_power: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """The order (bands, sources) in which each band's sources match those of the other bands.

    `source_power` is (bands, sources, frames), and `steering` (bands, sensors, sources).
    """
    order = align_bins(source_power)
    bands = np.arange(len(order))[:, None]
    activity = _standardised(source_power / (source_power.sum(1, keepdims=True) + TINY))
    first, second = np.triu_indices(min(steering.shape[1], _MOST_SENSORS), 1)
    phases = np.exp(1j * np.angle(steering[:, first] * steering[:, second].conj())).mT.astype(np.complex64)
    # Each band's phase under delays of up to a sixteenth of a frame, in quarter samples.
    delays = np.arange(-len(order) // 2, len(order) // 2 + 1) / 4
    turns = np.exp(-1j * np.pi * bands * delays / (len(order) - 1)).astype(np.complex64)
    order = np.take_along_axis(order, _swap_ranges(activity[bands, order], phases[bands, order], turns), 1)

    distance = np.abs(bands - bands.T)
    nearness = np.where(distance > 0, 1 / (1 + distance / 16), 0).astype(np.float32)
    for _ in range(2):
        expected = turns[:, np.tensordot(phases[bands, order].conj(), turns, (0, 0)).real.argmax(-1)]
        likeness = _standardised(np.tensordot(nearness, activity[bands, order], 1)) @ activity.mT
        order = best_orders(likeness + _DIRECTION_WEIGHT * (expected @ phases.conj().mT).real / len(first))
    return order


def _swap_ranges(activity: np.ndarray, phases: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Swaps two sources over a range of bands, for as long as that makes each source more of one piece."""
    edges = np.unique(np.round(np.linspace(0, 1, _BLOCKS + 1) ** 2 * len(turns)).astype(int))
    blocks = list(map(slice, edges, edges[1:]))
    envelopes = np.stack([activity[block].sum(0) for block in blocks])
    peaks = np.stack([np.tensordot(phases[block].conj(), turns[block], (0, 0)).real for block in blocks])
    order = np.tile(np.arange(activity.shape[1]), (len(blocks), 1))

    def unity(candidate: np.ndarray) -> float:
        rows = np.arange(len(blocks))[:, None]
        direction = peaks[rows, candidate].sum(0).max(-1).mean(-1).sum()
        return (
            np.linalg.norm(envelopes[rows, candidate].sum(0), axis=-1).sum() + _DIRECTION_WEIGHT * direction
        )

    while True:
        candidates = [order]
        for low, high in combinations(range(len(blocks) + 1), 2):
            for pair in map(list, combinations(range(order.shape[1]), 2)):
                candidates.append(order.copy())
                candidates[-1][low:high, pair] = order[low:high, pair[::-1]]
        best = max(candidates, key=unity)
        if unity(best) <= unity(order) * 1.0001:
            return np.repeat(order, np.diff(edges), 0)
        order = best


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(-1, keepdims=True)
    return centred / (np.linalg.norm(centred, axis=-1, keepdims=True) + TINY)
