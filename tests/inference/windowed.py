"""Short series with exact answers, in which a sampled value reaches several later observations."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
from scipy.special import logsumexp


class Exact(NamedTuple):
    """Each site's mean and variance at every step, given the whole series."""

    log_evidence: float
    means: dict
    variances: dict


def condition(prior_mean, prior_cov, emission, noise_var, ys):
    """A batch of Gaussian regressions: the log evidence, and the posterior mean and variances."""
    seen = ~np.isnan(ys)
    emission, noise_var, ys = emission[..., seen, :], noise_var[..., seen], ys[seen]
    cross = prior_cov @ emission.swapaxes(-1, -2)
    cov = emission @ cross + noise_var[..., None] * np.eye(len(ys))
    precision, errors = np.linalg.inv(cov), ys - emission @ prior_mean
    pulls = (precision @ errors[..., None])[..., 0]
    log_evidence = -0.5 * ((errors * pulls).sum(-1) + np.linalg.slogdet(2 * np.pi * cov)[1])
    variances = np.diagonal(prior_cov - cross @ precision @ cross.swapaxes(-1, -2), axis1=-2, axis2=-1)
    return log_evidence, prior_mean + (cross @ pulls[..., None])[..., 0], variances


def mixed(log_weights, **moments):
    """The mixture of components, each given for every site as (means, variances), components first."""
    weights = np.exp(log_weights - logsumexp(log_weights))
    means = {name: np.tensordot(weights, mean, 1) for name, (mean, _) in moments.items()}
    variances = {
        name: np.tensordot(weights, variance + (mean - means[name]) ** 2, 1)
        for name, (mean, variance) in moments.items()
    }
    return Exact(logsumexp(log_weights), means, variances)


def autoregression(decay, steps):
    """The map from x_0 and the innovations to x_0, x_1, ..."""
    lags = np.subtract.outer(np.arange(steps + 1), np.arange(steps + 1))
    return np.where(lags >= 0, decay ** np.abs(lags), 0)


class Echo:
    """y = gain * (x + 0.8 x_before) + level + noise. Both x and the level are autoregressive.

    The gain is one, or with `bilinear` a static Gaussian. With `switching` a Markov chain picks the noise.
    """

    ys = np.array([0.9, 1.8, 0.4, np.nan, -1.6, -0.3])
    noise_scales, stay = (0.5, 1.5), 0.8

    def __init__(self, bilinear=False, switching=False):
        self.bilinear, self.switching = bilinear, switching

    def init(self, state):
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 0.7))
        state["level"] = pyro.sample("level0", dist.Normal(0.0, 0.5))
        if self.bilinear:
            state["gain"] = pyro.sample("gain", dist.Normal(1.0, 0.3))
        if self.switching:
            state["loud"] = pyro.sample("loud0", dist.Bernoulli(0.5))

    def step(self, state, y=None):
        scale = self.noise_scales[0]
        if self.switching:
            chance = 1 - self.stay + (2 * self.stay - 1) * state["loud"]
            state["loud"] = pyro.sample("loud", dist.Bernoulli(chance))
            scale = scale + (self.noise_scales[1] - scale) * state["loud"]
        x = pyro.sample("x", dist.Normal(0.5 * state["x"], 0.7))
        heard, state["x"] = (x + 0.8 * state["x"]) * state.get("gain", 1.0), x
        state["level"] = pyro.sample("level", dist.Normal(0.9 * state["level"], 0.3))
        pyro.sample("y", dist.Normal(heard + state["level"], scale), obs=y)


@cache
def exact_echo(bilinear=False, switching=False):
    """By quadrature over the gain and enumeration of the switches."""
    steps = len(Echo.ys)
    gains, weights = np.polynomial.hermite_e.hermegauss(40 if bilinear else 1)
    paths = np.array(list(itertools.product(range(1 + switching), repeat=steps)))
    path_logs = np.log(np.where(np.diff(paths) == 0, Echo.stay, 1 - Echo.stay)).sum(1) + np.log(0.5)
    log_prior = np.add.outer(np.log(weights / weights.sum()), path_logs * switching).ravel()
    gains, paths = np.repeat(1 + 0.3 * gains, len(paths)), np.tile(paths, (len(gains), 1))
    roots = 0.7 * autoregression(0.5, steps), autoregression(0.9, steps) * [0.5, *[0.3] * steps]
    zeros, now, before = np.zeros((steps + 1,) * 2), np.eye(steps + 1)[1:], np.eye(steps + 1)[:-1]
    cov = np.block([[roots[0] @ roots[0].T, zeros], [zeros, roots[1] @ roots[1].T]])
    emission = gains[:, None, None] * np.hstack([now + 0.8 * before, 0 * now]) + np.hstack([0 * now, now])
    noise_var = np.array(Echo.noise_scales)[paths] ** 2
    log_evidence, means, variances = condition(np.zeros(len(cov)), cov, emission, noise_var, Echo.ys)
    sites = {"x": (means[:, 1 : steps + 1], variances[:, 1 : steps + 1])}
    sites["level"] = (means[:, steps + 2 :], variances[:, steps + 2 :])
    sites |= {"gain": (gains, 0.0)} if bilinear else {}
    sites |= {"loud": (paths, 0.0)} if switching else {}
    return mixed(log_prior + log_evidence, **sites)


def assert_smooths(posterior, exact, sites=("x", "level")):
    """Many chains with a lag over the whole series estimate the evidence and two moments without bias.

    Weighting each chain by its own evidence makes its moments unbiased too, however few its particles.
    """
    ratios = np.exp(posterior.log_evidence_by_chain.numpy() - exact.log_evidence)
    scores = [(ratios - 1)[:, None]]
    for site in sites:
        errors = posterior.mean(site, by_chain=True).numpy() - exact.means[site]
        excess = posterior.variance(site, by_chain=True).numpy() + errors**2 - exact.variances[site]
        scores += [ratios[:, None] * errors, ratios[:, None] * excess]
    scores = np.hstack(scores)
    errors = scores.std(0) / np.sqrt(len(scores))
    assert (np.abs(scores.mean(0)) < 4.5 * errors + 1e-9).all(), "biased"
    assert errors.max() < 0.03, "too noisy a run to show anything"
