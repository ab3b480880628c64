"""Every guide at equal time on informed daly-simo, and the block guide's error and cost against B."""

import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ppl_bss import models
from ppl_bss.experiments.daly import BLOCK, PARTICLES, STEPS
from ppl_bss.experiments.results import ExperimentRequest, Result, Row, Table, new_figure
from ppl_bss.experiments.trials import (
    SOURCE_COLUMNS,
    Informed,
    Means,
    Trial,
    filter_trials,
    in_groups,
    simulate_trials,
    source_scores,
)
from ppl_bss.inference import SMC, BlockGuide, KalmanGuide, MixtureGuide

BLOCKS = (1, 2, 4, 8, 12)
GUIDES: dict[str, dict[str, Any]] = {
    "bootstrap": {},
    "bootstrap, sources integrated out": {"integrate": "s"},
    "mixture": {"guide": MixtureGuide(scale=0.5)},
    "kalman": {"guide": KalmanGuide()},
    **{f"block {size}": {"guide": BlockGuide(size)} for size in BLOCKS[1:]},
}
_UNTIMED_STEPS = 30


class Setting(NamedTuple):
    comparison: str
    method: str
    particles: int


def _filter(method: str, particles: int, **options: Any) -> SMC:
    model = Informed(models.load("daly-simo"))
    return SMC(
        model, num_particles=particles, moments="s", lag=BLOCK - 1, draws=0, **GUIDES[method], **options
    )


def _step_seconds(method: str, particles: int, trial: Trial) -> float:
    """CPU time of one more step. The first steps, which plan and fill the lag window, are not timed."""
    smc, y = _filter(method, particles, seed=0, check_track=False), trial.truth["y"]
    smc.init(trial.truth["h0"])
    smc.feed(y[:_UNTIMED_STEPS])
    began = time.process_time()
    smc.feed(y[_UNTIMED_STEPS:])
    return (time.process_time() - began) / len(y[_UNTIMED_STEPS:])


def _affordable(method: str, budget: float, trial: Trial) -> int:
    particles = PARTICLES
    for _ in range(2):  # A step has a fixed cost too, so one ratio falls short.
        particles = max(4, round(particles * budget / _step_seconds(method, particles, trial)))
    return particles


def _estimates(settings: list[Setting], trials: list[Trial]) -> dict[Setting, list[Means | None]]:
    return {
        each: filter_trials(_filter(each.method, each.particles), trials, {"s": "s"}) for each in settings
    }


def run(request: ExperimentRequest) -> Result:
    trials = simulate_trials(models.load("daly-simo"), STEPS, request)
    reference = f"block {BLOCK}"
    budget = _step_seconds(reference, PARTICLES, trials[0])
    settings = [
        Setting(
            "equal time", method, PARTICLES if method == reference else _affordable(method, budget, trials[0])
        )
        for method in GUIDES
    ]
    settings += [
        Setting("block size", f"block {size}" if size > 1 else "kalman", PARTICLES) for size in BLOCKS
    ]
    estimates = in_groups(request, "guides", partial(_estimates, settings), trials)
    rows = [
        setting._asdict()
        | {"start": "informed", "lag": BLOCK - 1}
        | {"microseconds_per_step": 1e6 * _step_seconds(setting.method, setting.particles, trials[0])}
        | source_scores(trials, means, blind=False)
        for setting, means in estimates.items()
    ]
    columns = {
        "guide": "method",
        "particles": "particles",
        "µs a step": "microseconds_per_step",
    } | SOURCE_COLUMNS
    equal, sized = rows[: len(GUIDES)], rows[len(GUIDES) :]
    tables = [
        Table(f"Equal time: that of {reference} with {PARTICLES} particles", columns, equal, 1),
        Table("Block size, at equal particles; kalman is a block of 1", columns, sized, 1),
    ]
    notes = [
        f"Informed daly-simo, {len(trials)} trials, lag {BLOCK - 1}, errors in dB.",
        "Particle counts come from timing this machine, so they differ from run to run.",
        "lost counts trials whose filter reported losing the source. Only the median includes them.",
    ]
    return Result(rows, tables, notes, {"guides": _plot(equal, sized)})


def _plot(equal: list[Row], sized: list[Row]) -> Any:
    figure, axes = new_figure(1, 2)
    by_guide, by_size = axes[0]
    for key, label in {"source_mse_db": "mean of trials kept", "median_db": "median trial"}.items():
        names = [f"{row['method']} ({row['lost']} lost)" for row in equal]
        by_guide.plot(np.array([row[key] for row in equal], float), names, "o", label=label)
        costs = [row["microseconds_per_step"] for row in sized]
        by_size.semilogx(costs, np.array([row[key] for row in sized], float), "o-")
    by_guide.set(xlabel="source MSE (dB)", title="equal time")
    by_guide.legend(fontsize="small")
    by_size.set(xlabel="µs a step", ylabel="source MSE (dB)", title=f"B = {', '.join(map(str, BLOCKS))}")
    return figure
