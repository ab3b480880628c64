"""Short filters that may move, and their fit to a recording by Fisher scoring.

A channel is (knots, sensors, sources, taps). With one knot it is still; with more it moves in straight
lines between knots that are `spacing` frames apart, the first on frame 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ppl_bss.dsp.spectra import power
from ppl_bss.separation.identification import variances
from ppl_bss.separation.identification.whittle import (
    Frames,
    SourcePosterior,
    infer_sources,
    steering_gradient,
    steering_information,
)

_FLATNESS = 5.0
"""Nats charged for a unit of log spectral roughness. It settles the filter that a source's paths share."""

MOVING_FLATNESS = 60.0
"""For filters that really move. Their shared filter is free to wander from knot to knot, and a fit stalls
once that has a notch."""

_BLOCK = 16


@dataclass(frozen=True)
class Motion:
    """A random walk with steps of variance `step_variance` a tap, and what is known of its first knot."""

    spacing: int
    step_variance: float
    first_mean: np.ndarray | None = None
    first_precision: np.ndarray | None = None
    flatness: float = _FLATNESS


@dataclass(frozen=True)
class ChannelFit:
    """A channel, the sources given it, and the precision matrix of its flattened taps.

    `evidence` is the `score` with the taps integrated out by Laplace's method. It charges only for what the
    data pin down, so it compares fits that differ in their taps, or in how loud their sources are.
    """

    channel: np.ndarray
    sources: SourcePosterior
    precision: np.ndarray
    score: float
    evidence: float


@lru_cache(maxsize=64)
def delays(bins: int, taps: int) -> np.ndarray:
    """The response (taps, bins) of each tap."""
    return np.exp(-1j * np.pi * np.outer(np.arange(taps), np.arange(bins)) / (bins - 1))


def knot_weights(times: np.ndarray, knots: int, spacing: float) -> np.ndarray:
    """(knots, times) weights of linear interpolation; beyond the ends the channel holds still."""
    position = np.clip(times / spacing, 0, knots - 1)
    return np.maximum(0, 1 - np.abs(position - np.arange(knots)[:, None]))


def responses(channel: np.ndarray, bins: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit steering vectors (sensors, sources, bins, times) and the gain (sources, bins, times) taken out."""
    at_knots = np.moveaxis(channel @ delays(bins, channel.shape[-1]), 0, -1).astype(np.complex64)
    response = at_knots if len(channel) == 1 else at_knots @ weights.astype(np.complex64)
    gain = np.sqrt(power(response).sum(0) + 1e-10)
    return response * (1 / gain), gain


def steering_of(channel: np.ndarray, frames: Frames, spacing: int) -> np.ndarray:
    """The unit steering vectors of `channel` at each of `frames`, or once if it is still."""
    times = np.arange(len(frames) if len(channel) > 1 else 1)
    return responses(channel, frames.spectra.shape[1], knot_weights(times, len(channel), spacing))[0]


def unit_norm(channel: np.ndarray) -> np.ndarray:
    return channel / np.sqrt((channel**2).sum((1, 3), keepdims=True).mean(0, keepdims=True) + 1e-30)


def tap_spread(channel: np.ndarray, covariance: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """For each source, the spread of independent taps that would blur its direction as `covariance` does.

    `channel` is (sensors, sources, taps), `covariance` is of its flattened taps, and `spectra`
    (sources, bins) says where the blur matters.
    """
    sensors, sources, taps = channel.shape
    basis = delays(spectra.shape[1], taps)
    spreads = np.zeros(sources)
    for n in range(sources if sensors > 1 else 0):
        response = channel[:, n] @ basis
        gain = power(response).sum(0) + 1e-10
        own = covariance.reshape(channel.shape * 2)[:, n, :, :, n].transpose(0, 2, 1, 3)
        blur = ((own @ basis.conj()) * basis).sum(2)
        across = np.trace(blur).real - np.einsum("mf,mkf,kf->f", response.conj(), blur, response).real / gain
        spreads[n] = np.sqrt(max(np.average(across, weights=spectra[n] / gain), 0) / ((sensors - 1) * taps))
    return spreads


def fisher_scoring(
    frames: Frames,
    channel: np.ndarray,
    iterations: int,
    *,
    variance: np.ndarray | None = None,
    motion: Motion | None = None,
    tolerance: float = 0.5,
) -> ChannelFit:
    """Maximises the likelihood from `channel`, re-estimating the source variances after every step."""
    knots, bins = len(channel), frames.spectra.shape[1]
    spacing = motion.spacing if motion else 1
    weights = knot_weights(np.arange(len(frames) if knots > 1 else 1), knots, spacing)
    channel = channel if motion and motion.first_mean is not None else unit_norm(channel)
    prior = _Prior(channel, motion, bins)
    steering, gain = responses(channel, bins, weights)
    if variance is None:
        sources = variances.settle(frames, steering)
    else:
        sources = infer_sources(frames, steering, variance)
    damping = 30.0
    for _ in range(iterations):
        sources = infer_sources(frames, steering, variances.reestimate(frames, sources))
        slope, curvature = prior.derivatives(channel)
        slope += _tap_gradient(frames, steering, gain, sources, weights, channel.shape[-1])
        precision = curvature + _tap_information(frames, channel, sources, spacing)
        height = sources.log_likelihood + prior.log_density(channel)
        rise = 0.0
        for _ in range(6):
            step = _solve(precision, damping, slope)
            trial = channel + step.reshape(channel.shape)
            trial_steering, trial_gain = responses(trial, bins, weights)
            trial_sources = infer_sources(frames, trial_steering, sources.variance)
            rise = trial_sources.log_likelihood + prior.log_density(trial) - height
            if rise > 0:
                channel, steering, gain, sources = trial, trial_steering, trial_gain, trial_sources
                damping /= 3
                break
            if step @ slope < tolerance:
                break
            damping = max(10 * damping, 100.0)
        if rise < tolerance:
            break
    # Scores are compared between fits, so the variances must not remember how long each one ran.
    score = variances.score(frames, variances.settle(frames, steering)) + prior.log_density(channel)
    return ChannelFit(
        channel, sources, precision, score, score - prior.complexity_penalty(channel, precision)
    )


def _solve(precision: np.ndarray, damping: float, slope: np.ndarray) -> np.ndarray:
    while True:
        try:
            factor = cho_factor(precision + damping * np.eye(len(slope)), check_finite=False)
            return cho_solve(factor, slope, check_finite=False)
        except np.linalg.LinAlgError:  # single-precision sums can leave a small negative eigenvalue
            damping = max(10 * damping, 1.0)


class _Prior:
    """Spectral flatness of each source's filters, the random walk between knots, and a fixed scale."""

    def __init__(self, channel: np.ndarray, motion: Motion | None, bins: int) -> None:
        knots, size = len(channel), channel[0].size
        self.delays = delays(bins, channel.shape[-1])
        self.flatness = motion.flatness if motion else _FLATNESS
        self.centre = np.zeros(channel.size)
        self.precision = np.zeros((channel.size, channel.size))
        if motion is not None:
            difference = np.diff(np.eye(knots), axis=0)
            self.precision += np.kron(difference.T @ difference, np.eye(size)) / motion.step_variance
            if motion.first_mean is not None and motion.first_precision is not None:
                self.centre = np.tile(motion.first_mean.ravel(), knots)
                self.precision[:size, :size] += motion.first_precision

    def log_density(self, channel: np.ndarray) -> float:
        gain = power(channel @ self.delays).sum(1) + 1e-10
        roughness = (np.log(gain.mean(-1)) - np.log(gain).mean(-1)).sum()
        offset = channel.ravel() - self.centre
        return float(-self.flatness * roughness - 0.5 * offset @ self.precision @ offset)

    def complexity_penalty(self, channel: np.ndarray, precision: np.ndarray) -> float:
        """Occam's factor in nats, if the taps are independent and each source's have unit norm."""
        vague = np.eye(channel.size) * channel[0, :, 0].size / len(channel)
        after, before = (np.linalg.slogdet(each + vague)[1] for each in (precision, self.precision))
        return float(after - before + channel[0].size) / 2

    def derivatives(self, channel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and a positive stand-in for the negative Hessian."""
        knots, sensors, sources, taps = channel.shape
        response = channel @ self.delays
        gain = power(response).sum(1, keepdims=True) + 1e-10
        pull = response * (1 / gain - 1 / gain.mean(-1, keepdims=True))
        scale = 2 * self.flatness / gain.shape[-1]
        slope = scale * (pull @ self.delays.conj().T).real.ravel()
        slope -= self.precision @ (channel.ravel() - self.centre)
        stiffness = scale * ((self.delays / gain[..., None, :]) @ self.delays.conj().T).real
        curvature = self.precision.copy()
        paths = np.arange(knots * sensors * sources)
        curvature.reshape(len(paths), taps, len(paths), taps)[paths, :, paths] += np.broadcast_to(
            stiffness, (knots, sensors, sources, taps, taps)
        ).reshape(-1, taps, taps)
        # The likelihood leaves each source's scale free, and the walk would shrink it.
        for source in range(sources):
            direction = (channel * (np.arange(sources) == source)[:, None]).ravel()
            curvature += 1e5 * np.outer(direction, direction)
        return slope, curvature


def _tap_gradient(
    frames: Frames,
    steering: np.ndarray,
    gain: np.ndarray,
    sources: SourcePosterior,
    weights: np.ndarray,
    taps: int,
) -> np.ndarray:
    gradient = steering_gradient(frames, steering, sources)
    gradient = (gradient - steering * (steering.conj() * gradient).sum(0)) * (1 / gain)
    at_knots = np.moveaxis(gradient @ weights.T.astype(np.complex64), -1, 0)
    return (at_knots @ delays(gain.shape[1], taps).conj().T).real.ravel()


def _tap_information(
    frames: Frames, channel: np.ndarray, sources: SourcePosterior, spacing: int
) -> np.ndarray:
    knots, sensors, size, taps = channel.shape
    bins, paths = frames.spectra.shape[1], sensors * size
    length = len(frames) if knots == 1 else min(_BLOCK, max(spacing // 2, 1))
    blocks = [slice(low, min(low + length, len(frames))) for low in range(0, len(frames), length)]
    weights = knot_weights(np.arange(len(frames)), knots, spacing)
    steering, gain = responses(channel, bins, np.stack([weights[:, block].mean(1) for block in blocks], 1))
    hermitian, symmetric = steering_information(frames, steering.transpose(3, 2, 0, 1), sources, blocks)
    scale = np.tile(1 / gain.T, sensors)
    scale = (scale[..., None] * scale[..., None, :]).reshape(len(blocks), bins, -1)
    basis = delays(bins, 2 * taps - 1)
    by_difference = ((basis / basis[taps - 1]).conj() @ (hermitian.reshape(scale.shape) * scale)).real
    by_sum = (basis @ (symmetric.reshape(scale.shape) * scale)).real
    lag = np.arange(taps)
    information = by_difference[:, lag[:, None] - lag + taps - 1] + by_sum[:, lag[:, None] + lag]
    overlap = np.stack(
        [weights[:, block] @ weights[:, block].T / len(weights[0, block]) for block in blocks], -1
    )
    information = (overlap @ information.reshape(len(blocks), -1)).reshape(
        knots, knots, taps, taps, paths, paths
    )
    return information.transpose(0, 4, 2, 1, 5, 3).reshape(channel.size, channel.size)
