"""What a program written for Pyro's SMCFilter expects of the filter."""

import copy
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SMCFilter

from ppl_bss.inference import SMC, KalmanGuide
from tests.inference.reference import Program, assert_close
from tests.inference.test_outside_values import YS, kalman_evidence, start, walk


class Walk:
    init, step = staticmethod(start), staticmethod(walk)


class Branching(Walk):
    def step(self, state, y):
        assert state["x"].isfinite().all()
        walk(state, y)


class Numbered:
    def init(self, state):
        self.t = 0
        start(state)

    def step(self, state, y):
        self.t += 1
        walk(state, y, suffix=f"_{self.t}")


def assign(smc):
    smc.state["x"] = smc.state["x"] + 100


def assign_all(smc):
    smc.state = {"x": smc.state["x"] + 100}


@pytest.mark.parametrize("model", [Walk, Branching])
@pytest.mark.parametrize(
    "write",
    [
        assign,
        assign_all,
        lambda smc: smc.state["x"].add_(100),
        lambda smc: smc.state.update(x=smc.state["x"] + 100),
    ],
)
def test_a_write_to_the_state_takes_effect(model, write):
    smc = SMC(model(), num_particles=50, chains=2, seed=0, lag=1)
    smc.run(YS[:3])
    before = smc.state["x"].clone()
    write(smc)
    assert_close(smc.get_empirical()["x"].enumerate_support(), before + 100)
    weights = smc.state._log_weights.exp()
    smc.step(torch.tensor(torch.nan))
    assert abs(smc.state_mean("x") - weights @ before - 100) < 4 * weights.norm()


def test_setting_one_entry_leaves_the_others_integrated_out():
    def step(state, y):
        walk(state, y, push=state.get("push", 0.0))

    smc = SMC(Program(start, step), num_particles=1)
    total = smc.run(YS[:3]).log_evidence
    smc.state["push"] = torch.full((1,), 2.0)
    total += smc.feed(YS[3:6]).log_evidence
    assert_close(total, kalman_evidence(YS[:6], 1.0, [0, 0, 0, 2, 2, 2]))


def test_a_write_that_cannot_take_effect_is_refused():
    smc = SMC(Walk(), num_particles=3)
    with pytest.raises(RuntimeError, match="init"):
        smc.state["x"] = torch.zeros(3)
    smc.init()
    old = smc.state
    with pytest.raises(ValueError, match="particles first"):
        old["x"] = torch.zeros(4)
    smc.step(0.0)
    with pytest.raises(RuntimeError, match="moved on"):
        old["x"] = torch.zeros(3)


def test_a_single_precision_model_takes_its_state_back():
    class Turning:
        turn = torch.eye(2).flip(0)

        def init(self, state):
            state["x"] = pyro.sample("start", dist.Normal(torch.zeros(2), 1.0).to_event(1))

        def step(self, state, y=None):
            state["x"] = pyro.sample("x", dist.Normal(state["x"] @ self.turn, 1.0).to_event(1))

    smc = SMC(Turning(), num_particles=7)
    smc.init()
    with smc.particle_plate:
        smc.model.step(smc.state)
    assert (smc.get_empirical()["x"].mean @ Turning.turn).dtype == torch.float32


def test_public_attributes_are_pyros_and_can_be_set():
    pyros, ours = SMCFilter(Walk(), Walk(), 10, 1), SMC(Walk(), None, 10, 1, sample="x", seed=0)
    pyros.model = pyros.guide = Program(lambda state: None, None)
    pyros.init()
    assert all(hasattr(ours, name) for name in dir(pyros) if not name.startswith("_"))
    assert (ours.num_particles, ours.max_plate_nesting, ours.ess_threshold) == (10, 1, 0.5)
    assert ours.run(YS[:20]).resampled.any()
    ours.ess_threshold = 0
    assert not ours.feed(YS[20:]).resampled.any()
    exact = SMC(Walk(), num_particles=1)
    exact.run(YS[:3])
    exact.model, exact.num_particles = Program(start, lambda state, y: walk(state, y, 3.0)), 2
    assert_close(exact.run(YS[:3]).log_evidence, kalman_evidence(YS[:3], 3.0))
    assert len(exact.state["x"]) == 2


def test_without_a_seed_it_follows_pyros():
    smc = SMC(Walk(), sample="x")

    def evidences(seed):
        pyro.set_rng_seed(seed)
        return [smc.run(YS[:3]).log_evidence for _ in range(2)]

    with torch.random.fork_rng():
        first = evidences(0)
        assert first == evidences(0) != evidences(1)
    assert first[0] != first[1]


@pytest.mark.parametrize("model", [Walk, Branching, Numbered])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda smc: pickle.loads(pickle.dumps(smc))])
def test_a_copy_goes_on_as_the_original_does(model, duplicate):
    smc = SMC(model(), num_particles=20, sample="x", lag=2, seed=0)
    smc.run(YS[:20])
    other = duplicate(smc)
    assert_close(other.feed(YS[20:]).mean("x"), smc.feed(YS[20:]).mean("x"))


@pytest.mark.parametrize("model", [Walk, Branching])
def test_a_preset_value_weighs_only_if_it_is_observed(model):
    class Preset(pyro.poutine.messenger.Messenger):
        def _pyro_sample(self, message):
            message["value"] = torch.tensor(3.0)

    class Pushed(model):
        def step(self, state, y):
            with Preset():
                state["x"] = 0 * state["x"] + pyro.sample("push", dist.Normal(0.0, 1.0))
            super().step(state, y * torch.nan)

    posterior = SMC(Pushed(), num_particles=5).run(YS[:3])
    assert_close(posterior.log_evidence, 0)
    assert_close(posterior.mean("push"), [3, 3, 3])


def test_hidden_entries_are_missing():
    counts, hidden = np.arange(6), np.array([1, 0, 0, 1, 0, 0], bool)
    exact = kalman_evidence(np.where(hidden, np.nan, counts), 1.0)
    masked, smc = np.ma.array(np.where(hidden, -999, counts), mask=hidden), SMC(Walk(), num_particles=1)
    for series in (masked, masked.astype(np.float32), list(masked)):
        assert_close(smc.run(series).log_evidence, exact)
    smc.init()
    assert_close(sum(smc.step(y).log_evidence for y in masked.astype(float)), exact)


@pytest.mark.parametrize("branch", [False, True])
@pytest.mark.parametrize(
    "law",
    [
        lambda x: dist.Categorical(logits=torch.stack([x, -x], -1)),
        lambda x: dist.OrderedLogistic(x, torch.zeros(1)),
        lambda x: dist.Bernoulli(logits=x),
    ],
)
def test_a_discrete_observation_may_be_missing_from_the_first_step(law, branch):
    def step(state, y):
        assert not branch or state["x"].isfinite().all()
        pyro.sample("y", law(0 * state["x"]), obs=y)

    evidence = SMC(Program(start, step), num_particles=3).run([np.nan, 0, np.nan, 1]).log_evidence
    assert_close(evidence, 2 * np.log(0.5))


def test_explain_says_when_a_guide_has_no_effect():
    idle = Program(lambda state: None, lambda state, y: None)
    assert "KalmanGuide, has no effect: every site is integrated out" in SMC(Walk(), KalmanGuide()).explain(
        0.0
    )
    assert "no effect: its step samples no site" in SMC(Walk(), idle).explain(0.0)
    assert "no effect: the model cannot be analysed" in SMC(Branching(), KalmanGuide()).explain(0.0)
    assert "no effect" not in SMC(Walk(), KalmanGuide("x")).explain(0.0)
