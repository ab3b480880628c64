"""Run one model with each guide, move and smoother. Only one argument changes.

Run it with: python examples/swap_guides.py
"""

from ppl_bss import models
from ppl_bss.inference import SMC, BlockGuide, KalmanGuide, LostTrack, MixtureGuide, SweepMove, refine

model = models.load("daly-simo")
truth = model.simulate(300, seed=0)
model = model.starting_from(truth)  # a blind start could not know the source's sign or scale


def error_db(estimate):
    return 10 * (estimate.mean("s") - truth["s"]).square().mean().log10().item()


methods = {
    "prior": {},
    "Kalman update": {"guide": KalmanGuide()},
    "mixture": {"guide": MixtureGuide(share=0.1, scale=1.0)},
    "Kalman update, sweep": {"guide": KalmanGuide(), "moves": SweepMove(4)},
    "block of 4": {"guide": BlockGuide(4)},
}
print(f"{'method':22} {'MSE, dB':>8} {'ESS':>5} {'log evidence':>13}  acceptance")
for name, arguments in methods.items():
    try:
        posterior = SMC(model, num_particles=50, lag={"s": 3}, seed=0, **arguments).run(truth["y"])
    except LostTrack as lost:
        print(f"{name:22} lost {lost.site!r} at step {lost.step}")
        continue
    rates = ", ".join(f"{shares.nanmean():.2f}" for shares in posterior.acceptance.values())
    figures = f"{error_db(posterior):8.1f} {posterior.ess.mean():5.0f} {posterior.log_evidence:13.1f}"
    print(f"{name:22} {figures}  {rates}")

refined = refine(model, truth["y"], start=posterior, sweeps=200, seed=0)
print(f"{'refined':22} {error_db(refined):8.1f}   by alternating {' and '.join(map(str, refined.groups))}")
