"""Acquisition under a declared model's own priors, in the time domain.

A few hundred samples are too few for spectra, but a model that states how its coefficients start and
drift makes up for them. This module maximises the mean-field bound on such a model's evidence. The sources
are integrated out exactly, and the coefficient paths are fitted by L-BFGS, since plain EM crawls along the
ridge on which a source and its filters trade places.

Coefficients are held for a few steps at a time. A window lists samples oldest first, sources innermost.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize

from ppl_bss.dsp import banded
from ppl_bss.separation.methods.variational.gauss_markov import GaussMarkovPrior, PathPosterior
from ppl_bss.separation.methods.variational.variance_priors import VariancePrior

_LOCAL = 48
"""Steps on each side over which an unknown excitation variance is averaged."""


@dataclass(frozen=True)
class Problem:
    """`y` (steps, sensors) under the priors `a` (sources, order) and `h` (sensors, sources * taps)."""

    y: np.ndarray
    a: GaussMarkovPrior
    h: GaussMarkovPrior
    hold: int
    learn_source_var: bool
    learn_noise_var: bool
    window_var: np.ndarray | float = 0.0
    """Of each source's samples before the first, if that is more than its excitation's variance."""
    variance_priors: dict[str, VariancePrior] = field(default_factory=dict)
    """For "source_var" and "noise_var". A learned variance that has none is estimated without one."""

    @property
    def knots(self) -> int:
        return -(-len(self.y) // self.hold)

    @cached_property
    def a_knots(self) -> GaussMarkovPrior:
        return self.a.over(self.hold)

    @cached_property
    def h_knots(self) -> GaussMarkovPrior:
        return self.h.over(self.hold)


@dataclass(frozen=True)
class VariationalFit:
    """Mean paths `a` (sources, knots, order) and `h` (sensors, knots, sources * taps), with their spreads.

    `source_var` is (sources, knots) and `noise_var` (sensors,). `bound` is on the log evidence.
    Noise that has a prior has a `noise_path` (sensors, knots), of which `noise_var` is the mean.
    """

    a: np.ndarray
    h: np.ndarray
    source_var: np.ndarray
    noise_var: np.ndarray
    a_posterior: PathPosterior | None = None
    h_posterior: PathPosterior | None = None
    bound: float = -np.inf
    dry: np.ndarray | None = None
    noise_path: np.ndarray | None = None

    @property
    def variances(self) -> dict[str, np.ndarray]:
        """The variances at every knot, by the names of their sites."""
        still = np.repeat(self.noise_var[:, None], self.source_var.shape[1], 1)
        return {
            "source_var": self.source_var,
            "noise_var": still if self.noise_path is None else self.noise_path,
        }


def source_images(problem: Problem, paths: VariationalFit, sensor: int) -> np.ndarray:
    """The mean sources as `sensor` hears them, (steps, sources)."""
    assert paths.dry is not None
    steps, sources = paths.dry.shape
    filters = paths.h[sensor, np.arange(steps) // problem.hold].reshape(steps, sources, -1)
    taps = filters.shape[-1]
    past = sliding_window_view(np.pad(paths.dry, ((taps - 1, 0), (0, 0))), taps, axis=0)[..., ::-1]
    return (filters * past).sum(-1)


class _Sources:
    """The posterior of the sources given the paths, and the statistics that the paths need from it."""

    def __init__(self, problem: Problem, paths: VariationalFit) -> None:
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
        noise_var = paths.variances["noise_var"]
        self.h_weight = whole.T / noise_var

        h_second = paths.h[..., None] * paths.h[..., None, :]
        if paths.h_posterior:
            h_second = h_second + paths.h_posterior.covariance
        whitener = np.concatenate([np.ones((sources, knots, 1)), -paths.a], 2)
        a_second = whitener[..., None] * whitener[..., None, :]
        if paths.a_posterior:
            a_second[..., 1:, 1:] += paths.a_posterior.covariance
        blocks = np.zeros((knots, size, size))
        blocks[:, tapped[:, None], tapped] = np.einsum("mk,mkij->kij", self.h_weight, h_second)
        for n in range(sources):
            blocks[:, lagged[n][:, None], lagged[n]] += a_second[n] / paths.source_var[n, :, None, None]

        band = np.zeros(((steps + span - 1) * sources, size))
        window_var = np.maximum(problem.window_var, paths.source_var[:, 0])
        band[: (span - 1) * sources, 0] = np.tile(1 / window_var, span - 1)
        banded.add_windows(band, blocks, hold, steps, sources)
        pulls = ((y / noise_var.T[:, None]) @ paths.h.swapaxes(0, 1)).reshape(-1, sources, taps)[:steps]
        right = np.zeros((steps + span - 1, sources))
        for lag in range(taps):
            right[span - 1 - lag : len(right) - lag] += pulls[..., lag]
        band = banded.factorise(band)
        white = banded.solve(band, right.ravel(), transposed=True)
        mean = banded.solve(band, white)
        moments = banded.sum_windows(banded.inverse_band(band), mean, size, hold, steps, sources)

        self.seen, energy = seen.sum(1).T, (y**2).sum(1).T
        self.log_likelihood = -np.log(band[:, 0]).sum() + 0.5 * (
            white @ white
            - (energy / noise_var + self.seen * np.log(noise_var)).sum()
            - (np.log(paths.source_var) @ self.counts).sum()
            - (span - 1) * np.log(window_var).sum()
        )
        self.dry = mean.reshape(-1, sources)[span - 1 :]
        windows = np.pad(sliding_window_view(mean, size)[::sources, tapped], padding).reshape(knots, hold, -1)
        cross = (y.mT @ windows).swapaxes(0, 1) / noise_var[..., None]
        self.h_information = self.h_weight[..., None, None] * moments[:, tapped[:, None], tapped]
        self.h_gradient = cross - np.einsum("mkij,mkj->mki", self.h_information, paths.h)
        own = (
            np.stack([moments[:, rows[:, None], rows] for rows in lagged]) / paths.source_var[..., None, None]
        )
        self.a_information = own[..., 1:, 1:]
        self.a_gradient = np.einsum("nkij,nkj->nki", own[..., 1:, :], whitener)
        self.excitation = (own * a_second).sum((2, 3)) * paths.source_var
        fitted = (self.h_information * h_second).sum((2, 3)) - 2 * (cross * paths.h).sum(2)
        self.residual = energy + fitted * noise_var


class WhitenedBound:
    """The bound about `origin`, in the coordinates in which a unit step down the slope is the step of EM.

    Without `spread` the paths count as known, and the bound is their log posterior, up to a constant.
    """

    def __init__(self, problem: Problem, origin: VariationalFit, *, spread: bool = True) -> None:
        assert origin.a_posterior and origin.h_posterior
        self._problem, self.size = problem, origin.a.size + origin.h.size
        self._origin = origin if spread else replace(origin, a_posterior=None, h_posterior=None)
        self._factor = np.zeros((self.size, max(origin.a.shape[2], origin.h.shape[2]) + 1))
        self._factor[: origin.a.size, : origin.a.shape[2] + 1] = origin.a_posterior.factor
        self._factor[origin.a.size :, : origin.h.shape[2] + 1] = origin.h_posterior.factor
        self._complexity_penalty = (
            origin.a_posterior.complexity_penalty + origin.h_posterior.complexity_penalty
        )
        for name, prior in problem.variance_priors.items():
            self._complexity_penalty += prior.cost(origin.variances[name], problem.hold)

    def at(self, position: np.ndarray) -> tuple[VariationalFit, np.ndarray, _Sources]:
        """The paths there, the slope of minus the bound, and the sources."""
        problem, origin = self._problem, self._origin
        a_step, h_step = np.split(banded.solve(self._factor, position), [origin.a.size])
        paths = replace(
            origin, a=origin.a + a_step.reshape(origin.a.shape), h=origin.h + h_step.reshape(origin.h.shape)
        )
        sources = _Sources(problem, paths)
        (a_cost, a_slope), (h_cost, h_slope) = problem.a_knots.cost(paths.a), problem.h_knots.cost(paths.h)
        bound = float(sources.log_likelihood - a_cost - h_cost - self._complexity_penalty)
        slope = np.concatenate(
            [(a_slope - sources.a_gradient).ravel(), (h_slope - sources.h_gradient).ravel()]
        )
        return (
            replace(paths, bound=bound, dry=sources.dry),
            banded.solve(self._factor, slope, transposed=True),
            sources,
        )


def maximise_bound(
    problem: Problem, paths: VariationalFit, rounds: int, iterations: int = 15
) -> VariationalFit:
    """Each round updates the spreads and any unknown variances, then the mean paths."""
    sources = _Sources(problem, paths)
    for _ in range(rounds):
        origin = replace(
            _with_variances(problem, paths, sources),
            a_posterior=problem.a_knots.posterior(sources.a_information),
            h_posterior=problem.h_knots.posterior(sources.h_information),
        )
        paths, sources = _optimise_means(WhitenedBound(problem, origin), iterations)
    return paths


def _optimise_means(whitened: WhitenedBound, iterations: int) -> tuple[VariationalFit, _Sources]:
    best: list[tuple[VariationalFit, _Sources]] = []

    def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
        paths, slope, sources = whitened.at(position)
        if not best or paths.bound > best[0][0].bound:
            best[:] = [(paths, sources)]
        return -paths.bound, slope

    options = {"maxiter": iterations, "ftol": 1e-7}
    minimize(cost, np.zeros(whitened.size), jac=True, method="L-BFGS-B", options=options)
    return best[0]


def _with_variances(problem: Problem, paths: VariationalFit, sources: _Sources) -> VariationalFit:
    excitation, counts = np.broadcast_arrays(sources.excitation, sources.counts)
    if prior := problem.variance_priors.get("source_var"):
        paths = replace(paths, source_var=prior.estimate(excitation, counts, paths.source_var, problem.hold))
    elif problem.learn_source_var:
        local = gaussian_filter1d(np.stack([excitation, counts]), _LOCAL / problem.hold)
        paths = replace(paths, source_var=np.maximum(local[0] / local[1], 1e-6 * paths.source_var.max()))
    if prior := problem.variance_priors.get("noise_var"):
        squares = np.maximum(sources.residual, 0)
        path = prior.estimate(squares, sources.seen, paths.variances["noise_var"], problem.hold)
        paths = replace(paths, noise_var=path.mean(1), noise_path=path)
    elif problem.learn_noise_var:
        squares = np.maximum(sources.residual.sum(1), 0)
        paths = replace(paths, noise_var=(squares + paths.noise_var) / (sources.seen.sum(1) + 1))
    return paths
