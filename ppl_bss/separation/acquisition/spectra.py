"""Short-time spectra, and local averages of their power."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft


def window(frame: int) -> np.ndarray:
    """The sine window at unit energy, so that white noise has its own variance in every bin."""
    return np.sin(np.pi * (np.arange(frame) + 0.5) / frame) * np.sqrt(2 / frame)


def split_frames(signal: np.ndarray, frame: int) -> np.ndarray:
    """(samples, channels) as (frames, channels, frame); frame t is centred on sample `t * frame / 2`."""
    hop = frame // 2
    padded = np.pad(signal, ((hop, hop + -len(signal) % hop), (0, 0)))
    return sliding_window_view(padded, frame, axis=0)[::hop]


def analyse(signal: np.ndarray, frame: int) -> np.ndarray:
    """The spectra of (samples, channels) in half-overlapping frames, as (bins, channels, frames)."""
    return np.ascontiguousarray(fft.rfft(split_frames(signal, frame) * window(frame)).T)


def power(spectra: np.ndarray) -> np.ndarray:
    return spectra.real**2 + spectra.imag**2


def local_mean(cell_power: np.ndarray) -> np.ndarray:
    """Averages each frame, on the last axis, with its two neighbours."""
    padded = np.concatenate([cell_power[..., :1], cell_power, cell_power[..., -1:]], -1)
    return 0.5 * cell_power + 0.25 * (padded[..., :-2] + padded[..., 2:])


def smooth(values: np.ndarray, bins: float, frames: int = 1) -> np.ndarray:
    """Averages (..., bins, frames) under a triangle of half-width `bins`, then `frames` times by 1-2-1."""
    values = _triangle(values.shape[-2], bins) @ values
    for _ in range(frames):
        values = local_mean(values)
    return values


@lru_cache(maxsize=32)
def _triangle(size: int, half_width: float) -> np.ndarray:
    """A symmetric matrix whose rows sum to one: the triangle is folded back at both ends."""
    index = np.arange(size)
    offsets = [index[:, None] - index, index[:, None] + index + 1, 2 * size - 1 - index[:, None] - index]
    kernel = sum(np.maximum(0, 1 - np.abs(offset) / min(half_width, size)) for offset in offsets)
    return (kernel / np.sum(kernel, 1, keepdims=True)).astype(np.float32)
