"""Declare a variant of the Daly model, swap in a part written in Python, and run the engine on both.

Run it with: python examples/declare_variant.py
"""

import tomllib

import pyro
import pyro.distributions as dist
import torch

from ppl_bss import models
from ppl_bss.diagnostics.metrics import si_sdr
from ppl_bss.inference import SMC

# The same text in a file loads with models.load("my-model.toml").
DECLARATION = """
version = 1
num_sources = 1
num_sensors = 3

[source]
order = 2
dof = 5                                     # heavy-tailed excitation
coefficients = { initial_mean = [1.2, -0.6], initial_var = 0.001, drift_var = 1e-5 }
silence = { enter = 0.01, leave = 0.03 }

[channel]
taps = [[1], [3], [4]]                      # a length for each sensor
unit_direct_path = true
coefficients = { initial_var = 0.3, drift_var = 1e-6 }

[noise]
variance = 0.1
"""


class WanderingBaseline:
    """Sensor noise on top of an offset that drifts. The engine integrates the offset out unasked."""

    def init(self, state):
        state["baseline"] = pyro.sample("baseline0", dist.Normal(torch.zeros(3), 2.0).to_event(1))

    def step(self, state, clean, y, covariates):
        state["baseline"] = pyro.sample("baseline", dist.Normal(state["baseline"], 0.05).to_event(1))
        return pyro.sample("y", dist.Normal(clean + state["baseline"], 0.3).to_event(1), obs=y)


def main():
    declared = models.load(tomllib.loads(DECLARATION))
    for model in (declared, declared.replace(noise=WanderingBaseline())):
        truth = model.simulate(400, seed=0)
        informed = model.starting_from({"h0": truth["h0"]})
        smc = SMC(informed, num_particles=200, integrate="s", lag={"s": 4}, seed=0)
        posterior = smc.run(truth["y"])
        print(smc.explain())
        before, after = (si_sdr(signal, truth["s"])[0] for signal in (truth["y"][:, 0], posterior.mean("s")))
        print(f"SI-SDR: {before:.1f} dB at the first sensor, {after:.1f} dB in the estimate\n")


if __name__ == "__main__":
    main()
