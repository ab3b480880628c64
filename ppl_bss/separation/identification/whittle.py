"""The local Gaussian (Whittle) likelihood of a channel, with the sources integrated out.

In each bin f and frame t, `y = H s + noise` and `s ~ CN(0, diag(v))`. The columns of H have unit norm,
so v is a source's power at the sensors, and the likelihood does not see a filter that is common to all
of a source's paths. Arrays keep (bins, frames) as their last two axes, in single precision.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ppl_bss.dsp import gaps
from ppl_bss.dsp.spectra import power, smooth
from ppl_bss.dsp.stft import padded, stft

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
    size = steering.shape[1]
    adjoint = steering.conj() if frames.weights is None else steering.conj() * frames.weights[:, None]
    covariance = _sum_products(adjoint[:, :, None], steering[:, None]) * frames.precision
    for n in range(size):
        covariance[n, n] += 1 / variance[n]
    log_det = _invert_in_place(covariance, variance)
    projection = _sum_products(adjoint, frames.spectra[:, None]) * frames.precision
    mean = _sum_products(covariance.swapaxes(0, 1), projection)
    residual = frames.spectra - _sum_products(steering.swapaxes(0, 1), mean)
    misfit = power(residual) if frames.weights is None else power(residual) * frames.weights
    cost = log_det + misfit.sum(0) * frames.precision + (power(mean) / variance).sum(0)
    return SourcePosterior(variance, mean, covariance, residual, -cost.sum(0, dtype=float) / REDUNDANCY)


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

    columns = steering.swapaxes(-1, -2)
    projector = np.eye(sensors) - columns[..., None] * columns[..., None, :].conj()  # [a, m, k]
    reach = projector @ steering[..., None, :, :]  # [a, m, i]: the part of column i across column a
    pairs = reach[..., :, None, :, :], reach[..., None, :, :, :].conj().mT
    hermitian = total.mT[..., None, None] * (projector[..., :, None, :, :] @ projector[..., None, :, :, :])
    hermitian -= pairs[0] @ moments[..., 0, :, :].transpose(0, 1, 5, 4, 2, 3) @ pairs[1]
    symmetric = pairs[0].conj() @ moments[..., 1, :, :].transpose(0, 1, 4, 2, 3, 5) @ pairs[1]
    axes = (0, 1, 4, 2, 5, 3)
    return hermitian.transpose(axes) * (2 / REDUNDANCY), symmetric.transpose(axes) * (2 / REDUNDANCY)


def _columns(steering: np.ndarray) -> np.ndarray:
    return steering.swapaxes(0, 1)[:, :, None]


def _sum_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Sums `left[i] * right[i]` over the first axis, without holding all the products."""
    total = left[0] * right[0]
    for a, b in zip(left[1:], right[1:], strict=True):
        total += a * b
    return total


def _invert_in_place(matrix: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Gauss-Jordan on (size, size, ...) posterior precisions. Returns `log det(matrix diag(variance))`."""
    log_det = np.zeros(matrix.shape[2:], np.float32)
    for k in range(len(matrix)):
        # A pivot is a conditional precision, so it is at least the prior's, whatever the rounding.
        ratio = np.maximum(matrix[k, k].real * variance[k], 1)
        log_det += np.log(ratio)
        matrix[k, k] = 1
        matrix[k] *= variance[k] / ratio
        for i in range(len(matrix)):
            if i != k:
                factor = matrix[i, k].copy()
                matrix[i, k] = 0
                matrix[i] -= factor * matrix[k]
    return log_det
