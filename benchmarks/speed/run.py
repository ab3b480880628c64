"""Times the engine beside Pyro's SMCFilter and hand-written filters, and checks that their answers agree.

    python -m benchmarks.speed [PART ...] [--models NAME ...] [--particles N ...]

Parts: table, evidence, idioms, dense, threads, scaling, compile (all by default). Each measurement of the
table runs in a process of its own, pinned to the same core, so that its first run shows compile time and its
peak memory is its own.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.table import Table

MODELS = ("daly-simo", "daly-mimo", "volatility")
CONTESTANTS = ("fused", "torch", "jax", "particles", "SMCFilter")
CORES = sorted(os.sched_getaffinity(0))
console = Console(width=130)


class Timing(NamedTuple):
    first: float
    best: float
    megabytes: float
    log_evidence: np.ndarray
    means: np.ndarray


def pinned_process(cores):
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, os.sched_setaffinity, (0, CORES[-cores:]))


def isolated(function, *args, cores=1):
    with pinned_process(cores) as pool:
        return pool.submit(function, *args).result()


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def timed(function, *args, clock=time.process_time):
    start = clock()
    result = function(*args)
    return clock() - start, result


def measure(contestant, model, count, steps, seconds, least=2):
    """Repeats a run for about `seconds`. The memory is the rise over a process that has only imported."""
    from benchmarks.speed import contestants, problems

    problem = problems.problem(model, steps)
    run = contestants.CONTESTANTS[contestant](problem, count)
    before, runs = peak_megabytes(), [timed(run, 0)]
    while len(runs) < least or (sum(spent for spent, _ in runs[1:]) < seconds and len(runs) < 40):
        runs.append(timed(run, len(runs)))
    times, results = zip(*runs, strict=True)
    return Timing(
        times[0], min(times[1:]), peak_megabytes() - before, *map(np.array, zip(*results, strict=True))
    )


def show(title, columns, rows):
    table = Table(*columns, title=title, box=None, title_justify="left")
    for row in rows:
        table.add_row(*map(str, row))
    console.print(table, "")


def table(args):
    for model in args.models:
        rows = []
        for count in args.particles:
            steps = args.steps or max(200, min(4000, 1_000_000 // count))
            fused = None
            for name in dict.fromkeys(["fused", *args.filters]):
                # The slow ones take the same time at every step, and have no set-up to spread.
                own_steps = steps if name in ("fused", "jax") else min(steps, 300)
                timing = isolated(measure, name, model, count, own_steps, args.seconds)
                step = timing.best / own_steps * 1e6
                fused = fused or step
                setup = max(timing.first - timing.best, 0)
                rows.append(
                    (
                        count,
                        name,
                        own_steps,
                        f"{step:.1f}",
                        f"{step / fused:.2f}",
                        f"{setup:.1f}",
                        f"{timing.megabytes:.0f}",
                    )
                )
        show(
            model,
            ("particles", "filter", "steps", "us a step", "x fused", "first run, extra s", "peak MB"),
            rows,
        )


def evidence(args):
    """The answers agree, and the error of the log evidence when every filter gets the same time."""
    steps, count = 100, 2000
    for model in args.models:
        reference = isolated(measure, "fused", model, 50_000, steps, 0, 4)
        exact, exact_means = reference.log_evidence.mean(), reference.means.mean(0)
        trials = {name: isolated(measure, name, model, count, steps, 0, 10) for name in CONTESTANTS}
        budget, rows = trials["SMCFilter"].best, []
        for name, trial in trials.items():
            if name != "SMCFilter":
                check_agreement(model, name, trial, trials["fused"])
            affordable = int(count * budget / trial.best)
            equal = trial if name == "SMCFilter" else isolated(measure, name, model, affordable, steps, 0, 8)
            errors = [np.sqrt(np.mean((run.log_evidence - exact) ** 2)) for run in (trial, equal)]
            mean_error = np.sqrt(np.mean((trial.means.reshape(-1, *exact_means.shape) - exact_means) ** 2))
            rows.append(
                (
                    name,
                    f"{errors[0]:.2f}",
                    f"{mean_error:.4f}",
                    affordable,
                    f"{equal.best:.2f}",
                    f"{errors[1]:.2f}",
                )
            )
        columns = (
            "filter",
            f"evidence at {count}",
            f"means at {count}",
            "particles",
            "seconds",
            "evidence at equal time",
        )
        show(f"{model}, {steps} steps: RMS errors", columns, rows)


def check_agreement(model, name, trial, fused):
    """The same algorithm has the same expected log evidence and means, whoever wrote it."""
    for what, ours, theirs in (
        ("evidence", fused.log_evidence, trial.log_evidence),
        ("means", fused.means, trial.means),
    ):
        ours, theirs = ours.reshape(len(ours), -1), theirs.reshape(len(theirs), -1)
        variance = ours.var(0, ddof=1) / len(ours) + theirs.var(0, ddof=1) / len(theirs)
        distance = np.sqrt(((ours.mean(0) - theirs.mean(0)) ** 2).sum() / variance.sum())
        if distance > 4:
            sys.exit(
                f"{name} and fused disagree on the {what} of {model}, by {distance:.1f} standard errors."
            )


@cache
def prepared_run(count, chains):
    from benchmarks.speed import contestants, problems

    return contestants.engine("fused", problems.problem("daly-simo", 1000), count, chains)


def run_engine(count, chains=1, times=1):
    for seed in range(times):
        prepared_run(count, chains)(seed)


def best_in_turns(clock, rounds, *calls):
    """A shared machine's speed wanders, so the calls take turns.

    They should last about as long as each other, since a short call finds a quiet moment more easily.
    """
    return np.min([[timed(call, clock=clock)[0] for call in calls] for _ in range(rounds)], 0)


def particle_times():
    small, large = partial(run_engine, 1000, times=10), partial(run_engine, 10_000)
    return best_in_turns(time.process_time, 10, small, large) / [10, 1]


def chain_times():
    """One chain, two chains, and one chain in each of two processes, which is what the cores can give."""
    with pinned_process(1) as neighbour:

        def two_processes():
            other = neighbour.submit(run_engine, 1000)
            run_engine(1000)
            other.result()

        one, two = partial(run_engine, 1000), partial(run_engine, 1000, chains=2)
        return best_in_turns(time.perf_counter, 150, one, two, two_processes)


def stream(blocks):
    """Seconds and peak memory after each of some runs of blocks, whose results are used and let go."""
    from benchmarks.speed import problems
    from ppl_bss.inference import SMC

    problem = problems.problem("volatility", 2000)
    smc, results = SMC(problem.model, num_particles=200, seed=0), []
    smc.init()
    smc.feed(problem.y)
    for count in blocks:
        start = time.process_time()
        for index in range(count):
            smc.feed(problem.y[::-1] if index % 2 == 0 else problem.y)
        results.append((time.process_time() - start, peak_megabytes()))
    return results


def scaling(args):
    small, large = isolated(particle_times)
    (short, short_memory), (long, long_memory) = isolated(stream, (20, 200))
    rows = [
        ("time, 10,000 particles over 1,000", f"{large / small:.1f}"),
        ("time, 400,000 steps over 40,000", f"{long / short:.1f}"),
        ("peak memory, the same", f"{long_memory / short_memory:.2f}"),
    ]
    if len(CORES) > 1:
        one, two, apart = isolated(chain_times, cores=2)
        rows.append(("wall time, two chains over one, on two cores", f"{two / one:.2f}"))
        rows.append(("the same with the chains in two processes", f"{apart / one:.2f}"))
    show("Scaling", ("ratio", "value"), rows)


def idioms(args):
    from benchmarks.speed.idioms import IDIOMS, idiom_times

    with pinned_process(1) as pool:
        times = {
            (name, count): pool.submit(idiom_times, name, count).result()
            for name in IDIOMS
            for count in args.idiom_particles
        }
    rows = [
        (*case, f"{pyros:.0f}", f"{pyros / run:.1f}", f"{pyros / step:.1f}")
        for case, (pyros, run, step) in times.items()
    ]
    show("Against SMCFilter", ("model", "particles", "its us a step", "speed of run", "of step()"), rows)


def dense(args):
    from benchmarks.speed.idioms import dense_times

    with pinned_process(1) as pool:
        cases = [(10, 0.0), (10, 0.1), (100, 0.0), (100, 0.1)]
        times = {case: pool.submit(dense_times, *case).result() for case in cases}
    rows = [
        (*case, f"{first:.1f}", f"{later:.3f}", f"{later / peer:.2f}")
        for case, (first, later, peer) in times.items()
    ]
    show("100 states, 500 steps", ("sensors", "missing", "first run, s", "later, s", "over NumPy"), rows)


def thread_times(model):
    """Wall time of one filter of 10,000 particles, on one thread and on two."""
    import torch

    from benchmarks.speed import contestants, problems

    run = contestants.engine("fused", problems.problem(model, 50 if model == "daly-mimo" else 200), 10_000)

    def on(threads):
        torch.set_num_threads(threads)
        run(0)

    return best_in_turns(time.perf_counter, 8, partial(on, 1), partial(on, 2))


def threads(args):
    with pinned_process(2) as pool:
        times = {model: pool.submit(thread_times, model).result() for model in args.models}
    rows = [(model, f"{one:.3f}", f"{two:.3f}", f"{one / two:.2f}") for model, (one, two) in times.items()]
    show("One filter of 10,000 particles", ("model", "one core, s", "two cores, s", "speed-up"), rows)


def compilation(args):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        os.environ["PPL_BSS_CACHE"] = folder
        for case, model in (
            ("first use on a machine", "volatility"),
            ("a new model", "daly-mimo"),
            ("from the cache", "daly-mimo"),
        ):
            timing = isolated(measure, "fused", model, 50, 20, 0)
            rows.append((f"{case} ({model})", f"{timing.first - timing.best:.2f}"))
    del os.environ["PPL_BSS_CACHE"]
    command = [sys.executable, "-m", "ppl_bss", "--help"]
    helps = [
        timed(lambda: subprocess.run(command, capture_output=True, check=True), clock=time.perf_counter)[0]
        for _ in range(5)
    ]
    show("Start-up", ("", "seconds"), [*rows, ("ppl-bss --help", f"{min(helps):.2f}")])


def main():
    parts = {"table": table, "evidence": evidence, "idioms": idioms, "dense": dense}
    parts |= {"threads": threads, "scaling": scaling, "compile": compilation}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument(
        "--filters", nargs="+", choices=CONTESTANTS, default=CONTESTANTS, help="for the table"
    )
    parser.add_argument("--particles", nargs="+", type=int, default=(50, 1000, 10_000))
    parser.add_argument(
        "--steps", type=int, help="for the table; by default 4,000, or fewer for many particles"
    )
    parser.add_argument("--idiom-particles", nargs="+", type=int, default=(100, 10_000))
    parser.add_argument("--seconds", type=float, default=1.5, help="how long to repeat each run for")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    for part in args.parts or parts:
        parts[part](args)
