"""Kalman filters that are ill-conditioned, wide or large, against exact answers."""

import math
import re
from fractions import Fraction

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from ppl_bss.inference import SMC, KalmanGuide, Posterior
from tests.inference.reference import BACKENDS, LinearModel, Program, System, assert_close


def rational_filter(system, ys):
    """The last mean and variances, and the log evidence, of a system with one sensor."""
    mean, cov, move, process, (row,), ((noise,),) = (
        np.vectorize(Fraction)(each) for each in vars(system).values()
    )
    total = 0.0
    for (y,) in ys:
        mean, cov = move @ mean, move @ cov @ move.T + process
        if not np.isnan(y):
            gain, error = cov @ row, Fraction(y) - row @ mean
            spread = row @ gain + noise
            total -= (math.log(2 * math.pi * spread) + float(error**2 / spread)) / 2
            mean, cov = mean + gain * error / spread, cov - np.outer(gain, gain) / spread
    return mean.astype(float), cov.diagonal().astype(float), total


def vague(move, row, prior):
    size = len(row)
    return System(
        np.zeros(size),
        prior**2 * np.eye(size),
        np.array(move),
        2.0**-16 * np.eye(size),
        np.array([row]),
        np.array([[2.0**-14]]),
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "system",
    [
        vague([[1, 1], [0, 0.9]], [1.0, 0], 2.0**20),
        vague([[1, 0.3, 0], [0, 0.7, 0.2], [0.1, 0, 0.9]], [0.7, 0, 0.1], 2.0**26),
        vague([[1.0, 0], [0, 1]], [1.0, 0.3], 2.0**20),  # only a sum is ever seen
    ],
)
def test_a_vague_prior_costs_no_accuracy(system, backend):
    ys = np.random.default_rng(0).normal(size=(20, 1)).cumsum(0) / 100
    ys[[0, 2]] = np.nan
    mean, variances, log_evidence = rational_filter(system, ys)
    posterior = SMC(LinearModel(system), num_particles=1, backend=backend).run(ys)
    assert_close(posterior.log_evidence, log_evidence, 1e-7)
    np.testing.assert_allclose(posterior.variance("x")[-1], variances, rtol=1e-6)
    assert_close(posterior.mean("x")[-1], mean, 1e-7)


def test_extra_digits_are_saved_and_then_given_up():
    def make():
        return SMC(
            LinearModel(vague([[1, 1], [0, 0.9]], [1.0, 0], 1e6)), None, 1, lag=2, seed=0, backend="torch"
        )

    ys, first, second = np.random.default_rng(0).normal(size=(9, 1)) / 100, make(), make()
    whole = make().run(ys)
    first.init()
    pieces = [first.feed(ys[:1])]
    second.load_state_dict(first.state_dict())
    pieces += [second.feed(ys[1:]), second.flush()]
    assert torch.equal(Posterior.concatenate(pieces).variance("x"), whole.variance("x"))
    assert "low_parts" not in second.state_dict()


def test_a_prior_too_vague_even_for_that_is_flagged():
    with pytest.warns(UserWarning, match="so vague"):
        SMC(LinearModel(vague([[1.0]], [1.0], 1e15)), None, 1, backend="torch").run(np.zeros((1, 1)))


def factor_system(sensors):
    rng = np.random.default_rng(0)
    return System(
        np.zeros(3), np.eye(3), 0.9 * np.eye(3), np.eye(3), rng.normal(size=(sensors, 3)), np.eye(sensors)
    )


class OneSiteEach(LinearModel):
    def step(self, state, y):
        state["x"] = pyro.sample("x", dist.Normal(0.9 * state["x"], 1.0).to_event(1))
        for sensor, row in enumerate(self.emission):
            pyro.sample(f"y{sensor}", dist.Normal(state["x"] @ row, 1.0), obs=y[sensor])


@pytest.mark.parametrize("model", [LinearModel, OneSiteEach])
def test_independent_sensors_cost_in_proportion_to_their_number(model):
    sizes = []
    for sensors in (15, 45):
        system = factor_system(sensors)
        ys = system.simulate(4, 0)
        ys[1, ::3] = np.nan
        smc = SMC(model(system), num_particles=1, lag=2, backend="torch")
        posterior, (means, covs) = smc.run(ys), system.smooth_at_lag(ys, 2)
        assert_close(posterior.mean("x"), means)
        assert_close(posterior.variance("x"), covs.diagonal(0, 1, 2))
        assert_close(posterior.log_evidence, system.filter(ys)[2])
        sizes.append(int(re.search(r"about (\d+) op", smc.explain())[1]))
    assert sizes[1] < 3.5 * sizes[0]


@pytest.mark.parametrize(
    "options", [{}, {"num_particles": 3, "lag": 1, "chains": 2}, {"dtype": torch.float32}]
)
def test_a_large_dense_filter_uses_matrices_and_is_exact(options):
    system = System.random(0, 40, 5)
    ys = system.simulate(150 if not options else 6, 0)
    ys[2, 1] = ys[4] = ys[-2, 0] = np.nan
    smc = SMC(LinearModel(system), KalmanGuide(), **{"num_particles": 1, "seed": 0} | options)
    posterior, tolerance = smc.run(ys), 1e-4 if "dtype" in options else 1e-9
    means, covs = system.smooth_at_lag(ys, 1) if "lag" in options else system.filter(ys)[:2]
    assert "matrix kernels" in smc.explain()
    assert_close(posterior.mean("x"), means, tolerance)
    assert_close(posterior.variance("x"), covs.diagonal(0, 1, 2), tolerance)
    assert_close(posterior.log_evidence, system.filter(ys)[2], tolerance)
    scores = (posterior.draws("x")[:, :, -1] - posterior.mean("x")[-1]) / posterior.variance("x")[-1].sqrt()
    assert 0.94 < scores.std() < 1.06


def test_matrices_and_scalars_agree_when_particles_steer_the_filter(monkeypatch):
    system = System.random(1, 5, 3)
    linear, ys = LinearModel(system), system.simulate(8, 0)

    def step(state, y, push):
        gain = pyro.sample("gain", dist.LogNormal(0.0, 0.3))[:, None]
        earlier = state["x"]
        x = pyro.sample("x", dist.Normal(gain * earlier @ linear.transition.T + push, gain).to_event(1))
        pyro.sample("y", dist.MultivariateNormal((x - earlier / 2) @ linear.emission.T, linear.noise), obs=y)
        state["x"] = x / 2 + pyro.sample("kick", dist.Normal(x.flip(-1) / 3, 0.1).to_event(1)) + 1

    def run():
        smc = SMC(Program(linear.init, step), None, 9, seed=0, lag={"x": 2}, backend="torch")
        return smc.run(ys, np.arange(8.0) / 8), "matrix kernels" in smc.explain()

    scalars, dense = run()
    monkeypatch.setattr("ppl_bss.inference.planning.dense._SMALLEST_DENSE", 1)
    matrices, now_dense = run()
    assert (dense, now_dense) == (False, True)
    assert scalars.resampled.any()
    for read in (Posterior.mean, Posterior.variance, Posterior.draws):
        assert_close(read(matrices, "x"), read(scalars, "x"), 1e-7)
    assert_close(matrices.log_evidence, scalars.log_evidence)
