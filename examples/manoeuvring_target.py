"""Rao-Blackwellise a model that has nothing to do with audio: a target that cruises or manoeuvres."""

import pyro
import pyro.distributions as dist
import torch

from ppl_bss import models
from ppl_bss.inference import SMC


class Target:
    switch = torch.tensor([[0.97, 0.03], [0.15, 0.85]])
    thrust = torch.tensor([0.02, 0.6])

    def init(self, state):
        state["mode"] = pyro.sample("mode0", dist.Categorical(self.switch[0]))
        state["position"] = pyro.sample("position0", dist.Normal(torch.zeros(2), 5.0).to_event(1))
        state["velocity"] = pyro.sample("velocity0", dist.Normal(torch.zeros(2), 1.0).to_event(1))

    def step(self, state, y=None):
        state["mode"] = pyro.sample("mode", dist.Categorical(self.switch[state["mode"]]))
        thrust = self.thrust[state["mode"]][..., None]
        state["velocity"] = pyro.sample("velocity", dist.Normal(state["velocity"], thrust).to_event(1))
        state["position"] = pyro.deterministic("position", state["position"] + state["velocity"], event_dim=1)
        pyro.sample("y", dist.Normal(state["position"], 1.0).to_event(1), obs=y)


truth = models.simulate(Target(), 300, seed=1)
y = truth["y"].clone()
y[100:105, 0] = torch.nan  # one coordinate drops out

smc = SMC(Target(), num_particles=200, lag=5, chains=8, seed=0)
print(smc.explain(), "\n")

everything = ["position0", "velocity0", "velocity"]
plain = SMC(Target(), num_particles=200, lag=5, chains=8, seed=0, sample=everything)
for name, posterior in (("Rao-Blackwellised", smc.run(y)), ("all sampled", plain.run(y))):
    error = (posterior.mean("position", by_chain=True) - truth["position"]).square().mean().sqrt()
    spread = posterior.log_evidence_by_chain.std()
    print(f"{name:17}  position error {error:.2f}  spread of the log evidence {spread:.2f}")
