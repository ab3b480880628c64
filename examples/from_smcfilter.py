"""Move a model from Pyro's SMCFilter: the model, the guide and the calls stay as they are."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SMCFilter

from ppl_bss import models
from ppl_bss.inference import SMC

TURN = torch.tensor([[0.95, 0.3], [-0.3, 0.95]])


class Oscillator:
    def init(self, state):
        state["z"] = pyro.sample("z0", dist.Normal(torch.tensor([1.0, 0.0]), 0.1).to_event(1))

    def step(self, state, y=None):
        state["z"] = pyro.sample("z", dist.Normal(state["z"] @ TURN.to(state["z"]), 0.1).to_event(1))
        pyro.sample("y", dist.Normal(state["z"][..., 0], 0.3), obs=y)


class Guide:
    def init(self, state):
        pass

    def step(self, state, y=None):
        pyro.sample("z", dist.Normal(state["z"] @ TURN.to(state["z"]), 0.12).to_event(1))


ys = models.simulate(Oscillator(), 100, seed=0)["y"].float()
pyro.set_rng_seed(0)

for smc in (
    SMCFilter(Oscillator(), Guide(), num_particles=2000, max_plate_nesting=0),
    SMC(Oscillator(), Guide(), num_particles=2000, max_plate_nesting=0, seed=0),
):
    smc.init()
    for y in ys:
        smc.step(y)
    print(f"{type(smc).__name__:9} last position {smc.get_empirical()['z'].mean[0]:.3f}")

# Without the guide nothing needs sampling: one particle is the exact Kalman filter.
exact = SMC(Oscillator(), num_particles=1)
posterior = exact.run(ys)
print(
    f"exact     last position {posterior.mean('z')[-1, 0]:.3f}, log evidence {posterior.log_evidence:.2f}\n"
)
print(exact.explain())
