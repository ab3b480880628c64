"""The examples, the README and the manual's code blocks run, and produce what they say."""

import io
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import soundfile

from ppl_bss.diagnostics.metrics import assigned_si_sdr
from tests.separation.conftest import mix_talkers

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
NUMBER = r"(-?\d+(?:\.\d+)?)"


def figures(pattern, text):
    found = [float(match) for match in re.findall(pattern.replace("#", NUMBER), text)]
    assert found, f"nothing like {pattern!r} in:\n{text}"
    return found


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def check_from_smcfilter(output):
    pyros, ours, exact = figures("last position #", output)
    assert abs(pyros - exact) < 0.05
    assert abs(ours - exact) < 0.05


def check_manoeuvring_target(output):
    integrated, sampled = figures("log evidence #", output)
    assert integrated < sampled / 5


def check_declare_variant(output):
    gains = np.subtract(figures("# dB in the estimate", output), figures("SI-SDR: #", output))
    assert len(gains) == 2
    assert gains.min() > 1


def check_swap_guides(output):
    (prior,), (block,), (refined,) = (
        figures(rf"(?m)^{name} +#", output) for name in ("prior", "block of 4", "refined")
    )
    assert max(block, refined) < min(prior, -18)


def check_own_guide(output):
    prior, own, _ = figures(r"\+- #", output)
    assert own < prior / 2
    assert "the guide proposes it" in output


def check_diagnose(output):
    assert re.search(r"(?s)With 1 tap.*too few taps.*With 3 tap", output)
    assert output.rindex("drifting") > output.index("r_hat")
    assert Path("posterior.nc").stat().st_size
    assert Path("channel.png").stat().st_size


def check_separate_wav(output):
    assert min(figures("RMS #", output)) > 2 * max(figures("±#", output))
    assert len(list(Path().glob("sources-*/source_*.wav"))) == 2


def check_stream(output):
    before, after = (np.array(scores.split(), float) for scores in re.findall(r"\[(.*)\] dB", output))
    assert (after - before).min() > 6


def check_volatility_parameters(output):
    assert "No problem was found" in output and figures("bands hold #%", output)[0] > 80
    (mean, estimate), (deviation, error) = (
        figures(rf"(?m)^sigma +{before}#", output) for before in ("", r"\S+ +")
    )
    assert abs(mean - 0.5) < 2 * deviation and abs(estimate - 0.5) < 2 * error


def check_epidemic(output):
    assert abs(figures(r"(?m)^r0 +#", output)[0] - 2) < 0.4
    assert figures("forecast holds #%", output)[0] > 80


def check_clean_eeg(output):
    before, after = figures("correlation of #", output)
    assert before > 0.7
    assert abs(after) < 0.05


def pipe_talkers(path):
    """Runs an example on raw samples. Returns what it wrote, with the true images."""
    y, images, _ = mix_talkers(6000, sensors=2, taps=2, seed=1)
    raw = io.TextIOWrapper(io.BytesIO((2000 * y).astype("<i2").tobytes())), io.TextIOWrapper(io.BytesIO())
    with mock.patch.multiple(sys, argv=[str(path), "--opening", "0.6"], stdin=raw[0], stdout=raw[1]):
        runpy.run_path(str(path), run_name="__main__")
    return np.frombuffer(raw[1].buffer.getvalue(), "<i2").reshape(-1, 2), images


def check_instant_pipe(output):
    sources, images = output
    assert sources.shape == images.shape
    before, after = (
        assigned_si_sdr(each, images)[0] for each in (images.sum(1)[:, None] * [1, 1], 1.0 * sources)
    )
    assert (after - before).min() > 6


def check_dask_cluster(output):
    assert len(list(Path().glob("batch-*/out/take*/source_*.wav"))) == 4


EXAMPLES = {
    name.removeprefix("check_"): check for name, check in globals().items() if name.startswith("check_")
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path, capsys, monkeypatch):
    if "dask" in path.stem:  # its workers import the script again
        output = subprocess.run([sys.executable, path], capture_output=True, text=True, check=True).stdout
    elif "pipe" in path.stem:
        output = pipe_talkers(path)
    else:
        monkeypatch.setattr(sys, "argv", [str(path)])
        runpy.run_path(str(path), run_name="__main__")
        output = capsys.readouterr().out
    EXAMPLES[path.stem](output)


def run_python_blocks(page):
    namespace = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), namespace)
    return namespace


@pytest.mark.parametrize(
    "page",
    [page for page in sorted(ROOT.glob("docs/*.md")) if blocks(page, "python")],
    ids=lambda page: page.stem,
)
def test_manual_page(page):
    assert set(run_python_blocks(page)) > {"__name__", "__builtins__"}


def test_readme():
    """Its commands run in order in one folder, then its Python. Those that install are run by .ci/run."""
    in_ci = (ROOT / ".ci" / "run").read_text()
    program = str(Path(sys.executable).parent / "ppl-bss")
    subprocess.run([program, "demo", "--seconds", "1.5"], check=True)  # what `make demo` runs, but shorter
    for line in "".join(blocks(README, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if words[0] == "make":
            assert re.search(rf"^{shlex.join(words)}$", in_ci, re.MULTILINE)
        elif words[0] == "pip":
            assert words == ["pip", "install", "."]
            assert "check-installs" in in_ci
        else:
            assert words[0] == "ppl-bss"
            subprocess.run([program, *words[1:]], check=True)
    sources = [soundfile.read(path)[0] for path in sorted(Path("separated").glob("source_*.wav"))]
    scores, _ = assigned_si_sdr(np.stack(sources, 1), soundfile.read("demo-output/demo_truth.wav")[0])
    assert scores.min() > 10
    assert Path("separated/report.html").stat().st_size
    names = run_python_blocks(README)
    assert names["result"].sources.shape == (len(sources[0]), 2)
    assert (names["posterior"].mean("s") - names["truth"]["s"]).square().mean() < 0.02
