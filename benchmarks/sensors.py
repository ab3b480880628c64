"""The instantaneous method beside FastICA, Picard and SOBI. docs/sensors.md has the results.

    python benchmarks/sensors.py quality     SI-SDR on each kind of source: clean, noisy, and with gaps
    python benchmarks/sensors.py bound       the best that any method could do on white sources in noise
    python benchmarks/sensors.py artefact    what `without` leaves of a blink, a heartbeat and hum
    python benchmarks/sensors.py cost        the whole command's CPU time and memory

Each peer is tried with several settings, and its best score against the truth is kept.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.special import softmax
from sensor_cases import KINDS, correlations, make_case, make_sources, peer_outputs, si_sdr

CONDITIONS = {
    "clean (40 dB)": {},
    "noisy (10 dB)": {"snr": 10},
    "5% of values missing": {"missing": 0.05},
    "5% of rows missing": {"missing": 0.05, "whole_rows": True},
}


def quality(args):
    from ppl_bss import separate

    print("| condition | sources differ in | ppl-bss | FastICA | Picard | SOBI | lead | least correlation |")
    print("| --- " * 8 + "|")
    for condition, options in CONDITIONS.items():
        for kind in KINDS:
            scores, least = [], 1
            for seed in args.seeds:
                sources, _, y = make_case(kind, seed, sensors=args.sensors, **options)
                ours = separate(y, 4).sources
                peers = [
                    max(si_sdr(sources, each) for each in tried) for tried in peer_outputs(y, 4).values()
                ]
                scores.append([si_sdr(sources, ours), *peers])
                least = min(least, correlations(sources, ours).min())
            means = np.mean(scores, 0)
            cells = [
                condition,
                kind,
                *(f"{mean:.1f}" for mean in means),
                f"{means[0] - means[1:].max():+.1f}",
            ]
            print("|", " | ".join(cells), f"| {least:.3f} |", flush=True)


def bound(args):
    """What noise allows for white sources, to an estimator that knows the mixing and the sources' laws."""
    for kind in ("shape", "power"):
        scores = []
        for seed in args.seeds:
            sources, mixing, y = make_case(kind, seed, sensors=args.sensors, snr=10)
            noise = np.var(y - sources @ mixing.T)
            precision, pull = mixing.T @ mixing / noise, y @ mixing / noise
            if kind == "power":
                variances = np.repeat((sources**2).reshape(-1, 200, 4).mean(1), 200, 0)
                means = np.linalg.solve(precision + np.eye(4) / variances[:, None], pull[..., None])[..., 0]
            else:
                draws = make_sources(kind, 4, 40_000, np.random.default_rng(99))
                energy = ((draws @ precision) * draws).sum(1) / 2
                means = np.vstack(
                    [softmax(rows @ draws.T - energy, 1) @ draws for rows in np.split(pull, 50)]
                )
            scores.append(si_sdr(sources, means))
        print(f"{kind}: the posterior mean under the true model scores {np.mean(scores):.1f} dB")


def artefact(args):
    from sklearn.decomposition import FastICA

    from ppl_bss import separate

    steps = np.arange(7500)
    for name in ("blink", "heartbeat", "hum"):
        left = []
        for seed in args.seeds:
            generator = np.random.default_rng(seed + 1000)
            wave = {
                "blink": np.convolve(generator.random(len(steps)) < 0.0015, np.hanning(80), "same"),
                "heartbeat": np.convolve(steps % 211 == 0, np.diff(np.hanning(20)), "same"),
                "hum": np.sin(2 * np.pi * 50 / 250 * steps),
            }[name]
            added = np.outer((wave - wave.mean()) / wave.std(), 2 * generator.normal(size=8))
            clean = make_case("all three", seed, count=5, sensors=8, samples=len(steps), snr=25)[2]
            result, ica = separate(clean + added, rate=250), FastICA(6, random_state=0)
            ours = result.without(int(np.abs(np.corrcoef(wave, result.dry.T)[0, 1:]).argmax()))
            found = ica.fit_transform(clean + added)
            k = np.abs(np.corrcoef(wave, found.T)[0, 1:]).argmax()
            theirs = clean + added - np.outer(found[:, k], ica.mixing_[:, k])
            left.append([(each - clean).var(0).sum() / added.var(0).sum() for each in (ours, theirs)])
        print(
            f"{name}: at worst {np.max(left, 0)[0]:.2%} is left; FastICA leaves {np.max(left, 0)[1]:.2%}",
            flush=True,
        )


def eeg_like(samples):
    """Thirty slow sources on 14 channels, through an amplifier's low-pass."""
    generator = np.random.default_rng(0)
    poles = generator.uniform(0.8, 0.995, 30)
    sources = np.stack([lfilter([1], [1, -pole], generator.normal(size=samples)) for pole in poles], 1)
    y = lfilter([0.25, 0.5, 0.25], [1], sources / sources.std(0) @ generator.normal(size=(30, 14)), axis=0)
    return y + 0.02 * generator.normal(size=y.shape)


def cost(args):
    from sklearn.decomposition import FastICA

    wide = {"count": 8, "sensors": 32, "snr": 25}
    cases = [
        ("14 channels, 2 min at 128 Hz", lambda: eeg_like(15360), 128, None),
        ("14 channels, 20 min at 128 Hz", lambda: eeg_like(153600), 128, None),
        (
            "32 channels, 1 min at 250 Hz, -n 8",
            lambda: make_case("all three", 0, samples=15000, **wide)[2],
            250,
            8,
        ),
        (
            "32 channels, 10 min at 250 Hz, -n 8",
            lambda: make_case("all three", 0, samples=150000, **wide)[2],
            250,
            8,
        ),
        (
            "256 channels, 1 min at 250 Hz, -n 64",
            lambda: make_case("all three", 0, count=64, sensors=256, samples=15000, snr=25)[2],
            250,
            64,
        ),
    ]
    for name, make, rate, count in cases:
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(table := Path(folder, "input.csv"), y := make(), "%.4f", ",")
            command = [
                sys.executable,
                "-m",
                "ppl_bss",
                "separate",
                table,
                "--rate",
                str(rate),
                "-o",
                Path(folder, "out"),
            ]
            with Path(folder, "log").open("w+") as log:
                child = subprocess.Popen(command + ["-n", str(count)] * bool(count), stdout=log, stderr=log)
                _, status, used = os.wait4(child.pid, 0)
                log.seek(0)
                said = log.read()
        assert not status, said
        began = time.process_time()
        FastICA(count, random_state=0).fit(y)
        peer, seconds = time.process_time() - began, used.ru_utime + used.ru_stime
        expected = next(line for line in said.splitlines() if line.startswith("expecting"))
        print(
            f"{name}: {seconds:.1f} s, {used.ru_maxrss >> 10} MiB ({expected}); FastICA's fit {peer:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("benchmark", choices=["quality", "bound", "artefact", "cost"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10, 16))
    parser.add_argument("--sensors", type=int, default=6, help="for the four sources of `quality`")
    arguments = parser.parse_args()
    globals()[arguments.benchmark](arguments)
