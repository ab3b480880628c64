"""Finds impulses in a multichannel signal, and restores them and its clipped samples.

The signal is taken to be a vector autoregression whose coefficients change from block to block. Each value
is compared with its prediction from all the others, before and after it and on every channel. Values that
an impulse explains better are interpolated, and the autoregression is fitted again. A clipped value is known
only to exceed its limit: expectation propagation turns that into a Gaussian pseudo-observation.

References: Godsill and Rayner, Digital Audio Restoration (1998); Minka, UAI 2001.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.blas import dsbmv
from scipy.ndimage import binary_opening, correlate1d, maximum_filter1d, uniform_filter1d
from scipy.special import expit, log_ndtr

from ppl_bss.dsp import banded
from ppl_bss.dsp.gaps import bridge

_ROUNDS = 7
_MOST_LAGS, _SAMPLES_A_REGRESSOR = 16, 12
_FIRST_CHANCE = 0.003
_LONGEST_BRIDGE = 3
"""A longer gap, or run of digital silence, is left out of the fit."""

_CLEAR_GAIN = 0.02
"""Nats a value that impulses must save to be believed. In noisy speech, false ones save under 0.003."""

_LEAST_QUIET_SHARE = 0.1
"""Glottal pulses can pass for impulses in clean speech. But they keep to its loud parts, unlike noise."""


class Impulses(NamedTuple):
    """The chance of an impulse in each value, and its variance."""

    chance: float
    variance: float


class Restoration(NamedTuple):
    """Each array is (samples, channels), and the signal's gaps are still NaN in the first two.

    Attributes:
        restored: The signal with its impulses and clipped values interpolated.
        observed, extra_variance: The signal with a pseudo-observation for each clipped value, and the
            variance of that. It is zero elsewhere.
        chance: The probability that a value holds an impulse. All zero if impulses are not believed.
        impulse_variance: The mean square of an impulse.
    """

    restored: np.ndarray
    observed: np.ndarray
    extra_variance: np.ndarray
    chance: np.ndarray
    impulse_variance: float

    def after(self, samples: int) -> "Restoration":
        """Without the first `samples`."""
        restored, observed, extra_variance, chance = (values[samples:] for values in self[:4])
        return Restoration(restored, observed, extra_variance, chance, self.impulse_variance)


class _Autoregression:
    """The Gaussian process fitted to `signal`, whose values are flattened with the channels innermost.

    Windows that reach a sample which is not `usable`, (samples,), are left out of the fit.
    """

    def __init__(self, signal: np.ndarray, block: int, usable: np.ndarray) -> None:
        samples, channels = signal.shape
        lags = int(np.clip(min(2 * block, samples) // (_SAMPLES_A_REGRESSOR * channels), 1, _MOST_LAGS))
        self._size, steps = (lags + 1) * channels, samples - lags
        whole = np.pad(sliding_window_view(usable, lags + 1).all(1), (0, -steps % block))
        windows = np.zeros((len(whole), self._size))
        windows[:steps] = sliding_window_view(signal.ravel(), self._size)[::channels]
        windows[~whole] = 0
        windows, counts = windows.reshape(-1, block, self._size), whole.reshape(-1, block).sum(1, dtype=float)
        sums, weights = (
            correlate1d(each, [0.5, 1, 0.5], axis=0, mode="constant")
            for each in (windows.mT @ windows, counts)
        )
        # A block with too few windows of its own borrows from the whole signal.
        usual = (
            sums.sum(0) / weights.sum()
            if counts.sum() > 4 * self._size
            else np.mean(signal**2) * np.eye(self._size)
        )
        borrowed, loading = np.maximum(4 * self._size - weights, 0), 1e-7 * np.mean(signal**2) + 1e-30
        covariance = (sums + borrowed[:, None, None] * usual) / (weights + borrowed)[:, None, None]
        roots = np.linalg.cholesky(covariance + loading * np.eye(self._size))
        whiteners = np.linalg.inv(roots)[:, -channels:]
        blocks = whiteners.mT @ whiteners
        self._band = np.zeros((signal.size, self._size))
        banded.add_windows(self._band, blocks, block, steps, channels)
        self.precision = self._band[:, 0] + 1e-12 / loading
        innovation_sd = np.einsum("bii->bi", roots)[:, -channels:]
        self.code_length = float(counts @ np.log(innovation_sd).sum(1))

    def score(self, values: np.ndarray) -> np.ndarray:
        """The precision matrix times `values`."""
        return dsbmv(self._size - 1, 1.0, self._band.T, values, lower=1)

    def condition(
        self, observed: np.ndarray, free: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Given that the values at the indices `free` are observed with `variance`, and the rest exactly.

        Returns:
            The posterior mean of every value, and its mean and variance given only the other observations.
        """
        mean, cavity_var = observed.copy(), 1 / self.precision
        if len(free):
            later = sliding_window_view(np.r_[free, np.full(self._size - 1, 2 * len(mean))], self._size)
            apart = later - free[:, None]
            band = self._band[free[:, None], apart % self._size] * (apart < self._size)
            band[:, 0] = self.precision[free] + 1 / variance
            factor = banded.factorise(band)
            mean[free] -= banded.solve(factor, banded.solve(factor, self.score(mean)[free], transposed=True))
            marginal = banded.inverse_band(factor)[:, 0]
            cavity_var[free] = 1 / np.maximum(1 / marginal - 1 / variance, 1e-6 / variance)
        return mean, mean - cavity_var * self.score(mean), cavity_var


def censored_site(mean: np.ndarray, variance: np.ndarray, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The observation (value, variance) that gives N(mean, variance) the moments it has above `limit`."""
    sd = np.sqrt(variance)
    # Far below the limit the hazard's formula loses its digits, and far above it the site says nothing.
    reach = np.clip((limit - mean) / sd, -4, 100)
    hazard = np.exp(-(reach**2) / 2 - log_ndtr(-reach)) / np.sqrt(2 * np.pi)
    shrinkage = hazard * (hazard - reach)
    return np.maximum(mean + sd * hazard / shrinkage, limit), variance * (1 / shrinkage - 1)


def clipped_side(signal: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """1 where `signal` is at its high limit, -1 at its low one, and else 0. See `restore` for the shapes."""
    slack = 1e-9 * np.abs(signal)
    return (signal + slack >= limits[1]).astype(int) - (signal - slack <= limits[0])


def restore(
    signal: np.ndarray, block: int, limits: np.ndarray | None = None, impulses: Impulses | bool = True
) -> Restoration:
    """Restores a signal.

    Args:
        signal: (samples, channels), with NaN where it is missing.
        block: The samples for which one autoregression stands.
        limits: (2, channels), the low and high values at which each channel clips.
        impulses: Their law, if it is known. With True it is estimated, and they are believed only if they
            shorten the signal's code. With False none is sought.
    """
    side = np.zeros(signal.size, int) if limits is None else clipped_side(signal, limits).ravel()
    nothing = Restoration(signal, signal, np.zeros(signal.shape), np.zeros(signal.shape), 0.0)
    if len(signal) < 4 * _SAMPLES_A_REGRESSOR * signal.shape[1] or not np.nan_to_num(signal).any():
        return nothing
    if isinstance(impulses, Impulses):
        return _iterate(signal, block, side, _ROUNDS, impulses if impulses.chance else False)[0]
    if not (impulses or side.any()):
        return nothing
    plain, plain_length, first_saving = _iterate(signal, block, side, _ROUNDS if side.any() else 1, False)
    # A fit that impulses have spoiled understates the gain two or three times over.
    if not impulses or first_saving < _CLEAR_GAIN * signal.size / 4:
        return plain
    robust, length, _ = _iterate(signal, block, side, _ROUNDS, True)
    gains = plain_length - length > _CLEAR_GAIN * signal.size
    return robust if gains and _quiet_share(signal, robust, block) > _LEAST_QUIET_SHARE else plain


def _quiet_share(signal: np.ndarray, restoration: Restoration, block: int) -> float:
    """The share of the impulses' energy that lies in the quieter half of the restored signal."""
    energy = np.nansum(restoration.chance * (signal - restoration.restored) ** 2, 1)
    level = uniform_filter1d(np.nansum(restoration.restored**2, 1), block)
    heard = np.nan_to_num(signal).any(1)
    return float(energy[level <= np.median(level[heard])].sum() / (energy.sum() + 1e-300))


def _iterate(
    signal: np.ndarray, block: int, side: np.ndarray, rounds: int, impulses: Impulses | bool
) -> tuple[Restoration, float, float]:
    """The restoration, its code length in nats, and what further impulses would save under the last fit."""
    silent = binary_opening((signal == 0).all(1), np.ones(_LONGEST_BRIDGE + 1))
    usable = ~(silent | np.isnan(bridge(signal, _LONGEST_BRIDGE)).any(1))
    given, missing, clipped = bridge(signal).ravel(), (np.isnan(signal) | silent[:, None]).ravel(), side != 0
    power, impulsive = float(np.nanmean(signal**2)), bool(impulses)
    share, impulse_variance = impulses if isinstance(impulses, Impulses) else (_FIRST_CHANCE, power)
    observed, mean = given.copy(), given
    hit: np.ndarray = np.zeros(signal.size, bool)
    extra = 100 * power * (missing | clipped)
    for _ in range(rounds):
        # Gaps keep their straight lines in the fit: their best guesses would make it too sure of itself.
        model = _Autoregression(np.where(missing, given, mean).reshape(signal.shape), block, usable)
        free = np.flatnonzero(hit | (extra > 0))
        mean, guess, variance = model.condition(observed, free, (extra + hit * impulse_variance)[free])
        sign = side[clipped]
        value, extra[clipped] = censored_site(sign * guess[clipped], variance[clipped], sign * given[clipped])
        observed[clipped] = sign * value
        error, wide = (given - guess) ** 2, variance + impulse_variance
        cost = np.log(wide / variance) / 2 + error / wide / 2 - np.log(share)
        log_odds = np.where(missing | clipped, -np.inf, error / variance / 2 - cost)
        # An impulse spoils the predictions of its neighbours too, so only the likeliest of them is taken.
        rivals = np.where(hit, -np.inf, log_odds)
        new = (rivals > 0) & (rivals == maximum_filter1d(rivals, 6 * signal.shape[1] + 1))
        length = model.code_length + cost[hit].sum()
        hit = (new | (hit & (log_odds > 0))) & impulsive
        if impulses is True and hit.any():
            impulse_variance, share = float(error[hit].mean()), max(float(hit.mean()), 1e-4)
    chance = impulsive * expit(log_odds)
    filled = (np.where(missing, signal.ravel(), each) for each in (mean, observed))
    arrays = [each.reshape(signal.shape) for each in (*filled, extra * clipped, chance)]
    restoration = Restoration._make([*arrays, impulsive * impulse_variance])
    return restoration, length, float(rivals[new].sum())
