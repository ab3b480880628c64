"""A short-time Fourier transform and its exact inverse, for a signal that arrives in blocks."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

OVERLAP = 4
"""Hops in a frame. With fewer, the bands alias, and taps within one band cannot describe a room."""

_ASSUMED_RATE = 16000


def hop_length(rate: float | None, seconds: float) -> int:
    return fft.next_fast_len(max(round((rate or _ASSUMED_RATE) * seconds), 1), real=True)


def window(hop: int) -> np.ndarray:
    """The Hann window at unit energy, so that white noise has its own variance in every band."""
    hann = np.sin(np.pi * np.arange(OVERLAP * hop) / (OVERLAP * hop)) ** 2
    return (hann / np.linalg.norm(hann)).astype(np.float32)


def lead_in(hop: int, sensors: int) -> np.ndarray:
    """The silence before a signal that gives its first samples their full share of frames."""
    return np.zeros(((OVERLAP - 1) * hop, sensors))


def padded(signal: np.ndarray, hop: int) -> np.ndarray:
    """A whole signal (samples, channels) with silence on both sides, however short it is."""
    silence = lead_in(hop, signal.shape[1])
    return np.concatenate([silence, signal, silence])


def split(signal: np.ndarray, hop: int) -> np.ndarray:
    """The whole frames (frames, channels, samples) of a signal (samples, channels)."""
    return sliding_window_view(signal.astype(np.float32), OVERLAP * hop, axis=0)[::hop]


def analyse(frames: np.ndarray) -> np.ndarray:
    """Frames (frames, channels, samples) as spectra (bands, channels, frames)."""
    return np.ascontiguousarray(fft.rfft(frames * window(frames.shape[-1] // OVERLAP)).T)


def synthesise(spectra: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Overlap-adds spectra and their variances, each (bands, channels, frames), to (2, samples, channels).

    The last `OVERLAP - 1` hops are incomplete, and belong on top of the next call's first. Errors of
    overlapping frames are taken to agree, as those of a filtered signal do, so their variances average.
    """
    bands, channels, count = spectra.shape
    hop = 2 * (bands - 1) // OVERLAP
    taper = window(hop)
    frames = np.stack([fft.irfft(spectra.T), variances.mean(0).T[..., None] * taper]) * (taper * hop)
    total = np.zeros((2, count + OVERLAP - 1, hop, channels))
    for part in range(OVERLAP):
        total[:, part : part + count] += frames[..., part * hop : (part + 1) * hop].swapaxes(-1, -2)
    return total.reshape(2, -1, channels)
