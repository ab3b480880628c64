"""How often `compare` and `diagnose` are right, on data whose truth is known.

    python benchmarks/diagnostics.py order | drift | verdict [--trials 10]
    python benchmarks/diagnostics.py speech --cases FOLDER [--trials 3]

FOLDER holds FAMILY/SEED/{mix,truth}.wav. `speech` also times the writers of posterior.nc and report.html.
"""

import argparse
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import soundfile
from pyro.infer.smcfilter import SMCFailed

from ppl_bss import models, separate
from ppl_bss.diagnostics import compare, diagnose, write_posterior, write_report
from ppl_bss.diagnostics.metrics import assigned_si_sdr
from ppl_bss.inference import SMC, KalmanGuide

STEPS = 400


def candidate(order=2, drift=0.0, taps=3):
    return models.load(
        {
            "source": {"order": order, "coefficients": {"initial_var": 0.5}, "variance": 0.1},
            "channel": {"taps": taps, "profile_width": 0.3, "coefficients": {"drift_var": drift}},
        }
    )


def simulate(trial, order=2, **options):
    """A channel from the prior, and poles of radius 0.8 to 0.9, so that the last coefficient matters."""
    generator = np.random.default_rng(trial)
    pair = generator.uniform(0.8, 0.9) * np.exp(1j * generator.uniform(0.3, 2.8))
    poles = [pair, pair.conjugate(), generator.choice([-0.8, 0.8])][:order]
    model = candidate(order, **options).starting_from({"a0": -np.poly(poles).real[None, 1:]})
    return model.simulate(STEPS, seed=trial)


def contests(task, trials):
    """The data, the true model's name and the candidates, which all start blind."""
    for trial in range(trials):
        if task == "order":
            order = 2 + trial % 2
            yield simulate(trial, order), f"order {order}", {f"order {p}": candidate(p) for p in (1, 2, 3, 4)}
        else:
            drifts = {"static": 0.0, "drifting": 3e-4}
            for name, drift in drifts.items():
                yield simulate(trial, drift=drift), name, {k: candidate(drift=v) for k, v in drifts.items()}


def choose(task, trials):
    right = Counter()
    for truth, name, candidates in contests(task, trials):
        found = compare(truth["y"], candidates)
        right[name] += found.best == name
        figures = ", ".join(f"{each.name} -{each.behind:.1f} ± {each.error:.1f}" for each in found.ranking)
        print(f"true {name}: {figures}; decisive: {found.decisive}", flush=True)
    print("right:", dict(right))


def verdicts(trials):
    """A slowly drifting channel run as it should be and with two faults, then a cold start on two sources."""
    flagged = {name: Counter() for name in ("healthy", "3 particles", "1 tap of 3", "daly-mimo, blind")}
    mimo = models.load("daly-mimo")
    for trial in range(trials):
        truth = simulate(trial, drift=3e-4)
        y, informed = truth["y"], candidate(drift=3e-4).starting_from({"h0": truth["h0"]})
        short = candidate(drift=3e-4, taps=1).starting_from({"h0": truth["h0"][..., :1]})
        runs = [
            (informed, y, 1000),
            (informed, y, 3),
            (short, y, 1000),
            (mimo, mimo.simulate(STEPS, trial)["y"], 200),
        ]
        for tally, (model, data, particles) in zip(flagged.values(), runs, strict=True):
            smc = SMC(model, KalmanGuide(), particles, chains=4, seed=trial, predictions=True, draw_steps=40)
            try:
                found = diagnose(smc.run(data))
            except SMCFailed:
                tally["stopped by the engine"] += 1
            else:
                tally.update({found.status, *(f"{each.check} {each.status}" for each in found.problems)})
    for name, tally in flagged.items():
        print(f"{name}: {dict(tally.most_common())}")


def speech(folder, trials):
    seconds = []
    for family in sorted(path for path in folder.iterdir() if path.is_dir()):
        for case in sorted(family.iterdir())[:trials]:
            (y, rate), truth = (
                soundfile.read(case / "mix.wav"),
                soundfile.read(case / "truth.wav", always_2d=True)[0],
            )
            room = family.name.startswith("room")
            for taps in [None] if room else [None, 2]:
                result = separate(y, truth.shape[1], rate, taps=taps)
                with tempfile.TemporaryDirectory() as output:
                    start = time.process_time()
                    archive = write_posterior(Path(output, "posterior.nc"), result)
                    middle = time.process_time()
                    found = write_report(Path(output, "report.html"), result, y, archive=archive)
                    seconds.append((middle - start, time.process_time() - middle))
                score = "" if room else f"{assigned_si_sdr(result.sources, truth)[0].mean():.1f} dB, "
                problems = ", ".join(each.check for each in found.problems)
                print(f"{family.name}/{case.name} taps={taps}: {score}{found.status} {problems}", flush=True)
    print("CPU seconds for posterior.nc and the report: first", np.round(seconds[0], 2), end="; ")
    print("median", np.median(seconds, 0).round(2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["order", "drift", "verdict", "speech"])
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--cases", type=Path)
    arguments = parser.parse_args()
    if arguments.task == "speech":
        speech(arguments.cases or parser.error("speech needs --cases"), arguments.trials)
    elif arguments.task == "verdict":
        verdicts(arguments.trials)
    else:
        choose(arguments.task, arguments.trials)
