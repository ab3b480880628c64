import random
import tomllib
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import signal, stats

from ppl_bss import models
from ppl_bss.models.parts import is_stable

VARIANTS = tomllib.loads(Path(__file__).with_name("variants.toml").read_text())


def variant(name):
    return models.load("daly-mimo", **VARIANTS[name])


def lagged(run, lags):
    """Source samples at each of `lags`, (trials, steps, sources, lags)."""
    padded = torch.cat([run["s0"].flip(-1).mT, run["s"]], 1)
    first = run["s0"].shape[-1]
    return torch.stack([padded[:, first - lag : padded.shape[1] - lag] for lag in lags], -1)


def excitation(run):
    return run["s"] - (run["a"] * lagged(run, range(1, run["a"].shape[-1] + 1))).sum(-1)


def sensor_noise(run):
    return run["y"] - torch.einsum("tkjnl,tknl->tkj", run["h"], lagged(run, range(run["h"].shape[-1])))


def assert_distributed(values, distribution):
    assert stats.kstest(values.flatten(), distribution.cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", VARIANTS)
def test_simulations_obey_the_source_and_sensor_equations(name):
    run = variant(name).simulate(20, seed=1, trials=100)
    source_var = run.get("source_var", 0.01) / run.get("source_precision", 1)
    source_var = source_var * (0.001 + 0.999 * run.get("active", 1))
    noise_var = run.get("noise_var", 0.005) / run.get("noise_precision", 1)
    assert_distributed(excitation(run) / source_var**0.5, stats.norm)
    assert_distributed(sensor_noise(run) / noise_var**0.5, stats.norm)


class EmptyGuide:
    def init(self, state):
        pass

    def step(self, state, y=None):
        pass


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", VARIANTS)
def test_pyros_own_filter_tracks_every_variant(name, dtype):
    model = variant(name)
    truth = model.simulate(6, seed=2)
    previous = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        pyro.set_rng_seed(0)
        smc = pyro.infer.SMCFilter(model.starting_from(truth), EmptyGuide(), 2000, 0)
        smc.init()
        for y in truth["y"]:
            smc.step(y)
        window = smc.get_empirical()["window"]
    finally:
        torch.set_default_dtype(previous)
    assert window.mean.dtype == dtype
    assert ((window.mean[:, 0] - truth["s"][-1]).abs() < 5 * window.variance[:, 0].sqrt()).all()


def test_the_daly_model_has_the_papers_start_and_snr():
    run = models.load("daly-simo").simulate(500, trials=200)
    assert run["a0"][0, 0] == pytest.approx(-signal.butter(4, 0.25)[1][1:], abs=1e-6)
    assert_distributed(run["h0"].numpy() / np.exp(-np.arange(6) / 0.9) ** 0.5, stats.norm)
    assert_distributed(run["h"][:, -1].numpy() / np.exp(-np.arange(6) / 0.9) ** 0.5, stats.norm)
    assert is_stable(run["a"]).all()
    assert 10 * np.log10(run["y"].var().item() / 0.005 - 1) == pytest.approx(17.3, abs=1)


@pytest.mark.parametrize("order", [1, 2, 5, 10])
def test_stability_agrees_with_the_roots(order):
    coefficients = np.random.default_rng(order).normal(size=(300, order)) / order**0.5
    expected = [np.abs(np.roots([1, *-row])).max() < 1 for row in coefficients]
    assert 0 < sum(expected) < 300
    assert is_stable(torch.tensor(coefficients)).tolist() == expected


def test_enforced_stability_removes_unstable_particles():
    pyro.set_rng_seed(0)
    for stability, all_stable in [("enforce", True), ("redraw", False)]:
        model = models.load("daly-simo", stability=stability)
        smc = pyro.infer.SMCFilter(model, EmptyGuide(), 500, 0, ess_threshold=1)
        smc.init()
        smc.step(torch.zeros(2))
        assert is_stable(smc.state["a"]).all() == all_stable


def test_simulation_is_seeded_and_leaves_global_state_alone():
    model = models.load("daly-simo")
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first, again, other = (model.simulate(5, seed) for seed in (0, 0, 1))
    assert torch.equal(first["y"], again["y"]) and not torch.equal(first["y"], other["y"])
    assert (first["y"].shape, first["s"].shape, first["y"].dtype) == ((5, 2), (5, 1), torch.float64)
    assert torch.equal(before[0], torch.get_rng_state()) and torch.get_default_dtype() == torch.float32
    assert np.array_equal(before[1], np.random.get_state()[1]) and before[2] == random.getstate()


def test_orders_lengths_and_direct_paths_pin_their_coefficients():
    run = variant("ragged").simulate(10)
    assert (run["a"][-1].abs() > 1e-6).sum(-1).tolist() == VARIANTS["ragged"]["order"]
    assert (run["h"][-1].abs() > 1e-6).sum(-1).tolist() == VARIANTS["ragged"]["taps"]
    filters = variant("more-sources").simulate(10)["h"][-1]
    assert filters[[0, 1, 0], [0, 1, 2]] == pytest.approx(np.eye(6)[[0, 0, 0]], abs=1e-6)
    assert (filters[[1, 0, 1], [0, 1, 2]].abs() > 1e-6).all()


def test_static_coefficients_do_not_move():
    run = variant("static").simulate(4)
    assert (run["a"] == run["a0"]).all() and (run["h"] == run["h0"]).all()


def test_transition_and_drift_matrices():
    run = variant("matrices").simulate(3, trials=2000)
    steps = run["a"][:, 2] - run["a"][:, 1] @ torch.tensor([[0.9, 0.1], [-0.1, 0.5]]).double().T
    assert_distributed(steps[..., 0], stats.norm(0, 0.02))
    assert steps[..., 1] == pytest.approx(-steps[..., 0] / 2, abs=1e-5)
    log_var = run["log_source_var"].numpy() - np.log(0.01)
    steps = log_var[:, 2] - log_var[:, 1] @ np.array([[0.5, 0.4], [0, 0.8]]).T
    assert_distributed(np.linalg.solve([[0.2, 0], [0.1, 0.1]], steps.T), stats.norm)


def test_learned_variances_and_heavy_tails_have_their_distributions():
    assert_distributed(variant("learned").simulate(1, trials=1000)["source_var"], stats.invgamma(5, 0, 0.05))
    assert_distributed(excitation(variant("heavy-tails").simulate(10, trials=1000)), stats.t(5, 0, 0.1))


def test_silence_is_a_markov_chain_that_switches_the_coefficient_dynamics():
    run = variant("silence").simulate(10, trials=1000)
    was, now = run["active"][:, :-1].bool(), run["active"][:, 1:].bool()
    rates = [was.double().mean(), (~now[was]).double().mean(), now[~was].double().mean()]
    assert rates == pytest.approx([0.75, 0.1, 0.3], abs=0.025)
    assert run["a"][:, 1:][~now] == pytest.approx(0.5 * run["a"][:, :-1][~now], abs=0.006)


def test_an_informed_start_and_given_coefficients_replay_the_truth():
    model = models.load("daly-simo")
    truth = model.simulate(5, seed=4)
    starts = model.starting_from(truth, std={"h0": 0.1}).simulate(1, trials=300)
    assert_distributed(starts["h0"] - truth["h0"], stats.norm(0, 0.1))
    oracle = model.given("h", "a")
    assert oracle.covariates == ("a", "h")
    run = oracle.simulate(5, trials=300, a=truth["a"], h=truth["h"])
    run |= {name: truth[name].expand(300, *truth[name].shape) for name in ("a", "h")}
    assert_distributed(sensor_noise(run), stats.norm(0, 0.005**0.5))


@pytest.mark.parametrize("name", ["silence", "learned"])
def test_any_site_can_be_conditioned_on(name):
    model = variant(name)
    for site, value in model.simulate(1).items():
        data = {site: value if site.endswith("0") else value[0]}
        conditioned = SimpleNamespace(
            init=pyro.condition(model.init, data), step=pyro.condition(model.step, data)
        )
        run = models.simulate(conditioned, 1, trials=3)
        assert site in ("source_var", "noise_var") or (run[site] == value).all()


@dataclass
class HummingNoise:
    covariates = ("hum",)

    def init(self, state):
        pass

    def step(self, state, clean, y, covariates):
        return pyro.sample("y", dist.Normal(clean + covariates["hum"], 0.1).to_event(1), obs=y)


def test_a_part_written_in_python_gets_its_covariate():
    hum = torch.arange(8.0)
    run = models.load("daly-simo").replace(noise=HummingNoise()).simulate(8, trials=50, hum=hum)
    assert_distributed(sensor_noise(run) - hum[:, None], stats.norm(0, 0.1))


MODEL = models.load("daly-simo")
EXPLOSIVE = {"order": 1, "coefficients": {"initial_mean": 1e30, "initial_var": 0}}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.step({}, torch.zeros(3)), "2 sensors"),
        (lambda: MODEL.simulate(0), "at least 1"),
        (lambda: MODEL.given("h").simulate(3), "needs the covariates"),
        (lambda: MODEL.given("h").simulate(3, h=torch.zeros(3, 6)), "'h' must have shape"),
        (lambda: MODEL.given("hh"), "Did you mean 'h'"),
        (lambda: MODEL.starting_from({"h0": np.zeros(6)}), "'h0' must be finite with shape"),
        (lambda: MODEL.starting_from({"h": np.zeros(6)}), "No starting value"),
        (lambda: models.load({"source": EXPLOSIVE}).simulate(1), "'a0' broke its constraint"),
        (
            lambda: models.load({"source": EXPLOSIVE}, **{"source.stability": "none"}).simulate(20),
            "overflowed",
        ),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
