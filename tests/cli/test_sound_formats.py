import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from ppl_bss.cli import run
from ppl_bss.io import open_recording, write_audio


@pytest.mark.parametrize(
    ("words", "suffix", "bits", "level"),
    [
        (["--bits", "16"], "wav", 16, 1),
        (["--bits", "24"], "wav", 24, 300),
        (["--format", "flac"], "flac", 24, 1),
        (["--format", "flac", "--bits", "16"], "flac", 16, 1e-4),
    ],
)
def test_integer_sources_neither_clip_nor_vanish(
    separate_command, mixture, without_report, words, suffix, bits, level
):
    write_audio("mix.wav", level * mixture()[0], 8000)
    separate_command("mix.wav", inference="ekf")
    floats = open_recording("out/source_1.wav")[:]
    _, summary, errors = separate_command("mix.wav", "--force", *words, inference="ekf")
    path, gain = Path(f"out/source_1.{suffix}"), summary["source_gain"]
    assert list(Path("out").glob("source_1.*")) == [path] and soundfile.info(path).subtype == f"PCM_{bits}"
    assert (gain == 1) == (level == 1) == ("multiplied" not in errors)
    step, float_error = 2.0 ** (1 - bits), 2.0**-25
    assert np.abs(open_recording(path)[:] - gain * floats).max() <= step / 2 + float_error
    assert step < gain * floats.std() / 100
    assert run(["score", "out", "out"]) == 0


@pytest.mark.parametrize(
    "words", [["--bits", "8"], ["--format", "flac", "--bits", "32"], ["--format", "csv", "--bits", "16"]]
)
def test_bits_that_the_format_lacks_are_refused(separate_command, mixture, words):
    write_audio("mix.wav", mixture()[0], 8000)
    status, _, errors = separate_command("mix.wav", *words)
    assert status == 1 and "--bits" in errors


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_that_are_not_utf_8_go_through_every_output(separate_command, mixture):
    name, folder = os.fsdecode(b"r\xe9union.flac"), os.fsdecode(b"s\xe9par\xe9")
    for k, path in enumerate([name, "other.wav"]):
        write_audio(path, mixture()[0][:, k], 8000)
    words = [name, "other.wav", "--stack", "--format", "flac", "-o", folder]
    status, summary, _ = separate_command(*words, inference="ekf")
    assert status == 0 and {"report.html", "posterior.nc", "source_1.flac"} <= set(summary["files"])
    assert run(["separate", *words, "-n", "2", "--inference", "ekf", "--force"]) == 0
    assert run(["diagnose", folder]) == run(["score", folder, folder]) == 0


def test_a_true_source_of_zeros_and_ones_is_scored(tmp_path, capsys):
    truth = np.stack([np.arange(500) // 20 % 2, np.sin(np.arange(500))], 1)
    np.save(tmp_path / "truth.npy", truth)
    np.save(tmp_path / "found.npy", truth[:, ::-1] + 0.01 * np.cos(np.arange(500))[:, None])
    assert run(["score", str(tmp_path / "found.npy"), str(tmp_path / "truth.npy"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["outputs"] == [2, 1]
