"""The sensors' noise, and the subspace in which the sources stand above it.

With sensors to spare, this is factor analysis. With none, noise shows only as correlation between the outputs
in the bands or moments in which the sources are quiet. Signals are (count, samples) here.
"""

import bisect
from typing import NamedTuple

import numpy as np
from scipy import fft

from ppl_bss.separation.methods.instantaneous import ica
from ppl_bss.separation.methods.instantaneous.ica import Cells, bands, blocks

_EQUAL_NOISE_WEIGHT = 1e-3
"""The weight of the belief that the sensors are equally noisy. It keeps any one from seeming noiseless."""

_ROUNDS, _TINY = 4, 1e-12
_NEARLY_WHITE = 2.0
"""Noise that is further above its level in the quietest band is something else, with other proportions."""

_SIGNIFICANT = 4.0
"""In standard errors."""


class Factors(NamedTuple):
    """The eigenvalues (sensors,) and axes (sensors, sensors) of a covariance, largest first.

    Each sensor was first divided by the square root of its `noise` variance, (sensors,).
    """

    noise: np.ndarray
    values: np.ndarray
    axes: np.ndarray

    @staticmethod
    def of(covariance: np.ndarray, noise: np.ndarray) -> "Factors":
        values, axes = np.linalg.eigh(covariance / np.sqrt(np.outer(noise, noise)))
        return Factors(noise, np.maximum(values[::-1], _TINY * values[-1]), axes[:, ::-1])

    @property
    def rows(self) -> np.ndarray:
        """Takes the sensors to their principal components, in each of which the noise has unit variance."""
        return self.axes.T / np.sqrt(self.noise)


def factor_analysis(covariance: np.ndarray, count: int) -> Factors:
    """Gives each sensor the noise variance that it shows outside the `count` leading components."""
    sensors = len(covariance)
    factors = Factors.of(covariance, np.ones(sensors))
    for _ in range(60 if count < sensors else 0):
        spare = factors.axes[:, count:] ** 2
        seen, share = spare @ factors.values[count:] * factors.noise, spare.sum(1)
        common = np.exp(share @ np.log(seen / share + 1e-300) / share.sum())
        noise = (seen + _EQUAL_NOISE_WEIGHT * share.mean() * common) / (
            share + _EQUAL_NOISE_WEIGHT * share.mean()
        )
        factors, previous = Factors.of(covariance, noise), factors.noise
        if np.abs(np.log(noise / previous)).max() < 3e-3:
            break
    return factors


def _stands_out(values: np.ndarray, count: int, samples: float) -> bool:
    """Whether the eigenvalue after the first `count` is over what noise like the rest would reach."""
    rest = values[count:]
    # The upper edge of the Marchenko-Pastur law, with room for its fluctuation and for unequal sensors.
    return bool(rest[0] > 1.1 * (1 + np.sqrt((len(rest) + 4) / samples)) ** 2 * rest.mean())


def count_factors(covariance: np.ndarray, samples: float, most: int) -> int:
    """The fewest factors that leave only noise, up to `most`. It is under the number of sensors, or 1."""

    def enough(count: int) -> bool:
        return not _stands_out(factor_analysis(covariance, count).values, count, samples)

    return 1 + bisect.bisect(range(1, min(len(covariance) - 1, most)), False, key=enough)


def _is_identified(sensors: int, count: int) -> bool:
    """Whether a covariance has more entries than a factor model has parameters (Ledermann's bound)."""
    return (sensors - count) ** 2 > sensors + count


def sensor_factors(signals: np.ndarray, count: int) -> Factors:
    """The factors of `signals`. With few sensors to spare, their covariance cannot say which is noisiest.

    The quietest band then may, since fewer sources reach it.
    """
    sensors, covariance = len(signals), signals @ signals.T / signals.shape[1]
    if not _is_identified(sensors, count) and _is_identified(sensors, 1):
        quarters = Cells.of(np.array_split(fft.dct(signals, norm="ortho"), 4, 1))
        volumes = np.linalg.slogdet(quarters.covariances)[1]
        quiet = quarters.covariances[volumes.argmin()]
        # In a band that is no quieter, a weak source would pass for one sensor's noise.
        reaching = count_factors(quiet, quarters.sizes[0], count) if np.ptp(volumes) > count else count
        if _is_identified(sensors, reaching):
            floor = factor_analysis(quiet, reaching).noise
            excess = factor_analysis(covariance / np.sqrt(np.outer(floor, floor)), count).noise
            if excess.mean() < _NEARLY_WHITE:
                return Factors.of(covariance, floor * excess)
    return factor_analysis(covariance, count)


def white_share(outputs: np.ndarray, spare: np.ndarray) -> float:
    """The share of the noise that can be white, since no band may hold less than the white noise does.

    The noise is taken to have unit variance in every row of `outputs` and of `spare`.
    """
    share = 1.0
    for own, rest in zip(bands(outputs), bands(spare), strict=True):
        for power, size in (((own**2).mean(1).min(), own.shape[1]), ((rest**2).mean(), rest.size)):
            share = min(share, power * np.exp(_SIGNIFICANT * np.sqrt(2 / size)))
    return share


def quietest_level(outputs: np.ndarray, shape: np.ndarray) -> float:
    """The most noise, as a multiple of the covariance `shape`, that the bands and blocks have room for."""
    white, levels = np.linalg.solve(np.linalg.cholesky(shape), outputs), []
    # A few blocks may lie in gaps, which hold no noise.
    for cut, quantile in ((bands, 0), (blocks, 0.2)):
        cells = Cells.of(cut(white))
        shortfall = np.maximum(1 - np.sqrt(len(shape) / cells.sizes), 0.3) ** 2
        if cut is bands or cells.sizes[0] > 2 * len(shape):
            levels.append(np.quantile(np.linalg.eigvalsh(cells.covariances)[:, 0] / shortfall, quantile))
    return float(max(min(levels), 0))


def _level_from_correlation(outputs: np.ndarray, shape: np.ndarray, guess: float) -> float:
    """The noise covariance of the `outputs` as a multiple of `shape`; 0 unless it is beyond doubt.

    In each cell, outputs k and j covary by level * shape[k, j], and by the leakage of each source into the
    other's output, which is proportional to that source's power. The leakages are projected out.
    """
    first, second = np.triu_indices(len(outputs), 1)
    estimates = []
    for cut in (bands, blocks) if len(first) else ():
        cells = Cells.of(cut(outputs))
        powers = np.einsum("bkk->kb", cells.covariances) + _TINY
        weights = np.sqrt(cells.sizes / (powers[first] * powers[second]))[..., None]
        sources = np.maximum(powers - guess * np.diag(shape)[:, None], 0) + _TINY
        leakages = np.linalg.qr(weights * np.stack([sources[first], sources[second]], -1))[0]
        seen = cells.covariances[:, first, second].T
        columns = weights * np.stack([seen, np.broadcast_to(shape[first, second, None], seen.shape)], -1)
        seen, expected = (columns - leakages @ (leakages.mT @ columns)).reshape(-1, 2).T
        level = seen @ expected / (expected @ expected + 1e-300)
        scatter = max(np.mean((seen - level * expected) ** 2), 1)
        estimates.append((level * np.sqrt(expected @ expected / scatter), level))
    certainty, level = max(estimates, default=(0, 0))
    return min(level, quietest_level(outputs, shape)) if certainty > _SIGNIFICANT else 0.0


def refine_with_noise(
    problem: ica.ICAProblem, found: ica.Demixing, shape: np.ndarray
) -> tuple[ica.Demixing, float]:
    """Alternates between the noise, as a multiple of the covariance `shape` or 0, and the demixing."""
    level = 0.0
    for done in range(_ROUNDS):
        outputs, output_shape = found.matrix @ problem.white, found.matrix @ shape @ found.matrix.T
        previous, level = level, _level_from_correlation(outputs, output_shape, level)
        if done and abs(level - previous) <= 0.1 * level:
            break
        found = ica.refine(problem._replace(noise=level * shape), found, ica.ITERATIONS // (done + 1))
    return found, level
