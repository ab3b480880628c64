"""A posterior that cannot be trusted comes with a warning, and a sound one without."""

import warnings

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest

from ppl_bss.diagnostics import diagnose
from ppl_bss.inference import SMC, refine
from tests.inference.reference import Program, SplitModel

YS = np.random.default_rng(0).normal(size=300)


def with_static(prior):
    def init(state):
        state["a"] = pyro.sample("a", prior)
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))

    def step(state, y):
        state["x"] = pyro.sample("x", dist.Laplace(state["a"] * state["x"], 1.0))
        pyro.sample("y", dist.Normal(state["x"], 0.3), obs=y)

    return Program(init, step)


@pytest.mark.parametrize("chains", [1, 2])
def test_a_collapsed_static_site_is_flagged_and_worth_little_to_arviz(chains):
    with pytest.warns(UserWarning, match="'a' have collapsed"):
        posterior = SMC(with_static(dist.Uniform(-1.0, 1.0)), num_particles=30, chains=chains, seed=0).run(YS)
    with pytest.warns(UserWarning, match="'a' have collapsed"):
        data = posterior.to_arviz()
    for method in ("bulk", "mean"):
        assert float(arviz.ess(data, var_names="a", method=method)["a"]) < 10 * chains
    np.testing.assert_allclose(data.posterior["a"], posterior.draws("a")[:, :, -1], rtol=1e-10)


@pytest.mark.parametrize(("prior", "steps"), [(dist.Uniform(-1.0, 1.0), 3), (dist.Bernoulli(0.5), 300)])
def test_a_diverse_or_discrete_static_site_is_not(prior, steps):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*collapsed")
        SMC(with_static(prior), num_particles=500, seed=0).run(YS[:steps]).to_arviz()


def with_unknown_noise():
    def init(state):
        state["scale"] = pyro.sample("scale", dist.LogNormal(0.0, 1.0))

    def step(state, y):
        x = pyro.sample("x", dist.Normal(0.0, state["scale"]))
        pyro.sample("y", dist.Normal(x, 0.5), obs=y)

    return Program(init, step)


def test_refine_warns_and_diagnose_fails_until_the_chains_converge():
    with pytest.warns(UserWarning, match="not converged"):
        stuck = refine(with_unknown_noise(), YS, start={"scale": 1e-3}, sweeps=30, warmup=0, seed=0)
    assert diagnose(stuck).status == diagnose(stuck.to_arviz()).status == "fail"
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*converged")
        sound = refine(with_unknown_noise(), YS[:30], sweeps=1000, seed=0)
        exact = refine(SplitModel(), YS[:10].reshape(5, 2), sweeps=30, seed=0)
    assert diagnose(sound).status == diagnose(exact).status == "pass"
