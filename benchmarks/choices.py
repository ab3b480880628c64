"""How well `auto` chooses, and how well the verdict tracks quality, on recordings whose truth is known.

    python benchmarks/choices.py models FOLDER [--families NAME ...] [--seeds 0 1]
    python benchmarks/choices.py verdict FOLDER [--families NAME ...] [--seeds 0 1]

FOLDER holds scenes, as meeting_scenes.py makes them. `models` runs `auto` and
each other model of sound. `verdict` runs with one source too few, the right number, and one too many. A gain
is in dB over microphone 1, by BSS Eval's SDR as in meetings.py, under the best assignment of outputs.
"""

import argparse
from pathlib import Path

from meetings import read_scene, talker_sdrs

from ppl_bss import separate
from ppl_bss.diagnostics import diagnose


def gains(outputs, scene):
    y, rate, truth, notes = scene
    ours, before = (talker_sdrs(each, truth, notes.get("cuts", []), rate) for each in (outputs, y[:, :1]))
    return ours - before


def models(scene):
    y, rate, truth, _ = scene
    auto = separate(y, truth.shape[1], rate)
    print(f"  auto: {gains(auto.sources, scene).mean():.1f} dB; {auto.settings['model_reason']}")
    for model in sorted({"room", "speech"} - {auto.settings["model"]}):
        result = separate(y, truth.shape[1], rate, model=model)
        print(f"  {model}: {gains(result.sources, scene).mean():.1f} dB")


def verdict(scene):
    y, rate, truth, _ = scene
    for count in range(max(truth.shape[1] - 1, 1), truth.shape[1] + 2):
        result = separate(y, count, rate)
        found = diagnose(result)
        advice = " ".join(sorted({each.advice for each in found.problems}))
        print(f"  -n {count}: gains {gains(result.sources, scene).round(1)}, {found.status}. {advice}")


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
            {"models": models, "verdict": verdict}[args.task](read_scene(case))
