"""Whole-record Gibbs sweeps, against smoothers, quadrature and enumeration."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from ppl_bss.inference import SMC, ComplexNormal, KalmanGuide, LostTrack, refine
from ppl_bss.inference.graph import ZERO
from ppl_bss.inference.smoothing import metropolis, smoother
from tests.inference.reference import (
    BACKENDS,
    LinearModel,
    Program,
    System,
    assert_close,
    assert_within_error,
)
from tests.inference.windowed import Echo, autoregression, condition, exact_echo, mixed


def assert_draws_from(refined, means, variances):
    for site, mean in means.items():
        own = refined.mean(site, by_chain=True).numpy()
        assert_within_error(own, mean)
        assert_within_error(
            refined.variance(site, by_chain=True).numpy() + (own - mean) ** 2, variances[site]
        )


def run(model, ys, *covariates, sweeps=400, **options):
    return refine(model, ys, *covariates, sweeps=sweeps, **{"chains": 64, "draws": 0, "seed": 0} | options)


@pytest.mark.parametrize("seed", range(3))
def test_one_sweep_of_a_linear_model_is_a_draw_from_the_smoother(seed):
    system = System.random(seed, 2 + seed, 2)
    ys = system.simulate(8, seed)
    ys[0] = ys[4, 1] = np.nan
    means, covs = system.smooth(ys)
    refined = run(LinearModel(system), ys, sweeps=1, chains=4000)
    assert refined.groups == [["x", "x0"]] and not refined.acceptance
    assert_draws_from(refined, {"x": means}, {"x": np.diagonal(covs, axis1=1, axis2=2)})


def check_echo(*variant):
    refined = run(Echo(*variant), Echo.ys)
    assert_draws_from(refined, *exact_echo(*variant)[1:])
    return refined


def test_a_bilinear_model_alternates_its_two_linear_groups():
    assert [("x" in group, "gain" in group) for group in check_echo(True, False).groups] == [(1, 0), (0, 1)]


def test_discrete_sites_match_enumeration():
    assert set(check_echo(True, True).acceptance) == {"loud0", "loud (step by step)"}


LEVELS = np.array([0.3, 1.9, 0.2, 1.1, 2.8, 1.0])


def smooth_levels(noise_var):
    root = 0.5 * autoregression(1.0, len(LEVELS))
    log_evidence, means, variances = condition(np.zeros(7), root @ root.T, np.eye(7)[1:], noise_var, LEVELS)
    return log_evidence, (means[:, 1:], variances[:, 1:])


def check_static_variance(prior, log_prior):
    def init(state):
        state["x"], state["v"] = pyro.sample("x0", dist.Normal(0.0, 0.5)), pyro.sample("v", prior)

    def step(state, y):
        state["x"] = pyro.sample("x", dist.Normal(state["x"], 0.5))
        pyro.deterministic("precision", 1 / state["v"], event_dim=0)
        pyro.sample("y", dist.Normal(state["x"], state["v"].sqrt()), obs=y)

    grid = np.arange(0.0025, 25, 0.005)
    log_evidence, x = smooth_levels(np.tile(grid[:, None], len(LEVELS)))
    exact = mixed(log_evidence + log_prior(grid), x=x, v=(grid, 0.0), precision=(1 / grid, 0.0))
    assert_draws_from(run(Program(init, step), LEVELS, sweeps=600), *exact[1:])


def test_a_static_variance_matches_quadrature():
    check_static_variance(dist.InverseGamma(4.0, 2.0), stats.invgamma(4, scale=2).logpdf)
    check_static_variance(dist.Uniform(0.2, 1.0), stats.uniform(0.2, 0.8).logpdf)


def test_a_walking_variance_matches_importance_sampling():
    def init(state):
        state["x"], state["v"] = (
            pyro.sample("x0", dist.Normal(0.0, 0.5)),
            pyro.sample("v0", dist.Normal(-1.0, 0.7)),
        )

    def step(state, y):
        state["v"] = pyro.sample("v", dist.Normal(state["v"], 0.3))
        state["x"] = pyro.sample("x", dist.Normal(state["x"], 0.5))
        pyro.sample("y", dist.Normal(state["x"], (state["v"] / 2).exp()), obs=y)

    noise = stats.qmc.MultivariateNormalQMC(np.zeros(7), seed=0).random(2**15)
    walks = np.cumsum(noise * [0.7, *[0.3] * 6], 1) - 1
    log_evidence, x = smooth_levels(np.exp(walks[:, 1:]))
    exact = mixed(log_evidence, x=x, v=(walks[:, 1:], 0.0), v0=(walks[:, 0], 0.0))
    refined = run(Program(init, step), LEVELS)
    assert_draws_from(refined, *exact[1:])
    assert set(refined.acceptance) == {"v0", "v", "v (step by step)"}


def test_the_checks_fail_when_a_term_is_dropped(monkeypatch):
    propose = metropolis._propose
    monkeypatch.setattr(metropolis, "_propose", lambda *args: (propose(*args)[0], ZERO))
    with pytest.raises(AssertionError):  # the Jacobian of a step on the log scale
        check_static_variance(dist.InverseGamma(4.0, 2.0), stats.invgamma(4, scale=2).logpdf)
    gradient = smoother._Perturbed.gradient
    monkeypatch.setattr(
        smoother._Perturbed, "gradient", lambda self, _: gradient(self, smoother.AffineForm(ZERO))
    )
    with pytest.raises(AssertionError):  # what later steps say
        check_echo(True, False)


def test_the_back_ends_agree_and_draws_are_whole_joint_paths():
    first, second = (run(Echo(True, True), Echo.ys, sweeps=8, chains=3, draws=6, backend=b) for b in BACKENDS)
    assert first.draws("x").shape == (3, 6, len(Echo.ys)) and first.draws("gain").shape == (3, 6)
    for site in first.sites:
        assert_close(first.draws(site), second.draws(site))
        assert_close(first.draws(site).mean(1), first.mean(site, by_chain=True))


class SignBlind:
    """(gain, x) and (-gain, -x) explain the data equally, and no sweep crosses from one to the other."""

    def init(self, state):
        state["gain"] = pyro.sample("gain", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        pyro.sample("y", dist.Normal(state["gain"] * pyro.sample("x", dist.Normal(0.0, 1.0)), 0.1), obs=y)


def test_chains_begin_at_the_start_of_their_own_batch_member():
    ys = np.random.default_rng(0).normal(size=(40, 2))
    for start in ({"gain": [1.0, -1.0]}, {"x": ys * [1, -1]}):
        gains = run(SignBlind(), ys, sweeps=20, chains=3, batch=2, start=start).mean("gain", by_chain=True)
        assert (gains * torch.tensor([1, -1]) > 0.3).all()
    posterior = SMC(SignBlind(), KalmanGuide(), 1, chains=6, seed=0, integrate="x").run(ys[:, 0])
    gains = run(SignBlind(), ys[:, 0], sweeps=20, chains=6, start=posterior).mean("gain", by_chain=True)
    assert torch.equal(gains.sign(), posterior.mean("gain", by_chain=True)[:, -1].sign())


def test_complex_sites_covariates_and_a_state_that_grows_in_the_first_step():
    def init(state):
        state["z"] = pyro.sample("z0", ComplexNormal(torch.tensor(0j), 1.0))

    def step(state, y, turn):
        state["z"] = state["last"] = pyro.sample("z", ComplexNormal(state["z"] * turn, 0.5))
        pyro.sample("y", ComplexNormal(state["z"], 0.5), obs=y)

    ys, turns = np.array([1 + 1j, -1 + 0.5j, 0.2 - 1j]), np.array([1j, 0.5, -1j])
    exact = SMC(Program(init, step), num_particles=1, lag=3).run(ys, turns)
    refined = run(Program(init, step), ys, turns, sweeps=200)
    errors = refined.mean("z", by_chain=True) - exact.mean("z")
    assert_within_error(errors, 0.0)
    spreads = refined.variance("z", by_chain=True) + errors.abs().square()
    assert_within_error(spreads, exact.variance("z").numpy())


class Counting(Echo):
    steps = 0

    def step(self, state, y=None):
        self.steps += 1
        super().step(state, y)


def unforgetting(state, y):
    state["x"] = state["x"] + pyro.sample("jump", dist.Gamma(2.0, 2.0))
    pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Counting(), {}, "the same in every step, but each call changes"),
        (Program(Echo().init, unforgetting), {}, "cannot update 'jump'"),
        (Echo(), {"start": {"xx": 0}}, "Unknown site in start=: 'xx'"),
        (Echo(), {"start": {"x": np.ones(3)}}, r"must have shape \(6,\)"),
        (Echo(), {"start": {"x": Echo.ys}}, "must be finite"),
        (Echo(), {"warmup": 400}, "must exceed warmup"),
    ],
)
def test_what_cannot_be_refined_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        run(model, Echo.ys, **options)


def test_impossible_data_are_reported_with_their_step():
    def step(state, y):
        pyro.sample("y", dist.Poisson(pyro.sample("x", dist.Normal(0.0, 1.0)).exp()), obs=y)

    with pytest.raises(LostTrack, match="'y' at step 2"):
        run(Program(lambda state: None, step), np.array([1.0, 0.0, -3.0]), sweeps=4)


def test_a_discrete_site_starts_at_the_value_nearest_its_filtered_mean():
    def init(state):
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 0.1))

    def step(state, y):
        jump = pyro.sample("jump", dist.Bernoulli(0.05))
        state["x"] = pyro.sample("x", dist.Normal(state["x"], 0.01 + 10 * jump))
        pyro.sample("y", dist.Normal(state["x"], 0.3), obs=y)

    model, ys = Program(init, step), np.repeat([0.0, 8.0], 10)
    posterior = SMC(model, num_particles=200, lag=3, seed=0).run(ys)
    np.testing.assert_allclose(run(model, ys, sweeps=5, chains=4, start=posterior).mean("x"), ys, atol=0.15)
