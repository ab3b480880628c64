import errno
import json
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

from ppl_bss._errors import InputError
from ppl_bss.cli import run
from ppl_bss.io import write_audio
from ppl_bss.io.recording import Spool
from ppl_bss.jobs import job
from ppl_bss.jobs.checkpoint import load_checkpoint, save_checkpoint

CHECKPOINT = Path("out/.unfinished/checkpoint.npz")

# The process kills itself after it has written estimates that the checkpoint does not know of.
KILLED = """
import signal, sys
from ppl_bss.cli import run
from ppl_bss.io.recording import Spool

def append_and_die(self, rows, append=Spool.append):
    append(self, rows)
    if len(self) > 5000:
        signal.raise_signal(signal.SIGKILL)

Spool.append = append_and_die
run(sys.argv[1:])
"""


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.wav")}


def test_a_killed_and_resumed_run_equals_an_unbroken_one(separate_command, mixture):
    write_audio("mix.wav", mixture(9000)[0], 8000)
    assert separate_command("mix.wav", "-o", "unbroken")[0] == 0
    words = ["separate", "mix.wav", "-n", "2", "-o", "out", "--inference", "live", "--checkpoint-every", "0"]
    words += ["--taps", "3", "--ar-order", "8", "--drift", "0"]
    assert subprocess.run([sys.executable, "-c", KILLED, *words]).returncode == -signal.SIGKILL
    assert not contents("out")

    _, summary, _ = separate_command("mix.wav", "--resume")
    assert (summary["status"], summary["resumed_from"]) == ("resumed", 4096)
    assert len(contents("out")) == 4 and contents("out") == contents("unbroken")
    with h5py.File("out/posterior.nc") as resumed, h5py.File("unbroken/posterior.nc") as unbroken:
        np.testing.assert_array_equal(resumed["posterior/h"], unbroken["posterior/h"])
    assert not CHECKPOINT.parent.exists()


@pytest.fixture
def interrupt(separate_command, mixture, monkeypatch, without_report):
    """Runs a job that meets `failure`, once it is under way, in `owner.name`."""
    write_audio("mix.wav", mixture(13000)[0], 8000)

    def interrupt(owner, name, failure):
        original, calls = getattr(owner, name), []

        def failing(*arguments):
            result = original(*arguments)
            calls.append(name)
            if len(calls) == 3 or name == "write_sounds":
                raise failure
            return result

        with monkeypatch.context() as patch:
            patch.setattr(owner, name, failing)
            return run(
                [
                    "separate",
                    "mix.wav",
                    "-n",
                    "2",
                    "-o",
                    "out",
                    "--inference",
                    "ekf",
                    "--checkpoint-every",
                    "0",
                ]
            )

    return interrupt


@pytest.mark.parametrize(
    ("owner", "name"), [(Spool, "append"), (job, "save_checkpoint"), (job, "write_sounds")]
)
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_resume_after_ctrl_c_or_a_full_disk(separate_command, interrupt, capsys, owner, name, failure):
    assert interrupt(owner, name, failure) == (1 if isinstance(failure, OSError) else 130)
    assert "--resume" in capsys.readouterr().err and not contents("out")
    assert separate_command("mix.wav", "--resume", inference="ekf")[1]["resumed_from"] > 0
    separate_command("mix.wav", "-o", "unbroken", inference="ekf")
    assert len(contents("out")) == 4 and contents("out") == contents("unbroken")


def test_a_checkpoint_serves_only_its_own_run(separate_command, interrupt, mixture):
    interrupt(Spool, "append", KeyboardInterrupt())
    saved = CHECKPOINT.read_bytes()
    write_audio("other.wav", mixture(13000, seed=2)[0], 8000)
    for words, cause in [
        (["mix.wav"], "unfinished run"),
        (["mix.wav", "--resume", "--seed", "5"], "seed was 0 and is now 5"),
        (["mix.wav", "--resume", "--channels", "2,1,3"], "channels was None"),
        (["other.wav", "--resume"], "the input file has changed"),
    ]:
        status, _, errors = separate_command(*words, inference="ekf")
        assert status == 1 and cause in errors
    assert CHECKPOINT.read_bytes() == saved
    estimates = CHECKPOINT.with_name("estimates.f64")
    whole = estimates.read_bytes()
    for damaged in (b"", bytes([whole[0] ^ 1]) + whole[1:], whole[:4096] + bytes(512) + whole[4608:]):
        estimates.write_bytes(damaged)
        assert "damaged" in separate_command("mix.wav", "--resume", inference="ekf")[2]
    assert separate_command("other.wav", "--force", inference="ekf")[1]["status"] == "done"


def test_checkpoints_round_trip_and_refuse_damage_and_newer_versions(tmp_path):
    path = tmp_path / "checkpoint.npz"
    state = {
        "a": [np.arange(3, dtype="u8"), {"b": np.eye(2) * 1j}],
        "c": np.float64(0.1),
        "d": 2**100,
        "e": None,
    }
    save_checkpoint(path, {"seed": 1}, state)
    np.testing.assert_equal(load_checkpoint(path, {"seed": 1}), state)
    with pytest.raises(ValueError, match="allow_pickle"):
        save_checkpoint(path, {}, {"a": np.array([print])})
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged"):
        load_checkpoint(path, {"seed": 1})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("checkpoint.json", json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match=r"version 2.*upgrade"):
        load_checkpoint(path, {"seed": 1})
