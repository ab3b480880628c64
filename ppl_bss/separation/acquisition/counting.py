"""The noise of each sensor and the number of sources, from local covariances. Neither needs a channel."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaincinv

from ppl_bss.separation.acquisition.whittle import Frames

_QUIET = 0.15
"""The share of a band's cells that are taken to hold little but noise."""


def _cell_covariances(frames: Frames, height: int, width: int) -> tuple[np.ndarray, int]:
    """Covariances (bands, stretches, sensors, sensors) of cells of bins and frames, and a cell's size."""
    spectra = frames.spectra[:, 1:-1]
    if frames.trust is not None:
        trust = frames.trust.min(0)[0]
        spectra = spectra[..., trust >= min(0.9, np.quantile(trust, 0.9))]
    sensors, bins, length = spectra.shape
    height = min(height, bins)
    width = min(width, length)
    bands, stretches = bins // height, length // width
    cells = spectra[:, : bands * height, : stretches * width].reshape(
        sensors, bands, height, stretches, width
    )
    cells = cells.transpose(1, 3, 0, 2, 4).reshape(bands, stretches, sensors, -1).astype(complex)
    return cells @ cells.conj().mT / cells.shape[-1], cells.shape[-1]


def noise_floors(frames: Frames) -> np.ndarray:
    """Each sensor's noise variance: what the other sensors cannot predict of it, where that is least."""
    sensors, bins, _ = frames.spectra.shape
    height = min(8, bins - 2)
    covariance, size = _cell_covariances(frames, height, -(-max(48, 6 * sensors) // height))
    level = np.einsum("btmm->m", covariance).real / covariance[..., 0, 0].size + 1e-30
    unpredicted = 1 / np.einsum("btmm->btm", np.linalg.inv(covariance + 1e-9 * np.diag(level))).real
    # Neighbouring bins and frames overlap, so a cell holds fewer independent points than it has.
    points = max(0.65 * size, sensors)
    floors = np.quantile(unpredicted, _QUIET, axis=1) * points / gammaincinv(points - sensors + 1, _QUIET)
    # A band that a codec or a resampler emptied says nothing of the noise in the others.
    relative = (floors / level).mean(1)
    occupied = relative > 0.02 * np.median(relative)
    return np.maximum(np.quantile(floors[occupied], 0.25, axis=0), 1e-7 * level)


def count_sources(frames: Frames) -> int:
    """How many directions often stand clear of the noise, over stretches too short for much movement."""
    sensors = len(frames.spectra)
    covariance, size = _cell_covariances(frames, 1, max(64, 8 * sensors))
    values = np.linalg.eigvalsh(covariance)[..., ::-1]
    noise_edge = frames.noise * (1 + np.sqrt(sensors / size)) ** 2
    clear = (values > 2.5 * noise_edge + 0.006 * values[..., :1]).sum((0, 1))
    return max(int((clear > 0.04 * clear[0]).sum()), 1)
