import json

import numpy as np
import pytest

from ppl_bss import models
from ppl_bss.cli import run
from ppl_bss.io import open_recording

LEVELS = """
import pyro, pyro.distributions as dist

class Levels:
    def init(self, state):
        with pyro.plate("series", 3):
            state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        with pyro.plate("series", 3):
            state["x"] = pyro.sample("x", dist.Normal(state["x"], 1.0))
            pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)
"""


@pytest.mark.parametrize(("options", "suffix"), [([], "csv"), (["--rate", "8000"], "wav")])
def test_the_true_sources_add_up_to_the_first_sensor(tmp_path, options, suffix):
    settings = ["--set", "noise.variance=1e-12", "--set", "window_var=1"]
    assert run(["simulate", "daly-mimo", "-o", str(tmp_path), "--steps", "30", *settings, *options]) == 0
    mix, truth = (open_recording(tmp_path / f"{stem}.{suffix}")[:] for stem in ("mix", "truth"))
    assert (mix.shape, truth.shape) == ((30, 4), (30, 2))
    assert truth.sum(1) == pytest.approx(mix[:, 0], abs=1e-5)
    assert np.load(tmp_path / "sites.npz")["y"] == pytest.approx(mix, rel=1e-6)


def test_files_are_replaced_only_by_force(tmp_path, capsys):
    command = ["simulate", "daly-simo", "-o", str(tmp_path), "--steps", "5"]
    assert [run(command), run([*command, "--seed", "1"])] == [0, 1]
    assert "--force" in capsys.readouterr().err
    assert run([*command, "--seed", "1", "--force"]) == 0
    assert np.array_equal(np.load(tmp_path / "sites.npz")["s"], models.load("daly-simo").simulate(5, 1)["s"])
    assert run(["simulate", "room", *command[2:], "--force"]) == 0  # its sites are complex
    assert [path.name for path in tmp_path.iterdir()] == ["sites.npz"]


@pytest.mark.parametrize(
    ("options", "integrated"),
    [([], {"a", "h"}), (["--integrate", "s"], {"s"}), (["--set", "source.variance.kind=given"], {"a", "h"})],
)
def test_explain_names_what_is_integrated_out(capsys, options, integrated):
    assert run(["explain", "daly-simo", "--json", *options]) == 0
    sites = json.loads(capsys.readouterr().out)["sites"]
    assert {name for name in "ash" if sites[name]["fate"] == "integrated out"} == integrated


def test_a_users_own_pyro_model(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(LEVELS)
    model = [f"{tmp_path}/mine.py:Levels", "--max-plate-nesting", "1"]
    assert run(["explain", *model]) == 0
    assert "3 of size 1" in capsys.readouterr().out
    assert run(["simulate", *model, "-o", str(tmp_path), "--steps", "7"]) == 0
    assert open_recording(tmp_path / "mix.csv").shape == (7, 3)
    assert run(["explain", f"{tmp_path}/mine.py"]) == 1
    assert "Did you mean 'Levels'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["dalysimo"], "Did you mean 'daly-simo'"),
        (["daly-simo", "--set", "channel.tap=3"], "Did you mean 'taps'"),
        (["daly-simo", "--set", "noise.variance.kind=given"], "needs the covariates noise_var"),
        (["absent.py:Model"], "no such file"),
    ],
)
def test_a_bad_model_leaves_no_folder(tmp_path, capsys, arguments, message):
    assert run(["simulate", *arguments, "-o", str(tmp_path / "out")]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
