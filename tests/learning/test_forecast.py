"""Forecasts: exact on a linear model, and calibrated on counts."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from ppl_bss import models
from ppl_bss.inference import SMC, SweepMove
from tests.learning.problems import Autoregression, Program


class Linear:
    """It counts its steps, which a forecast must undo."""

    def init(self, state):
        self.t, state["x"] = 0, pyro.sample("x0", dist.Normal(0.0, 1.0))

    def step(self, state, y, u):
        self.t += 1
        state["x"] = pyro.sample(f"x_{self.t}", dist.Normal(0.9 * state["x"] + u, 0.5))
        pyro.sample(f"y_{self.t}", dist.Normal(2 * state["x"] + 0.1 * self.t, 0.7), obs=y)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_linear_forecast_is_exact_and_its_draws_are_paths(backend):
    steps, u, y = np.arange(1, 11), np.cos(np.arange(10)), np.sin(np.arange(6))
    spread = np.tril(0.9 ** np.subtract.outer(steps, steps))
    mean = 2 * spread @ u + 0.1 * steps
    covariance = 4 * (0.25 * spread @ spread.T + 0.9 ** np.add.outer(steps, steps)) + 0.49 * np.eye(10)
    gain = np.linalg.solve(covariance[:6, :6], covariance[:6, 6:]).T
    mean, covariance = mean[6:] + gain @ (y - mean[:6]), covariance[6:, 6:] - gain @ covariance[:6, 6:]

    smc = SMC(Linear(), num_particles=1, lag=2, backend=backend, seed=0)
    smc.run(y, u[:6])
    ahead = smc.forecast(4, u[6:], draws=4000)
    np.testing.assert_allclose(ahead.mean("y"), mean, rtol=1e-10)
    np.testing.assert_allclose(ahead.variance("y"), np.diag(covariance), rtol=1e-10)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (ahead.draws("y")[0].numpy() - mean).T)
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(4), atol=4 * np.sqrt(2 / 4000))
    assert smc.model.t == 6
    with pytest.raises(ValueError, match="each of the 3 steps ahead"):
        smc.forecast(3, u[6:])


def test_count_forecasts_are_calibrated_at_every_horizon():
    model, trials = Autoregression("counts"), 500
    y = models.simulate(model, 13, seed=0, trials=trials)["y"].T
    smc = SMC(model, num_particles=200, batch=trials, seed=0)
    smc.run(y[:10])
    ahead = smc.forecast(3, draws=200)
    draws, rng = ahead.draws("y")[0], np.random.default_rng(0)
    assert draws.shape == (200, 3, trials)
    ranks = (draws < y[10:]).sum(0).numpy() + rng.random((3, trials)) * ((draws == y[10:]).sum(0).numpy() + 1)
    assert min(stats.kstest(each / 201, "uniform").pvalue for each in ranks) > 0.001
    errors = (y[10:] - ahead.mean("y")) / ahead.variance("y").sqrt()
    assert errors.mean(1).abs().max() < 4 / np.sqrt(trials)


def test_a_forecast_leaves_the_filter_as_it_was():
    y, runs = np.array([1.0, 4, 2, 0, 3, 9, 5, 2]), []
    for forecasting in (False, True):
        smc = SMC(Autoregression("counts"), None, 50, moves=SweepMove(2), lag=1, chains=2, seed=0)
        smc.init()
        smc.feed(y[:4])
        if forecasting:
            assert smc.forecast(2, draws=10).draws("y").shape == (2, 10, 2)
        runs.append(smc.feed(y[4:]).mean("x"))
    assert torch.equal(*runs)


@pytest.mark.parametrize("traceable", [True, False])
def test_observations_feed_back_even_if_the_model_cannot_take_none(traceable):
    def init(state):
        state["last"] = pyro.sample("start", dist.Poisson(2.0))

    def step(state, y):
        rate = 1 + 0.5 * state["last"]
        rate = rate if traceable or rate.max() > 0 else -rate
        state["last"] = pyro.sample("y", dist.Poisson(rate), obs=y[0]).expand_as(rate)

    smc = SMC(Program(init, step), seed=0)
    smc.run(np.array([[3.0], [10.0]]))
    np.testing.assert_allclose(smc.forecast(3, draws=4000).mean("y"), [6, 4, 3], atol=0.16)


def test_a_model_that_keeps_the_argument_itself_is_told_what_to_write():
    def step(state, y):
        pyro.sample("y", dist.Normal(0.5 * state["last"], 1.0), obs=y)
        state["last"] = y + 0 * state["last"]

    smc = SMC(Program(lambda state: state.update(last=pyro.sample("y0", dist.Normal(0.0, 1.0))), step))
    smc.run([1.0, 2.0])
    with pytest.raises(ValueError, match="in place of y itself"):
        smc.forecast(3)
