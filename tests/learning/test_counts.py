"""Counts: their draws on both back ends, and their one-step predictions."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from ppl_bss.diagnostics import diagnose
from ppl_bss.inference import SMC, Posterior


class Draw:
    def __init__(self, law):
        self.law = law

    def init(self, state):
        pass

    def step(self, state, parameters):
        state["k"] = pyro.sample("k", self.law(*parameters))


FAMILIES = {
    "poisson": (dist.Poisson, stats.poisson, [[0.0], [0.02], [3.0], [47.5], [9e3], [2e4], [1e12]]),
    "binomial": (
        dist.Binomial,
        stats.binom,
        [[0, 0.3], [9, 0.0], [9, 1.0], [1, 0.5], [12, 0.93], [700, 0.4], [1e7, 1e-6], [1e6, 0.8]],
    ),
    "negative binomial": (
        dist.NegativeBinomial,
        lambda count, chance: stats.nbinom(count, 1 - chance),
        [[0.05, 0.9], [1.0, 0.5], [30.0, 0.7]],
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_counts_follow_their_law_and_both_back_ends_draw_the_same(family):
    law, reference, cases = FAMILIES[family]
    size, drawn = 20_000, {}
    for backend in ("fused", "torch"):
        smc = SMC(Draw(law), num_particles=size, seed=0, backend=backend)
        smc.init()
        drawn[backend] = []
        for case in [cases[0], *cases]:
            smc.step(torch.tensor(case, dtype=torch.float64))
            drawn[backend].append(smc.state["k"].numpy())
    assert np.mean(np.array(drawn["fused"]) != drawn["torch"]) < 1e-4
    for case, counts in zip(cases, drawn["fused"][1:], strict=True):
        values, tallies = np.unique(counts, return_counts=True)
        distance = np.abs(tallies.cumsum() / size - reference(*case).cdf(values)).max()
        assert distance < 1.95 / np.sqrt(size), case  # Kolmogorov's limit at 0.1%


class Counts:
    def __init__(self, law=dist.Poisson):
        self.law = law

    def init(self, state):
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 0.5))

    def step(self, state, y=None):
        state["x"] = pyro.sample("x", dist.Normal(0.8 * state["x"], 0.3))
        pyro.sample("y", self.law(state["x"].exp()), obs=y)


def simulated(steps, spread=0.0):
    rng, x = np.random.default_rng(1), np.zeros(steps)
    for k in range(1, steps):
        x[k] = 0.8 * x[k - 1] + 0.3 * rng.normal()
    return rng.poisson(np.exp(x + spread * rng.normal(size=steps))).astype(float)


def test_the_first_prediction_of_a_count_has_the_lognormal_mixture_s_moments():
    forecast = SMC(Counts(), num_particles=20_000, predictions=True, seed=0).run([1.0]).forecast("y")
    mean = np.exp(0.125)
    assert forecast.mean[0] == pytest.approx(mean, abs=0.02)
    assert forecast.variance[0] == pytest.approx(mean + mean**2 * np.expm1(0.25), abs=0.06)


def test_calibration_of_counts_passes_the_true_model_and_fails_an_underdispersed_one():
    def calibration(y):
        run = SMC(Counts(), num_particles=200, predictions=True, seed=0).run(y)
        status = next(each.status for each in diagnose(run).findings if each.check == "calibration")
        return run.forecast("y").pit.numpy(), status

    y = simulated(1500)
    y[[0, 40]] = np.nan
    pit, status = calibration(y)
    assert status == "pass" and np.array_equal(np.isnan(pit), np.isnan(y))
    assert stats.kstest(pit[~np.isnan(y)], "uniform").pvalue > 0.001
    assert calibration(simulated(1500, spread=1.5))[1] != "pass"


def test_transforms_do_not_depend_on_how_a_stream_is_cut():
    y, smc = simulated(30), SMC(Counts(), num_particles=50, predictions=True, seed=3)
    whole = smc.run(y).forecast("y").pit
    smc.init()
    pieces = [smc.feed(y[:11]), smc.feed(y[11:])]
    assert torch.equal(torch.cat([piece.forecast("y").pit for piece in pieces]), whole)
    assert torch.equal(Posterior.concatenate(pieces).forecast("y").pit, whole)


def test_a_law_whose_draws_cannot_be_traced_keeps_its_back_end_and_says_why_it_has_no_predictions():
    class Scored(dist.Poisson):
        def sample(self, sample_shape=()):
            return torch.tensor(np.random.default_rng(0).poisson(self.rate.numpy()))

    run = SMC(Counts(Scored), predictions=True, backend="fused", seed=0).run(simulated(5))
    with pytest.raises(KeyError, match="no one-step predictions"):
        run.forecast("y")
