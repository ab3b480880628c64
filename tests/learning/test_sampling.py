"""PMMH and SMC^2 against quadrature."""

import warnings
from functools import cache

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

from ppl_bss.diagnostics import compare, diagnose, write_posterior
from ppl_bss.inference import ParticlesDied, sample_parameters
from ppl_bss.inference.core.mixing import mixing
from ppl_bss.inference.learning.static_sites import ParameterSpace
from tests.learning.problems import Bayesian, Program, on_grid, simulated

STEPS = 20


@cache
def exact(kind):
    """Each parameter's mean and standard deviation, the log evidence, and the smoothed states."""
    rho, log_sigma = np.meshgrid((np.arange(20) + 0.5) / 20, np.linspace(-2, 1, 16))
    log_likelihood, states = on_grid(kind, simulated(kind, STEPS), rho, np.exp(log_sigma), smooth=True)
    joint = log_likelihood + stats.beta.logpdf(rho, 2, 3) + stats.norm.logpdf(log_sigma, -0.3, 0.4)
    weights, moments = special.softmax(joint), {}
    for name, grid in (("rho", rho), ("sigma", np.exp(log_sigma))):
        mean = (weights * grid).sum()
        moments[name] = mean, np.sqrt((weights * (grid - mean) ** 2).sum())
    return moments, special.logsumexp(joint) + np.log(0.05 * 0.2), (weights * states).sum((1, 2))


def worst_error(chains, kind):
    """Of the means and standard deviations, in standard deviations."""
    return max(
        max(abs(chains.mean(name) - mean), abs(chains.variance(name).sqrt() - deviation)) / deviation
        for name, (mean, deviation) in exact(kind)[0].items()
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["pmmh", "smc2"])
@pytest.mark.parametrize("kind", ["volatility", "counts"])
def test_default_settings_match_quadrature(kind, method):
    chains = sample_parameters(Bayesian(kind), simulated(kind, STEPS), method=method, seed=0)
    assert chains.sites == ["rho", "sigma"] and chains.draws("rho").shape[0] == 4
    assert worst_error(chains, kind) < 0.15 and diagnose(chains).status == "pass"
    if method == "smc2":
        assert chains.log_evidence == pytest.approx(exact(kind)[1], abs=0.2)
    else:
        paths = chains.paths(60)
        errors = (paths["x"].mean((0, 1)) - torch.tensor(exact(kind)[2])) / paths["x"].std((0, 1))
        assert paths["x"].shape == (4, 60, STEPS) and errors.abs().max() < 4 / np.sqrt(240)


@pytest.mark.parametrize("method", ["pmmh", "smc2"])
@pytest.mark.parametrize(("kind", "term"), [("volatility", "log_jacobian"), ("counts", "log_prior")])
@pytest.mark.filterwarnings("ignore:The draws have not mixed")
def test_that_match_is_lost_when_a_term_is_dropped(kind, term, method, monkeypatch):
    whole = ParameterSpace._visit

    def without_term(*arguments):
        visit = whole(*arguments)
        getattr(visit, term).zero_()
        return visit

    monkeypatch.setattr(ParameterSpace, "_visit", without_term)
    chains = sample_parameters(
        Bayesian(kind), simulated(kind, STEPS), method=method, draws=300, chains=2, seed=0
    )
    assert worst_error(chains, kind) > 0.25


class Level:
    """A random walk about a vector of means, whose prior has a prior. Given them, all is integrated out."""

    def init(self, state, width):
        centre = pyro.sample("centre", dist.Normal(0.0, width))
        with pyro.plate("sensors", 2):
            state["mean"] = pyro.sample("mean", dist.Normal(centre, 1.0))
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        state["x"] = pyro.sample("x", dist.Normal(state["x"], 0.5))
        pyro.deterministic("signal", state["x"] + state["mean"], event_dim=0)
        with pyro.plate("sensors", 2):
            pyro.sample("y", dist.Normal(state["x"] + state["mean"], 1.0), obs=y)


def test_a_linear_model_with_a_vague_prior_has_its_gaussian_posterior_paths_evidence_and_forecast():
    y, steps = np.random.default_rng(0).normal([3.0, 5.0], 1, (6, 2)), np.arange(1, 8)
    walk, means = 1 + 0.25 * np.minimum.outer(steps, steps), 1e6 + np.eye(2)
    signal = np.kron(walk, np.ones((2, 2))) + np.kron(np.ones((7, 7)), means)
    observed = signal[:12, :12] + np.eye(12)
    gain = np.linalg.solve(observed, signal[:12]).T
    mean, deviation = gain @ y.ravel(), np.sqrt(np.diag(signal - gain @ signal[:12]))

    chains = sample_parameters(
        Level(), y, method="smc2", init_args=[1e3], max_plate_nesting=1, chains=2, seed=0
    )
    assert chains.sites == ["centre", "mean"] and chains.num_particles == 1
    assert chains.log_evidence == pytest.approx(
        stats.multivariate_normal(cov=observed).logpdf(y.ravel()), abs=0.5
    )
    paths = chains.paths(200)["signal"].reshape(400, 12).numpy()
    assert np.abs((paths.mean(0) - mean[:12]) / deviation[:12]).max() < 4 / np.sqrt(400)
    np.testing.assert_allclose(paths.std(0), deviation[:12], rtol=4 / np.sqrt(800))
    ahead = chains.forecast(1)
    np.testing.assert_allclose(ahead.mean("y")[0], mean[12:], atol=0.1)
    np.testing.assert_allclose(ahead.variance("y")[0], deviation[12:] ** 2 + 1, rtol=0.05)


class Deaths:
    """Each of ten dies with some chance in each step, and the living are counted without error."""

    def init(self, state):
        state["chance"] = pyro.sample("chance", dist.Beta(1.0, 1.0))
        state["alive"] = torch.full_like(state["chance"], 10.0)

    def step(self, state, y=None):
        state["alive"] = state["alive"] - pyro.sample(
            "deaths", dist.Binomial(state["alive"], state["chance"])
        )
        pyro.sample("y", dist.Delta(state["alive"]), obs=y)


def test_filters_that_die_are_rejected_and_impossible_data_are_named():
    chains = sample_parameters(Deaths(), [8.0, 7.0, 4.0], seed=0)
    law = stats.beta(1 + 6, 1 + 19)
    assert chains.mean("chance") == pytest.approx(law.mean(), abs=0.15 * law.std())
    assert (chains.paths(3)["alive"] == torch.tensor([8.0, 7.0, 4.0])).all()
    with pytest.raises(ParticlesDied, match="could explain step 1"):
        sample_parameters(Deaths(), [8.0, 9.0], num_particles=32, seed=0)


@pytest.mark.parametrize(("method", "stage"), [("pmmh", "sampling"), ("smc2", "run 1 of 4")])
def test_ctrl_c_keeps_the_draws_so_far(method, stage):
    def interrupt(now, done, total):
        if now == stage and done > 5:
            raise KeyboardInterrupt

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        chains = sample_parameters(
            Bayesian("counts"), simulated("counts", STEPS), method=method, progress=interrupt
        )
    assert chains.interrupted and str(caught[0].message).startswith("Interrupted")
    assert chains.draws("rho").shape == ((4, 100) if method == "pmmh" else (1, 500))
    assert (chains.steps < STEPS) == (method == "smc2")


def test_results_go_to_arviz_diagnose_and_compare(tmp_path):
    y = 1 + simulated("counts", 8)
    found = {
        kind: sample_parameters(Bayesian(kind), y, method="smc2", chains=2, draws=200, seed=0)
        for kind in ("counts", "volatility")
    }
    data = found["counts"].to_arviz(paths=3)
    assert data.posterior["rho"].shape == (2, 3) and data.posterior["x"].dims == ("chain", "draw", "time")
    comparison = compare(y, found)
    assert comparison.best == "counts" and comparison.ranking[0].log_evidence == found["counts"].log_evidence
    with pytest.raises(ValueError, match="other data"):
        compare(y + 1, found)

    with pytest.warns(UserWarning, match="variance of|not mixed"):
        poor = sample_parameters(Bayesian("counts"), y, num_particles=2, draws=20, seed=0)
    write_posterior(tmp_path / "posterior.nc", poor)
    assert {each.check for each in diagnose(tmp_path / "posterior.nc").problems} == {"mixing", "particles"}


def test_a_model_without_parameters_and_a_discrete_parameter_are_refused():
    def init(state):
        state["on"] = pyro.sample("on", dist.Bernoulli(0.5))

    model = Program(init, lambda state, y: pyro.sample("y", dist.Normal(state["on"], 1.0), obs=y))
    for sites, reason in (
        (None, "no static parameter"),
        ("on", "not continuous"),
        ("of", "Did you mean 'on'"),
    ):
        with pytest.raises(ValueError, match=reason):
            sample_parameters(model, [0.0], sites=sites)


def test_mixing_finds_an_autoregression_s_effective_size_and_a_stray_chain():
    draws = np.random.default_rng(0).normal(size=(4, 5000, 2))
    for k in range(1, 5000):
        draws[:, k] += 0.8 * draws[:, k - 1]
    draws[0, :, 1] += 3
    r_hat, ess = mixing(draws)
    assert ess[0] == pytest.approx(20_000 / 9, rel=0.2) and r_hat[0] < 1.01 < 1.2 < r_hat[1]
