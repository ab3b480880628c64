"""Each tutorial's code runs, draws the picture that it shows, and gives what its text says."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pytest

from tests.test_manual import ROOT, blocks, run_python_blocks

TUTORIALS = ROOT / "docs" / "tutorials"


def check_meeting(names):
    result = names["result"]
    assert (result.settings["model"], result.sources.shape[1], result.warnings) == ("room", 3, [])
    assert names["before"].max() < 0 and names["after"].min() > 13
    np.testing.assert_allclose(result.activity, names["turns"], atol=0.4)  # a pause lasts up to 0.25 s


def check_artefact(names):
    result = names["result"]
    assert (result.settings["model"], result.sources.shape[1]) == ("instantaneous", 4)
    assert names["before"] > 25 and names["after"] < 1.5
    np.testing.assert_array_equal(np.isnan(names["cleaned"]), np.isnan(names["y"]))
    assert np.isfinite(result.sources).all()


def check_pyro_model(names):
    (shown,) = blocks(TUTORIALS / "pyro-model.md", "text")
    assert shown in f"{names['smc'].explain()}\n"
    fitted, ahead = names["fitted"], names["ahead"]
    for name, truth in {"drift": 0.03, "noise": 0.5}.items():
        assert abs(fitted.params[name] - truth) < 3 * fitted.standard_errors[name] < truth
    errors = (names["posterior"].mean("level").numpy() - names["level"][:150]) / 0.5
    assert np.abs(errors).max() < 1.5  # the wild readings are ten times the noise
    misses = (ahead.mean("y") - names["held_out"]) / ahead.variance("y").sqrt()
    assert (misses.abs() < 2).sum() >= 17


@pytest.mark.parametrize("page", sorted(TUTORIALS.glob("*.md")), ids=lambda page: page.stem)
def test_tutorial(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pyro.get_param_store().scope():
        globals()[f"check_{page.stem.replace('-', '_')}"](run_python_blocks(page))
    plt.close("all")
    picture = page.with_suffix(".png")
    assert plt.imread(Path(picture.name)).shape[:2] == plt.imread(picture).shape[:2]
