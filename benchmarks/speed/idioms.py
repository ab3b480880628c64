"""Models as people write them, timed against Pyro's SMCFilter; and a large linear model against NumPy."""

import math
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SMCFilter

from ppl_bss.inference import SMC

NO_GUIDE = SimpleNamespace(init=lambda *_: None, step=lambda *_: None)


class Counter:
    """The idiom of Pyro's tutorial. Each subclass changes one thing."""

    def init(self, state):
        self.t = 0
        state["x"] = pyro.sample("x_init", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        self.t += 1
        state["x"] = pyro.sample(f"x_{self.t}", self.transition(state, y))
        pyro.sample(f"y_{self.t}", dist.Normal(state["x"], 1.0), obs=y)

    def transition(self, state, y):
        return dist.Normal(0.9 * state["x"], 1.0)


class CounterGuide:
    def init(self, state):
        self.t = 0
        pyro.sample("x_init", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        self.t += 1
        pyro.sample(f"x_{self.t}", dist.Normal((0.9 * state["x"] + y) / 2, 0.8))


class Seasonal(Counter):
    def transition(self, state, y):
        return dist.Normal(0.9 * state["x"] + math.sin(self.t), 1.0)


class BranchesOnData(Counter):
    def transition(self, state, y):
        return dist.Normal(0.9 * state["x"], 2.0 if y > 0 else 1.0)


class BranchesOnParticles(Counter):
    def transition(self, state, y):
        return dist.Normal(0.9 * state["x"], 2.0 if state["x"].mean() > 0 else 1.0)


class Rejection(Counter):
    def transition(self, state, y):
        return dist.VonMises(state["x"], 2.0)


class UnknownOperation(Counter):
    def transition(self, state, y):
        return dist.Normal(torch.special.bessel_j0(state["x"]), 1.0)


class Growing(Counter):
    def transition(self, state, y):
        state[self.t] = state["x"]
        return dist.Laplace(0.9 * state["x"], 1.0)


IDIOMS = {
    "a counter that names sites": (Counter, None),
    "the same, with a guide": (Counter, CounterGuide),
    "a counter in the arithmetic": (Seasonal, None),
    "a branch on the data": (BranchesOnData, None),
    "an operation that only PyTorch has": (UnknownOperation, None),
    "a branch on the particles": (BranchesOnParticles, None),
    "a rejection sampler": (Rejection, None),
    "a state that grows": (Growing, None),
}


def best_in_turns(rounds, *calls):
    def seconds(call):
        start = time.process_time()
        call()
        return time.process_time() - start

    return np.min([list(map(seconds, calls)) for _ in range(rounds)], 0)


def idiom_times(name, count, steps=300, rounds=4):
    """Microseconds a step, with `init`: of SMCFilter, of `run`, and of `step()`."""
    warnings.simplefilter("ignore")
    (model, guide), ys = IDIOMS[name], torch.randn(steps, generator=torch.Generator().manual_seed(0))
    pyros, ours = (
        SMCFilter(model(), guide() if guide else NO_GUIDE, count, 0),
        SMC(model(), guide and guide(), count),
    )

    def stepping(smc):
        smc.init()
        for y in ys:
            smc.step(y)

    def pyros_afresh():
        pyros.state.clear()
        stepping(pyros)

    return best_in_turns(rounds, pyros_afresh, lambda: ours.run(ys), lambda: stepping(ours)) / steps * 1e6


def dense_times(sensors, gaps, size=100, steps=500):
    """Seconds for the engine's first run, for its later ones, and for a Kalman filter in NumPy."""
    rng = np.random.default_rng(0)
    move, look = 0.95 * np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=(sensors, size)) / 10
    ys = np.where(rng.random((steps, sensors)) < gaps, np.nan, rng.normal(size=(steps, sensors)))
    transition, emission = torch.tensor(move), torch.tensor(look)

    class Linear:
        def init(self, state):
            state["x"] = pyro.sample("x0", dist.Normal(torch.zeros(size), 1.0).to_event(1))

        def step(self, state, y):
            state["x"] = pyro.sample("x", dist.Normal(state["x"] @ transition.T, 0.5).to_event(1))
            pyro.sample("y", dist.Normal(state["x"] @ emission.T, 1.0).to_event(1), obs=y)

    def by_hand():
        mean, covariance, process, total, kept = np.zeros(size), np.eye(size), 0.25 * np.eye(size), 0.0, []
        for y in ys:
            seen = y == y
            mean, covariance, rows = move @ mean, move @ covariance @ move.T + process, look[seen]
            cross, error = rows @ covariance, y[seen] - rows @ mean
            spread = cross @ rows.T + np.eye(len(rows))
            solved = np.linalg.solve(spread, np.column_stack([cross, error]))
            mean, covariance = mean + cross.T @ solved[:, -1], covariance - cross.T @ solved[:, :-1]
            total -= (error @ solved[:, -1] + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
            kept.append((mean, covariance.diagonal().copy()))
        return total

    smc, start = SMC(Linear(), num_particles=1), time.process_time()
    log_evidence = smc.run(ys).log_evidence
    first = time.process_time() - start
    if not math.isclose(log_evidence, by_hand(), rel_tol=1e-9):
        raise SystemExit("The engine and the NumPy filter disagree on the evidence.")
    return first, *best_in_turns(4, lambda: smc.run(ys), by_hand)
