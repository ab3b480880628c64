"""Stochastic volatility with unknown parameters: their posterior, the smoothed states, and a fit."""

import pyro
import pyro.distributions as dist
import torch
from torch.distributions import constraints

from ppl_bss import models
from ppl_bss.diagnostics import diagnose
from ppl_bss.inference import fit, sample_parameters


class Volatility:
    """Returns whose log variance is autoregressive. `parameters` gives its level, persistence and noise."""

    def __init__(self, parameters):
        self.parameters = parameters

    def init(self, state):
        mu, rho, sigma = self.parameters()
        x = state["x"] = pyro.sample("x0", dist.Normal(mu, sigma / (1 - rho**2).sqrt()))
        state["mu"], state["rho"], state["sigma"] = (each.expand_as(x) for each in (mu, rho, sigma))

    def step(self, state, y=None):
        mean = state["mu"] + state["rho"] * (state["x"] - state["mu"])
        state["x"] = pyro.sample("x", dist.Normal(mean, state["sigma"]))
        pyro.sample("y", dist.Normal(0.0, (state["x"] / 2).exp()), obs=y)


def priors():
    mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
    return mu, pyro.sample("rho", dist.Beta(9.0, 1.0)), pyro.sample("sigma", dist.Gamma(2.0, 4.0))


def free():
    return (
        pyro.param("mu", torch.tensor(0.0)),
        pyro.param("rho", torch.tensor(0.5), constraint=constraints.interval(-1.0, 1.0)),
        pyro.param("sigma", torch.tensor(1.0), constraint=constraints.positive),
    )


truth = models.simulate(Volatility(lambda: torch.tensor([-1.0, 0.9, 0.5])), 200, seed=0)
print("true values: mu -1, rho 0.9, sigma 0.5\n")

chains = sample_parameters(Volatility(priors), truth["y"], draws=500, seed=0)
print(chains, diagnose(chains).headline, sep="\n")

low, high = chains.paths(50)["x"].flatten(0, 1).quantile(torch.tensor([0.05, 0.95]).double(), 0)
print(
    f"the 90% bands hold {((low < truth['x']) & (truth['x'] < high)).double().mean():.0%} of the log "
    "variances\n"
)

print(fit(Volatility(free), truth["y"], seed=0))
