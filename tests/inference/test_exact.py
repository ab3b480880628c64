"""Linear-Gaussian models, against the Kalman filter and smoother."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.stats import norm

from ppl_bss.inference import SMC, KalmanGuide
from tests.inference.reference import (
    BACKENDS,
    LinearModel,
    Program,
    SplitModel,
    System,
    assert_close,
    assert_matches,
    assert_within_error,
)


def with_gaps(ys):
    ys = ys.copy()
    ys[0] = ys[5] = ys[2, 0] = ys[7, 1] = np.nan
    return ys


def diagonals(covs):
    return np.diagonal(covs, axis1=1, axis2=2)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("seed", "states", "sensors"), [(0, 1, 2), (1, 3, 2), (2, 4, 5), (3, 14, 3)])
def test_one_particle_is_the_kalman_filter(backend, seed, states, sensors):
    system = System.random(seed, states, sensors)
    ys = with_gaps(system.simulate(30, seed))
    means, covs, log_evidence = system.filter(ys)
    posterior = SMC(LinearModel(system), num_particles=1, backend=backend).run(ys)
    assert_close(posterior.mean("x"), means)
    assert_close(posterior.variance("x"), diagonals(covs))
    assert abs(posterior.log_evidence - log_evidence) < 1e-8


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("lag", [1, 4, 15])
def test_fixed_lag_smoothing_is_exact(backend, lag):
    system = System.random(4)
    ys = with_gaps(system.simulate(12, 0))
    means, covs = system.smooth_at_lag(ys, lag)
    posterior = SMC(LinearModel(system), num_particles=1, lag=lag, backend=backend).run(ys)
    assert posterior.steps("x").tolist() == list(range(12))
    assert_close(posterior.mean("x"), means)
    assert_close(posterior.variance("x"), diagonals(covs))


class WindowedAutoregression:
    coefficients = np.array([0.5, -0.3, 0.2])

    def init(self, state):
        first = pyro.sample("s0", dist.Normal(1.0, 1.0))
        state["window"] = torch.nn.functional.pad(first[:, None], (0, 2))

    def step(self, state, y=None):
        s = pyro.sample("s", dist.Normal(state["window"] @ torch.tensor(self.coefficients), 0.5))
        state["window"] = torch.cat([s[:, None], state["window"][:, :-1]], -1)
        heard = pyro.deterministic("heard", state["window"][:, 0] - 0.4 * state["window"][:, 2], event_dim=0)
        pyro.sample("y", dist.Normal(heard, 0.3), obs=y)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_lag_window_and_a_function_of_it_are_smoothed_exactly(backend):
    transition = np.vstack([WindowedAutoregression.coefficients, np.eye(3)[:2]])
    emission = np.array([[1, 0, -0.4]])
    system = System(
        np.eye(3)[0], np.diag([1.0, 0, 0]), transition, np.diag([0.25, 0, 0]), emission, 0.09 * np.eye(1)
    )
    ys = system.simulate(15, 0)
    system.cov += 1e-13 * np.eye(3)  # the reference smoother needs an inverse
    posterior = SMC(WindowedAutoregression(), num_particles=1, lag={"s": 5, "heard": 2}, backend=backend).run(
        ys[:, 0]
    )
    assert_close(posterior.mean("s"), system.smooth_at_lag(ys, 5)[0][:, 0])
    means, covs = system.smooth_at_lag(ys, 2)
    assert_close(posterior.mean("heard"), means @ emission[0])
    assert_close(posterior.variance("heard"), emission[0] @ covs @ emission[0])


@pytest.mark.parametrize("lag", [4, {"u": 4, "v": 4}])
@pytest.mark.parametrize("sample", [[], ["u"], ["v"]])
def test_a_site_of_which_nothing_is_kept_is_not_smoothed(lag, sample):
    def run(**options):
        smc = SMC(SplitModel(), num_particles=8, sample=sample, draws=0, seed=0, backend="torch", **options)
        return smc.run(SplitModel.system.simulate(9, 3)), smc.state_dict()["values"].size

    unread, size = run(lag=lag, moments="u")
    read, larger = run(lag=lag, moments=["u", "v"])
    assert size == run(lag={"u": 4}, moments="u")[1] < larger
    assert_close(unread.mean("u"), read.mean("u").numpy())


@pytest.mark.parametrize("lag", [1, 2, 3, 9])
@pytest.mark.parametrize("sample", [[], ["s0", "s"]])
def test_a_lagged_layout_is_final_after_one_step(lag, sample):
    """Each further layout would cost a new trace and plan."""
    smc = SMC(WindowedAutoregression(), num_particles=2, lag=lag, sample=sample, backend="torch")
    smc.run(np.zeros(2))
    assert smc._filtering.plan.steady


@pytest.mark.parametrize("backend", BACKENDS)
def test_static_coefficients_give_bayesian_regression(backend):
    def init(state):
        state["beta"] = pyro.sample("beta", dist.Normal(torch.ones(3), 2.0).to_event(1))

    def step(state, y, x):
        pyro.sample("y", dist.Normal(state["beta"] @ x, 0.5), obs=y)

    rng = np.random.default_rng(0)
    xs = rng.normal(size=(20, 3))
    ys = xs @ [1, -2, 0.5] + 0.5 * rng.normal(size=20)
    cov = np.linalg.inv(np.eye(3) / 4 + xs[1:].T @ xs[1:] / 0.25)
    mean = cov @ (np.ones(3) / 4 + xs[1:].T @ ys[1:] / 0.25)
    ys[0] = xs[0] = np.nan  # a regressor may be missing along with its observation
    posterior = SMC(Program(init, step), num_particles=1, backend=backend).run(ys, xs)
    assert_close(posterior.mean("beta")[-1], mean)
    assert_close(posterior.variance("beta")[-1], cov.diagonal())


def test_an_initial_value_is_smoothed_when_asked_for():
    system = System.random(5, 2, 1)
    ys = system.simulate(6, 0)
    zero, eye = np.zeros((2, 2)), np.eye(2)
    both = System(
        np.tile(system.mean, 2),
        np.tile(system.cov, (2, 2)),
        np.block([[system.transition, zero], [zero, eye]]),
        np.block([[system.process, zero], [zero, zero]]),
        np.hstack([system.emission, np.zeros((1, 2))]),
        system.noise,
    )
    posterior = SMC(LinearModel(system), num_particles=1, moments=["x0"], backend="torch").run(ys)
    assert_close(posterior.mean("x0"), both.filter(ys)[0][:, 2:])


class WideGuide:
    """Reads the observation, so it proposes NaN where that is missing."""

    def init(self, state):
        pyro.sample("u0", dist.StudentT(5.0, 1.0, 1.0))

    def step(self, state, y):
        pyro.sample("u", dist.Normal(0.5 * state["u"] + 0.3 * y[0], 0.8))


@pytest.mark.parametrize("ess_threshold", [0.0, 0.5, 1.0])
@pytest.mark.parametrize(
    "options",
    [
        {"sample": ["u"]},
        {"sample": ["v"], "resampling": "residual"},
        {"sample": ["u", "v"], "resampling": "multinomial"},
        {"guide": KalmanGuide("u"), "resampling": "stratified"},
        {"guide": KalmanGuide(), "sample": ["u", "v"]},
        {"guide": WideGuide()},
    ],
    ids=["u", "v", "both", "kalman-u", "kalman-both", "pyro-guide"],
)
def test_a_split_model_agrees_within_monte_carlo_error(options, ess_threshold):
    ys = with_gaps(SplitModel.system.simulate(8, 1))
    means, _, log_evidence = SplitModel.system.filter(ys)
    smc = SMC(SplitModel(), num_particles=2000, chains=40, seed=0, ess_threshold=ess_threshold, **options)
    posterior = smc.run(ys)
    assert smc.explain().sites["v" if options.get("sample") == ["v"] else "u"].fate == "sampled"
    assert posterior.resampled.float().mean() == ess_threshold or ess_threshold == 0.5
    assert_matches(posterior, log_evidence, u=means[:, 0], v=means[:, 1])


def test_the_kalman_guide_is_optimal_on_a_linear_model():
    """The weight then depends on the previous state alone: from a known start, all weights are equal."""
    system = System.random(6)
    system.cov = 1e-20 * np.eye(3)
    ys = system.simulate(1, 0)
    posterior = SMC(LinearModel(system), KalmanGuide("x"), num_particles=20, seed=0).run(ys)
    assert_close(posterior.ess, 20)
    assert_close(posterior.log_evidence, system.filter(ys)[2])


def test_sampled_and_integrated_sites_are_smoothed_together():
    ys = SplitModel.system.simulate(8, 2)
    means, covs = SplitModel.system.smooth_at_lag(ys, 3)
    posterior = SMC(SplitModel(), KalmanGuide("u"), 2000, lag=3, chains=40, seed=0).run(ys)
    assert_matches(posterior, SplitModel.system.filter(ys)[2], u=means[:, 0], v=means[:, 1])
    assert_within_error(posterior.variance("v", by_chain=True), covs[:, 1, 1])


@pytest.mark.parametrize("sample", [[], ["u"]])
@pytest.mark.parametrize("lag", [0, 2])
def test_draws_have_the_joint_law_of_the_sites(sample, lag):
    ys = SplitModel.system.simulate(9, 3)
    means, covs = SplitModel.system.smooth_at_lag(ys, lag)
    smc = SMC(
        SplitModel(), num_particles=1000, sample=sample, lag=lag, chains=40, draws=200, draw_steps=3, seed=0
    )
    posterior = smc.run(ys)
    kept = posterior.draw_steps("u")
    assert kept.tolist() == [2, 5, 8]
    u, v = (posterior.draws(site).numpy() - means[kept, i] for i, site in enumerate("uv"))
    for product, exact in (
        (u, 0),
        (v, 0),
        (u * u, covs[kept, 0, 0]),
        (u * v, covs[kept, 0, 1]),
        (v * v, covs[kept, 1, 1]),
    ):
        assert_within_error(product.mean(1), exact)


@pytest.mark.parametrize("backend", BACKENDS)
def test_predictions_are_the_kalman_filters(backend):
    system = System.random(7)
    ys = system.simulate(10, 0)
    means, covs, _ = system.filter(ys)
    ahead = system.emission @ system.transition
    centres = means[:-1] @ ahead.T
    variances = diagonals(
        ahead @ covs[:-1] @ ahead.T + system.emission @ system.process @ system.emission.T + system.noise
    )
    posterior = SMC(LinearModel(system), num_particles=3, predictions=True, backend=backend).run(ys)
    forecast = posterior.forecast("y")
    assert_close(forecast.mean[1:], centres)
    assert_close(forecast.variance[1:], variances)
    assert_close(forecast.pit[1:], norm.cdf(ys[1:], centres, np.sqrt(variances)))
    assert_close(
        posterior.variance("y"), diagonals(system.emission @ covs @ system.emission.T + system.noise)
    )


def test_predictions_use_the_weights_from_before_the_observation():
    system = SplitModel.system
    ys = system.simulate(6, 4)
    centres = system.filter(ys)[0][:-1] @ (system.emission @ system.transition).T
    smc = SMC(SplitModel(), KalmanGuide("u"), 500, batch=30, predictions=True, seed=0)
    forecast = smc.run(np.repeat(ys[:, None], 30, 1)).forecast("y")
    assert_within_error(forecast.mean[1:].transpose(0, 1), centres)


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_filter_of_a_batch_has_its_own_data(backend):
    system = System.random(8)
    ys = np.stack([system.simulate(10, seed) for seed in range(5)], 1)
    posterior = SMC(LinearModel(system), num_particles=1, batch=5, chains=2, backend=backend).run(ys)
    exact = [system.filter(ys[:, member]) for member in range(5)]
    assert_close(posterior.mean("x"), np.stack([means for means, _, _ in exact], 1))
    assert_close(posterior.log_evidence, sum(log_evidence for _, _, log_evidence in exact))


def covariance_matrix(smc):
    particles = smc._filtering.particles
    (block,) = particles.layout.blocks
    rows = [[particles.layout.covariance_row(row, other) for other in block] for row in block]
    return particles.values[:, 0, 0].double().numpy()[np.array(rows)]


def nearly_noiseless_tracker():
    transition = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1.0]])
    return System(
        np.zeros(3),
        1e6 * np.eye(3),
        transition,
        np.diag([1e-14, 1e-14, 1e-10]),
        np.eye(3)[:1],
        1e-8 * np.eye(1),
    )


def test_covariances_stay_positive_definite_over_a_million_steps():
    system = nearly_noiseless_tracker()
    smc = SMC(LinearModel(system), num_particles=1, backend="fused", moments=[])
    smc.init()
    for steps in [1] * 6 + [100_000] * 10:
        smc.feed(np.zeros((steps, 1)))
        np.linalg.cholesky(covariance_matrix(smc))
    system.cov = np.eye(3)
    np.testing.assert_allclose(covariance_matrix(smc), system.filter(np.zeros((500, 1)))[1][-1], rtol=1e-6)


def test_covariances_stay_positive_definite_in_single_precision():
    smc = SMC(LinearModel(nearly_noiseless_tracker()), num_particles=1, dtype=torch.float32)
    smc.init()
    for _ in range(100):
        smc.step(torch.zeros(1))
        np.linalg.cholesky(covariance_matrix(smc))
