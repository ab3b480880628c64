"""What release 0.1.0 stored still opens, and a saved state goes on as it did there."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from ppl_bss import models
from ppl_bss.diagnostics import diagnose, write_posterior
from ppl_bss.inference import SMC
from ppl_bss.io import open_recording
from ppl_bss.separation import Estimate, recipe, restore
from ppl_bss.separation.demixers import Demixer
from tests.release import stored
from tests.release.stored import RELEASE, load_tree, run_command, save_tree

CHECKPOINT = "out/.unfinished/checkpoint.npz"
SETTINGS = json.loads((RELEASE / "settings.json").read_text())
VERDICTS = json.loads((RELEASE / "verdicts.json").read_text())

# Relative errors of (means, deviations). Where particles are drawn, they are two to three times what
# other random streams gave. The rest are deterministic, and get room for rounding alone.
TOLERANCES = {
    "speech": (0.035, 0.15),
    "decimated": (0.05, 0.1),
    "declared": (0.06, 0.12),
    "steady": (0.004, 0.025),
    "room": (0.002, 0.005),
    "room-live": (0.002, 0.005),
    "demixer": (1e-5, 1e-5),
}
OPENING = 32
"""A lost buffer spoils only the first samples after the restart, so they are also compared alone."""


def error(ours, theirs):
    """Root mean square difference of the opening or of the whole, whichever is worse, over the level."""
    assert np.array_equal(np.isnan(ours), np.isnan(theirs))
    ours, theirs = np.nan_to_num(ours), np.nan_to_num(theirs)
    squares = (ours - theirs) ** 2
    return np.sqrt(max(squares[:OPENING].mean(), squares.mean()) / (np.mean(theirs**2) or 1))


def holds(present, released):
    """Whether `present` has every entry of the nested table `released`, unchanged."""
    if isinstance(released, dict):
        return all(key in present and holds(present[key], value) for key, value in released.items())
    if isinstance(released, list):
        return len(present) == len(released) and all(map(holds, present, released))
    return present == released


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    """Enters the folder of an interrupted run, and gives what the release made of it from there."""

    def unpack(kind):
        shutil.unpack_archive(RELEASE / f"{kind}-unfinished.zip", tmp_path)
        return load_tree(RELEASE / f"{kind}-continued.npz")

    monkeypatch.chdir(tmp_path)
    return unpack


@pytest.fixture
def without_report(monkeypatch):
    """The report is slow to draw, and a run delivers its sources without it."""
    monkeypatch.setattr("ppl_bss.diagnostics.write_report", None)


@pytest.mark.parametrize("kind", stored.SEPARATORS)
def test_a_separator_goes_on_from_its_state(unpack, kind):
    released = unpack(kind)
    separator = restore(load_tree(CHECKPOINT)["state"]["separator"])
    save_tree("again.npz", separator.state_dict())
    separator = restore(load_tree("again.npz"))
    estimate = Estimate.join([separator.feed(released["rest"]), separator.flush()])
    for field, theirs in released["estimate"].items():
        assert error(getattr(estimate, field), theirs) < TOLERANCES[kind][field.endswith("sd")], field
    for name in ("model", "num_sources", "taps", "ar_order", "particles", "working_rate"):
        assert name not in released["settings"] or separator.settings[name] == released["settings"][name]


@pytest.mark.parametrize("kind", stored.SEPARATORS)
def test_an_interrupted_run_is_resumed(unpack, without_report, capsys, kind):
    released = unpack(kind)
    assert run_command(*released["words"], "--resume", "--json") == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["status"], summary["resumed_from"]) == ("resumed", released["stop"])
    assert len(released["files"]) == summary["settings"]["num_sources"]
    for name, theirs in released["files"].items():
        assert error(open_recording(Path("out", name))[:], theirs) < TOLERANCES[kind][0]


@pytest.mark.parametrize(
    ("change", "accepted"),
    [
        (lambda saved: saved["identity"].update({"ppl-bss version": "0.0.1"}), True),
        (lambda saved: saved["identity"].pop("keep_extremes"), True),
        (lambda saved: saved["identity"].update(seed=1), False),
        (lambda saved: saved.update(format_version=1000), False),
    ],
    ids=["another package version", "an option added since", "another seed", "a later format"],
)
def test_only_its_format_and_its_run_decide_on_a_checkpoint(unpack, without_report, change, accepted):
    words, saved = unpack("demixer")["words"], load_tree(CHECKPOINT)
    change(saved)
    save_tree(CHECKPOINT, saved)
    assert (run_command(*words, "--resume") == 0) == accepted
    assert Path(CHECKPOINT).exists() != accepted


def test_a_summary_marks_its_run_as_finished(unpack, capsys):
    words, summary = unpack("demixer")["words"], json.loads((RELEASE / "summary.json").read_text())
    shutil.rmtree("out/.unfinished")
    for name in summary["files"]:
        Path("out", name).touch()
    shutil.copy(RELEASE / "summary.json", "out")
    assert run_command(*words, "--resume", "--json") == 0
    assert holds(json.loads(capsys.readouterr().out), summary | {"status": "skipped"})
    assert run_command(*words, "--resume") == 0
    assert run_command(*words, "--resume", "--seed", "1") == 1
    assert "seed was 0" in capsys.readouterr().err


def test_a_new_summary_has_the_released_fields(unpack):
    assert run_command(*unpack("demixer")["words"], "--force") == 0
    present, released = (json.loads((each / "summary.json").read_text()) for each in (Path("out"), RELEASE))
    assert set(released) <= set(present)
    for name in ("settings", "verdict", "files"):
        assert set(released[name]) <= set(present[name])


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_a_filter_goes_on_from_its_state(backend):
    saved = load_tree(RELEASE / "filter.npz")
    released = saved[backend]
    smc = SMC(stored.Switching(), backend=backend, **stored.FILTER)
    smc.load_state_dict(released["state"])
    posterior = smc.feed(saved["rest"])
    # With 400 particles at an effective share of a half, the Monte Carlo error is about 0.1 deviations.
    for site, sd in released["sd"].items():
        assert np.abs((posterior.mean(site).numpy() - released["mean"][site]) / sd).max() < 0.4
        np.testing.assert_allclose(posterior.variance(site).sqrt(), sd, rtol=0.3)


@pytest.mark.parametrize("method", stored.DEMIXERS)
def test_a_demixer_goes_on_from_its_state(method):
    saved = load_tree(RELEASE / "demixers.npz")
    outputs = Demixer.restore(saved[method]["state"]).feed(saved["rest"])
    assert error(outputs, saved[method]["outputs"]) < 1e-6


@pytest.mark.parametrize("name", VERDICTS)
def test_a_posterior_opens_whole_and_can_be_checked(tmp_path, name):
    def checked(verdict):
        return {finding["check"] for finding in verdict["findings"] if finding["status"] != "skipped"}

    assert checked(diagnose(RELEASE / name).to_dict()) >= checked(VERDICTS[name]) > set()
    write_posterior(tmp_path / name, RELEASE / name)
    with h5py.File(RELEASE / name) as released, h5py.File(tmp_path / name) as copy:
        assert set(released.attrs) <= set(copy.attrs) and "posterior" in released
        for group in released:
            for variable, values in released[group].items():
                np.testing.assert_array_equal(copy[group][variable], values)


@pytest.mark.parametrize("name", SETTINGS)
def test_a_toml_file_means_what_it_did(name):
    path = RELEASE / name
    spec = models.load(path).spec if name.startswith("models") else recipe.load(path)
    assert holds(spec.model_dump(mode="json"), SETTINGS[name])


def test_the_named_models_and_recipes_are_still_there():
    named = [f"models/{name}.toml" for name in models.names()]
    assert set(SETTINGS) <= {*named, *(f"inference/{name}.toml" for name in recipe.names())}
