"""Scores ppl-bss and its peers on scenes with known answers: meetings, noise and moves in measured rooms.

    python benchmarks/meetings.py --scenes FOLDER [--families NAME ...] [--seeds 0 1 2] [--peers]

FOLDER/FAMILY/SEED holds mix.wav and truth.wav, which has each talker's dry speech. An optional scene.json has
"turns", a list of [talker, start, stop] in seconds, and "cuts", the samples at which somebody changes seats.
meeting_scenes.py makes such folders.
"""

import argparse
import json
import time
from collections import defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
import soundfile
from rooms import peers
from scipy.linalg import solve_toeplitz
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve

from ppl_bss import separate
from ppl_bss.separation.methods.room.separator import RoomSeparator

FORGIVEN_SECONDS, COLLAR_SECONDS, TICK_SECONDS = 0.032, 0.25, 0.1


def explained_energy(output, dry, taps):
    """The energy of the projection of `output` on the delayed copies of `dry`."""
    lags = slice(len(dry) - 1, len(dry) - 1 + taps)
    auto, cross = fftconvolve(dry, dry[::-1])[lags], fftconvolve(output, dry[::-1])[lags]
    return cross @ solve_toeplitz(auto * np.r_[1 + 1e-10, np.ones(taps - 1)], cross)


def talker_sdrs(outputs, truth, cuts, rate):
    """BSS Eval SDR under one assignment for the whole recording. The forgiven filter may change at a cut.

    A talker who has no output is scored on the first.
    """
    outputs = np.column_stack([outputs, *[outputs[:, 0]] * (truth.shape[1] - outputs.shape[1])])
    spans = [slice(low, high) for low, high in zip([0, *cuts], [*cuts, None], strict=True)]
    taps, table = round(FORGIVEN_SECONDS * rate), np.zeros((truth.shape[1], outputs.shape[1]))
    for talker, index in np.ndindex(table.shape):
        output = outputs[:, index]
        wanted = sum(explained_energy(output[span], truth[span, talker], taps) for span in spans)
        table[talker, index] = 10 * np.log10((wanted + 1e-20) / (output @ output - wanted + 1e-12))
    return table[linear_sum_assignment(table, maximize=True)]


def mean_sdr(*arguments):
    return talker_sdrs(*arguments).mean()


def diarisation_error(activity, truth, turns, rate):
    """Missed and false speech over true speech. Pauses in a turn and a collar about it are not scored."""
    tick, count = round(TICK_SECONDS * rate), truth.shape[1]
    level = np.add.reduceat(truth**2, np.arange(0, len(truth), tick)).T
    clock = TICK_SECONDS * (np.arange(level.shape[1]) + 0.5)

    def covered(spans, margin):
        mask = np.zeros(level.shape, int)
        for talker, start, stop in spans:
            mask[talker, (clock >= start - margin) & (clock < stop + margin)] = 1
        return mask

    speech, said = (level > 0.03 * level.mean(1, keepdims=True)).astype(int), covered(activity, 0)
    errors = speech @ (1 - said).T + (1 - covered(turns, COLLAR_SECONDS)) @ said.T
    return errors[range(count), linear_sum_assignment(errors)[1]].sum() / speech.sum()


def initialisation_alone(mixture, talkers, rate):
    """The beams' own Wiener estimates, in place of what the room model makes of them."""
    filtered = RoomSeparator._filter

    def unfiltered(self, beams, *arguments):
        mean, *rest = filtered(self, beams, *arguments)
        return beams.rough[..., : mean.shape[-1]], *rest

    with mock.patch.object(RoomSeparator, "_filter", unfiltered):
        return separate(mixture, talkers, rate, model="room").sources


def read_scene(folder):
    """The mixture, its rate, the truth, and what scene.json holds."""
    notes = json.loads((folder / "scene.json").read_text()) if (folder / "scene.json").exists() else {}
    return *soundfile.read(folder / "mix.wav"), soundfile.read(folder / "truth.wav", always_2d=True)[0], notes


def measure(scene, arguments):
    mixture, rate, truth, notes = read_scene(scene)
    talkers, cuts = truth.shape[1], notes.get("cuts", [])
    found = {"microphone 1": mean_sdr(mixture[:, :1], truth, cuts, rate)}
    for recipe in arguments.recipes:
        begun = time.process_time()
        result = separate(mixture, talkers, rate, inference=recipe)
        found[f"{recipe}: CPU s a second"] = (time.process_time() - begun) * rate / len(mixture)
        found[recipe] = mean_sdr(result.sources, truth, cuts, rate)
        found[f"{recipe}: count right"] = result.settings.get("counted_sources") == talkers
        found[f"{recipe}: warned"] = any(not each.startswith("note") for each in result.warnings)
        if len(notes.get("turns", ())) > talkers:
            found[f"{recipe}: DER %"] = 100 * diarisation_error(result.activity, truth, notes["turns"], rate)
    if arguments.initialisation:
        found["initialisation alone"] = mean_sdr(
            initialisation_alone(mixture, talkers, rate), truth, cuts, rate
        )
    for name, method in peers(talkers, mixture.shape[1]).items() if arguments.peers else ():
        found[name] = mean_sdr(method(mixture), truth, cuts, rate)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scenes", type=Path, required=True)
    parser.add_argument("--families", nargs="+")
    parser.add_argument("--seeds", nargs="+", default=["0", "1", "2"])
    parser.add_argument("--recipes", nargs="*", default=["default"])
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--initialisation", action="store_true")
    arguments = parser.parse_args()
    for family in arguments.families or sorted(path.name for path in arguments.scenes.iterdir()):
        columns = defaultdict(list)
        for seed in arguments.seeds:
            for name, value in measure(arguments.scenes / family / seed, arguments).items():
                columns[name].append(float(value))
        print(family)
        for name, values in columns.items():
            print(f"  {name:28}{np.mean(values):6.2f}  {np.round(values, 1)}", flush=True)


if __name__ == "__main__":
    main()
