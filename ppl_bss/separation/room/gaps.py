"""Spectra of frames that have missing samples, and how far they can be trusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ppl_bss.separation.acquisition.spectra import power
from ppl_bss.separation.room import filterbank

_BRIDGED_SHARE = 1 / 128
"""A gap up to this share of a frame, half a millisecond, is bridged by a straight line."""
_BRIDGE_ERROR = 0.1
"""The share of the signal's power that such a line is taken to get wrong."""


class Heard(NamedTuple):
    """`spectra` (bands, sensors, frames) lack the share `lost` (sensors, frames) of their energy."""

    spectra: np.ndarray
    lost: np.ndarray

    def trust(self) -> np.ndarray:
        """A weight (frames,) that passes over frames with gaps, unless all have them."""
        trust = 1 / (1 + 100 * self.lost.max(0))
        return trust / trust.max()


def hear(signal: np.ndarray, hop: int) -> Heard:
    """Analyses (samples, sensors), in which NaN is missing. Short gaps are bridged, and long ones silent."""
    frames = filterbank.split(signal, hop)
    lost = np.zeros(frames.shape[:2], np.float32)
    if np.isnan(signal).any():
        frames, energy = frames.copy(), filterbank.window(hop) ** 2
        for frame, sensor in np.argwhere(np.isnan(frames).any(-1)):
            lost[frame, sensor] = _bridge(frames[frame, sensor]) @ energy
    return Heard(filterbank.analyse(frames), lost.T)


def _bridge(samples: np.ndarray) -> np.ndarray:
    """Fills the gaps of one frame in place, and returns the share of each sample's power that is lost."""
    missing = np.isnan(samples)
    known, absent = np.flatnonzero(~missing), np.flatnonzero(missing)
    loss = missing.astype(np.float32)
    samples[absent] = 0
    if len(known):
        lengths = np.diff(known, prepend=-1, append=len(samples)) - 1
        short = absent[lengths[np.searchsorted(known, absent)] <= _BRIDGED_SHARE * len(samples)]
        samples[short], loss[short] = np.interp(short, known, samples[known]), _BRIDGE_ERROR
    return loss


def demix(heard: Heard, demixing: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outputs (bands, outputs, frames) of `demixing`, and the variance that gaps add to each.

    What one sensor lost and another kept is replaced by its conditional mean under the sensors'
    `covariance` (bands, sensors, sensors). What they all lost stays silent.
    """
    outputs = demixing @ heard.spectra
    error = np.zeros(outputs.shape, np.float32)
    sensor_power = np.einsum("fmm->fm", covariance).real
    excess = np.minimum(heard.lost - heard.lost.min(0), 1 - 1e-6)
    for frame in np.flatnonzero(excess.any(0)):
        share, spectrum = excess[:, frame], heard.spectra[..., frame]
        damage = (sensor_power * (share / (1 - share) + 1e-7))[..., None] * np.eye(len(share))
        gain = demixing @ np.linalg.solve(covariance + damage, covariance).conj().mT
        outputs[..., frame] = (gain @ spectrum[..., None])[..., 0]
        loudness = (power(spectrum) / sensor_power).sum(1, keepdims=True) / (1 - share).sum()
        error[..., frame] = loudness * np.abs(((gain @ damage) * demixing.conj()).sum(-1))
    return outputs, error
