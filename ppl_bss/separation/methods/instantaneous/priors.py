"""Each source's autoregression and excitation variance: the hyperparameters that the engine is given.

They are learned from the demixed outputs, which are the sources in white noise of known variance. Signals are
(sources, samples) here.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg import toeplitz
from scipy.signal import welch
from scipy.stats import norm, t

from ppl_bss.dsp.lpc import levinson
from ppl_bss.separation.methods.instantaneous.dynamics import (
    SourceDynamics,
    filtered,
    fit_autoregressions,
    local_mean,
)

_FRAME, _EM_ROUNDS = 2048, 40
_DEGREES = (2.2, 2.5, 3.0, 4.0, 6.0, 10.0)
_GAUSSIAN = 1e6
"""The degrees of freedom that stand for a Gaussian."""

_QUIETEST = 0.15
"""A passage is never taken to hold less than this share of the noise, since its level is itself noisy."""


@dataclass
class SourcePriors:
    """What is known of the sources before a sample is seen. Each array has a row for each source.

    Attributes:
        coefficients: (sources, order), lag 1 first.
        past_root: (sources, order, order), a square root of the stationary covariance of the state.
        excitation_var: The mean variance of the excitation.
        degrees: The excitation's degrees of freedom, as Student's t.
        dynamics: Those of the noisy outputs, whose innovations give a first local variance.
        size_to_var: The variance of those innovations over the square of their local scale.
        innovation_var, innovation_noise: Their mean variance, and the noise's part of it.
    """

    coefficients: np.ndarray
    past_root: np.ndarray
    excitation_var: np.ndarray
    degrees: np.ndarray
    dynamics: SourceDynamics
    size_to_var: np.ndarray
    innovation_var: np.ndarray
    innovation_noise: np.ndarray

    def first_variances(self, outputs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The excitation variances that the outputs' own innovations suggest."""
        innovations = filtered(outputs, self.dynamics.filters)
        local = self.size_to_var[:, None] * self.dynamics.scales(innovations, weights) ** 2
        local = self._with_tails(local, np.where(weights > 0, innovations**2, local))
        noise = self.innovation_noise[:, None]
        usual = np.maximum(self.innovation_var[:, None] - noise, _QUIETEST * noise)
        return self.excitation_var[:, None] * np.maximum(local - noise, _QUIETEST * noise) / usual

    def next_variances(self, squares: np.ndarray) -> np.ndarray:
        """A step of EM, from the posterior mean of the excitations' `squares`."""
        local, windows = np.repeat(self.excitation_var[:, None], squares.shape[1], 1), self.dynamics.windows
        for window in np.unique(windows[windows > 0]):
            chosen = windows == window
            usual, floor = local[chosen, :1], self.dynamics.floors[chosen, None] ** 2
            around = local_mean(squares[chosen], np.ones(squares.shape[1]), window, usual)
            local[chosen] = (1 - floor) * around + floor * usual
        return self._with_tails(local, squares)

    def _with_tails(self, local: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The mean of the variance of a Student's t of variance `local`, given the square of its value."""
        degrees = self.degrees[:, None]
        return ((degrees - 2) * local + squares) / (degrees - 1)


def _source_autocovariance(outputs: np.ndarray, noise: np.ndarray, order: int) -> np.ndarray:
    """At lags 0 to `order`, by EM on the Whittle likelihood of an autoregression in white noise."""
    frame = min(_FRAME, outputs.shape[1] // 8 * 2)
    seen = welch(outputs, nperseg=frame, detrend=False, return_onesided=False)[1][:, : frame // 2 + 1]
    noise = noise[:, None]
    power = np.maximum(seen - noise, 0.02 * noise)
    for _ in range(_EM_ROUNDS):
        covariance = fft.irfft(power)[:, : order + 1]
        covariance[:, 0] *= 1 + 1e-10
        coefficients, errors = levinson(covariance)
        prior = errors[:, -1:] / np.abs(fft.rfft(np.c_[-np.ones(len(seen)), coefficients], frame)) ** 2
        gain = prior / (prior + noise)
        power = gain**2 * seen + gain * noise
    return covariance


def _degrees_of_freedom(standard: np.ndarray) -> np.ndarray:
    """The likeliest for each row of unit variance. Heavy tails must earn the BIC's penalty."""
    fits = [t.logpdf(standard, nu, scale=np.sqrt(1 - 2 / nu)).sum(1) for nu in _DEGREES]
    fits.append(norm.logpdf(standard).sum(1) + np.log(standard.shape[1]))
    return np.array([*_DEGREES, _GAUSSIAN])[np.argmax(fits, 0)]


def learn_priors(
    outputs: np.ndarray,
    weights: np.ndarray,
    noise: np.ndarray,
    order: int,
    *,
    changing_power: bool,
    heavy_tails: bool,
) -> SourcePriors:
    """Fits the priors.

    Args:
        outputs: (sources, samples).
        weights: (samples,), 0 where the outputs are unknown.
        noise: (sources,), the variance of the white noise in each.
        order: The highest AR order.
    """
    count, samples = outputs.shape
    covariance = _source_autocovariance(outputs, noise, max(order, 1))
    coefficients, excitation_var = fit_autoregressions(covariance[:, : order + 1], samples)
    values, axes = np.linalg.eigh(np.stack([toeplitz(row[:-1]) for row in covariance]))
    dynamics = SourceDynamics.fit(outputs, weights, changing_power=changing_power)
    standard, deviations = dynamics.standardise(outputs, weights)
    scales = dynamics.scales(standard * deviations, weights)
    return SourcePriors(
        coefficients=coefficients if order else np.zeros((count, 1)),
        past_root=axes * np.sqrt(np.maximum(values, 0))[:, None],
        excitation_var=excitation_var,
        degrees=_degrees_of_freedom(standard[:, weights > 0]) if heavy_tails else np.full(count, _GAUSSIAN),
        dynamics=dynamics,
        size_to_var=(deviations[:, 0] / scales[:, 0]) ** 2,
        innovation_var=deviations**2 @ weights / weights.sum(),
        innovation_noise=noise * (dynamics.filters**2).sum(1),
    )
