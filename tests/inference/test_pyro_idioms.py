"""Ways in which people write Pyro models. Each here is the same random walk, so each has the same answer."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam
from scipy import stats

from ppl_bss.inference import SMC
from tests.inference.reference import Program, System, assert_close, assert_matches

EYE = np.eye(2)
WALK = System(np.zeros(2), EYE, 0.5 * EYE, EYE, EYE, 4 * EYE)
YS = WALK.simulate(6, 0)
MEANS, _, LOG_EVIDENCE = WALK.filter(YS)


def start(state):
    state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0).expand([2]).to_event(1))


def move(state, loc):
    state["x"] = pyro.sample("x", dist.Normal(loc, 1.0).to_event(1))


def see(state, y, **options):
    pyro.sample("y", dist.Normal(state["x"], 2.0).to_event(1), obs=y, **options)


def non_centred(state, y):
    state["x"] *= 0.5
    state["x"] += pyro.sample("shock", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    pyro.deterministic("x", state["x"])
    see(state, y)


def sequential_plate(state, y):
    move(state, state["x"] / 2)
    for i in pyro.plate("sensors", 2):
        pyro.sample(f"y{i}", dist.Normal(state["x"][..., i], 2.0), obs=y[i])


def precision_matrix(state, y):
    move(state, state["x"] / 2)
    pyro.sample("y", dist.MultivariateNormal(state["x"], precision_matrix=torch.eye(2) / 4), obs=y)


def residual_observed(state, y):
    move(state, state["x"] / 2)
    pyro.sample("y", dist.Normal(torch.zeros(2), 2.0).to_event(1), obs=y - state["x"])


def conditioned(state, y):
    move(state, state["x"] / 2)
    pyro.condition(see, {"y": y})(state, None)


def delta_site(state, y):
    move(state, pyro.sample("half", dist.Delta(state["x"] / 2, event_dim=1)))
    see(state, y)


def counter_in_the_state(state, y):
    state["t"] = state.get("t", torch.zeros(len(state["x"]), dtype=torch.long)) + 1
    move(state, state["x"] * torch.cat([torch.zeros(1), torch.full((999,), 0.5)])[state["t"], None])
    see(state, y)


def from_the_parameter_store(state, y):
    move(state, state["x"] * pyro.param("walk_slope", torch.tensor(0.5)))
    see(state, y)


def single_precision_casts(state, y):
    move(state, state["x"].float() @ (torch.eye(2, dtype=torch.float32) / 2))
    see(state, y.float())


class Network(PyroModule):
    init = staticmethod(start)

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 2, bias=False)
        self.layer.weight.data = torch.eye(2) / 2
        self.noise_scale = PyroParam(torch.tensor(2.0, dtype=torch.float64), dist.constraints.positive)

    def step(self, state, y):
        move(state, self.layer(state["x"]))
        pyro.sample("y", dist.Normal(state["x"], self.noise_scale).to_event(1), obs=y)


class KeepsItsDistribution:
    init = staticmethod(start)

    def __init__(self):
        self.shock = dist.MultivariateNormal(torch.zeros(2), torch.eye(2))

    def step(self, state, y):
        state["x"] = pyro.deterministic("x", state["x"] / 2 + pyro.sample("shock", self.shock))
        see(state, y)


STEPS = [
    non_centred,
    sequential_plate,
    precision_matrix,
    residual_observed,
    conditioned,
    delta_site,
    counter_in_the_state,
    from_the_parameter_store,
    single_precision_casts,
]


@pytest.mark.parametrize("idiom", [*STEPS, Network, KeepsItsDistribution])
def test_each_idiom_is_traced_once_and_exact(idiom):
    with pyro.get_param_store().scope():
        smc = SMC(idiom() if isinstance(idiom, type) else Program(start, idiom), num_particles=1)
        posterior = smc.run(YS)
    assert "step by step" not in smc.explain()
    assert_close(posterior.mean("x"), MEANS)
    assert_close(posterior.log_evidence, LOG_EVIDENCE)


def test_missing_values_are_skipped_in_an_observed_residual():
    ys = YS.copy()
    ys[1, 0] = np.nan
    assert_close(
        SMC(Program(start, residual_observed), num_particles=1).run(ys).log_evidence, WALK.filter(ys)[2]
    )


def test_an_observation_mask_matches_missing_values():
    def step(state, y, seen):
        state["x"] = pyro.sample("x", dist.Normal(state["x"] / 2, 1.0).to_event(1))
        with pyro.plate("sensors", 2):
            pyro.sample("y", dist.Normal(state["x"][:, 0], 2.0), obs=y, obs_mask=seen)

    seen = np.random.default_rng(0).random(YS.shape) < 0.6
    posterior = SMC(Program(start, step), None, 2000, 1, chains=20, seed=0).run(YS, seen)
    means, _, log_evidence = WALK.filter(np.where(seen, YS, np.nan))
    assert_matches(posterior, log_evidence, x=means)


def test_nested_plates_with_a_shared_effect():
    def init(state):
        state["mean"] = pyro.sample("mean", dist.Normal(0.0, 1.0))

    def step(state, *, data):
        with pyro.plate("groups", 2, dim=-2):
            effect = pyro.sample("effect", dist.Normal(state["mean"], 1.0))
            with pyro.plate("members", 3, dim=-1):
                pyro.sample("y", dist.Normal(effect, 1.0), obs=data["y"])

    y = torch.arange(6.0).reshape(2, 3)
    smc = SMC(Program(init, step), None, 4, 2)
    smc.init()
    piece = smc.step(data={"y": y})
    cov = 1 + np.kron(np.eye(2), np.ones((3, 3))) + np.eye(6)
    assert_close(piece.log_evidence, stats.multivariate_normal(cov=cov).logpdf(y.ravel()))
    assert (piece.mean("mean").shape, piece.mean("effect").shape) == ((1,), (1, 2))
    assert smc.state["mean"].shape == (4, 1, 1)


def test_the_empirical_distribution_has_the_spread_of_integrated_out_state():
    smc = SMC(Program(start, delta_site), num_particles=20_000, seed=0)
    smc.run(YS)
    empirical, variance = smc.get_empirical()["x"], WALK.filter(YS)[1][-1].diagonal()
    np.testing.assert_allclose(empirical.mean, MEANS[-1], atol=4 * np.sqrt(variance.max() / 20_000))
    np.testing.assert_allclose(empirical.variance, variance, rtol=4 * np.sqrt(2 / 20_000))
