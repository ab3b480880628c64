"""Learning against its peers: python benchmarks/learning.py gradient | structural | pmmh | declared

Times are CPU seconds in one thread with a warm cache, and each is the least of several runs unless it is
long.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from threadpoolctl import threadpool_limits
from torch.distributions import constraints

from ppl_bss import models
from ppl_bss.inference import SMC, fit, sample_parameters
from ppl_bss.inference.core.mixing import mixing


def timed(function, repeats=5):
    """The least time after one run to warm up, and the last result."""
    times = []
    for _ in range(1 + repeats):
        began, result = time.process_time(), function()
        times.append(time.process_time() - began)
    return min(times[1:]), result


class Structural:
    """A trend and a monthly season: 13 states. It has three or four variances, and may have covariates."""

    def __init__(self, variances, effects=0):
        self.log_variances = torch.tensor(np.log(variances), requires_grad=True)
        self.effects = torch.zeros(effects, dtype=torch.float64, requires_grad=bool(effects))

    def scales(self):
        return (self.log_variances / 2).exp()

    def init(self, state):
        start = pyro.sample("start", dist.Normal(torch.zeros(13), 10.0).to_event(1))
        state["level"], state["slope"], state["season"] = start[..., 0], start[..., 1], start[..., 2:]

    def step(self, state, y=None, u=None):
        noise, level, *slope, season = self.scales()
        state["level"] = pyro.sample("level", dist.Normal(state["level"] + state["slope"], level))
        if slope:
            state["slope"] = pyro.sample("slope", dist.Normal(state["slope"], slope[0]))
        now = pyro.sample("season", dist.Normal(-state["season"].sum(-1), season))
        state["season"] = torch.cat([now[..., None], state["season"][..., :-1]], -1)
        pyro.sample(
            "y", dist.Normal(state["level"] + now + (0 if u is None else u @ self.effects), noise), obs=y
        )


class Volatility:
    """`parameters` gives mu, rho and sigma, which may be tensors or sites."""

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


class Network:
    """Counts whose log rate follows a network with 300 weights."""

    def __init__(self):
        torch.manual_seed(0)
        layers = torch.nn.Linear(1, 100), torch.nn.Tanh(), torch.nn.Linear(100, 1, bias=False)
        self.network = torch.nn.Sequential(*layers).double()

    def init(self, state):
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        state["x"] = pyro.sample("x", dist.Normal(self.network(state["x"][..., None])[..., 0], 0.5))
        pyro.sample("y", dist.Poisson(state["x"].exp()), obs=y)


def gradient(steps=2000):
    rng, theta = (
        np.random.default_rng(0),
        torch.tensor([-1.0, 0.9, 0.3], dtype=torch.float64, requires_grad=True),
    )
    y = rng.normal(size=steps).cumsum()
    cases = {
        "structural, exact, 3 parameters": (Structural([1, 1, 0.1]), 1, [y]),
        "the same and 297 covariates, 300": (
            Structural([1, 1, 0.1], 297),
            1,
            [y, rng.normal(size=(steps, 297))],
        ),
        "volatility, 1,000 particles, 3": (Volatility(lambda: theta), 1000, [rng.normal(size=steps)]),
        "a network, 100 particles, 300": (Network(), 100, [rng.poisson(1.0, steps) * 1.0]),
    }
    print(f"{'':36}  filter ms  gradient ms  ratio")
    for name, (model, particles, series) in cases.items():
        smc = SMC(model, num_particles=particles, moments=(), draws=0, seed=0)
        alone, _ = timed(lambda smc=smc, series=series: smc.run(*series))
        both, _ = timed(lambda smc=smc, series=series: smc.log_likelihood(*series).backward())
        print(f"{name:36}  {1e3 * alone:9.1f}  {1e3 * both:11.1f}  {both / alone:5.1f}")


def structural():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    class Constrained(Structural):
        def scales(self):
            return pyro.param(
                "variances", self.log_variances.detach().exp(), constraint=constraints.positive
            ).sqrt()

    def peer(y):
        model = UnobservedComponents(y, "local linear trend", seasonal=12, loglikelihood_burn=0)
        # The peer's prior is for the first step and ours for the one before, so it gets a missing first
        # value.
        model.ssm.initialize_known(np.zeros(13), 100 * np.eye(13))
        return model

    def ours(y, start):
        pyro.clear_param_store()
        return fit(Constrained(start), y)

    print("steps  statsmodels s  ppl-bss s  ratio  estimates differ by (s.e.)  errors differ by")
    for steps in (144, 500, 2000):
        y = models.simulate(Structural([1, 0.5, 0.01, 0.1]), steps, seed=1)["y"].numpy()
        y[np.random.default_rng(0).random(steps) < 0.05] = np.nan
        padded = np.r_[np.nan, y]
        start = peer(padded).start_params
        theirs, _ = timed(lambda padded=padded: peer(padded).fit(disp=False, cov_type="approx").bse, 3)
        own, fitted = timed(lambda y=y, start=start: ours(y, start), 3)
        best = peer(padded).fit(
            disp=False, cov_type="approx", pgtol=1e-9, factr=10, maxiter=500, optim_score="approx"
        )
        apart = np.abs(fitted.params["variances"].numpy() - best.params) / best.bse
        errors = np.abs(fitted.standard_errors["variances"].numpy() / best.bse - 1)
        print(
            f"{steps:5}  {theirs:13.2f}  {own:9.2f}  {own / theirs:5.2f}  {apart.max():26.1e}  "
            f"{errors.max():16.1e}"
        )


def pmmh(steps=200):
    from particles import distributions, mcmc, state_space_models

    # particles 0.3 predates NumPy 2, which has no `float` and takes no array for a number.
    vars(np).setdefault("float", float)

    class Prior(distributions.StructDist):
        def logpdf(self, theta):
            return super().logpdf(theta).item()

    def priors():
        mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
        return mu, pyro.sample("rho", dist.Beta(9.0, 1.0)), pyro.sample("sigma", dist.Gamma(2.0, 4.0))

    def report(name, seconds, draws):
        ess = mixing(draws).ess.min()
        moments = "  ".join(
            f"{m:.2f} +- {s:.2f}" for m, s in zip(draws.mean((0, 1)), draws.std((0, 1)), strict=True)
        )
        print(f"{name:28}  {seconds:6.1f} s  ESS {ess:5.0f}  {ess / seconds:6.1f} a second  {moments}")

    y, names = (
        models.simulate(Volatility(lambda: torch.tensor([-1.0, 0.9, 0.5])), steps, 0)["y"].numpy(),
        ("mu", "rho", "sigma"),
    )
    sample_parameters(Volatility(priors), y[:20], draws=200, num_particles=64, seed=0)
    began, chains = time.process_time(), sample_parameters(Volatility(priors), y, seed=0, progress=False)
    draws = np.stack([chains.draws(name) for name in names], -1)
    report(f"ppl-bss, {chains.num_particles} particles", time.process_time() - began, draws)

    # The peer is given what ours had to find: a start in the posterior, and the best random walk. Its time is
    # nearly all Python's, so more particles cost it little.
    laws = distributions.Normal(scale=2.0), distributions.Beta(9.0, 1.0), distributions.Gamma(2.0, 4.0)
    prior, flat = Prior(dict(zip(names, laws, strict=True))), draws.reshape(-1, 3)
    start = np.array([tuple(flat.mean(0))], dtype=prior.dtype)
    options = {
        "ssm_cls": state_space_models.StochVol,
        "prior": prior,
        "data": y,
        "theta0": start,
        "adaptive": False,
    }
    mcmc.PMMH(niter=3, **options).run()
    np.random.seed(0)
    sampler = mcmc.PMMH(niter=1500, Nx=400, rw_cov=2.2**2 / 3 * np.cov(flat.T), **options)
    began = time.process_time()
    sampler.run()
    report(
        "particles, 400 particles",
        time.process_time() - began,
        np.stack([sampler.chain.theta[n] for n in names], -1)[None],
    )


def declared(seeds, drifts):
    truths = {"source.variance.value": 0.01, "noise.variance.value": 0.005}
    if drifts:
        truths |= {"source.coefficients.drift_var": 0.001, "channel.coefficients.drift_var": 1 - 0.9999**2}
    starts = [word for key, value in truths.items() for word in ("--set", f"{key}={10 * value}")]
    print("estimate / truth, +- its standard error:", ", ".join(truths))
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "y.npy"), models.load("daly-simo").simulate(2000, seed)["y"])
            command = ["fit", path, "--model", "daly-simo", *starts, "--free", ",".join(truths), "--json"]
            done = subprocess.run(
                [sys.executable, "-m", "ppl_bss", *command], capture_output=True, check=True
            )
        found = json.loads(done.stdout)
        estimates, errors = found["estimates"], found["standard_errors"]
        ratios = (
            f"{estimates[key] / true:.2f} +- {(errors[key] or np.nan) / true:.2f}"
            for key, true in truths.items()
        )
        print(f"seed {seed}", *ratios, *found["warnings"], sep="   ", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["gradient", "structural", "pmmh", "declared"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10, 16), help="of `declared`")
    parser.add_argument("--drifts", action="store_true", help="`declared` also frees the drift rates")
    given = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        declared(given.seeds, given.drifts) if given.part == "declared" else globals()[given.part]()
