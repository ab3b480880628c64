"""How well `auto` chooses, and how well the verdict tracks quality, on recordings whose truth is known.

    python benchmarks/choices.py models FOLDER [--families NAME ...] [--seeds 0 1]
    python benchmarks/choices.py verdict FOLDER [--families NAME ...] [--seeds 0 1]

FOLDER holds FAMILY/SEED/{mix,truth}.wav, with one channel of truth for each talker. `models` runs `auto` and
each other model of sound. `verdict` runs with one source too few, the right number, and one too many. A gain
is in dB over microphone 1, by BSS Eval's SDR with a 512-tap filter, under the best assignment of outputs.
"""

import argparse
from pathlib import Path

import numpy as np
import soundfile
from scipy.linalg import solve_toeplitz
from scipy.optimize import linear_sum_assignment
from scipy.signal import correlate

from ppl_bss import separate
from ppl_bss.diagnostics import diagnose

TAPS = 512


def sdr(estimate, truth):
    own, cross = (correlate(signal, truth)[len(truth) - 1 :][:TAPS] for signal in (truth, estimate))
    target = cross @ solve_toeplitz(own, cross)
    return 10 * np.log10((target + 1e-20) / (estimate @ estimate - target + 1e-12))


def gains(outputs, y, truth):
    """For each talker. One who has no output is scored on the first."""
    columns = [*outputs.T, *[outputs[:, 0]] * (truth.shape[1] - outputs.shape[1])]
    table = np.array([[sdr(each, dry) - sdr(y[:, 0], dry) for each in columns] for dry in truth.T])
    return table[linear_sum_assignment(-table)]


def models(y, rate, truth):
    auto = separate(y, truth.shape[1], rate)
    print(f"  auto: {gains(auto.sources, y, truth).mean():.1f} dB; {auto.settings['model_reason']}")
    for model in sorted({"room", "speech"} - {auto.settings["model"]}):
        result = separate(y, truth.shape[1], rate, model=model)
        print(f"  {model}: {gains(result.sources, y, truth).mean():.1f} dB")


def verdict(y, rate, truth):
    for count in range(max(truth.shape[1] - 1, 1), truth.shape[1] + 2):
        result = separate(y, count, rate)
        found = diagnose(result)
        advice = " ".join(sorted({each.advice for each in found.problems}))
        print(f"  -n {count}: gains {gains(result.sources, y, truth).round(1)}, {found.status}. {advice}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["models", "verdict"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--families", nargs="+")
    parser.add_argument("--seeds", nargs="+", default=["0", "1"])
    args = parser.parse_args()
    for family in args.families or sorted(path.name for path in args.folder.iterdir() if path.is_dir()):
        for case in (args.folder / family / seed for seed in args.seeds):
            print(f"{family}/{case.name}", flush=True)
            truth = soundfile.read(case / "truth.wav", always_2d=True)[0]
            {"models": models, "verdict": verdict}[args.task](*soundfile.read(case / "mix.wav"), truth)
