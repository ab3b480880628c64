"""Write a guide in Pyro. The particles carry what it samples, and the engine integrates out the rest.

Run it with: python examples/own_guide.py
"""

import pyro
import pyro.distributions as dist
import torch

from ppl_bss import models
from ppl_bss.inference import SMC, SweepMove, refine

JUMP_CHANCE = 0.02


class JumpingLevel:
    """A level that creeps, and now and then jumps. Given the jumps it is linear and Gaussian."""

    def init(self, state):
        state["level"] = pyro.sample("level0", dist.Normal(0.0, 1.0))
        state["last_y"] = torch.zeros_like(state["level"])

    def step(self, state, y=None):
        jump = pyro.sample("jump", dist.Bernoulli(JUMP_CHANCE))
        state["level"] = pyro.sample("level", dist.Normal(state["level"], 0.05 + 5 * jump))
        y = pyro.sample("y", dist.Normal(state["level"], 0.5), obs=y)
        state["last_y"] = y.expand_as(jump)


class JumpGuide:
    """Proposes a jump when the data jump. Reading the level would force the particles to sample it."""

    def init(self, state):
        pass

    def step(self, state, y):
        pyro.sample("jump", dist.Bernoulli(torch.where((y - state["last_y"]).abs() > 1.5, 0.5, JUMP_CHANCE)))


model = JumpingLevel()
truth = models.simulate(model, 300, seed=1)

for name, guide, moves in [
    ("prior", None, ()),
    ("own", JumpGuide(), ()),
    ("own, sweep", JumpGuide(), SweepMove(3)),
]:
    smc = SMC(model, guide, num_particles=20, chains=20, lag=2, moves=moves, seed=0)
    posterior = smc.run(truth["y"])
    error = (posterior.mean("level", by_chain=True) - truth["level"]).square().mean().sqrt()
    evidence = posterior.log_evidence_by_chain
    print(f"{name:11} error {error:.3f}   log evidence {evidence.mean():.1f} +- {evidence.std():.1f}")
print(smc.explain())

refined = refine(model, truth["y"], start=posterior, sweeps=200, seed=0)
print(f"refined     error {(refined.mean('level') - truth['level']).square().mean().sqrt():.3f}")
