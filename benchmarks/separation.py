"""The quality and cost of `separate`, against other tools in the same run.

    python benchmarks/separation.py speech --speech FOLDER [--heads FOLDER]   mixtures made here
    python benchmarks/separation.py speech --cases FOLDER                     FAMILY/SEED/{mix,truth}.wav
    python benchmarks/separation.py simulated                                 data drawn from the models
    python benchmarks/separation.py heartbeat foetal_ecg.dat                  the DaISy recording
    python benchmarks/separation.py minute --speech FOLDER                    the whole command, timed

`--speech` holds one WAV file for each talker, and `--heads` one two-channel impulse response for each
direction. Scores are SI-SDR in dB against each source as sensor 1 hears it. Times are CPU seconds.
"""

import argparse
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from separation_cases import make_case, peer_outputs, read_case, time_command, with_known_filters

from ppl_bss import models, separate
from ppl_bss.diagnostics.metrics import aligned_mse, assigned_si_sdr, decibels
from ppl_bss.models.source_channel import images

FAMILIES = ["short-1x2", "short-2x2", "short-2x4", "moving-2x4", "head-2x2"]


def coverage(result, heard):
    order = assigned_si_sdr(result.sources, heard)[1]
    low, high = (limit[:, order] for limit in result.limits(0.9))
    return np.mean((low <= heard) & (heard <= high))


def speech(args):
    for family in args.families:
        if family.startswith("head") and not (args.cases or args.heads):
            print(f"{family}: skipped, since it needs --heads")
            continue
        scores, notes = defaultdict(list), defaultdict(list)
        for seed in args.seeds:
            if args.cases:
                case = read_case(args.cases / family / str(seed))
            else:
                case = make_case(family, seed, args.speech, args.heads)
            sources = case.images.shape[1]
            outputs = {"sensor 1": np.tile(case.mixture[:, :1], sources)}
            for recipe in args.recipes:
                began = time.process_time()
                result = separate(case.mixture, sources, case.rate, inference=recipe)
                cost = (time.process_time() - began) * case.rate / len(case.mixture)
                notes[recipe].append((cost, coverage(result, case.images), bool(result.warnings)))
                outputs[recipe] = result.sources
            if case.filters is not None:
                outputs["known filters"] = with_known_filters(case)
            outputs |= {} if args.no_peers else dict(peer_outputs(case))
            for name, output in outputs.items():
                scores[name].append(assigned_si_sdr(output, case.images)[0].mean())
        print(family)
        for name, values in scores.items():
            gain = np.subtract(values, scores["sensor 1"]).min()
            line = (
                f"  {name:14} mean {np.mean(values):5.1f}  worst {min(values):5.1f}  least gain {gain:5.1f}"
            )
            if name in notes:
                cost, covered, warned = np.transpose(notes[name])
                line += f"  coverage {covered.mean():.1%}  warned {warned.sum():.0f}"
                line += f"  {np.median(cost):.2f} s a second  {np.round(values, 1).tolist()}"
            print(line, flush=True)


def simulated(args):
    sizes = {"daly-simo": 500, "speech": 8000, "daly-mimo": 500}
    for (name, steps), trials in zip(sizes.items(), args.trials, strict=True):
        if not trials:
            continue
        truth = models.load(name).simulate(steps, args.seeds[0], trials=trials)
        for model in (name, "auto") if name != "speech" else ("auto",):
            errors, covered, warned = [], [], 0
            for trial in range(trials):
                run = {site: values[trial] for site, values in truth.items()}
                result = separate(
                    run["y"], run["s"].shape[1], 8000 if name == "speech" else None, model=model
                )
                errors.append(aligned_mse(result.dry, run["s"]))
                covered.append(coverage(result, images(run)[:, 0].numpy()))
                warned += bool(result.warnings)
            print(
                f"{name} by {model}, {trials} trials: aligned MSE mean {decibels(np.mean(errors)):.2f} dB, "
                f"median {decibels(np.median(errors)):.2f} dB; 90% bands cover {np.mean(covered):.1%} "
                f"± {np.std(covered) / np.sqrt(trials):.1%}; {warned} warned",
                flush=True,
            )


def heartbeat(args):
    from sklearn.decomposition import FastICA

    table = np.loadtxt(args.table)
    leads, rate = table[:, 1:], round(1 / np.diff(table[:, 0]).mean())

    def beat(source):
        energy = source**2 - np.mean(source**2)
        likeness = np.correlate(energy, energy, "full")[len(energy) - 1 :] / (energy @ energy)
        period = int(0.3 * rate) + likeness[int(0.3 * rate) : rate].argmax()
        return f"{60 * rate / period:.0f} a minute ({likeness[period]:.2f})"

    result = separate(leads, 5, rate)
    for name, sources in {
        "ppl-bss": result.sources,
        "FastICA": FastICA(5, random_state=0).fit_transform(leads),
    }.items():
        print(f"{name}:", ", ".join(map(beat, sources.T)))
    print(*result.warnings, sep="\n")


def minute(args):
    case = make_case("short-2x4", args.seeds[0], args.speech, seconds=60)
    time_command(case.mixture, case.rate, 2, lambda found: assigned_si_sdr(found, case.images)[0].mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["speech", "simulated", "heartbeat", "minute"])
    parser.add_argument("table", nargs="?", type=Path)
    for folder in ("--speech", "--heads", "--cases"):
        parser.add_argument(folder, type=Path)
    parser.add_argument("--families", nargs="+", default=FAMILIES)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(200, 212))
    parser.add_argument("--recipes", nargs="+", default=["default"])
    parser.add_argument("--trials", nargs=3, type=int, default=[100, 12, 30], help="for each simulated model")
    parser.add_argument("--no-peers", action="store_true")
    args = parser.parse_args()
    needs = {"speech": args.speech or args.cases, "minute": args.speech, "heartbeat": args.table}
    if not needs.get(args.part, True):
        parser.error(f"{args.part} needs its data: see --help")
    globals()[args.part](args)


if __name__ == "__main__":
    main()
