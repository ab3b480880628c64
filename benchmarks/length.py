"""Time and peak memory of `ppl-bss separate` against the length of the recording.

    python benchmarks/length.py [--minutes 1 10] [--inference fast] [--speech FOLDER]

Each length runs in a process of its own, after a short run that fills the compile cache. The last minute
is scored with the source order of the first, so a swap on the way would show as a low score.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import lfilter, resample_poly

from ppl_bss.diagnostics.metrics import assigned_si_sdr, si_sdr
from ppl_bss.models.synthetic_speech import synthetic_speech

RATE, SOURCES, SENSORS, TAPS, SNR_DB = 8000, 2, 3, 4, 20
MINUTE = 60 * RATE

# A child's peak memory starts at its parent's, so a small process starts the run and measures it.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
"""


def talkers(samples, folder):
    if folder is None:
        minutes = [synthetic_speech(MINUTE, SOURCES, RATE, seed) for seed in range(-(-samples // MINUTE))]
        return np.concatenate(minutes)[:samples]
    clips = [resample_poly(x, RATE, rate) for x, rate in map(soundfile.read, sorted(folder.glob("*.wav")))]
    if len(clips) < SOURCES:
        raise SystemExit(f"{folder} needs at least {SOURCES} mono WAV files")
    tracks = [np.concatenate([clip / clip.std() for clip in clips[k::SOURCES]]) for k in range(SOURCES)]
    return np.stack([np.resize(track, samples) for track in tracks], 1)


def mix(speech):
    generator = np.random.default_rng(0)
    filters = generator.normal(size=(SENSORS, SOURCES, TAPS)) * 0.7 ** np.arange(TAPS)
    heard = 0.02 * np.array(
        [[lfilter(h, 1, s) for h, s in zip(row, speech.T, strict=True)] for row in filters]
    )
    clean = heard.sum(1).T
    return clean + generator.normal(size=clean.shape) * clean.std() * 10 ** (-SNR_DB / 20), heard[0].T


def run(folder, mixture, inference):
    """CPU seconds, peak MiB and the sources."""
    soundfile.write(folder / "mix.wav", mixture, RATE, "PCM_16")
    command = [sys.executable, "-m", "ppl_bss", "separate", folder / "mix.wav", "-n", str(SOURCES)]
    command += ["-o", folder / "out", "--force", "--inference", inference]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    usage = subprocess.check_output([sys.executable, "-c", MEASURE, *command], env=one_thread)
    sources = [soundfile.read(folder / "out" / f"source_{k + 1}.wav")[0] for k in range(SOURCES)]
    return *map(float, usage.split()), np.stack(sources, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, nargs="+", default=[1, 10])
    parser.add_argument("--inference", default="fast")
    parser.add_argument("--speech", type=Path, help="a folder of mono WAV files (default: synthetic speech)")
    args = parser.parse_args()
    mixture, truth = mix(talkers(round(max(args.minutes) * MINUTE), args.speech))
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(scratch), mixture[: MINUTE // 6], args.inference)
        print("minutes  CPU s  ratio  peak MiB  ratio  SI-SDR first minute  last minute")
        base = None
        for minutes in args.minutes:
            samples = round(minutes * MINUTE)
            seconds, peak, sources = run(Path(scratch), mixture[:samples], args.inference)
            base = base or (seconds, peak)
            first, order = assigned_si_sdr(sources[:MINUTE], truth[:samples][:MINUTE])
            last = si_sdr(sources[-MINUTE:, order], truth[:samples][-MINUTE:])
            print(
                f"{minutes:7g} {seconds:6.0f} {seconds / base[0]:6.2f} {peak:9.0f} {peak / base[1]:6.2f}"
                f" {first.mean():20.1f} {last.mean():12.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
