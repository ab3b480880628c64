"""Resolves the permutation, sign and delay ambiguities between two estimates of the same sources.

The data cannot tell a source from its negative or from a delayed copy, nor say which comes first. So
estimates from separate searches must be aligned before they are compared, joined or averaged.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment


def best_assignment(similarity: np.ndarray) -> np.ndarray:
    """For a table (slots, candidates), the candidate of each slot that gives the largest total."""
    return linear_sum_assignment(similarity, maximize=True)[1]


def _shifts(channel: np.ndarray) -> np.ndarray:
    """(..., delays, taps): the filters at every delay, from the latest to the earliest."""
    taps = channel.shape[-1]
    padded = np.pad(channel, [(0, 0)] * (channel.ndim - 1) + [(taps - 1, taps - 1)])
    return np.lib.stride_tricks.sliding_window_view(padded, taps, axis=-1)


def match_filters(
    channel: np.ndarray, target: np.ndarray, similarity: np.ndarray | float = 0.0, spill: float = 1e-4
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each source of `target`: its match in `channel`, how many taps late that is, and its sign.

    Both are (sensors, sources, taps). `similarity` (target's sources, channel's sources) is further evidence
    for the order, on the scale of a correlation. No delay pushes over `spill` of the energy off either end.
    """
    taps, shifted = channel.shape[-1], _shifts(channel)
    energy = (shifted**2).sum((0, 3))
    products = np.einsum("mal,mbdl->abd", target, shifted) * (
        energy >= (1 - spill) * energy[:, taps - 1, None]
    )
    products /= np.sqrt((target**2).sum((0, 2))[:, None, None] * energy[:, taps - 1, None]) + 1e-30
    order = best_assignment(np.abs(products).max(2) ** 3 + similarity)  # only a close match counts
    chosen = products[np.arange(len(order)), order]
    delays = np.abs(chosen).argmax(1)
    signs = np.where(chosen[np.arange(len(order)), delays] < 0, -1.0, 1.0)
    return order, delays - (taps - 1), signs


def align_filters(
    channel: np.ndarray, target: np.ndarray, similarity: np.ndarray | float = 0.0
) -> np.ndarray:
    """`channel` (..., sensors, sources, taps) in the order, sign and delay of `match_filters`."""
    order, delays, signs = match_filters(channel.reshape(-1, *channel.shape[-3:]).mean(0), target, similarity)
    return _shifts(channel)[..., order, delays + channel.shape[-1] - 1, :] * signs[:, None]


def agreement_db(images: np.ndarray, others: np.ndarray) -> float:
    """The ratio of signal to difference between two sets of images (sources, ...), in their best order."""
    images, others = images.reshape(len(images), -1), others.reshape(len(others), -1)
    energy, other_energy = (np.sum(np.abs(each) ** 2, 1) + 1e-30 for each in (images, others))
    difference = energy[:, None] + other_energy - 2 * (images @ others.conj().T).real
    table = 10 * np.log10(energy[:, None] / np.maximum(difference, 1e-6 * energy[:, None]))
    return float(table[np.arange(len(table)), best_assignment(table)].mean())
