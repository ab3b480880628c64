"""Mixes scenes with known answers from speech and measured impulse responses, for meetings.py and choices.py.

    python benchmarks/meeting_scenes.py OUT --speech FOLDER --room FOLDER [--noise FOLDER]
        --families meeting-3x4 moved-2x4 [--seeds 0 1 2] [--seconds 40] [--rate 16000]

`--speech` has a sound file for each talker, `--room` a multichannel impulse response for each seat, and
`--noise` recordings of noise. A family is KIND-TALKERSxMICROPHONES, and goes to OUT/FAMILY/SEED. The kinds:

    meeting     40 s of turns that overlap at their ends. The last talker comes after half-time.
    moved       30 s in which all talk, and the last changes seats near half-time.
    together    10 s in which all talk.
    noisy       The same, with noise from every empty seat, 5 dB under the speech in all.
"""

import argparse
import json
import zlib
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import oaconvolve, resample_poly

SECONDS = {"meeting": 40, "moved": 30, "together": 10, "noisy": 10}
TURN_SECONDS, OVERLAP_SECONDS, FADE_SECONDS = (3, 6), (-0.4, 1.5), 0.01
LEVEL_SPREAD_DB, NOISE_DB, HISS_DB = 3, -5, -30


def shuffled_sounds(folder, rate, rng, least):
    """The folder's sounds at `rate`, each (samples, channels), in a random order."""
    paths = [path for path in sorted(folder.iterdir()) if path.suffix in (".wav", ".flac")]
    if len(paths) < least:
        raise SystemExit(f"{folder} needs at least {least} WAV or FLAC files")
    sounds = (soundfile.read(path, always_2d=True) for path in rng.permutation(paths))
    return [resample_poly(samples, rate, own_rate) for samples, own_rate in sounds]


def looped(sound, length, rng):
    """The first channel at unit variance, from a random place on, and round again as often as needed."""
    return sound[:, 0].take(rng.integers(len(sound)) + np.arange(length), mode="wrap") / sound[:, 0].std()


def agenda(talkers, seconds, rng):
    """[talker, start, stop] for each turn. The floor goes round, in a new order each time."""
    turns, waiting, start = [], [], 0.0
    while start + TURN_SECONDS[0] / 2 < seconds:
        late = start > seconds / 2 and all(turn[0] != talkers - 1 for turn in turns)
        present = talkers if start > seconds / 2 else max(talkers - 1, 1)
        waiting = waiting or sorted(
            rng.permutation(present), key=lambda who: turns[-1:] and who == turns[-1][0]
        )
        stop = min(start + rng.uniform(*TURN_SECONDS), seconds)
        turns.append([talkers - 1 if late else int(waiting.pop(0)), start, stop])
        start = stop - rng.uniform(*OVERLAP_SECONDS)
    return turns


def mix(family, seed, arguments):
    """The mixture (samples, microphones), the dry speech (samples, talkers), and the notes for scene.json."""
    kind, sizes = family.split("-")
    (talkers, microphones), rate = map(int, sizes.split("x")), arguments.rate
    rng, seconds = (
        np.random.default_rng([zlib.crc32(family.encode()), seed]),
        arguments.seconds or SECONDS[kind],
    )
    clock = np.arange(round(seconds * rate)) / rate
    voices = shuffled_sounds(arguments.speech, rate, rng, talkers)
    seats = shuffled_sounds(arguments.room, rate, rng, talkers + (kind in ("moved", "noisy")))
    chosen = np.sort(rng.choice(seats[0].shape[1], microphones, replace=False))

    def heard(signal, seat):
        response = seats[seat][:, chosen]
        return oaconvolve(signal[:, None], response / np.linalg.norm(response), axes=0)[: len(clock)]

    turns = agenda(talkers, seconds, rng) if kind == "meeting" else [[k, 0, seconds] for k in range(talkers)]
    dry, levels = np.zeros((len(clock), talkers)), 10 ** (rng.uniform(-1, 1, talkers) * LEVEL_SPREAD_DB / 40)
    for talker, start, stop in turns:
        span = slice(round(start * rate), round(stop * rate))
        fade = np.clip(np.minimum(clock[span] - start, stop - clock[span]) / FADE_SECONDS, 0, 1)
        dry[span, talker] = levels[talker] * fade * looped(voices[talker], len(fade), rng)
    cuts = [round(rng.uniform(0.35, 0.65) * len(clock))] if kind == "moved" else []
    mixture = sum(heard(dry[:, talker], talker) for talker in range(talkers))
    for cut in cuts:
        afterwards = dry[:, -1] * (np.arange(len(clock)) >= cut)
        mixture += heard(afterwards, talkers) - heard(afterwards, talkers - 1)
    if kind == "noisy":
        sound = shuffled_sounds(arguments.noise, rate, rng, 1)[0]
        noise = sum(heard(looped(sound, len(clock), rng), seat) for seat in range(talkers, len(seats)))
        mixture += noise * mixture.std() / noise.std() * 10 ** (NOISE_DB / 20)
    mixture += rng.normal(0, mixture.std() * 10 ** (HISS_DB / 20), mixture.shape)
    return mixture, dry, {"turns": turns, "cuts": cuts}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    for folder in ("--speech", "--room", "--noise"):
        parser.add_argument(folder, type=Path, required=folder != "--noise")
    parser.add_argument("--families", nargs="+", required=True)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--seconds", type=float)
    parser.add_argument("--rate", type=int, default=16000)
    arguments = parser.parse_args()
    for family in arguments.families:
        if family.split("-")[0] not in SECONDS or (family.startswith("noisy") and not arguments.noise):
            parser.error(f"{family}: the kinds are {', '.join(SECONDS)}, and the last needs --noise")
        for seed in arguments.seeds:
            mixture, dry, notes = mix(family, seed, arguments)
            folder, gain = arguments.out / family / str(seed), 0.8 / np.abs(mixture).max()
            folder.mkdir(parents=True, exist_ok=True)
            soundfile.write(folder / "mix.wav", gain * mixture, arguments.rate, "PCM_16")
            soundfile.write(folder / "truth.wav", gain * dry, arguments.rate, "FLOAT")
            (folder / "scene.json").write_text(json.dumps(notes))


if __name__ == "__main__":
    main()
