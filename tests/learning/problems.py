"""Small models with answers by quadrature, which share no code with the engine."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats

GRID = np.linspace(-6, 6, 101)


def volatility_density(y, x):
    return stats.norm.pdf(y, 0, np.exp(x / 2))


def count_density(y, x):
    return stats.poisson.pmf(y, np.exp(x + 1))


OBSERVATIONS = {
    "volatility": (lambda x: dist.Normal(0.0, (x / 2).exp()), volatility_density),
    "counts": (lambda x: dist.Poisson((x + 1).exp()), count_density),
}


def simulated(kind, steps, seed=0, rho=0.8, sigma=0.6):
    rng, x = np.random.default_rng(seed), [0.0]
    for _ in range(steps):
        x.append(rho * x[-1] + sigma * rng.normal())
    x = np.array(x[1:])
    return rng.normal(0, np.exp(x / 2)) if kind == "volatility" else rng.poisson(np.exp(x + 1)).astype(float)


def on_grid(kind, y, rho, sigma, smooth=False):
    """log p(y) for x0 ~ N(0, 1), x = rho x + sigma v; the parameters are arrays of one shape."""
    rho, sigma = (np.asarray(each, float)[..., None, None] for each in (rho, sigma))
    transition = stats.norm.pdf(GRID, rho * GRID[:, None], sigma) * (GRID[1] - GRID[0])
    belief, total, beliefs = stats.norm.pdf(GRID) * (GRID[1] - GRID[0]), 0.0, []
    weights = [np.ones_like(GRID) if np.isnan(each) else OBSERVATIONS[kind][1](each, GRID) for each in y]
    for weight in weights:
        belief = (belief[..., None, :] @ transition)[..., 0, :] * weight
        total, belief = total + np.log(belief.sum(-1)), belief / belief.sum(-1, keepdims=True)
        beliefs.append(belief)
    if not smooth:
        return total
    later, means = np.ones_like(belief), []
    for belief, weight in zip(beliefs[::-1], weights[::-1], strict=True):
        means.append((belief * later) @ GRID / (belief * later).sum(-1))
        later = (transition @ (later * weight)[..., None])[..., 0]
        later /= later.sum(-1, keepdims=True)
    return total, np.array(means[::-1])


class Autoregression:
    """The model of `on_grid`, with `parameters` that require grad."""

    def __init__(self, kind, rho=0.8, sigma=0.6):
        self.kind = kind
        self.parameters = torch.tensor([rho, sigma], dtype=torch.float64, requires_grad=True)

    def init(self, state):
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        rho, sigma = self.parameters
        state["x"] = pyro.sample("x", dist.Normal(rho * state["x"], sigma))
        pyro.sample("y", OBSERVATIONS[self.kind][0](state["x"]), obs=y)


class Bayesian:
    """The model of `on_grid`, with priors that matter."""

    def __init__(self, kind):
        self.kind = kind

    def init(self, state):
        state["rho"] = pyro.sample("rho", dist.Beta(2.0, 3.0))
        state["sigma"] = pyro.sample("sigma", dist.LogNormal(-0.3, 0.4))
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        state["x"] = pyro.sample("x", dist.Normal(state["rho"] * state["x"], state["sigma"]))
        pyro.sample("y", OBSERVATIONS[self.kind][0](state["x"]), obs=y)


class Program:
    def __init__(self, init, step):
        self.init, self.step = init, step
