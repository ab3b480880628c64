"""Section 4 of Andrieu and Godsill: two resonances through filters of five taps, still and then sweeping.

The paper gives no pole radius, filters, noise level or scores. Ours are below and in models/andrieu.toml.
"""

from functools import partial
from typing import Any

import numpy as np
import torch

from ppl_bss import models
from ppl_bss.diagnostics.metrics import align, assigned_si_sdr
from ppl_bss.experiments.results import ExperimentRequest, Result, Row, Table, mean_of, new_figure
from ppl_bss.experiments.trials import (
    Contender,
    Estimates,
    Means,
    Trial,
    filter_trials,
    in_groups,
    refine_trials,
)
from ppl_bss.inference import SMC, BlockGuide, MixtureGuide, SweepMove

STEPS, PARTICLES, RADIUS, NOISE_VAR = 500, 100, 0.95, 0.1
SETTLED = 150
"""The step from which the paper sees its first scenario converge."""

_SOURCE_SD, _LAG, _SWEEPS = 4.0, 8, 400
_RISE_AND_FALL = np.interp(np.arange(STEPS), [0, STEPS / 2, STEPS], [0.1, 0.4, 0.1])
# Each pole's phase in cycles a sample, (steps, sources).
SCENARIOS = {
    "stationary": np.tile([0.1, 0.4], (STEPS, 1)),
    "sweeping": np.stack([_RISE_AND_FALL, 0.5 - _RISE_AND_FALL], 1),
}
_PAPERS = Contender("mixture", "blind", 0)


def _trials(phases: np.ndarray, request: ExperimentRequest) -> list[Trial]:
    still = models.load(
        "andrieu",
        source={"variance": 1.0},
        channel={"coefficients": {"drift_var": 0.0}},
        noise={"variance": NOISE_VAR},
    )
    ar = torch.tensor(
        np.stack([2 * RADIUS * np.cos(2 * np.pi * phases), np.full(phases.shape, -(RADIUS**2))], -1)
    )
    runs = still.given("a").simulate(STEPS, request.seed, trials=request.trials, a=ar)
    return [
        Trial({name: runs[name][k].clone() for name in ("y", "s", "h")} | {"a": ar}, seed)
        for k, seed in enumerate(request.seeds())
    ]


def _estimates(trials: list[Trial]) -> Estimates:
    model = models.load("andrieu")
    oracle = models.load("andrieu", source={"variance": 1.0}, noise={"variance": NOISE_VAR}).given("a", "h")
    blind = partial(SMC, model, num_particles=PARTICLES, moments="s", draws=0)
    mixture = partial(MixtureGuide, scale=_SOURCE_SD)
    filters = {
        Contender("kalman", "oracle", 0): SMC(oracle, None, 1, moments="s", draws=0),
        Contender("mixture-eq-37", "blind", 0): blind(
            mixture(weights="separate"), ess_threshold=1, moves=SweepMove(1)
        ),
        _PAPERS: blind(mixture(), ess_threshold=1, moves=SweepMove(1)),
        Contender("mixture", "blind", _LAG): blind(mixture(), lag=_LAG, moves=SweepMove(_LAG + 1)),
        Contender("block", "blind", 0): blind(BlockGuide(_LAG)),
    }
    sensors: list[Means | None] = [{"s": trial.truth["y"].numpy()} for trial in trials]
    estimates = {Contender("sensors", "blind", 0): sensors}
    estimates |= {method: filter_trials(smc, trials, {"s": "s"}) for method, smc in filters.items()}
    starts = estimates[Contender("block", "blind", 0)]
    return estimates | {
        Contender("refined", "blind", STEPS): refine_trials(model, trials, starts, ["s"], _SWEEPS)
    }


def _row(trials: list[Trial], estimates: list[Means | None]) -> Row:
    kept = [(means["s"], trial.truth["s"]) for trial, means in zip(trials, estimates, strict=True) if means]
    row: Row = {"trials": len(trials), "lost": len(trials) - len(kept)}
    for key, span in {"early_si_sdr_db": slice(SETTLED), "late_si_sdr_db": slice(SETTLED, None)}.items():
        row |= mean_of(
            key, [assigned_si_sdr(estimate[span], truth[span])[0].mean() for estimate, truth in kept]
        )
    return row


def run(request: ExperimentRequest) -> Result:
    rows, figures = [], {}
    for scenario, phases in SCENARIOS.items():
        trials = _trials(phases, request)
        estimates = in_groups(request, scenario, _estimates, trials)
        rows += [
            {"scenario": scenario} | key._asdict() | _row(trials, means) for key, means in estimates.items()
        ]
        figures[f"andrieu-{scenario}"] = _plot(trials[0], estimates[_PAPERS][0])
    columns = {key: key for key in ("scenario", *Contender._fields)} | {
        f"before step {SETTLED}": "early_si_sdr_db",
        "after": "late_si_sdr_db",
        "lost": "lost",
    }
    notes = [
        f"The paper has only plots. It sees the stationary case converge from about step {SETTLED},",
        "and finds the sweeping one much harder. Its algorithm is mixture-eq-37.",
    ]
    table = Table(f"SI-SDR in dB, ± one standard error, {request.trials} trials", columns, rows, 1)
    return Result(rows, [table], notes, figures)


def _plot(trial: Trial, means: Means | None) -> Any:
    truth = trial.truth["s"].numpy()
    figure, axes = new_figure(2, 2, sharex=True, sharey=True)
    signals = {"true": truth} | ({"estimated": align(means["s"], truth, max_delay=0)} if means else {})
    for panels, (label, signal) in zip(axes, signals.items(), strict=False):
        for source, panel in enumerate(panels):
            panel.plot(signal[:, source], linewidth=0.6)
            panel.set(title=f"{label} source {source + 1}", xlabel="step of the first trial")
            panel.label_outer()
    return figure
