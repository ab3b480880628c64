"""What the engine adds to its initialisation, and how its recipes and noise variants fare.

    python benchmarks/engine_gain.py table --cases FOLDER      the initialisation alone, and particles
    python benchmarks/engine_gain.py guides --cases FOLDER     the papers' recipes on the default model
    python benchmarks/engine_gain.py instant --cases FOLDER    the causal tracker, fed in blocks of 4 ms
    python benchmarks/engine_gain.py noise --cases FOLDER      clicks, clipping, and noise that grows
    python benchmarks/engine_gain.py declared                  the table's rows for the papers' own model
    python benchmarks/engine_gain.py sensors                   its row for instantaneous mixtures

`--cases` holds FAMILY/SEED/{mix,truth}.wav. With `--speech FOLDER` in its place, mixtures are made as in
separation.py. Scores are SI-SDR in dB against each source as sensor 1 hears it. Times are CPU seconds.
"""

import argparse
import time
from collections import defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter
from separation_cases import make_case, read_case, with_clicks

from ppl_bss import models, separate
from ppl_bss.diagnostics.metrics import assigned_si_sdr
from ppl_bss.dsp.stft import istft
from ppl_bss.models.source_channel import images
from ppl_bss.separation import Options, restore, start
from ppl_bss.separation.identification import variances
from ppl_bss.separation.identification.filters import steering_of
from ppl_bss.separation.identification.tracking import KNOT_FRAMES
from ppl_bss.separation.methods.convolutive import initialise
from ppl_bss.separation.methods.variational import separator as variational
from ppl_bss.separation.methods.variational.bound import source_images

PAST_SECONDS = 0.008


def run(case, mixture=None, **options):
    return separate(case.mixture if mixture is None else mixture, case.images.shape[1], case.rate, **options)


def spied(module, name, results):
    """Lets `module.name` run as it is, and appends its arguments and its result to `results`."""
    function = getattr(module, name)

    def spy(*arguments):
        results.append((arguments, function(*arguments)))
        return results[-1][1]

    return mock.patch.object(module, name, spy)


def table(case, args):
    """The initialisation alone is the Wiener filter whose variances the engine's prior means come from."""
    with spied(initialise, "acquire", calls := []):
        default = run(case, model="speech")
    found, frame = calls[0][1].found, calls[0][1].frame
    steering = steering_of(found.tracker.path, found.frames, KNOT_FRAMES)
    spectra = steering[0] * variances.settle(found.frames, steering, 12).mean
    yield "initialisation", istft(spectra.swapaxes(0, 1), 2)[frame // 2 :][: len(case.mixture)]
    yield "default", default.sources
    with mock.patch.object(initialise, "acquire", lambda *arguments: calls[0][1]):
        for count in (1, 32):
            same = count == default.settings["particles"]
            yield (
                f"{count} particle(s)",
                (default if same else run(case, model="speech", particles=count)).sources,
            )


def guides(case, args):
    for recipe in args.recipes:
        began = time.process_time()
        result = run(case, inference=recipe)
        yield recipe, result.sources
        yield f"{recipe}: seconds a second", (time.process_time() - began) * case.rate / len(case.mixture)
        shares = [each.partition("stood in for ")[2].partition("%")[0] for each in result.warnings]
        yield f"{recipe}: percent restarted", float(max(shares, default="") or 0)


def best_fixed_filter(case, ahead):
    """The least-squares filter from the sensors to the true sources, which sees `ahead` later samples."""
    past = round(PAST_SECONDS * case.rate)
    windows = sliding_window_view(np.pad(case.mixture, ((past, ahead), (0, 0))), past + ahead + 1, axis=0)
    inputs = windows.reshape(len(case.mixture), -1)
    return inputs @ np.linalg.solve(inputs.T @ inputs, inputs.T @ case.images)


def instant(case, args):
    """The excerpt is the first `--opening` seconds, or the whole. The time leaves out acquisition."""
    excerpt, block = case.mixture[: round(args.opening * case.rate)], round(0.004 * case.rate)
    separator = start(excerpt, Options(case.images.shape[1], case.rate, inference="instant"))
    restore(separator.state_dict()).feed(case.mixture[:block])  # compiles the model
    began, pieces = time.process_time(), []
    for low in range(0, len(case.mixture), block):
        pieces.append(separator.feed(case.mixture[low : low + block]).sources)
    yield "seconds a second", (time.process_time() - began) * case.rate / len(case.mixture)
    yield "latency in ms", 1000 * separator.latency / case.rate
    yield "instant", np.concatenate([*pieces, separator.flush().sources])
    yield "best fixed filter", best_fixed_filter(case, separator.latency)


def noise(case, args):
    """Each fault is added to the case. "Ignored" has the variant switched off."""
    y, rng = case.mixture, np.random.default_rng(0)
    clicks = with_clicks(y, rng)
    limit = np.quantile(np.abs(y), 0.98)
    growing = y + (np.arange(len(y)) > len(y) / 2)[:, None] * 0.5 * y.std() * rng.normal(size=y.shape)
    quiet = float(np.std(y[:, 0] - case.images.sum(1)))
    for name, mixture, off in (
        ("clicks", clicks, {"keep_extremes": True}),
        ("clipping", y.clip(-limit, limit), {"keep_extremes": True}),
        ("growing noise", growing, {"noise": quiet}),
    ):
        yield name, run(case, mixture).sources
        yield f"{name}, ignored", run(case, mixture, model="speech", **off).sources


def declared(args):
    """On data from `daly-mimo`. The initialisation alone is the sources' mean under the variational bound."""
    for model in ("daly-mimo", "steady"):
        scores = defaultdict(list)
        for seed in args.seeds:
            truth = models.load("daly-mimo").simulate(500, seed=seed)
            with spied(variational, "image_spread", calls := []):
                outputs = {"default": separate(truth["y"], 2, model=model).sources}
            outputs["initialisation"] = source_images(*calls[0][0][:3])
            outputs["1 particle"] = separate(truth["y"], 2, model=model, particles=1).sources
            for name, output in outputs.items():
                scores[name].append(assigned_si_sdr(output, images(truth)[:, 0].numpy())[0].mean())
        report(model, scores)


def sensors(args):
    """Four AR sources on six sensors at 10 dB SNR. The initialisation alone inverts the mixing matrix."""
    scores = defaultdict(list)
    for seed in args.seeds:
        rng = np.random.default_rng(seed)
        poles = [[1, -1.8 * np.cos(angle), 0.81] for angle in (0.3, 0.8, 1.4, 2.2)]
        dry, mixing = (
            np.stack([lfilter([1], a, rng.normal(size=5000)) for a in poles], 1),
            rng.normal(size=(6, 4)),
        )
        y = dry / dry.std(0) @ mixing.T
        y += 0.1**0.5 * y.std() * rng.normal(size=y.shape)
        result = separate(y, 4, model="instantaneous")
        outputs = {"initialisation": y @ np.linalg.pinv(result.channel[..., 0]).T, "default": result.sources}
        for name, output in outputs.items():
            scores[name].append(assigned_si_sdr(output, dry)[0].mean())
    report(f"instantaneous, {result.settings['particles']} particle(s)", scores)


def report(title, scores):
    print(title)
    for name, values in scores.items():
        print(f"  {name:28} mean {np.mean(values):6.2f}  {np.round(values, 2).tolist()}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["table", "guides", "instant", "noise", "declared", "sensors"])
    for folder in ("--cases", "--speech"):
        parser.add_argument(folder, type=Path)
    parser.add_argument("--families", nargs="+", default=["short-2x2", "short-2x4"])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(6))
    parser.add_argument("--recipes", nargs="+", default=["block", "daly", "andrieu"])
    parser.add_argument("--opening", type=float, default=8.192, help="the seconds that `instant` starts from")
    args = parser.parse_args()
    if args.part in ("declared", "sensors"):
        return globals()[args.part](args)
    if not (args.cases or args.speech):
        parser.error(f"{args.part} needs --cases or --speech")
    for family in args.families:
        scores = defaultdict(list)
        for seed in args.seeds:
            case = (
                read_case(args.cases / family / str(seed))
                if args.cases
                else make_case(family, seed, args.speech)
            )
            for name, output in globals()[args.part](case, args):
                scores[name].append(
                    assigned_si_sdr(output, case.images)[0].mean() if np.ndim(output) else output
                )
        report(family, scores)


if __name__ == "__main__":
    main()
