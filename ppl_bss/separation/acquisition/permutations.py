"""Gives the sources of every frequency bin one order, from the likeness of their envelopes."""

from __future__ import annotations

import numpy as np

from ppl_bss._alignment import best_assignment

_ROUNDS = 4


def best_orders(likeness: np.ndarray) -> np.ndarray:
    """For (batch, slots, candidates), the candidate that each slot takes to maximise the total."""
    if likeness.shape[1:] == (2, 2):
        swap = likeness[:, 0, 1] + likeness[:, 1, 0] > likeness[:, 0, 0] + likeness[:, 1, 1]
        return np.stack([swap, ~swap], 1).astype(int)
    return np.array([best_assignment(table) for table in likeness])


def align_bins(power: np.ndarray) -> np.ndarray:
    """Orders (bins, sources) such that `power[f, order[f]]` shows the same sources in every bin f.

    `power` is (bins, sources, frames), at the level at which the sensors hear it. Each source's share
    of it over time is its signature (Sawada, Araki and Makino, 2011). Neighbouring bands are merged in
    pairs, so that every decision rests on as many bins as are already in order; then single bins and
    whole bands are checked against the rest.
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
        signature, order = (
            np.take_along_axis(signature, pick[..., None], 1),
            np.take_along_axis(order, pick, 1),
        )
    return order
