"""Gives two accounts of the same sources one order, sign and delay.

The data cannot tell a source from its negative or from a delayed copy, nor say which comes first. So
estimates from separate searches must be aligned before they are compared, joined or averaged.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment


def best_order(likeness: np.ndarray) -> np.ndarray:
    """For a table (slots, candidates), the candidate of each slot that gives the largest total."""
    return linear_sum_assignment(likeness, maximize=True)[1]


def align_filters(channel: np.ndarray, target: np.ndarray, likeness: np.ndarray | float = 0.0) -> np.ndarray:
    """`channel` (..., sensors, sources, taps) in the order, sign and delay that best match `target`.

    `target` is (sensors, sources, taps). `likeness` (target's sources, channel's sources) is further
    evidence for the order, on the scale of a correlation. No delay pushes real energy off either end.
    """
    taps = channel.shape[-1]
    padded = np.pad(channel, [(0, 0)] * (channel.ndim - 1) + [(taps - 1, taps - 1)])
    shifted = np.lib.stride_tricks.sliding_window_view(padded, taps, axis=-1)
    typical = shifted.reshape(-1, *shifted.shape[-4:]).mean(0)  # (sensors, sources, delays, taps)
    energy = (typical**2).sum((0, 3))
    products = np.einsum("mal,mbdl->abd", target, typical) * (
        energy >= (1 - 1e-4) * energy[:, taps - 1, None]
    )
    products /= np.sqrt((target**2).sum((0, 2))[:, None, None] * energy[:, taps - 1, None]) + 1e-30
    order = best_order(np.abs(products).max(2) + likeness)
    chosen = products[np.arange(len(order)), order]
    delays = np.abs(chosen).argmax(1)
    signs = np.where(chosen[np.arange(len(order)), delays] < 0, -1.0, 1.0)
    return shifted[..., order, delays, :] * signs[:, None]


def agreement_db(images: np.ndarray, others: np.ndarray) -> float:
    """The ratio of signal to difference between two sets of images (sources, ...), in their best order."""
    images, others = images.reshape(len(images), -1), others.reshape(len(others), -1)
    energy, other_energy = (np.sum(np.abs(each) ** 2, 1) + 1e-30 for each in (images, others))
    difference = energy[:, None] + other_energy - 2 * (images @ others.conj().T).real
    table = 10 * np.log10(energy[:, None] / np.maximum(difference, 1e-6 * energy[:, None]))
    return float(table[np.arange(len(table)), best_order(table)].mean())
