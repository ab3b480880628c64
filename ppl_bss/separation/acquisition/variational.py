"""Acquisition under a declared model's own priors, in the time domain.

A few hundred samples are too few for spectra, but a model that states how its coefficients start and
drift makes up for them. This module maximises the mean-field bound on such a model's evidence. The sources
are integrated out exactly, and the coefficient paths climb by L-BFGS, since plain EM crawls along the ridge
on which a source and its filters trade places.

Coefficients are held for a few steps at a time. A window lists samples oldest first, sources innermost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize

from ppl_bss.separation.acquisition import banded

_LEAST_VARIANCE = 1e-9
_LOCAL = 48
"""Steps on each side over which an unknown excitation variance is averaged."""


@dataclass(frozen=True)
class Chains:
    """Independent entries with `x_k = offset + decay x_(k-1) + noise`. Each field is (chains, entries)."""

    mean: np.ndarray
    variance: np.ndarray
    offset: np.ndarray
    decay: np.ndarray
    drift: np.ndarray

    def over(self, steps: int) -> Chains:
        """The same chains, `steps` steps at a time."""
        powers = self.decay ** np.arange(steps)[:, None, None]
        drift = np.maximum(self.drift * (powers**2).sum(0), _LEAST_VARIANCE)
        return replace(self, offset=self.offset * powers.sum(0), decay=self.decay**steps, drift=drift)

    def cost(self, path: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log density of `path` (chains, knots, entries), up to a constant, and its gradient."""
        surprise = path - np.concatenate(
            [self.mean[:, None], self.offset[:, None] + self.decay[:, None] * path[:, :-1]], 1
        )
        gradient = surprise / self._step_variances(path.shape[1])
        cost = 0.5 * float(np.sum(surprise * gradient))
        gradient[:, :-1] -= self.decay[:, None] * gradient[:, 1:]
        return cost, gradient

    def _step_variances(self, knots: int) -> np.ndarray:
        variances = np.repeat(self.drift[:, None], knots, 1)
        variances[:, 0] = self.variance + self.drift / 2
        return variances

    def posterior(self, information: np.ndarray) -> Belief:
        """The spread of the paths given `information` (chains, knots, entries, entries) from the data."""
        chains, knots, size, _ = information.shape
        precision = 1 / self._step_variances(knots)
        band = np.zeros((chains, knots, size, size + 1))
        band[..., 0] = precision
        band[:, :-1, :, 0] += self.decay[:, None] ** 2 * precision[:, 1:]
        band[:, :-1, :, size] = -self.decay[:, None] * precision[:, 1:]
        band, blocks = band.reshape(-1, size + 1), np.ascontiguousarray(information).reshape(-1, size, size)
        banded.add_windows(band, blocks, 1, len(blocks), size)
        banded.factorise(band)
        covariance = banded.sum_windows(
            banded.inverse_band(band), np.zeros(len(band)), size, 1, len(blocks), size
        )
        price = np.log(band[:, 0]).sum() - 0.5 * np.log(precision).sum() - 0.5 * np.sum(covariance * blocks)
        return Belief(band, covariance.reshape(information.shape), float(price))


@dataclass(frozen=True)
class Belief:
    """The factor of a path's precision, each knot's covariance, and what that spread costs in the bound."""

    factor: np.ndarray
    covariance: np.ndarray
    price: float


@dataclass(frozen=True)
class Problem:
    """`y` (steps, sensors) under the priors `a` (sources, order) and `h` (sensors, sources * taps)."""

    y: np.ndarray
    a: Chains
    h: Chains
    hold: int
    learn_source_var: bool
    learn_noise_var: bool

    @property
    def knots(self) -> int:
        return -(-len(self.y) // self.hold)


@dataclass(frozen=True)
class Paths:
    """Mean paths `a` (sources, knots, order) and `h` (sensors, knots, sources * taps), with their spreads.

    `source_var` is (sources, knots) and `noise_var` (sensors,). `bound` is on the log evidence.
    """

    a: np.ndarray
    h: np.ndarray
    source_var: np.ndarray
    noise_var: np.ndarray
    a_belief: Belief | None = None
    h_belief: Belief | None = None
    bound: float = -np.inf
    dry: np.ndarray | None = None


class _Sources:
    """The posterior of the sources given the paths, and the statistics that the paths need from it."""

    def __init__(self, problem: Problem, paths: Paths) -> None:
        (steps, sensors), hold, knots = problem.y.shape, problem.hold, problem.knots
        sources, _, order = paths.a.shape
        taps = paths.h.shape[2] // sources
        span = max(taps, order + 1)
        size = span * sources
        # Where each tap, and each lag of each source, sits in a window.
        tapped = ((span - 1 - np.arange(taps)) * sources + np.arange(sources)[:, None]).ravel()
        lagged = (span - 1 - np.arange(order + 1)) * sources + np.arange(sources)[:, None]

        padding = ((0, knots * hold - steps), (0, 0))
        y = np.pad(np.nan_to_num(problem.y), padding).reshape(knots, hold, sensors)
        seen = np.pad(~np.isnan(problem.y), padding).reshape(y.shape)
        self.counts = np.minimum(hold, steps - hold * np.arange(knots))
        # A sensor is left out of a whole knot if it misses any of its samples.
        whole = seen.sum(1) == self.counts[:, None]
        seen = seen & whole[:, None]
        y = y * seen
        self.h_weight = whole.T / paths.noise_var[:, None]

        h_second = paths.h[..., None] * paths.h[..., None, :]
        if paths.h_belief:
            h_second = h_second + paths.h_belief.covariance
        whitener = np.concatenate([np.ones((sources, knots, 1)), -paths.a], 2)
        a_second = whitener[..., None] * whitener[..., None, :]
        if paths.a_belief:
            a_second[..., 1:, 1:] += paths.a_belief.covariance
        blocks = np.zeros((knots, size, size))
        blocks[:, tapped[:, None], tapped] = np.einsum("mk,mkij->kij", self.h_weight, h_second)
        for n in range(sources):
            blocks[:, lagged[n][:, None], lagged[n]] += a_second[n] / paths.source_var[n, :, None, None]

        band = np.zeros(((steps + span - 1) * sources, size))
        band[: (span - 1) * sources, 0] = np.tile(1 / paths.source_var[:, 0], span - 1)
        banded.add_windows(band, blocks, hold, steps, sources)
        pulls = ((y / paths.noise_var) @ paths.h.swapaxes(0, 1)).reshape(-1, sources, taps)[:steps]
        right = np.zeros((steps + span - 1, sources))
        for lag in range(taps):
            right[span - 1 - lag : len(right) - lag] += pulls[..., lag]
        banded.factorise(band)
        white = banded.solve_lower(band, right.ravel())
        mean = banded.solve_upper(band, white)
        moments = banded.sum_windows(banded.inverse_band(band), mean, size, hold, steps, sources)

        self.seen, energy = seen.sum((0, 1)), (y**2).sum((0, 1))
        self.log_likelihood = -np.log(band[:, 0]).sum() + 0.5 * (
            white @ white
            - (energy / paths.noise_var + self.seen * np.log(paths.noise_var)).sum()
            - (np.log(paths.source_var) @ self.counts).sum()
            - (span - 1) * np.log(paths.source_var[:, 0]).sum()
        )
        self.dry = mean.reshape(-1, sources)[span - 1 :]
        windows = np.pad(sliding_window_view(mean, size)[::sources, tapped], padding).reshape(knots, hold, -1)
        cross = (y.mT @ windows).swapaxes(0, 1) / paths.noise_var[:, None, None]
        self.h_information = self.h_weight[..., None, None] * moments[:, tapped[:, None], tapped]
        self.h_gradient = cross - np.einsum("mkij,mkj->mki", self.h_information, paths.h)
        own = (
            np.stack([moments[:, rows[:, None], rows] for rows in lagged]) / paths.source_var[..., None, None]
        )
        self.a_information = own[..., 1:, 1:]
        self.a_gradient = np.einsum("nkij,nkj->nki", own[..., 1:, :], whitener)
        self.excitation = (own * a_second).sum((2, 3)) * paths.source_var
        fitted = (self.h_information * h_second).sum((1, 2, 3)) - 2 * (cross * paths.h).sum((1, 2))
        self.residual = energy + fitted * paths.noise_var


def climb(problem: Problem, paths: Paths, rounds: int, iterations: int = 15) -> Paths:
    """Each round updates the spreads and any unknown variances, then the mean paths."""
    a_prior, h_prior = problem.a.over(problem.hold), problem.h.over(problem.hold)
    sources = _Sources(problem, paths)
    for _ in range(rounds):
        a_belief, h_belief = (
            a_prior.posterior(sources.a_information),
            h_prior.posterior(sources.h_information),
        )
        origin = replace(_with_variances(problem, paths, sources), a_belief=a_belief, h_belief=h_belief)
        paths, sources = _climb_means(problem, a_prior, h_prior, origin, iterations)
    return replace(paths, dry=sources.dry)


def _climb_means(
    problem: Problem, a_prior: Chains, h_prior: Chains, origin: Paths, iterations: int
) -> tuple[Paths, _Sources]:
    """L-BFGS, in the coordinates in which a unit step along the gradient is the step of EM."""
    assert origin.a_belief and origin.h_belief
    factor = np.zeros((origin.a.size + origin.h.size, max(origin.a.shape[2], origin.h.shape[2]) + 1))
    factor[: origin.a.size, : origin.a.shape[2] + 1] = origin.a_belief.factor
    factor[origin.a.size :, : origin.h.shape[2] + 1] = origin.h_belief.factor
    price = origin.a_belief.price + origin.h_belief.price
    best: list[tuple[Paths, _Sources]] = []

    def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
        a_step, h_step = np.split(banded.solve_upper(factor, position), [origin.a.size])
        paths = replace(
            origin, a=origin.a + a_step.reshape(origin.a.shape), h=origin.h + h_step.reshape(origin.h.shape)
        )
        sources = _Sources(problem, paths)
        (a_cost, a_slope), (h_cost, h_slope) = a_prior.cost(paths.a), h_prior.cost(paths.h)
        bound = float(sources.log_likelihood - a_cost - h_cost - price)
        if not best or bound > best[0][0].bound:
            best[:] = [(replace(paths, bound=bound), sources)]
        slope = np.concatenate(
            [(a_slope - sources.a_gradient).ravel(), (h_slope - sources.h_gradient).ravel()]
        )
        return -bound, banded.solve_lower(factor, slope)

    minimize(
        cost,
        np.zeros(len(factor)),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": iterations, "ftol": 1e-7},
    )
    return best[0]


def _with_variances(problem: Problem, paths: Paths, sources: _Sources) -> Paths:
    if problem.learn_source_var:
        local = gaussian_filter1d(
            np.stack(np.broadcast_arrays(sources.excitation, sources.counts)), _LOCAL / problem.hold
        )
        paths = replace(paths, source_var=np.maximum(local[0] / local[1], 1e-6 * paths.source_var.max()))
    if problem.learn_noise_var:
        paths = replace(
            paths, noise_var=(np.maximum(sources.residual, 0) + paths.noise_var) / (sources.seen + 1)
        )
    return paths
