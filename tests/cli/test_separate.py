import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from ppl_bss.cli import run
from ppl_bss.diagnostics.metrics import assigned_si_sdr
from ppl_bss.io import open_recording, write_audio
from ppl_bss.jobs.folder import OutputFolder
from ppl_bss.separation import separate

RATE = 8000
GOOD_DB = 12


def sources(folder="out", stem="source"):
    return np.stack([soundfile.read(path)[0] for path in sorted(Path(folder).glob(f"{stem}_*.wav"))], 1)


def assert_separated(estimate, truth):
    """Right in waveform, timing and level: nothing is rescaled or shifted before the comparison."""
    error = estimate[:, assigned_si_sdr(estimate, truth)[1]] - truth
    assert np.all(10 * np.log10(truth.var(0) / np.mean(error**2, 0)) > GOOD_DB)


def test_the_files_hold_what_the_python_function_returns(separate_command, mixture):
    y, truth = mixture()
    soundfile.write("mix.wav", y, RATE, "DOUBLE")
    status, summary, errors = separate_command("mix.wav")
    assert status == 0 and "3 channels; 3000 samples at 8000 Hz" in errors
    names = [
        "activity.rttm",
        "dry_1.wav",
        "dry_2.wav",
        "posterior.nc",
        "report.html",
        "source_1.wav",
        "source_2.wav",
    ]
    assert summary["files"] == names
    assert sorted(path.name for path in Path("out").iterdir()) == [*names, "summary.json"]
    assert soundfile.info("out/source_1.wav").samplerate == RATE
    assert_separated(sources(), truth)

    result = separate(y, 2, RATE, inference="live", taps=3, ar_order=8, drift=0)
    np.testing.assert_allclose(sources(), result.sources, atol=1e-6)
    dry = sources(stem="dry") / summary["dry_gains"]
    refiltered = np.stack([np.convolve(dry[:, k], result.channel[0, k])[: len(y)] for k in range(2)], 1)
    assert np.sum((refiltered - sources()) ** 2) < 0.01 * np.sum(sources() ** 2)


def test_a_table_gives_a_table_with_its_time_column(separate_command, mixture):
    y, truth = mixture()
    times = [f"{k / 8:.3f}" for k in range(len(y))]
    rows = [[time, *(f"{value:.5f}" for value in row)] for time, row in zip(times, y, strict=True)]
    rows[0][1] = rows[900][2] = ""
    body = "\n".join(";".join(row) for row in rows).replace(".", ",")
    Path("mix.csv").write_text("Run 3\n=time (ms);a;b;c\n" + body, encoding="utf-16")
    status, summary, _ = separate_command("mix.csv")
    assert (status, summary["rate"]) == (0, RATE)
    table = open_recording("out/sources.csv")
    assert (table.time.name, list(table.time.cells())) == ("'=time (ms)", times)
    column = dict(zip(table.names, table[:].T, strict=True))
    assert_separated(np.c_[column["source_1"], column["source_2"]], truth)
    for name in ("source_1", "source_2", "dry_1", "dry_2"):
        assert np.all((column[f"{name}_low"] < column[name]) & (column[name] < column[f"{name}_high"]))


@pytest.mark.usefixtures("without_report")
def test_unsigned_8_bit_files_one_per_microphone(separate_command, mixture):
    y, truth = mixture()
    gain, files = 0.99 / np.abs(y).max(), ["a.wav", "b.wav", "c.wav"]
    for name, column in zip(files, y.T, strict=True):
        soundfile.write(name, gain * column, RATE, "PCM_U8")
    for given in (files[:1], files):
        status, _, errors = separate_command(*given)
        assert status == 1 and "give them all with --stack" in errors
    assert separate_command(*files, "--stack")[0] == 0
    assert_separated(sources(), gain * truth)


@pytest.mark.usefixtures("without_report")
def test_an_integer_array_with_a_channel_in_each_row(separate_command, mixture):
    y, truth = mixture()
    gain = 32767 / np.abs(y).max()
    np.save("mix.npy", (gain * y).T.astype(np.int16))
    _, summary, _ = separate_command("mix.npy", "--rate", "8000")
    assert np.abs(sources()).max() <= 1
    assert_separated(sources() / summary["source_gain"], gain * truth)


@pytest.mark.parametrize("gain", [1e-9, 1e9])
def test_gain_offset_silence_spikes_and_useless_channels_together(separate_command, mixture, gain):
    y, truth = mixture()
    y[[300, 1700], [0, 2]] = 100 * y.std()
    near_copy = y[:, 1] + 3e-5 * np.random.default_rng(0).normal(size=len(y))
    y = np.c_[y, y[:, 0], near_copy, np.ones(len(y))] + 40 * y.std()
    gaps = np.repeat([0, 1500, 3000], [500, 40000, 100])
    soundfile.write("mix.wav", gain * np.insert(y, gaps, 0, axis=0), RATE, "FLOAT")
    status, summary, errors = separate_command("mix.wav")
    assert (status, summary["channels"]) == (0, ["1", "2", "3"])
    assert all(
        word in errors for word in ("copy of channel 1", "copy of channel 2", "constant", "silence", "spikes")
    )
    heard = np.insert(np.ones(len(y), bool), gaps, False)
    assert not sources()[~heard].any()
    assert_separated(sources()[heard] / gain, truth)


@pytest.mark.usefixtures("without_report")
def test_clipped_input_is_reported_and_the_output_does_not_clip(separate_command, mixture):
    y, truth = mixture()
    gain = 1 / np.quantile(np.abs(y), 0.997)
    soundfile.write("mix.wav", np.clip(gain * y, -1, 1), RATE, "PCM_16")
    assert "clipping in channel" in separate_command("mix.wav")[2]
    assert soundfile.info("out/source_1.wav").subtype == "FLOAT"
    assert_separated(sources(), gain * truth)


@pytest.mark.parametrize(
    ("change", "words", "cause"),
    [
        (lambda y: 0 * y, [], "nothing to separate"),
        (lambda y: y[:20], [], "20 samples"),
        (lambda y: y[:300], ["--taps", "64"], "too few to learn --taps 64"),
        (lambda y: y[:, [0, 0]], [], "one usable channel"),
        (lambda y: y, ["--particles", "1000000000"], "--particles is 1000000000"),
        (lambda y: y, ["--model", "speach"], "'speech'"),
        (lambda y: y, ["--reference", "4"], "one of the 3 channels"),
        (lambda y: y, ["--channels", "7"], "choose from 1 to 3"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_nothing(separate_command, mixture, change, words, cause):
    write_audio("mix.wav", change(mixture()[0]), RATE)
    status, summary, errors = separate_command("mix.wav", *words)
    assert (status, summary["status"]) == (1, "failed")
    assert cause in errors and cause in summary["error"]
    assert not Path("out").exists()


@pytest.mark.usefixtures("without_report")
def test_results_are_replaced_only_with_force_and_the_input_never(separate_command, mixture):
    write_audio("mix.wav", mixture()[0], RATE)
    Path("out").mkdir()
    for name in ("source_3.wav", "notes.txt"):
        Path("out", name).write_bytes(Path("mix.wav").read_bytes())
    assert "give --force" in separate_command("mix.wav", inference="ekf")[2]
    Path("link.wav").symlink_to("out/source_3.wav")
    for name in ("out/source_3.wav", "link.wav"):
        assert "would be replaced" in separate_command(name, "--force", inference="ekf")[2]
    assert separate_command("mix.wav", "--force", "--channels", "9", inference="ekf")[0] == 1
    assert Path("out/source_3.wav").exists()

    assert separate_command("mix.wav", "--force", inference="ekf")[0] == 0
    assert Path("out/notes.txt").exists() and not Path("out/source_3.wav").exists()
    assert separate_command("mix.wav", "--resume", inference="ekf")[1]["status"] == "skipped"
    assert (
        "seed was 0 and is now 1"
        in separate_command("mix.wav", "--resume", "--seed", "1", inference="ekf")[2]
    )
    with OutputFolder(Path("out")).locked():
        assert "another run" in separate_command("mix.wav", "--force", inference="ekf")[2]


def test_the_sources_survive_a_report_that_fails(separate_command, mixture, monkeypatch):
    monkeypatch.setattr("ppl_bss.diagnostics.write_report", lambda *_, **__: 1 / 0)
    write_audio("mix.wav", mixture()[0], RATE)
    _, summary, errors = separate_command("mix.wav", inference="ekf")
    assert "report could not be made: ZeroDivisionError" in errors
    assert summary["files"] == ["activity.rttm", "dry_1.wav", "dry_2.wav", "source_1.wav", "source_2.wav"]


def test_the_demo_separates_and_score_agrees_with_it(tmp_path, capsys):
    demo = ["demo", "-o", str(tmp_path), "--seconds", "1", "--inference", "fast", "--json"]
    (tmp_path / "source_1.wav").touch()
    assert run(demo) == 1 and "not the demo's" in capsys.readouterr().err
    (tmp_path / "demo_mix.wav").touch()
    assert run(demo) == 0
    shown = json.loads(capsys.readouterr().out)
    assert shown["mean_improvement_db"] > GOOD_DB
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")

    truth, mix = (str(tmp_path / f"demo_{name}.wav") for name in ("truth", "mix"))
    assert run(["score", str(tmp_path), truth, "--mixture", mix, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["mean_improvement_db"] == pytest.approx(
        shown["mean_improvement_db"], abs=1e-3
    )
    write_audio(truth, np.ones((100, 2)), RATE)
    assert run(["score", str(tmp_path), truth]) == 1 and "differ in length" in capsys.readouterr().err


def test_help_imports_no_numerical_library():
    code = "import sys, ppl_bss.cli as cli; cli.run(['separate', '-h']); sys.exit('numpy' in sys.modules)"
    assert b"--resume" in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout
