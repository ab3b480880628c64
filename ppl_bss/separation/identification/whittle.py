"""The local Gaussian (Whittle) likelihood of a channel, with the sources integrated out.

In each bin f and frame t, `y = H s + noise` and `s ~ CN(0, diag(v))`. The columns of H have unit norm,
so v is a source's power at the sensors, and the likelihood does not see a filter that is common to all
of a source's paths. Arrays keep (bins, frames) as their last two axes, in single precision.

References: Whittle (1953); Duong, Vincent and Gribonval (2010), here with spatial covariances of rank one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ppl_bss.dsp import gaps
from ppl_bss.dsp.spectra import power, smooth
from ppl_bss.dsp.stft import padded, stft
from ppl_bss.separation.identification import kernels

LEAKAGE = 1e-3
"""Multiplying a frame's spectrum is not quite filtering it. This share of the power counts as noise."""

REDUNDANCY = 2
"""Half-overlapping frames hold every sample twice."""


@dataclass(frozen=True)
class Frames:
    """Spectra (sensors, bins, frames), and the weights (sensors, 1, frames) left by missing samples."""

    spectra: np.ndarray
    weights: np.ndarray | None
    noise: float = 0.0
    """The variance of the sensor noise."""

    @staticmethod
    def of(signal: np.ndarray, frame: int, noise: float = 0.0) -> Frames:
        """The frames of (samples, sensors), in which NaN means missing. Frame t is centred on hop t."""
        spectra = stft(padded(gaps.fill(signal, frame), frame // 2, 2), frame // 2, 2).swapaxes(0, 1).copy()
        if not np.isnan(signal).any():
            return Frames(spectra, None, noise)
        lost = gaps.lost_share(signal, frame)[:, None]
        return Frames(spectra, (np.maximum(1 - 2 * lost, 0) / (1 + 4 * lost)).astype(np.float32), noise)

    @property
    def frame(self) -> int:
        return 2 * (self.spectra.shape[1] - 1)

    def __len__(self) -> int:
        return self.spectra.shape[2]

    def __getitem__(self, frames: slice | np.ndarray) -> Frames:
        weights = None if self.weights is None else self.weights[..., frames]
        return replace(self, spectra=np.ascontiguousarray(self.spectra[..., frames]), weights=weights)

    @cached_property
    def total_power(self) -> np.ndarray:
        return power(self.spectra).sum(0)

    @cached_property
    def tilt(self) -> np.ndarray:
        """The broad shape of the recording's spectrum, (bins, 1)."""
        return smooth(self.total_power.mean(1, keepdims=True) + np.float32(self.noise), 4, 0) ** 0.75

    @cached_property
    def precision(self) -> np.ndarray:
        """The inverse variance of noise and leakage, (bins, frames)."""
        return 1 / (np.float32(self.noise) + LEAKAGE / len(self.spectra) * smooth(self.total_power, 2))


@dataclass(frozen=True)
class SourcePosterior:
    """The sources given a channel: mean (sources, bins, frames), covariance (sources, sources, ...)."""

    variance: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    residual: np.ndarray
    frame_log_likelihood: np.ndarray

    @property
    def log_likelihood(self) -> float:
        return float(self.frame_log_likelihood.sum())

    @cached_property
    def posterior_variance(self) -> np.ndarray:
        return np.stack([self.covariance[n, n].real for n in range(len(self.mean))])

    @cached_property
    def expected_power(self) -> np.ndarray:
        return power(self.mean) + self.posterior_variance


def infer_sources(frames: Frames, steering: np.ndarray, variance: np.ndarray) -> SourcePosterior:
    """`steering` is (sensors, sources, bins, frames or 1) and `variance` (sources, bins, frames)."""
    weights = np.ones((len(steering), 1, len(frames))) if frames.weights is None else frames.weights
    mean, covariance, residual, pivots, squares = kernels.posterior(
        *(np.ascontiguousarray(each, np.complex64) for each in (frames.spectra, steering)),
        *(np.ascontiguousarray(each, np.float32) for each in (variance, frames.precision, weights[:, 0])),
    )
    cost = np.log(pivots, out=pivots).sum((0, 1), dtype=float) + squares
    return SourcePosterior(variance, mean, covariance, residual, -cost / REDUNDANCY)


def steering_gradient(frames: Frames, steering: np.ndarray, sources: SourcePosterior) -> np.ndarray:
    """g, shaped like `steering`, such that the log likelihood changes by `Re sum(conj(dH) g)`."""
    weight = frames.precision[None] if frames.weights is None else frames.precision * frames.weights
    if steering.shape[-1] == 1 and frames.weights is None:
        cross = sources.residual.swapaxes(0, 1) @ (sources.mean.conj() * weight).transpose(1, 2, 0)
        spread = (sources.covariance * weight).sum(-1, keepdims=True)
        gradient = cross.transpose(1, 2, 0)[..., None] - _sum_products(_columns(steering), spread[:, None])
    else:
        spread = _sum_products(_columns(steering), sources.covariance[:, None])
        gradient = (sources.residual[:, None] * sources.mean.conj() - spread) * weight[:, None]
        if steering.shape[-1] == 1:
            gradient = gradient.sum(-1, keepdims=True)
    return gradient * (2 / REDUNDANCY)


def steering_information(
    frames: Frames, steering: np.ndarray, sources: SourcePosterior, blocks: list[slice]
) -> tuple[np.ndarray, np.ndarray]:
    """The Fisher information `Re(dH* A dH + dH B dH)` for changes at right angles to each column.

    `steering` is (blocks, bins, sensors, sources), constant over each block of frames. A and B are
    (blocks, bins, sensors, sources, sensors, sources).
    """
    *batch, sensors, size = steering.shape
    explained = -sources.covariance
    for n in range(size):
        explained[n, n] += sources.variance[n]
    explained = (explained * frames.precision).reshape(size * size, *frames.precision.shape)
    spread = (sources.covariance * frames.precision).reshape(explained.shape).swapaxes(0, 1)
    both = np.concatenate([explained.swapaxes(0, 1), spread], 1)
    moments = np.stack([spread[..., block] @ both[..., block].mT for block in blocks])
    moments = moments.reshape(*batch, size, size, 2, size, size).astype(complex)
    total = np.stack([explained[..., block].sum(-1).T for block in blocks]).reshape(*batch, size, size)

    hermitian, symmetric = kernels.information(
        *(
            np.ascontiguousarray(each.reshape(-1, *each.shape[2:]), complex)
            for each in (steering, total, moments)
        )
    )
    shape = (*batch, sensors, size, sensors, size)
    return hermitian.reshape(shape) * (2 / REDUNDANCY), symmetric.reshape(shape) * (2 / REDUNDANCY)


def _columns(steering: np.ndarray) -> np.ndarray:
    return steering.swapaxes(0, 1)[:, :, None]


def _sum_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Sums `left[i] * right[i]` over the first axis, without holding all the products."""
    total = left[0] * right[0]
    for a, b in zip(left[1:], right[1:], strict=True):
        total += a * b
    return total
