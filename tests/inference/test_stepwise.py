"""Models that cannot be traced once still get the right answer, and say why they are slower."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SMCFilter

from ppl_bss.inference import SMC, KalmanGuide
from tests.inference.reference import (
    LinearModel,
    Program,
    System,
    assert_close,
    assert_matches,
    assert_within_error,
)

WALK = System(np.zeros(1), np.eye(1), np.eye(1), np.eye(1), np.eye(1), np.eye(1))
YS = np.array([0.5, 1.5, np.nan, 2.0, 1.0, 3.0])
MEANS, _, LOG_EVIDENCE = WALK.filter(YS[:, None])
# The walk is pushed by 2 from its fifth step on: late enough that the first calls all look alike.
PUSH = 2 * np.cumsum(np.arange(len(YS)) >= 4)


def start(state):
    state["x"] = pyro.sample("x_start", dist.Normal(0.0, 1.0))


def walk(state, y, push=0.0, suffix=""):
    state["x"] = pyro.sample(f"x{suffix}", dist.Normal(state["x"] + push, 1.0))
    pyro.sample(f"y{suffix}", dist.Normal(state["x"], 1.0), obs=y)


class Counting:
    def init(self, state):
        self.t = 0
        start(state)

    def step(self, state, y):
        self.t += 1
        walk(state, y, 2.0 * (self.t > 4), f"_{self.t}")


class CountingInATensor(Counting):
    def init(self, state):
        self.t = torch.tensor(0)
        start(state)


class CountingInAList:
    def init(self, state):
        self.log = {"seen": []}
        start(state)

    def step(self, state, y):
        self.log["seen"].append(y)
        walk(state, y, 2.0 * (len(self.log["seen"]) > 4))


class CountingInAnArray:
    def init(self, state):
        self.t = np.zeros(1)
        start(state)

    def step(self, state, y):
        self.t += 1
        walk(state, y, 2.0 * (self.t[0] > 4))


class CountingOnTheClass:
    t = 0

    def init(self, state):
        CountingOnTheClass.t = 0
        start(state)

    def step(self, state, y):
        CountingOnTheClass.t += 1
        walk(state, y, 2.0 * (self.t > 4))


def counting_in_a_closure():
    t = 0

    def init(state):
        nonlocal t
        t = 0
        start(state)

    def step(state, y):
        nonlocal t
        t += 1
        walk(state, y, 2.0 * (t > 4))

    return Program(init, step)


global_count = 0


class CountingInAGlobal:
    def init(self, state):
        global global_count
        global_count = 0
        start(state)

    def step(self, state, y):
        global global_count
        global_count += 1
        walk(state, y, 2.0 * (global_count > 4))


@pytest.mark.parametrize(
    "make",
    [
        Counting,
        CountingInATensor,
        CountingInAList,
        CountingInAnArray,
        CountingOnTheClass,
        counting_in_a_closure,
        CountingInAGlobal,
    ],
)
def test_a_step_counter_is_noticed_wherever_it_lives(make):
    smc = SMC(make(), num_particles=1)
    assert "step by step" in smc.explain()
    posterior = smc.run(YS + PUSH)
    assert_close(posterior.mean("x"), MEANS[:, 0] + PUSH)
    assert_close(posterior.log_evidence, LOG_EVIDENCE)
    assert "each call" in smc.explain()


def test_explaining_leaves_a_counter_alone():
    model = CountingInATensor()
    smc = SMC(model, num_particles=1)
    smc.init()
    assert "model.t" in smc.explain()
    assert model.t == 0


def test_numbered_sites_are_read_together_or_singly_and_are_smoothed():
    posterior = SMC(Counting(), num_particles=1, lag=2).run(YS + PUSH)
    smoothed = WALK.smooth_at_lag(YS[:, None], 2)[0][:, 0] + PUSH
    assert_close(posterior.mean("x"), smoothed)
    assert_close(posterior.mean("x_2"), smoothed[[1]])


@pytest.mark.parametrize(
    "read",
    [
        lambda y: bool(y > 1),
        lambda y: y.item() > 1,
        lambda y: y.numpy() > 1,
        lambda y: y.tolist() > 1,
        lambda y: float(f"{y}") > 1,
    ],
)
def test_branching_on_an_observation_stays_exact(read):
    model = Program(start, lambda state, y: walk(state, y + 5 if read(y) else y))
    smc = SMC(model, num_particles=1)
    assert_close(smc.run(YS).log_evidence, WALK.filter(np.where(YS > 1, YS + 5, YS)[:, None])[2])
    assert "branches on the step's arguments" in smc.explain()


def swallowing(x):
    try:
        return x * 0 + torch.tensor(x.tolist())
    except Exception:
        return x * 0


@pytest.mark.parametrize(
    "same",
    [
        lambda x: x if x.abs().max() < 1e9 else 0 * x,
        lambda x: torch.from_numpy(x.numpy().copy()),
        lambda x: torch.tensor([value.item() for value in x]),
        lambda x: torch.tensor(list(x)),
        lambda x: (x - x.mean()) + x.mean(),
        lambda x: x.sort().values[x.argsort().argsort()],
        lambda x: x[x > -1e9],
        lambda x: x + 0 * torch.randn(len(x)),
        swallowing,
    ],
)
def test_code_that_needs_real_particles_gets_them(same):
    def step(state, y):
        state["x"] = same(state["x"])
        walk(state, y)

    smc = SMC(Program(start, step), num_particles=300, chains=12, seed=0)
    assert_matches(smc.run(YS[:4]), WALK.filter(YS[:4, None])[2], x=MEANS[:4, 0])
    assert "step by step" in smc.explain()


def test_a_site_that_turns_non_linear_late_is_drawn_from_its_posterior():
    class Late(Counting):
        def step(self, state, y):
            self.t += 1
            if self.t > 3:
                state["x"] = state["x"].sinh().asinh() if self.t == 4 else torch.tensor(state["x"].tolist())
            walk(state, y)

    posterior = SMC(Late(), num_particles=1000, chains=16, lag=2, seed=0).run(YS)
    assert_matches(posterior, LOG_EVIDENCE, x=WALK.smooth_at_lag(YS[:, None], 2)[0][:, 0])


def test_an_iterator_on_the_model_is_used_once_a_step():
    class Fed:
        init = staticmethod(start)
        pushes = itertools.chain([0.0] * 4, itertools.repeat(2.0))

        def step(self, state, y):
            walk(state, y, next(self.pushes))

    posterior = SMC(Fed(), num_particles=20_000, seed=0).run(YS + PUSH)
    error = (posterior.variance("x") / posterior.ess[0]).sqrt()
    assert ((posterior.mean("x") - torch.tensor(MEANS[:, 0] + PUSH)).abs() < 6 * error).all()


def test_untraceable_models_keep_guides_and_missing_sensors():
    system = System.random(0, 2, 3)
    system.noise *= 4
    ys = system.simulate(3, 0)
    ys[1, 0] = np.nan

    class Branching(LinearModel):
        def step(self, state, y):
            assert state["x"].isfinite().all()
            super().step(state, y)

    def propose(state, y):
        loc = state["x"] @ torch.tensor(system.transition).T + 0.01 * y[0]
        pyro.sample("x", dist.MultivariateNormal(loc, 1.5 * torch.tensor(system.process)))

    smc = SMC(Branching(system), Program(lambda state: None, propose), 1000, chains=16, seed=0)
    means, _, log_evidence = system.filter(ys)
    assert_matches(smc.run(ys), log_evidence, x=means)


@pytest.mark.parametrize("branch", [False, True])
def test_particles_kept_on_the_model_are_refused(branch):
    class Leaky:
        init = staticmethod(start)

        def step(self, state, y):
            assert not branch or state["x"].isfinite().all()
            walk(state, y)
            self.memory = [state["x"] * 2]

    with pytest.raises(ValueError, match=r"model.memory holds sampled values.*`state`"):
        SMC(Leaky(), num_particles=10).run(YS)


def test_a_model_changed_between_steps_is_traced_again():
    model = LinearModel(WALK)
    smc = SMC(model, num_particles=1)
    smc.init()
    smc.feed(np.zeros((3, 1)))
    model.noise.mul_(1e-12)
    assert_close(smc.step(torch.tensor([7.0])).mean("x"), 7)
    model.emission = 2 * model.emission
    assert_close(smc.step(torch.tensor([8.0])).mean("x"), 4)


def test_a_particle_count_written_into_the_model_is_still_traced():
    def step(state, y):
        walk(state, y, torch.zeros(5))

    smc = SMC(Program(start, step), num_particles=5, chains=2)
    assert_close(smc.run(YS).log_evidence, LOG_EVIDENCE)
    assert smc.explain().backend == "fused"


def test_a_step_number_passed_as_an_argument_may_name_sites():
    smc = SMC(Program(start, lambda state, t, y=None: walk(state, y, suffix=f"_{t}")), num_particles=1)
    smc.init()
    for t, y in enumerate(YS):
        assert_close(smc.step(t, y=None if np.isnan(y) else y).mean("x"), MEANS[t])


def test_forcing_the_fused_back_end_says_why_it_cannot_run():
    with pytest.raises(ValueError, match=r"backend='fused'.*changes model.t"):
        SMC(Counting(), KalmanGuide(), backend="fused").run(YS)


class Oscillator:
    """In the manner of Pyro's tutorial: single precision, a counter, an argument to init, a growing state."""

    def init(self, state, initial):
        self.t = 0
        state["z"] = pyro.sample("z_init", dist.Delta(initial, event_dim=1))

    def step(self, state, y=None):
        self.t += 1
        turned = state["z"].matmul(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]))
        state["z"] = state[f"z_{self.t}"] = pyro.sample(f"z_{self.t}", dist.Normal(turned, 0.5).to_event(1))
        pyro.sample(f"y_{self.t}", dist.Normal(state["z"][..., 0], 1.0), obs=y)


class OscillatorGuide:
    def init(self, state, initial):
        self.t = 0
        pyro.sample("z_init", dist.Delta(initial, event_dim=1))

    def step(self, state, y=None):
        self.t += 1
        turned = state["z"].matmul(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]))
        pyro.sample(f"z_{self.t}", dist.Normal(turned, torch.tensor([0.7, 0.7])).to_event(1))


@pytest.mark.parametrize("guide", [None, OscillatorGuide()])
def test_it_stands_in_for_pyros_filter(guide):
    def empirical_means(smc):
        smc.init(initial=torch.tensor([1.0, 0.0]))
        for y in torch.tensor([0.3, -1.2, 0.1]):
            smc.step(y)
        return torch.cat([smc.get_empirical()[key].mean for key in ("z_1", "z")]).numpy()

    with torch.random.fork_rng():
        torch.manual_seed(0)
        pyros = [empirical_means(SMCFilter(Oscillator(), OscillatorGuide(), 500, 0)) for _ in range(12)]
    ours = [empirical_means(SMC(Oscillator(), guide, 500, 0, seed=seed)) for seed in range(12)]
    assert_within_error(np.array(ours) - pyros, 0)


def test_an_untraceable_model_may_first_use_a_single_precision_matrix_late():
    class Late(Counting):
        def step(self, state, y):
            self.t += 1
            assert state["x"].isfinite().all()
            if self.t > 4:
                state["x"] = (state["x"][:, None] @ torch.ones(1, 1, dtype=torch.float32))[:, 0]
            walk(state, y)

    model = Late()
    assert abs(SMC(model, num_particles=4000, seed=0).run(YS).log_evidence - LOG_EVIDENCE) < 0.12
    assert model.t == len(YS)
