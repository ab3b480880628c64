"""Exact answers, computed plainly and with none of the engine's code, and the models that they belong to."""

from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.stats import multivariate_normal

BACKENDS = ["torch", "fused"]


@dataclass
class System:
    """x_0 ~ N(mean, cov); x_k = transition x_{k-1} + N(0, process); y_k = emission x_k + N(0, noise)."""

    mean: np.ndarray
    cov: np.ndarray
    transition: np.ndarray
    process: np.ndarray
    emission: np.ndarray
    noise: np.ndarray

    @classmethod
    def random(cls, seed, states=3, sensors=2):
        rng = np.random.default_rng(seed)

        def covariance(size):
            root = rng.normal(size=(size, size))
            return root @ root.T / size + 0.2 * np.eye(size)

        transition = rng.normal(size=(states, states))
        transition *= 0.9 / np.abs(np.linalg.eigvals(transition)).max()
        emission = rng.normal(size=(sensors, states))
        return cls(
            rng.normal(size=states),
            covariance(states),
            transition,
            covariance(states),
            emission,
            covariance(sensors),
        )

    def simulate(self, steps, seed):
        rng = np.random.default_rng(seed)
        x, ys = rng.multivariate_normal(self.mean, self.cov), []
        for _ in range(steps):
            x = rng.multivariate_normal(self.transition @ x, self.process)
            ys.append(rng.multivariate_normal(self.emission @ x, self.noise))
        return np.array(ys)

    def filter(self, ys):
        """Filtering means and covariances, and the log evidence."""
        mean, cov, means, covs, log_evidence = self.mean, self.cov, [], [], 0.0
        for y in ys:
            mean, cov = self.transition @ mean, self.transition @ cov @ self.transition.T + self.process
            mean, cov, log_density = kalman_update(mean, cov, self.emission, self.noise, y)
            means.append(mean)
            covs.append(cov)
            log_evidence += log_density
        return np.array(means), np.array(covs), log_evidence

    def smooth(self, ys):
        """Rauch-Tung-Striebel means and covariances."""
        means, covs, _ = self.filter(ys)
        for k in reversed(range(len(ys) - 1)):
            predicted = self.transition @ covs[k] @ self.transition.T + self.process
            gain = covs[k] @ self.transition.T @ np.linalg.inv(predicted)
            means[k] += gain @ (means[k + 1] - self.transition @ means[k])
            covs[k] += gain @ (covs[k + 1] - predicted) @ gain.T
        return means, covs

    def smooth_at_lag(self, ys, lag):
        fits = [self.smooth(ys[: k + lag + 1]) for k in range(len(ys))]
        return tuple(np.array([fit[part][k] for k, fit in enumerate(fits)]) for part in (0, 1))


def kalman_update(mean, cov, emission, noise, y):
    seen = ~np.isnan(y)
    if not seen.any():
        return mean, cov, 0.0
    emission, y = emission[seen], y[seen]
    innovation_cov = emission @ cov @ emission.T + noise[np.ix_(seen, seen)]
    gain = cov @ emission.T @ np.linalg.inv(innovation_cov)
    log_density = multivariate_normal(emission @ mean, innovation_cov).logpdf(y)
    cov = cov - gain @ innovation_cov @ gain.T
    return mean + gain @ (y - emission @ mean), (cov + cov.T) / 2, log_density


class LinearModel:
    def __init__(self, system):
        for name, value in vars(system).items():
            setattr(self, name, torch.tensor(value))

    def init(self, state):
        state["x"] = pyro.sample("x0", dist.MultivariateNormal(self.mean, self.cov))

    def step(self, state, y=None):
        state["x"] = pyro.sample("x", dist.MultivariateNormal(state["x"] @ self.transition.T, self.process))
        pyro.sample("y", dist.MultivariateNormal(state["x"] @ self.emission.T, self.noise), obs=y)


class SplitModel:
    """A linear system as two sites that each drive the other, so that either can be sampled."""

    system = System(
        mean=np.array([1.0, -0.5]),
        cov=np.diag([1.0, 0.25]),
        transition=np.array([[0.7, 0.3], [-0.2, 0.8]]),
        process=np.diag([0.25, 0.16]),
        emission=np.array([[1.0, 0.5], [0.0, 1.0]]),
        noise=np.diag([0.49, 1.0]),
    )

    def init(self, state):
        state["u"] = pyro.sample("u0", dist.Normal(1.0, 1.0))
        state["v"] = pyro.sample("v0", dist.Normal(-0.5, 0.5))

    def step(self, state, y=None):
        u = pyro.sample("u", dist.Normal(0.7 * state["u"] + 0.3 * state["v"], 0.5))
        v = pyro.sample("v", dist.Normal(0.8 * state["v"] - 0.2 * state["u"], 0.4))
        state["u"], state["v"] = u, v
        loc = torch.stack([u + 0.5 * v, v], -1)
        pyro.sample("y", dist.Normal(loc, torch.tensor([0.7, 1.0])).to_event(1), obs=y)


class Program:
    """A model or guide from two functions."""

    def __init__(self, init, step):
        self.init, self.step = init, step


def assert_close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=tolerance, atol=tolerance)


def assert_within_error(estimates, exact, sigmas=4.5, slack=0.0):
    """The mean of independent `estimates` (first axis) lies within its standard error of `exact`."""
    estimates = np.asarray(estimates)
    error = estimates.std(0, ddof=1) / np.sqrt(len(estimates))
    np.testing.assert_array_less(np.abs(estimates.mean(0) - exact), sigmas * error + slack + 1e-9)


def assert_matches(posterior, log_evidence, slack=0.0, **means):
    """Over its chains, the evidence estimate is unbiased and the means are right.

    A chain's mean is a ratio, with a bias of order 1 / particles that is far below its own spread.
    """
    ratios = np.exp(posterior.log_evidence_by_chain.numpy() - log_evidence)
    assert ratios.std() < 0.7, "too noisy a run to show anything"
    assert_within_error(ratios, 1.0, slack=slack)
    for site, exact in means.items():
        assert_within_error(posterior.mean(site, by_chain=True), exact, slack=slack)
