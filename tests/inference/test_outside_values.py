"""A filter computes with the values that the model has now, by whatever route it reads them."""

import contextvars
import logging
import math
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam

from ppl_bss.inference import SMC
from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.runtime import planner
from ppl_bss.inference.runtime.filtering import Filtering
from ppl_bss.inference.runtime.reporter import Thinning
from tests.inference.reference import Program, assert_close

YS = np.random.default_rng(0).normal(size=40).cumsum()


def kalman_evidence(ys, scales, pushes=0.0):
    mean, variance, total = 0.0, 1.0, 0.0
    for y, scale, push in zip(*np.broadcast_arrays(ys, scales, pushes), strict=True):
        mean, variance = mean + push, variance + scale**2
        if not np.isnan(y):
            total -= (math.log(2 * math.pi * (variance + 1)) + (y - mean) ** 2 / (variance + 1)) / 2
            mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
    return total


def start(state):
    state["x"] = pyro.sample("start", dist.Normal(0.0, 1.0))


def walk(state, y, scale=1.0, push=0.0, suffix=""):
    state["x"] = pyro.sample(f"x{suffix}", dist.Normal(state["x"] + push, scale))
    pyro.sample(f"y{suffix}", dist.Normal(state["x"], 1.0), obs=y)


def routes(monkeypatch):
    """Ways to hold a number, each as (read, write)."""
    data, shared, flat = torch.nn.Parameter(torch.ones(1).double()), np.ones(1), torch.ones(1).double()
    alias, variable = torch.from_numpy(shared), contextvars.ContextVar("scale")
    module, logger = PyroModule(), logging.Logger("holder")
    module.scale = PyroParam(torch.tensor(1.0).double(), dist.constraints.positive)
    monkeypatch.setitem(sys.modules, "far_away", ModuleType("far_away"))

    def restore_parameter(value):
        pyro.clear_param_store()
        pyro.param("scale", torch.tensor(value, dtype=torch.float64))

    with torch.inference_mode():
        frozen = torch.ones((), dtype=torch.float64)
    return {
        "data": (lambda: data[0], lambda value: data.data.fill_(value)),
        "numpy": (lambda: alias[0], shared.fill),
        "item": (flat.item, lambda value: flat.numpy().fill(value)),
        "inference": (lambda: frozen, torch.inference_mode()(lambda value: frozen.fill_(value))),
        "context": (variable.get, variable.set),
        "module": (
            lambda: module.scale,
            lambda value: setattr(module, "scale", torch.tensor(value, dtype=torch.float64)),
        ),
        "store": (lambda: pyro.param("scale"), restore_parameter),
        "library": (lambda: logger.scale, lambda value: setattr(logger, "scale", value)),
        "import": (
            lambda: __import__("far_away").scale,
            lambda value: setattr(sys.modules["far_away"], "scale", value),
        ),
        "environment": (
            lambda: float(__import__("os").environ["SCALE"]),
            lambda value: monkeypatch.setenv("SCALE", repr(value)),
        ),
    }


@pytest.fixture(autouse=True)
def own_parameters():
    with pyro.get_param_store().scope():
        yield


@pytest.mark.parametrize("seed", range(3))
def test_a_reused_filter_equals_a_new_one(seed, monkeypatch):
    """Each route sets a part of the model: a value, a bound that no example reaches, or a branch."""
    rng, held = np.random.default_rng(seed), list(routes(monkeypatch).values())
    rng.shuffle(held)
    for _, write in held:
        write(1.0)

    class Tilted(dist.Laplace):
        def log_prob(self, value):
            return super().log_prob(value) - held[0][0]() * self.loc.abs() / 10

    def step(state, y):
        a, b, c, d, e, f, g, h, i = (read() for read, _ in held[1:])
        loc = state["x"].clamp(max=4 + a) * (b / 2 if c > 1 else 0.9) + d - e
        state["x"] = pyro.sample("x", dist.Normal(loc, f + g))
        pyro.sample("y", Tilted(state["x"] * h, i + 1), obs=y)

    def make():
        return SMC(Program(start, step), num_particles=20, seed=seed, draws=0, check_track=False)

    reused, answers = make(), set()
    for index in rng.permutation(len(held)):
        held[index][1](float(rng.uniform(1.1, 1.5)))
        posterior, new = reused.run(YS[:20] + 9), make().run(YS[:20] + 9)
        assert torch.equal(posterior.mean("x"), new.mean("x"))
        assert posterior.log_evidence == new.log_evidence
        answers.add(new.log_evidence)
    assert len(answers) >= len(held) - 1  # a value in the branch not taken changes nothing


def test_a_change_between_steps_blocks_or_stretches_is_followed(monkeypatch):
    for read, write in routes(monkeypatch).values():
        smc = SMC(Program(start, lambda state, y, read=read: walk(state, y, read())), num_particles=1)
        scales, total = np.repeat([1.0, 2.0, 0.5, 3.0, 1.5], [20, 1, 1, 8, 10]), 0.0
        smc.init()
        for block in np.split(np.arange(40), [20, 21, 22, 30]):
            write(float(scales[block[0]]))
            total += (smc.step(YS[block[0]]) if len(block) == 1 else smc.feed(YS[block])).log_evidence
        assert_close(total, kalman_evidence(YS, scales))


@pytest.mark.parametrize(
    "schedule", [lambda t: 1 + t / 10, lambda t: 1.0 + (t > 9), lambda t: 1.0 + t % 7 // 6]
)
def test_a_model_that_counts_in_secret_is_called_at_each_step(schedule, monkeypatch):
    for name in ("data", "context", "library", "environment"):
        read, write = routes(monkeypatch)[name]

        def init(state, write=write):
            write(0.0)
            start(state)

        def step(state, y, read=read, write=write):
            write(float(read().detach() if torch.is_tensor(read()) else read()) + 1)
            walk(state, y, schedule(read()))

        smc = SMC(Program(init, step), num_particles=1)
        assert_close(smc.run(YS).log_evidence, kalman_evidence(YS, [schedule(t) for t in range(1, 41)]))


class Counter:
    """Counts its calls where the engine does not look."""

    def __init__(self, act):
        self.act, self.calls = act, logging.Logger("calls")
        self.calls.count = 0

    def init(self, state):
        self.t = 0
        start(state)

    def step(self, state, y):
        self.calls.count += 1
        self.t += 1
        self.act(self, state, y)


@pytest.mark.parametrize(
    "name",
    [
        lambda t: f"_{t}",
        lambda t: f"_{t - 1:03d}",
        lambda t: "_%d" % t,  # noqa: UP031
        lambda t: "[" + str(t) + "]",
        lambda t: f"_{t}_site",
    ],
)
def test_a_counter_that_only_names_sites_is_compiled(name):
    model = Counter(lambda self, state, y: walk(state, y, suffix=name(self.t)))
    smc = SMC(model, num_particles=1, backend="fused")
    posterior, plain = smc.run(YS), SMC(Program(start, walk), num_particles=1).run(YS)
    assert (model.t, type(model.t)) == (40, int)
    assert model.calls.count < 20
    assert_close(posterior.log_evidence, plain.log_evidence)
    assert_close(posterior.mean(f"x{name(33)}"), plain.mean("x")[[32]])
    assert_close(smc.step(0.0).steps(f"x{name(41)}"), [40])


@pytest.mark.parametrize(
    "push",
    [
        lambda self: 2.0 * (self.t == 30),
        lambda self: [0.0, 2.0][self.t // 30 * (30 // self.t)],
        lambda self: 2 * torch.eye(41)[30][self.t],
        lambda self: 2 * (torch.tensor(self.t) == 30),
        lambda self: 2.0 * (str(self.t) == "30"),
        lambda self: {"30": 2.0}.get(f"{self.t}", 0.0),
        lambda self: 2.0 * (math.cos(self.t) == math.cos(30)),
    ],
)
def test_any_other_use_of_a_counter_is_followed(push):
    model = Counter(lambda self, state, y: walk(state, y, push=push(self), suffix=f"_{self.t}"))
    evidence = SMC(model, num_particles=1).run(YS).log_evidence
    assert_close(evidence, kalman_evidence(YS, 1.0, 2.0 * (np.arange(1, 41) == 30)))


def test_a_numbered_site_that_a_handler_names_is_followed():
    def act(self, state, y):
        with pyro.poutine.scale(scale=1.0), pyro.condition(data={"y_30": torch.tensor(0.0)}):
            walk(state, None if f"{self.t}" == "never" else y, suffix=f"_{self.t}")

    ys = np.where(np.arange(1, 41) == 30, 0.0, YS)
    assert_close(SMC(Counter(act), num_particles=1).run(YS).log_evidence, kalman_evidence(ys, 1.0))


@pytest.fixture
def traces(monkeypatch):
    made, play = [], planner.Playback.play
    monkeypatch.setattr(planner.Playback, "play", lambda *args: made.append(args) or play(*args))
    return made


def test_values_that_change_at_each_step_do_not_cost_a_trace_each(traces):
    model = Counter(
        lambda self, state, y: walk(state, y, 1 + math.sin(self.t) ** 2, self.t / 9, f"_{self.t}")
    )
    steps = np.arange(1, 41)
    evidence = SMC(model, num_particles=1).run(YS).log_evidence
    assert_close(evidence, kalman_evidence(YS, 1 + np.sin(steps) ** 2, steps / 9))
    assert len(traces) < 6


def test_a_state_that_grows_goes_to_the_real_particles(traces):
    def act(self, state, y):
        state[self.t] = state["x"] = pyro.sample("x", dist.Laplace(state["x"], 1.0))
        pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)

    smc = SMC(Counter(act), seed=0)
    smc.run(YS)
    assert len(traces) < 7
    assert torch.equal(smc.state[40], smc.state["x"])
    assert len(smc.state[2].unique()) < len(smc.state[39].unique())


def test_places_chosen_by_the_data_are_not_built_in():
    def step(state, y, shown):
        walk(state, y, push=(y * 0 + torch.tensor([1.0, 2.0, 4.0]))[shown].sum())

    shown = np.random.default_rng(0).random((12, 3)) < 0.5
    evidence = SMC(Program(start, step), num_particles=1).run(YS[:12], shown).log_evidence
    assert_close(evidence, kalman_evidence(YS[:12], 1.0, shown @ [1, 2, 4]))


@pytest.mark.parametrize(
    "pick",
    [
        lambda t, k: t[k, 1],
        lambda t, k: t.T[..., k][1],
        lambda t, k: t[k][1],
        lambda t, k: t[None, k % 200, 1:][0, 0],
    ],
)
def test_a_table_indexed_by_an_integer_covariate_is_compiled(pick):
    table, days = torch.linspace(-1, 1, 400).double().view(200, 2), np.arange(40) * 37 % 200
    smc = SMC(
        Program(start, lambda state, y, k: walk(state, y, push=pick(table, k))), None, 1, backend="fused"
    )
    assert_close(smc.run(YS, days).log_evidence, kalman_evidence(YS, 1.0, table[days, 1]))


@pytest.mark.parametrize("count", [1, 13, 50])
@pytest.mark.parametrize(
    "size",
    [
        lambda state: len(state["x"]),
        lambda state: state["x"].shape[0],
        lambda state: state["x"].numel(),
        lambda state: state._num_particles,
        lambda state: torch.ones_like(state["x"]).sum(),
        lambda state: float(np.ones(state["x"].size()).sum()),
    ],
)
def test_the_model_sees_the_real_number_of_particles(size, count):
    smc = SMC(
        Program(start, lambda state, y: walk(state, y, size(state) ** -0.2)), None, count, backend="torch"
    )
    assert_close(smc.run(YS[:3]).log_evidence, kalman_evidence(YS[:3], count**-0.2))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_code_that_python_does_not_see_is_followed():
    scripted = torch.jit.CompilationUnit("def half(x):\n    return x / 2\n").half
    ys = np.r_[np.zeros(20), YS[:5]]
    for half in (scripted, lambda y: torch.vmap(lambda x: x / 2)(y[None])[0]):
        model = Program(start, lambda state, y, half=half: walk(state, y, push=half(y)))
        evidence = SMC(model, num_particles=4000, seed=0, draws=0).run(ys).log_evidence
        assert abs(evidence - kalman_evidence(ys, 1.0, ys / 2)) < 0.2


def test_parameters_are_inputs_of_one_plan(traces):
    raw = torch.tensor([0.3, -0.2], dtype=torch.float64, requires_grad=True)

    def step(state, y):
        weights = torch.zeros(3)
        weights[1] = raw[1]
        walk(state, y, raw[0].exp(), state["x"] * 0 + (state["x"][:, None] * weights).sum(-1))

    settings, plans = SMC(Program(start, step), num_particles=1)._settings, []
    shared = planner.Planner(SimpleNamespace(init=start, step=step), None, settings, differentiable=True)
    for _ in range(2):
        filtering = Filtering(shared, 0)
        filtering.start(Arguments.of_call((), {}, None))
        filtering.advance(Arguments.of_series([YS[:3]], None), Thinning())
        inputs = filtering.call.outside_tensor()
        assert_close(inputs.detach(), [raw[1].item(), raw[0].exp().item()])
        assert_close(torch.autograd.grad(inputs.sum(), raw)[0], [raw[0].exp().item(), 1])
        plans.append(filtering.plan)
        raw.data += 0.1
    assert plans[0] is plans[1]
    assert len(traces) == 2


def test_single_steps_skip_the_model_only_while_it_is_sealed_and_unchanged(monkeypatch):
    weight, shared, held = torch.nn.Parameter(torch.ones(()).double()), np.ones(1), SimpleNamespace(scale=1.0)
    alias, calls, record = torch.from_numpy(shared), [], planner.record
    monkeypatch.setattr(planner, "record", lambda *args: calls.append(1) or record(*args))
    pyro.param("scale", torch.ones(()).double())
    changes = {
        20: lambda: weight.data.mul_(2),
        26: lambda: shared.fill(2),
        32: lambda: pyro.param("scale").data.mul_(2),
        36: lambda: setattr(held, "scale", 2.0),
    }
    scales = 2.0 ** np.searchsorted(list(changes), np.arange(40), "right")
    model = Program(
        start, lambda state, y: walk(state, y, weight * alias[0] * pyro.param("scale") * held.scale)
    )
    smc, total = SMC(model, num_particles=1), 0.0
    smc.init()
    for step, y in enumerate(YS):
        changes.get(step, int)()
        total += smc.step(y).log_evidence
        if step == 19:
            assert len(calls) <= 4
    assert_close(total, kalman_evidence(YS, scales))


def test_a_change_that_only_a_call_can_show_is_followed_late_in_a_stream(monkeypatch):
    scales = np.where(np.arange(40) < 30, 1.0, 2.0)
    for read, write in routes(monkeypatch).values():
        smc, total = SMC(Program(start, lambda state, y, read=read: walk(state, y, read())), None, 1), 0.0
        write(1.0)
        smc.init()
        for step, y in enumerate(YS):
            if step == 30:
                write(2.0)
            total += smc.step(y).log_evidence
        assert_close(total, kalman_evidence(YS, scales))
