"""Permutation alignment: gives the sources of every frequency bin one order.

Each source's share of the power over time is its signature (Sawada, Araki and Makino, 2011). That can leave a
range of bins swapped, since a talker's low and high sounds come at different times. Its delay between two
sensors is the same in every bin, and ties such ranges together.
"""

from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppl_bss.dsp.spectra import TINY

_ROUNDS, _BLOCKS, _MOST_SENSORS = 4, 16, 5
_DIRECTION_WEIGHT = 0.3
"""How much a source's direction counts, against the correlation of its activity."""


def best_orders(likeness: np.ndarray) -> np.ndarray:
    """For (batch, slots, candidates), the candidate that each slot takes to maximise the total."""
    if likeness.shape[1:] == (2, 2):
        swap = likeness[:, 0, 1] + likeness[:, 1, 0] > likeness[:, 0, 0] + likeness[:, 1, 1]
        return np.stack([swap, ~swap], 1).astype(int)
    return np.array([linear_sum_assignment(table, maximize=True)[1] for table in likeness])


def align_permutations(power: np.ndarray, steering: np.ndarray | None = None) -> np.ndarray:
    """Orders (bins, sources) such that `power[f, order[f]]` shows the same sources in every bin f.

    `power` is (bins, sources, frames), at the level at which the sensors hear it, and `steering`
    (bins, sensors, sources). Neighbouring bands are merged in pairs, so that every decision rests on as many
    bins as are already in order; then single bins and whole bands are checked against the rest.
    """
    bins, sources, _ = power.shape
    share = power / (power.sum(1, keepdims=True) + 1e-20)
    loudness = power.sum(1, keepdims=True)
    # The share in a quiet frame is that of the noise.
    weight = np.sqrt(loudness / (loudness + np.median(loudness, 2, keepdims=True) + 1e-20))
    centre = (share * weight).sum(2, keepdims=True) / (weight.sum(2, keepdims=True) + 1e-20)
    signature = (share - centre) * weight
    order = np.tile(np.arange(sources), (bins, 1))

    def reorder(band: slice, target: np.ndarray) -> None:
        pick = best_orders((target @ signature[band].sum(0).T)[None])[0]
        signature[band], order[band] = signature[band][:, pick], order[band][:, pick]

    width = 1
    while width < bins:
        for low in range(0, bins - width, 2 * width):
            reorder(slice(low + width, low + 2 * width), signature[low : low + width].sum(0))
        width *= 2
    distance = np.abs(np.arange(bins)[:, None] - np.arange(bins))
    nearness = np.where(distance > 0, 1 / (1 + distance / (bins / 16)), 0).astype(signature.dtype)
    for _ in range(_ROUNDS):
        for width in (max(bins // 8, 1), max(bins // 32, 1)):
            for low in range(0, bins, width):
                others = nearness[low : low + width].sum(0)
                others[low : low + width] = 0
                reorder(slice(low, low + width), np.tensordot(others, signature, 1))
        pick = best_orders(np.tensordot(nearness, signature, 1) @ signature.mT)
        signature = np.take_along_axis(signature, pick[..., None], 1)
        order = np.take_along_axis(order, pick, 1)
    return order if steering is None else _by_direction(order, _standardised(share), steering)


def _by_direction(order: np.ndarray, activity: np.ndarray, steering: np.ndarray) -> np.ndarray:
    bands = np.arange(len(order))[:, None]
    first, second = np.triu_indices(min(steering.shape[1], _MOST_SENSORS), 1)
    phases = np.exp(1j * np.angle(steering[:, first] * steering[:, second].conj())).mT.astype(np.complex64)
    # Each band's phase under delays of up to an eighth of a frame, in quarter samples.
    delays = np.arange(-len(order), len(order) + 1) / 4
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

    def consistency(candidate: np.ndarray) -> float:
        rows = np.arange(len(blocks))[:, None]
        direction = peaks[rows, candidate].sum(0).max(-1).mean(-1).sum()
        envelope = np.linalg.norm(envelopes[rows, candidate].sum(0), axis=-1).sum()
        return envelope + _DIRECTION_WEIGHT * direction

    while True:
        candidates = [order]
        for low, high in combinations(range(len(blocks) + 1), 2):
            for pair in map(list, combinations(range(order.shape[1]), 2)):
                candidates.append(order.copy())
                candidates[-1][low:high, pair] = order[low:high, pair[::-1]]
        best = max(candidates, key=consistency)
        if consistency(best) <= consistency(order) * 1.0001:
            return np.repeat(order, np.diff(edges), 0)
        order = best


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(-1, keepdims=True)
    return centred / (np.linalg.norm(centred, axis=-1, keepdims=True) + TINY)
