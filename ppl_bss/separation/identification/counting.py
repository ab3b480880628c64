"""The noise of each sensor and the number of sources, from local covariances. Neither needs a channel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation
from scipy.special import gammaincinv

from ppl_bss.dsp.gaps import bridge
from ppl_bss.dsp.spectra import power, smooth
from ppl_bss.separation.identification.whittle import Frames

_QUIET = 0.15
"""The share of a band's cells that are taken to hold little but noise."""


def _trusted(frames: Frames) -> np.ndarray:
    """The spectra without the two real bins, and without the frames that lack many samples."""
    if frames.weights is None:
        return frames.spectra[:, 1:-1]
    weights = frames.weights.min(0)[0]
    return frames.spectra[:, 1:-1, weights >= min(0.9, np.quantile(weights, 0.9))]


def _cell_covariances(frames: Frames, height: int, width: int) -> tuple[np.ndarray, int]:
    """Covariances (bands, stretches, sensors, sensors) of cells of bins and frames, and a cell's size."""
    spectra = _trusted(frames)
    sensors, bins, length = spectra.shape
    height = min(height, bins)
    width = min(width, length)
    bands, stretches = bins // height, length // width
    cells = spectra[:, : bands * height, : stretches * width].reshape(
        sensors, bands, height, stretches, width
    )
    cells = cells.transpose(1, 3, 0, 2, 4).reshape(bands, stretches, sensors, -1).astype(complex)
    return cells @ cells.conj().mT / cells.shape[-1], cells.shape[-1]


def _unpredicted(frames: Frames) -> tuple[np.ndarray, np.ndarray, int, int]:
    """Each sensor's power, and what the others cannot predict of it, both (bands, stretches, sensors).

    Also returns the points in a cell, and the frames in a stretch.
    """
    sensors, bins, _ = frames.spectra.shape
    height = min(8, bins - 2)
    covariance, size = _cell_covariances(frames, height, -(-max(48, 6 * sensors) // height))
    heard = np.einsum("btmm->btm", covariance).real
    inverse = np.linalg.inv(covariance + np.diag(1e-9 * heard.mean((0, 1)) + 1e-30))
    return heard, 1 / np.einsum("btmm->btm", inverse).real, size, size // height


def _burst_measures(signal: np.ndarray, frame: int) -> tuple[np.ndarray, int]:
    """The broadband floor and the power of each stretch, (2, stretches), and the frames in a stretch."""
    heard, unpredicted, _, width = _unpredicted(Frames.of(bridge(signal), frame))
    return np.stack([np.quantile(unpredicted.max(2), 0.2, axis=0), heard.mean((0, 2))]), width


def burst_limits(signal: np.ndarray, frame: int) -> np.ndarray:
    """The floor and power, (2,), far above what is usual in (samples, sensors)."""
    return np.quantile(_burst_measures(signal, frame)[0], 0.7, axis=1) * [100, 3]


def bursts(signal: np.ndarray, frame: int, limits: np.ndarray) -> np.ndarray:
    """Where (samples, sensors) is loud with noise that no sensor can predict of another, (samples,).

    A few frames of such noise would outweigh all the rest in the likelihood of a channel.
    """
    measures, width = _burst_measures(signal, frame)
    burst = binary_dilation((measures > limits[:, None]).all(0) & (signal.shape[1] > 1))
    return burst[np.minimum((np.arange(len(signal)) + frame // 4) // (width * frame // 2), len(burst) - 1)]


def _floor(unpredicted: np.ndarray, size: int, axis: int) -> np.ndarray:
    """The noise variance that the quietest cells along `axis` imply."""
    # Neighbouring bins and frames overlap, so a cell holds fewer independent points than it has.
    points = max(0.65 * size, unpredicted.shape[-1])
    usual = gammaincinv(points - unpredicted.shape[-1] + 1, _QUIET) / points
    return np.quantile(unpredicted, _QUIET, axis=axis) / usual


def _occupied(floors: np.ndarray, heard: np.ndarray) -> np.ndarray:
    """A band that a codec or a resampler emptied says nothing of the noise in the others."""
    relative = (floors / (heard.mean((0, 1)) + 1e-30)).mean(1)
    return relative > 0.02 * np.median(relative)


def local_floors(frames: Frames) -> np.ndarray:
    """Each sensor's noise variance in each frame, (sensors, frames), from the quietest bands there."""
    heard, unpredicted, size, width = _unpredicted(replace(frames, weights=None))
    floors = _floor(unpredicted[_occupied(_floor(unpredicted, size, 1), heard)], size, 0)
    return floors[np.minimum(np.arange(len(frames)) // width, len(floors) - 1)].T


def noise_floors(frames: Frames) -> np.ndarray:
    """Each sensor's noise variance: what the other sensors cannot predict of it, where that is least."""
    heard, unpredicted, size, _ = _unpredicted(frames)
    floors, level = _floor(unpredicted, size, 1), heard.mean((0, 1)) + 1e-30
    floors = np.quantile(floors[_occupied(floors, heard)], 0.25, axis=0)
    # Pauses shorter than a cell, as between heartbeats, show only in a sensor's own power.
    brief = np.median(np.quantile(smooth(power(_trusted(frames)), 2), 0.1, axis=2), axis=1) / 0.5
    return np.maximum(np.where(brief < floors / 4, brief, floors), 1e-7 * level)


def count_sources(frames: Frames) -> int:
    """How many directions often stand clear of the noise, over stretches too short for much movement."""
    sensors = len(frames.spectra)
    covariance, size = _cell_covariances(frames, 1, max(64, 8 * sensors))
    values = np.linalg.eigvalsh(covariance)[..., ::-1]
    noise_edge = frames.noise * (1 + np.sqrt(sensors / size)) ** 2
    clear = (values > 2.5 * noise_edge + 0.006 * values[..., :1]).sum((0, 1))
    return max(int((clear > 0.04 * clear[0]).sum()), 1)
