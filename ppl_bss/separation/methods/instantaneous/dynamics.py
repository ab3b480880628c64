"""The three ways in which a signal can differ from steady white Gaussian noise: colour, power and shape.

An autoregression removes a signal's colour, and leaves its innovations. Dividing by their local scale removes
changes of power. The density of what remains is its shape, whose score function is fitted by least squares
(Pham and Garat, 1997). Signals are (count, samples) here. `weights`, (samples,), is 0 where they are unknown.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri

from ppl_bss.dsp.lpc import levinson

ORDER = 12
_WHITE_FLOOR = 1e-6
"""Detail that is weaker than this share of a signal is not whitened: it is rounding and edge effects."""

_WINDOWS, _FLOORS = (9, 33, 129), (0.02, 0.3)
"""The samples over which a local scale is averaged, and the shares of the overall scale that it includes."""

_LEAST_POWER_GAIN = 0.005
"""In nats a sample. The best of the windows gains about this much by chance."""

_BLUR = 0.3
"""Shapes are compared at this resolution. Finer detail rewards mixing two sparse sources to cancel noise."""

_RIDGE = 1e-3
"""Bounds the score of a signal that takes only a few values, whose density has no derivative."""


def autocovariance(signals: np.ndarray, order: int) -> np.ndarray:
    """At lags 0 to `order`, (count, order + 1)."""
    length = signals.shape[1]
    lagged = [np.einsum("kt,kt->k", signals[:, lag:], signals[:, : length - lag]) for lag in range(order + 1)]
    return np.stack(lagged, 1) / length


def fit_autoregressions(covariance: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (count, order) and error variances (count,), with each order chosen by BIC."""
    coefficients, errors = levinson(covariance)
    orders = (samples * np.log(errors) + np.log(samples) * np.arange(errors.shape[1])).argmin(1)
    for order in np.unique(orders):
        chosen = orders == order
        coefficients[chosen] = 0
        coefficients[chosen, :order] = levinson(covariance[chosen, : order + 1])[0]
    return coefficients, errors[np.arange(len(orders)), orders]


def whitening_filters(signals: np.ndarray, order: int = ORDER) -> np.ndarray:
    """The prediction error filters (count, order + 1), each starting with 1."""
    length = signals.shape[1]
    # The ends of a smooth signal would otherwise act as steps, and hide how predictable it is.
    taper = (
        np.sin(np.pi / 2 * np.minimum(np.minimum(np.arange(length), np.arange(length)[::-1]) / 32, 1)) ** 2
    )
    covariance = autocovariance(signals * taper, order)
    covariance[:, 0] = covariance[:, 0] * (1 + _WHITE_FLOOR) + 1e-300
    coefficients = fit_autoregressions(covariance, length)[0]
    return np.c_[np.ones(len(signals)), -coefficients]


def filtered(signals: np.ndarray, filters: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
    """Each signal through its own causal filter, or through that filter's transpose."""
    if adjoint:
        return filtered(signals[:, ::-1], filters)[:, ::-1]
    return np.stack([np.convolve(row, taps)[: len(row)] for row, taps in zip(signals, filters, strict=True)])


def local_mean(values: np.ndarray, weights: np.ndarray, window: int, usual: np.ndarray) -> np.ndarray:
    """The mean of each sample's neighbours under a triangle, or `usual` (count, 1) where it has none."""

    def around(rows: np.ndarray) -> np.ndarray:
        once = uniform_filter1d(rows, window, mode="constant")
        return np.maximum(uniform_filter1d(once, window, mode="constant") - rows / window, 0)

    return (around(values * weights) + 1e-3 * usual) / (around(weights) + 1e-3)


@dataclass
class SourceDynamics:
    """The colour and the changing power of some signals.

    Attributes:
        filters: (count, ORDER + 1), the prediction error filters.
        sizes: (count,), the mean absolute innovation.
        windows: (count,), the reach of the local scale; 0 for a steady signal.
        floors: (count,), the share of `sizes` in the local scale.
    """

    filters: np.ndarray
    sizes: np.ndarray
    windows: np.ndarray
    floors: np.ndarray

    @staticmethod
    def fit(signals: np.ndarray, weights: np.ndarray, *, changing_power: bool = True) -> "SourceDynamics":
        """Chooses each window by how well a sample's neighbours predict its size."""
        filters = whitening_filters(signals)
        size = np.abs(filtered(signals, filters))
        usual = size @ weights[:, None] / weights.sum() + 1e-150
        windows, floors = np.zeros(len(size), int), np.ones(len(size))
        best = np.log(usual[:, 0]) + 1 - _LEAST_POWER_GAIN
        for window in _WINDOWS if changing_power else ():
            local = local_mean(size, weights, window, usual)
            for floor in _FLOORS:
                scale = (1 - floor) * local + floor * usual
                # Laplace's likelihood, so that single outliers do not pass for changes of power.
                cost = (np.log(scale) + size / scale) @ weights / weights.sum()
                better = cost < best
                best[better], windows[better], floors[better] = cost[better], window, floor
        return SourceDynamics(filters, usual[:, 0], windows, floors)

    def scales(self, innovations: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The local mean absolute value of the innovations, without each sample's own."""
        scales = np.repeat(self.sizes[:, None], innovations.shape[1], 1)
        for window in np.unique(self.windows[self.windows > 0]):
            chosen = self.windows == window
            usual, floor = self.sizes[chosen, None], self.floors[chosen, None]
            local = local_mean(np.abs(innovations[chosen]), weights, window, usual)
            scales[chosen] = (1 - floor) * local + floor * usual
        return scales

    def standardise(self, signals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The innovations over their local standard deviation, and that deviation."""
        innovations = filtered(signals, self.filters)
        scales = self.scales(innovations, weights)
        scales *= np.sqrt((innovations / scales) ** 2 @ weights[:, None] / weights.sum() + 1e-30)
        return innovations / scales, scales


def score(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The score -p'/p of one standardised signal's density at each sample, and the score's derivative."""
    squares = values * values
    wide, sharp, tail = 1 / (1 + squares), 1 / (0.1 + squares), 1 / (1 + squares / 16)
    one, wide2 = np.ones_like(values), wide * wide
    basis = np.stack(
        [one, values, wide, values * wide, values * wide2, values * sharp, values * squares * tail]
    )
    slopes = np.stack(
        [
            0 * one,
            one,
            -2 * values * wide2,
            (1 - squares) * wide2,
            (1 - 3 * squares) * wide2 * wide,
            (0.1 - squares) * sharp * sharp,
            squares * (3 + squares / 16) * tail * tail,
        ]
    )
    gram = (basis * weights) @ basis.T
    ridge = _RIDGE * np.diag(gram) * (np.arange(len(gram)) > 1) + 1e-9
    coefficients = np.linalg.solve(gram + np.diag(ridge), slopes @ weights)
    return coefficients @ basis, coefficients @ slopes


def _spacing_entropy(ranked: np.ndarray) -> np.ndarray:
    """Vasicek's estimate from sorted samples, up to a term that depends only on their number."""
    reach = max(int(np.sqrt(ranked.shape[-1]) / 2), 1)
    padded = np.concatenate([ranked[..., [0] * reach], ranked, ranked[..., [-1] * reach]], -1)
    return np.log(padded[..., 2 * reach :] - padded[..., : -2 * reach]).mean(-1)


def negentropy(signals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How far each signal's entropy rate is under that of white Gaussian noise of its variance, in nats."""
    standard, scales = SourceDynamics.fit(signals, weights).standardise(signals, weights)
    known = weights > 0
    gaussian = _spacing_entropy(ndtri((np.arange(known.sum()) + 0.5) / known.sum()))
    blurred = standard[:, known] + _BLUR * np.random.default_rng(0).normal(size=known.sum())
    shape = gaussian + np.log(1 + _BLUR**2) / 2 - _spacing_entropy(np.sort(blurred))
    return np.log(signals[:, known].std(1) + 1e-150) - np.log(scales[:, known]).mean(1) + shape
