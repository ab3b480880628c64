"""Short stretches that stand for a whole recording."""

from itertools import pairwise

import numpy as np

from ppl_bss.io.recording import Signal

_PLACES = 5
"""Places that are tried in each part of the recording."""
_BLOCKS = 16


def spread_stretches(signal: Signal, length: int, count: int) -> list[np.ndarray]:
    """From each of `count` equal parts of `signal`, the most active `length` samples of a few tried.

    A part in which some sensor is silent or missing throughout gives none.
    """
    found = []
    edges = np.linspace(0, len(signal), count + 1).astype(int)
    for low, high in pairwise(edges):
        firsts = np.unique(np.linspace(low, max(high - length, low), _PLACES).astype(int))
        best = max((signal[first : min(first + length, high)] for first in firsts), key=_activity)
        if (np.nan_to_num(best) != 0).mean(0).min() > 0.1:
            found.append(best)
    return found


def _activity(piece: np.ndarray) -> float:
    """The mean log power of its blocks, which one bang cannot raise, and a pause or a gap lowers."""
    blocks = np.array_split(np.nan_to_num(piece) ** 2, min(_BLOCKS, len(piece)))
    return float(np.log([block.mean(0) + 1e-30 for block in blocks]).mean())
