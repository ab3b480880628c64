"""A stochastic SIR epidemic: fitted to the first weeks of reported cases, and then forecast."""

import pyro
import pyro.distributions as dist
import torch

from ppl_bss import models
from ppl_bss.inference import sample_parameters

POPULATION, SEEN, AHEAD = 5000.0, 28, 21


class Epidemic:
    """Each day some people are infected and some recover. Half of all cases are reported."""

    def init(self, state):
        state["r0"] = pyro.sample("r0", dist.LogNormal(0.7, 0.5))
        state["days"] = pyro.sample("days", dist.LogNormal(1.6, 0.3))  # for which one is infectious
        state["infected"] = torch.full_like(state["r0"], 10.0)
        state["susceptible"] = POPULATION - state["infected"]

    def step(self, state, y=None):
        pressure = state["r0"] / state["days"] * state["infected"] / POPULATION
        cases = pyro.sample("cases", dist.Binomial(state["susceptible"], -torch.expm1(-pressure)))
        recovered = pyro.sample(
            "recovered", dist.Binomial(state["infected"], -torch.expm1(-1 / state["days"]))
        )
        state["susceptible"] = state["susceptible"] - cases
        state["infected"] = state["infected"] + cases - recovered
        pyro.sample("y", dist.Poisson(0.5 * cases + 0.1), obs=y)


with_values = Epidemic()
with_values.init = pyro.poutine.condition(
    with_values.init, {"r0": torch.tensor([2.0]), "days": torch.tensor([5.0])}
)
truth = models.simulate(with_values, SEEN + AHEAD, seed=0)
print("true values: r0 2, days 5\n")

chains = sample_parameters(Epidemic(), truth["y"][:SEEN], method="smc2", chains=2, seed=0)
print(chains, f"log evidence {chains.log_evidence:.1f}", sep="\n")
infected = chains.paths()["infected"][:, :, -1]
actual = 10 + (truth["cases"] - truth["recovered"])[:SEEN].sum()
print(f"infected on day {SEEN}: {infected.mean():.0f} +- {infected.std():.0f}, and in truth {actual:.0f}\n")

reports = chains.forecast(AHEAD).draws("y")[0]
low, high = reports.quantile(torch.tensor([0.05, 0.95]).double(), 0)
print("day  90% forecast  reported")
for day in range(0, AHEAD, 4):
    print(f"{SEEN + day + 1:3}  {low[day]:5.0f} to {high[day]:3.0f}  {truth['y'][SEEN + day]:8.0f}")
later = truth["y"][SEEN:]
print(f"the forecast holds {((low <= later) & (later <= high)).double().mean():.0%} of the later reports")
