"""The STFT frames of the room model, and the weight of those that have missing samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ppl_bss._cores import usable_cores
from ppl_bss.dsp.gaps import bridge
from ppl_bss.dsp.spectra import power
from ppl_bss.dsp.stft import frame_means, stft

OVERLAP = 4
"""Hops in a frame. With fewer, the bands alias, and taps within one band cannot describe a room."""
_ASSUMED_RATE = 16000
_SEARCHED_HZ = 6000
_POINTS_IN_A_GROUP = 25_000
"""A group of bands with this many frames in all fits in the processor's cache."""
_MOST_THREADS = 8
_BRIDGED_SHARE = 1 / 128
"""A gap up to this share of a frame, half a millisecond, is bridged by a straight line."""
_BRIDGE_ERROR = 0.1
"""The share of the signal's power that such a line is taken to get wrong."""


class Heard(NamedTuple):
    """`spectra` (bands, sensors, frames) lack the share `lost` (sensors, frames) of their energy."""

    spectra: np.ndarray
    lost: np.ndarray

    def wholeness(self) -> np.ndarray:
        """A weight (frames,) that passes over frames with gaps, and over digital silence."""
        return (self.spectra.any((0, 1)) / (1 + 100 * self.lost.max(0))).astype(np.float32)

    def frame_weights(self) -> np.ndarray:
        """`wholeness` over its largest value, for when all frames have gaps."""
        weights = self.wholeness() + np.float32(1e-9)
        return weights / weights.max()


def hear(signal: np.ndarray, hop: int) -> Heard:
    """Analyses (samples, sensors), in which NaN is missing. Short gaps are bridged, and long ones silent."""
    missing = np.isnan(signal)
    bridged = bridge(signal, _BRIDGED_SHARE * OVERLAP * hop)
    lost = frame_means(np.where(np.isnan(bridged), 1, _BRIDGE_ERROR * missing), hop, OVERLAP)
    return Heard(stft(np.nan_to_num(bridged), hop, OVERLAP), lost.astype(np.float32))


def hop_length(rate: float | None, seconds: float) -> int:
    return next_fast_len(max(round((rate or _ASSUMED_RATE) * seconds), 1), real=True)


def search_bins(bins: int, frame_rate: float) -> slice:
    """The bins that say who speaks: every other one, up to where speech fades."""
    return slice(0, min(bins, round(_SEARCHED_HZ * OVERLAP / frame_rate) + 1), 2 if bins > 128 else 1)


def in_groups(work: Callable[..., Sequence[np.ndarray]], *arrays: np.ndarray) -> list[np.ndarray]:
    """Joins what `work` returns for each group of bands, the first axis of `arrays`, using every core.

    The groups depend only on the arrays' shapes, and so does the result.
    """
    bands, frames = len(arrays[0]), max(each.shape[-1] for each in arrays if each.ndim == 3)
    groups = np.array_split(
        np.arange(bands), np.clip(bands * frames // _POINTS_IN_A_GROUP, 1, max(bands // 16, 1))
    )
    with ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS)) as pool:
        found = pool.map(lambda group: work(*(each[group[0] : group[-1] + 1] for each in arrays)), groups)
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]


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
