"""Wrote the folder 0.1.0, from synthetic signals. It runs only with that release (commit 6edf6ff):

    git worktree add ../released 6edf6ff
    PYTHONPATH=../released:. python tests/release/write_files.py

The files stand for what users have stored, so they are never written again with newer code.
"""

import contextlib
import importlib
import inspect
import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.signal import fftconvolve, lfilter, resample_poly

import ppl_bss
from ppl_bss import models
from ppl_bss.diagnostics import diagnose, write_posterior
from ppl_bss.inference import SMC
from ppl_bss.io import open_recording, write_audio
from ppl_bss.models.synthetic_speech import synthetic_speech
from ppl_bss.separation import Estimate, restore
from ppl_bss.separation.demixers import Demixer
from tests.release import stored
from tests.release.stored import RELEASE, run_command, save_tree

PACKAGES = ("", ".separation", ".separation.demixers", ".inference", ".models", ".diagnostics", ".io")
MODULES = ("ppl_bss.diagnostics.plots", "ppl_bss.diagnostics.metrics")
SHOWN_IN_THE_MANUAL = (
    "ppl_bss.models.synthetic_speech.synthetic_speech",
    "ppl_bss.models.source_channel.images",
    "ppl_bss.diagnostics.pcrb.pcrb",
    "ppl_bss.diagnostics.pcrb.Bound",
)
SHORT = "version = 1\npasses = 1\n[acquisition]\nstarts = 1\n[stream]\nsegment = 2\nlookahead = 1\n"
SIZES = ["--taps", "2", "--ar-order", "2"]


def filtered(dry, filters, rng, noise=0.02):
    mixture = fftconvolve(dry.T[None], filters, axes=-1)[..., : len(dry)].sum(1).T
    return 0.1 * (mixture / mixture.std() + noise * rng.normal(size=mixture.shape))


def cases():
    """For each separator: the recording, its rate, the sample at which the run stops, and the options."""
    rng = np.random.default_rng(0)
    short = rng.normal(size=(3, 2, 2)) * [1, 0.5]
    talk = filtered(synthetic_speech(2000, 2, seed=1), short, rng)
    speech = ["-n", "2", "--model", "speech", "--inference", "short.toml", *SIZES]
    yield "speech", talk, 8000, 1200, speech
    yield "decimated", resample_poly(talk, 3, 1, window=("kaiser", 9))[:4200], 24000, 3000, speech
    y = models.load("daly-simo").simulate(2500, seed=1)["y"].numpy().reshape(2500, -1)
    yield "declared", y, 100, 2400, ["--model", "daly-simo", "--inference", "fast"]
    poles = ([1, -1.6, 0.8], [1, 0.3, 0.7])
    colours = np.stack([lfilter([1], each, rng.normal(size=2500)) for each in poles], 1)
    steady = ["-n", "2", "--model", "steady", "--inference", "fast", "--particles", "16", *SIZES]
    yield "steady", filtered(colours / colours.std(0), short, rng), 100, 2400, steady
    echoes = 0.2 * rng.normal(size=(2, 2, 40)) * np.exp(-np.arange(40) / 12)
    echoes[..., 0] = [[1, 0.5], [-0.4, 1]]
    room = filtered(synthetic_speech(4400, 2, seed=2), echoes, rng)
    words = ["-n", "2", "--model", "room", "--taps", "3"]
    yield "room", room, 250, 3400, words
    yield "room-live", room[:1600], 250, 1000, [*words, "--inference", "live"]
    yield (
        "demixer",
        filtered(synthetic_speech(1600, 2, seed=3), short[:2, :, :1], rng),
        8000,
        1000,
        [*("-n", "2", "--inference", "ekf")],
    )


def write_separator(name, y, rate, stop, words):
    from ppl_bss.separation.conditioning import condition
    from ppl_bss.separation.jobs import job

    def save_and_stop(path, identity, state, save=job.save_checkpoint):
        save(path, identity, state)
        if state["fed"]:
            raise KeyboardInterrupt

    write_audio("mix.wav", y, rate)
    if "short.toml" in words:
        Path("short.toml").write_text(SHORT)
    words = ["separate", "mix.wav", "-o", "out", "--checkpoint-every", "0", *words]
    # A first block shorter than the usual 4,096 samples keeps the files small.
    with (
        mock.patch.object(job, "save_checkpoint", save_and_stop),
        mock.patch.object(job, "_FEED_STEPS", stop),
    ):
        assert run_command(*words) != 0
    Path("out/.unfinished/lock").unlink(missing_ok=True)
    shutil.make_archive(str(RELEASE / f"{name}-unfinished"), "zip")
    state = stored.load_tree("out/.unfinished/checkpoint.npz")["state"]
    assert state["written"] > 0
    assert (state["separator"]["inner"]["kind"] == "decimated") == (name == "decimated")

    rest = condition(open_recording("mix.wav"), 0)[stop : len(y)].astype("f4")
    separator = restore(state["separator"])
    estimate = Estimate.join([separator.feed(rest), separator.flush()])
    assert run_command(*words, "--resume") == 0
    save_tree(
        RELEASE / f"{name}-continued.npz",
        {
            "words": words,
            "stop": stop,
            "rest": rest,
            "estimate": {field: getattr(estimate, field).astype("f4") for field in stored.FIELDS},
            "settings": separator.settings,
            "latency": separator.latency,
            "files": {
                path.name: open_recording(path)[:].astype("f4") for path in Path("out").glob("source*.wav")
            },
        },
    )
    if name == "demixer":
        shutil.copy("out/summary.json", RELEASE / "summary.json")


def write_filter():
    y = 5 + 0.3 * np.random.default_rng(0).normal(size=50)
    saved = {"rest": y[40:]}
    for backend in ("torch", "fused"):
        smc = SMC(stored.Switching(), backend=backend, **stored.FILTER)
        smc.init()
        smc.feed(y[:40])
        state, posterior = smc.state_dict(), smc.feed(y[40:])
        means = {site: posterior.mean(site).numpy() for site in ("level", "spread")}
        deviations = {site: posterior.variance(site).sqrt().numpy() for site in means}
        saved[backend] = {"state": state, "mean": means, "sd": deviations}
    save_tree(RELEASE / "filter.npz", saved)
    smc = SMC(stored.Switching(), draws=20, draw_steps=10, predictions=True, **stored.FILTER)
    write_posterior(RELEASE / "filter-posterior.nc", smc.run(y))


def write_separation_posterior():
    _, y, rate, *_ = next(cases())
    recipe = {"acquisition": {"starts": 1}}
    with mock.patch("ppl_bss.separation.engine.KEPT_STEPS", 8):  # for a small file
        result = ppl_bss.separate(y[:400], 2, rate, model="speech", inference=recipe, taps=2, ar_order=2)
    write_posterior(RELEASE / "posterior.nc", result, names=["left", "middle", "right"])
    verdicts = {path.name: diagnose(path).to_dict() for path in RELEASE.glob("*.nc")}
    write_json("verdicts.json", verdicts)


def write_demixers():
    x = synthetic_speech(1200, 2, seed=4) @ np.array([[1, 0.6], [-0.5, 1]])
    saved = {"rest": x[1000:]}
    for method in stored.DEMIXERS:
        demixer = Demixer(2, method, forgetting=0.85)
        demixer.feed(x[:1000])
        saved[method] = {"state": demixer.state_dict(), "outputs": demixer.feed(x[1000:])}
    save_tree(RELEASE / "demixers.npz", saved)


def write_settings_files():
    from ppl_bss.separation import recipe

    readers = {"models": lambda path: models.load(path).spec, "inference": recipe.load}
    meanings = {}
    for folder, read in readers.items():
        shutil.copytree(Path(ppl_bss.__file__).parents[1] / folder, RELEASE / folder)
        for path in sorted((RELEASE / folder).iterdir()):
            meanings[f"{folder}/{path.name}"] = read(path).model_dump(mode="json")
    write_json("settings.json", meanings)


def write_interface():
    names = list(SHOWN_IN_THE_MANUAL)
    for package in (f"ppl_bss{each}" for each in PACKAGES):
        names += [f"{package}.{name}" for name in importlib.import_module(package).__all__]
    for module in MODULES:
        members = inspect.getmembers(importlib.import_module(module), callable)
        names += [
            f"{module}.{name}" for name, each in members if name[0] != "_" and each.__module__ == module
        ]
    write_json("names.json", {name: stored.interface(stored.resolve(name)) for name in sorted(names)})
    write_json("commands.json", stored.command_line())


def write_json(name, table):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    (RELEASE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    RELEASE.mkdir()
    write_interface()
    write_settings_files()
    write_demixers()
    write_filter()
    write_separation_posterior()
    for case in cases():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            write_separator(*case)
