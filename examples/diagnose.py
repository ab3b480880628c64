"""Judge two runs, hand one to ArviZ, and let the evidence choose a model."""

import arviz as az

from ppl_bss import models
from ppl_bss.diagnostics import compare, diagnose, plots, write_posterior
from ppl_bss.inference import SMC, KalmanGuide


def declare(taps, drift_var):
    source = {"order": 2, "coefficients": {"initial_var": 0.5}, "variance": 0.1}
    return models.load(
        {"source": source, "channel": {"taps": taps, "coefficients": {"drift_var": drift_var}}}
    )


start = {"a0": [[1.1, -0.7]], "h0": [[[1.0, 0.5, 0.3]], [[0.8, -0.6, 0.4]]]}
truth = declare(taps=3, drift_var=3e-4).starting_from(start).simulate(300, seed=0)

for taps in (1, 3):
    model = declare(taps, drift_var=3e-4).starting_from({"h0": truth["h0"][..., :taps]})
    smc = SMC(model, KalmanGuide(), 400, chains=4, predictions=True, draw_steps=30, seed=0)
    posterior = smc.run(truth["y"])
    print(f"With {taps} tap(s):", diagnose(posterior), sep="\n", end="\n\n")

print(az.summary(posterior.to_arviz(), var_names=["h"], coords={"time": [299]}), end="\n\n")
write_posterior("posterior.nc", posterior)  # for `ppl-bss diagnose posterior.nc`
plots.plot_site("posterior.nc", "h", sensor=0).figure.savefig("channel.png")

rivals = {"static": declare(3, 0.0), "drifting": declare(3, 3e-4)}
print(compare(truth["y"], rivals, particles=300, sweeps=600))
