"""The demixing matrix of maximum likelihood, from the sources' colour, changing power and shape at once.

Each classical method uses one of those cues (Cardoso, "The three easy routes to independent component
analysis", 2001), and gives one start here. Newton's method then solves E[g[k] * z[j]] = 0 for all k != j,
where z are the outputs and g[k] is the gradient of output k's negative log likelihood under its own fitted
`SourceDynamics`. Near independence the Hessian falls into a 2 x 2 block for each pair (Pham and Garat, 1997).
Sensor noise n adds E[dg[k]/dz[k]] * E[n[k] * n[j]] to each equation, by Stein's lemma, and that is taken off.

Signals are (count, samples) here.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from ppl_bss.separation.methods.instantaneous.dynamics import (
    ORDER,
    SourceDynamics,
    autocovariance,
    filtered,
    negentropy,
    score,
)

ITERATIONS, _TRIAL_ITERATIONS = 60, 6
_REFIT_EVERY = 6
_LEAST_CURVATURE, _LONGEST_STEP = 0.02, 0.4
_SETTLED = 0.3
"""A step of less than this, in squared standard errors of every pair, changes nothing that can be known."""

_CHANCE_SHAPE, _CHANCE_COLOUR = 300, 10
"""Over the number of samples, the curvature that fitted shapes and colours give to sources of one kind."""

_DITHER, _COARSE_LOSS = 0.1, 0.02
"""The likelihood of a very predictable source is ruled by whatever is left beside it, such as noise of an
unknown level. A dither hides that. In nats a sample, a finer fit may lose this much under the dither."""

_LEAST_SINGULAR_VALUE = 0.05
"""Outputs that hold only noise have nothing to keep them apart, so no step may go under this."""

_BANDS, _BLOCK, _MOST_BLOCKS = 20, 64, 128


class ICAProblem(NamedTuple):
    """What is to be demixed.

    Attributes:
        white: (count, samples), of unit covariance.
        weights: (samples,), 0 where the signals are unknown.
        noise: (count, count), the covariance of the white sensor noise in `white`.
        tick: Called after each iteration.
    """

    white: np.ndarray
    weights: np.ndarray
    noise: np.ndarray
    tick: Callable[[], None]


class Demixing(NamedTuple):
    """`matrix` gives outputs of unit variance. `leakage[k, j]` is the variance of output j's share in k."""

    matrix: np.ndarray
    leakage: np.ndarray


class Cells(NamedTuple):
    """Covariances (cells, count, count) of parts of some signals, and the samples (cells,) in each."""

    covariances: np.ndarray
    sizes: np.ndarray

    @staticmethod
    def of(parts: list[np.ndarray]) -> "Cells":
        sizes = np.array([part.shape[1] for part in parts])
        return Cells(np.stack([part @ part.T for part in parts]) / sizes[:, None, None], sizes)


def bands(signals: np.ndarray) -> list[np.ndarray]:
    """The cosine transform in bands that widen with frequency, since sensors' spectra are steepest near 0."""
    length = signals.shape[1]
    count = int(np.clip(length // 100, 2, _BANDS))
    edges = length * (0.8 * np.linspace(0, 1, count + 1) ** 2 + 0.2 * np.linspace(0, 1, count + 1))
    return np.split(fft.dct(signals, norm="ortho"), edges[1:-1].astype(int), 1)


def blocks(signals: np.ndarray) -> list[np.ndarray]:
    """Consecutive stretches of time."""
    return np.array_split(signals, int(np.clip(signals.shape[1] // _BLOCK, 2, _MOST_BLOCKS)), 1)


def _inverse_blocks(own: np.ndarray, cross: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The first row of the inverse of each pair's [[own[k, j], cross[k, j]], [cross[j, k], own[j, k]]].

    The diagonal is first raised until no eigenvalue is under `least`.
    """
    product = cross * cross.T
    smallest = (own + own.T - np.sqrt((own - own.T) ** 2 + 4 * product)) / 2
    own = own + np.maximum(least - smallest, 0)
    inverse = (1 - np.eye(len(own))) / (own * own.T - product)
    return own.T * inverse, -cross * inverse


def _newton_step(gradient: np.ndarray, own: np.ndarray, cross: np.ndarray) -> np.ndarray:
    direct, crossed = _inverse_blocks(own, cross, _LEAST_CURVATURE)
    return -(direct * gradient + crossed * gradient.T)


def _moved(matrix: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Limits each row's step, so that the matrix stays far from singular. The signals are white."""
    step = step * np.minimum(_LONGEST_STEP / (np.linalg.norm(step, axis=1, keepdims=True) + 1e-30), 1)
    step *= min(2 * _LONGEST_STEP / (np.linalg.norm(step, 2) + 1e-30), 1)
    moved = matrix + step @ matrix
    moved /= np.linalg.norm(moved, axis=1, keepdims=True)
    least, before = (float(np.linalg.norm(each, -2)) for each in (moved, matrix))
    return moved if least > min(_LEAST_SINGULAR_VALUE, before) else matrix


def joint_diagonaliser(cells: Cells, start: np.ndarray) -> np.ndarray:
    """Pham's (2001) criterion: the likelihood of Gaussian sources that have a variance in each cell."""
    matrix, shares = start, cells.sizes / cells.sizes.sum()
    for _ in range(40):
        covariances = matrix @ cells.covariances @ matrix.T
        powers = np.einsum("bkk->bk", covariances) + 1e-12
        gradient = np.einsum("bk,bkj->kj", shares[:, None] / powers, covariances)
        step = _newton_step(gradient, (shares[:, None] / powers).T @ powers, np.ones(matrix.shape))
        matrix = _moved(matrix, step)
        if np.abs(step).max() < 1e-3:
            break
    return matrix


def fast_ica(white: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Hyvärinen's (1999) symmetric fixed-point iteration."""
    matrix, white = start, white.astype(np.float32)
    for _ in range(60):
        squashed = np.tanh(matrix.astype(np.float32) @ white)
        slopes = 1 - (squashed * squashed).mean(1, keepdims=True)
        left, _, right = np.linalg.svd(squashed @ white.T / white.shape[1] - slopes * matrix)
        matrix, previous = left @ right, matrix
        if np.abs((matrix * previous).sum(1)).min() > 1 - 1e-5:
            break
    return matrix


def _filtered_power(filters: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """The variance of each signal j through each filter k, (filters, signals)."""
    lagged = autocovariance(filters, ORDER) * filters.shape[1] * np.r_[1, np.full(ORDER, 2)]
    return lagged @ autocovariance(signals, ORDER).T


def _dither(count: int, samples: int) -> np.ndarray:
    return _DITHER * np.random.default_rng(1).standard_normal((count, samples), np.float32)


def _maximise(problem: ICAProblem, start: np.ndarray, iterations: int, *, coarse: bool) -> Demixing:
    """Newton's method from the matrix `start`. A `coarse` fit models the outputs with a dither added."""
    white, weights, noise, tick = problem
    matrix, samples = start / np.linalg.norm(start, axis=1, keepdims=True), weights.sum()
    damping, previous, fitted = np.ones(matrix.shape), np.zeros(matrix.shape), -_REFIT_EVERY
    dither, spectra = _dither(*white.shape) if coarse else 0, Cells.of(bands(white))
    for iteration in range(iterations):
        outputs, output_noise = matrix @ white, matrix @ noise @ matrix.T
        if iteration - fitted >= _REFIT_EVERY or iteration == 2:
            dynamics, fitted = SourceDynamics.fit(outputs + dither, weights), iteration
        standard, scales = dynamics.standardise(outputs + dither, weights)
        scores, slopes = map(np.stack, zip(*(score(row, weights) for row in standard), strict=True))
        precisions = weights / scales**2 / samples
        noise_gain = (slopes * precisions).sum(1) * (dynamics.filters**2).sum(1)
        gradient = filtered(scores * weights / scales, dynamics.filters, adjoint=True) @ outputs.T / samples
        gradient -= noise_gain[:, None] * output_noise

        information = np.maximum(slopes @ weights / samples, 1)[:, None]
        contrast = precisions @ (scales**2 / (scales**2).mean(1, keepdims=True)).T
        noisy = information * contrast * np.maximum(_filtered_power(dynamics.filters, outputs), 1e-12)
        clear = np.clip(1 - np.outer(noise_gain, np.diag(output_noise)) / noisy, 0, 1)
        # As far as noise drowns an equation, it gives way to the plain one that the sources are uncorrelated.
        powers = np.einsum("ki,bij,kj->kb", matrix, spectra.covariances, matrix, optimize=True)
        plain = (1 - clear) * np.minimum(white.shape[1] / (powers * spectra.sizes @ powers.T), 1)
        signal = matrix @ matrix.T - output_noise
        own = clear**2 * noisy + plain * np.diag(signal).clip(0.05)
        cross = (
            clear * np.clip(np.diag(gradient), 0.05, 1)[:, None] + plain * np.diag(signal).clip(0.05)[:, None]
        )
        gradient = clear * gradient + plain * signal
        step = _newton_step(gradient, own, cross)
        # The Hessian is approximate. A pair that overshoots takes shorter steps.
        agreement = own * step * previous
        damping = np.where(agreement + agreement.T < 0, damping / 2, np.minimum(1.3 * damping, 1))
        matrix, previous = _moved(matrix, damping * step), step
        tick()
        if iteration > 2 and samples * np.abs(damping * step * gradient).max() < _SETTLED:
            break
    real = np.maximum(information - min(_CHANCE_SHAPE / samples, 0.4), 1) / information
    direct, crossed = _inverse_blocks(own * real * (1 - _CHANCE_COLOUR / samples), cross, 1 / samples)
    variance = clear**2 * noisy + (1 - clear) * plain
    sandwich = (
        direct**2 * variance + crossed**2 * variance.T + 2 * direct * crossed * (cross * cross.T) ** 0.5
    )
    return Demixing(matrix, np.clip(sandwich / samples, 0, 0.5))


def _coarse_likelihood(problem: ICAProblem, matrix: np.ndarray) -> float:
    """Of the dithered outputs, in nats a sample and up to a constant. The rows of `matrix` have unit norm."""
    outputs = matrix @ problem.white + _dither(*problem.white.shape)
    return np.linalg.slogdet(matrix)[1] + negentropy(outputs, problem.weights).sum()


def best_start(problem: ICAProblem, rivals: list[np.ndarray], starts: int, seed: int) -> Demixing:
    """The likeliest of `rivals` and of `starts` starts: one from colour, one from power, more from shape."""
    white, weights, generator = problem.white, problem.weights, np.random.default_rng(seed)
    rotations = np.linalg.qr(generator.normal(size=(max(starts - 2, 1), *problem.noise.shape)))[0]
    matrices = [joint_diagonaliser(Cells.of(cut(white)), rotations[0]) for cut in (bands, blocks)]
    matrices += [fast_ica(white[:, weights > 0], rotation) for rotation in rotations]
    matrices += [rival / np.linalg.norm(rival, axis=1, keepdims=True) for rival in rivals]
    finalists = sorted(matrices, key=partial(_coarse_likelihood, problem))[-2:]
    improved = [_maximise(problem, matrix, _TRIAL_ITERATIONS, coarse=True) for matrix in finalists]
    return max(improved, key=lambda found: _coarse_likelihood(problem, found.matrix))


def refine(problem: ICAProblem, start: Demixing, iterations: int = ITERATIONS) -> Demixing:
    """The maximum of the likelihood near `start`, unless that owes more to the noise than to the sources."""
    fine = _maximise(problem, start.matrix, iterations, coarse=False)
    loss = _coarse_likelihood(problem, start.matrix) - _coarse_likelihood(problem, fine.matrix)
    return fine if loss < _COARSE_LOSS else _maximise(problem, start.matrix, iterations, coarse=True)
