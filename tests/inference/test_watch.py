"""A filter that runs away says so, and one that follows something large does not."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from ppl_bss.inference import SMC, BlockGuide, KalmanGuide, LostTrack
from ppl_bss.inference.runtime.divergence import DivergenceMonitor
from tests.inference.reference import BACKENDS, Program


class NonMinimumPhase:
    """y = x + 1.5 x_before + noise. A filter that solves for the newest x multiplies its error by 1.5."""

    def init(self, state):
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 1e-3))

    def step(self, state, y=None):
        before, state["x"] = state["x"], pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(state["x"] + 1.5 * before, 0.01), obs=y)


def echoes(seed):
    rng = np.random.default_rng(seed)
    return np.convolve(rng.normal(size=120), [1, 1.5])[:120] + 0.01 * rng.normal(size=120)


def lose(ys, size=None, **options):
    smc = SMC(NonMinimumPhase(), KalmanGuide("x"), 2, seed=0, **options)
    with pytest.raises(LostTrack, match=r"lost track of 'x' at step \d+") as caught:
        smc.init()
        for start in range(0, len(ys), size or len(ys)):
            smc.feed(ys[start:][:size])
            smc.load_state_dict(smc.state_dict())
    return caught.value


@pytest.mark.parametrize("seed", range(4))
def test_a_runaway_is_reported_at_the_step_where_it_begins(seed):
    unchecked = SMC(NonMinimumPhase(), KalmanGuide("x"), 2, seed=0, check_track=False).run(echoes(seed))
    first_huge = int((unchecked.mean("x").abs() > 20).nonzero()[0])
    error = lose(echoes(seed))
    assert error.site == "x" and first_huge - 20 <= error.step <= first_huge


def test_the_report_depends_on_neither_back_end_nor_blocks_nor_what_is_kept():
    ys = echoes(0)
    ys[15] = np.nan
    errors = [lose(ys, backend=backend) for backend in BACKENDS]
    errors += [lose(ys, 1), lose(ys, 7), lose(ys, moments=[], draws=0), lose(ys, lag=200)]
    assert len(set(map(str, errors))) == 1


def test_the_remedies_that_it_names_work():
    for smc in (
        SMC(NonMinimumPhase(), BlockGuide(16, "x"), 50, seed=0),
        SMC(NonMinimumPhase(), num_particles=1),
    ):
        assert smc.run(echoes(0)).mean("x").abs().max() < 5


def trend(slope_scale=0.1, level_scale=0.1, noise_scale=1.0, growth=1.0, first_scale=0.01, sees_level=True):
    def init(state):
        state["level"] = pyro.sample("level0", dist.Normal(0.0, first_scale))
        state["slope"] = pyro.sample("slope0", dist.Normal(0.0, 0.01))

    def step(state, y):
        state["slope"] = pyro.sample("slope", dist.Normal(state["slope"], slope_scale))
        state["level"] = pyro.sample(
            "level", dist.Normal(growth * state["level"] + state["slope"], level_scale)
        )
        pyro.sample("y", dist.Normal(state["level" if sees_level else "slope"], noise_scale), obs=y)

    return Program(init, step)


def honest_cases():
    rng, steps = np.random.default_rng(0), np.arange(600.0)[:, None]
    noise, walk = rng.normal(size=(600, 20)), rng.normal(size=(600, 20)).cumsum(0)
    gaps = np.where((steps > 20) & (steps < 500), np.nan, 0)
    return {
        "random walk": (trend(1e-6, 1.0), walk + noise),
        "wandering trend": (trend(), 0.1 * walk.cumsum(0) + noise),
        "tiny units": (trend(1e-7, 1e-7, 1e-6, first_scale=1e-8), 1e-7 * walk.cumsum(0) + 1e-6 * noise),
        "exponential growth": (trend(growth=1.04), 1.04**steps + noise),
        "unobserved position": (trend(sees_level=False), 0.1 * walk + noise * (1 + steps / 200)),
        "long gap": (trend(), 0.1 * walk.cumsum(0) + noise + gaps),
        "silence": (trend(sees_level=False), 0 * noise),
        "silence, then sound": (trend(1e-6, 1.0), (steps > 300) * (walk + 3 * noise)),
        "diffuse start": (trend(first_scale=1e6), 1e5 + noise),
        "level shift under a stiff model": (trend(1e-6, 1e-3), 5 * (steps > 300) + noise),
        "data in the wrong units": (trend(1e-6, 1.0), 1e3 * (walk + noise)),
        "outliers": (trend(1e-6, 1.0), walk + rng.standard_cauchy((600, 20))),
    }


@pytest.mark.parametrize("name", honest_cases())
def test_no_alarm_on_what_is_merely_large_or_badly_fitted(name):
    model, ys = honest_cases()[name]
    posterior = SMC(model, KalmanGuide(["level", "slope"]), 32, batch=20, draws=0, seed=0).run(ys)
    assert posterior.mean("level").isfinite().all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_overflow_that_leaves_the_weights_sound_is_reported(backend):
    def init(state):
        state["x"] = pyro.sample("x0", dist.Normal(1.0, 1.0))

    def step(state, y):
        state["x"] = pyro.sample("x", dist.Normal(1e20 * state["x"], 1.0))
        pyro.sample("y", dist.Normal(0.0, 1.0), obs=y)

    with pytest.raises(LostTrack, match="'x' is not finite at step 7"):
        SMC(Program(init, step), num_particles=4, backend=backend).run(torch.zeros(30))


@pytest.mark.parametrize("lucky", [1, 2, 3])
def test_first_values_that_happen_to_be_tiny_are_no_yardstick(lucky):
    first = (np.arange(30) < lucky)[:, None]
    log_evidence, extent = np.where(first, 3.0, -1.0), np.where(first, 1e-6, 2.0)
    assert DivergenceMonitor.start(1).follow(np.ones((30, 1, 1)), log_evidence, extent, 0) is None
