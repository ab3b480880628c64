import json

import numpy as np
import pytest

from ppl_bss.cli import run
from ppl_bss.models.synthetic_speech import synthetic_speech


@pytest.fixture(scope="session")
def mixture():
    """Gives two talkers on three noisy sensors, and each talker at sensor 1."""

    def mixture(samples=3000, seed=1):
        generator = np.random.default_rng(seed)
        speech = synthetic_speech(samples, 2, seed=seed)
        filters = generator.normal(size=(3, 2, 3)) * [1, 0.6, 0.3]
        heard = np.array(
            [[np.convolve(*pair)[:samples] for pair in zip(speech.T, row, strict=True)] for row in filters]
        )
        heard *= 0.02 / heard[0].std(1)[:, None]
        return heard.sum(1).T + 0.001 * generator.normal(size=(samples, 3)), heard[0].T

    return mixture


@pytest.fixture
def separate_command(tmp_path, monkeypatch, capsys):
    """Runs `ppl-bss separate` in an empty folder. Gives the exit status, the JSON summary and stderr."""
    monkeypatch.chdir(tmp_path)

    def separate_command(*words, inference="live"):
        # Stated sizes save their search, and let the tests share one compiled model.
        sizes = [] if inference == "ekf" else ["--taps", "3", "--ar-order", "8", "--drift", "0"]
        status = run(["separate", "-n", "2", "-o", "out", "--json", "--inference", inference, *sizes, *words])
        captured = capsys.readouterr()
        assert "Traceback" not in captured.err
        return status, json.loads(captured.out), captured.err

    return separate_command


@pytest.fixture
def without_report(monkeypatch):
    """Drawing the report takes longer than separating a test's input."""
    monkeypatch.setattr("ppl_bss.jobs.job.write_diagnostics", lambda *_, **__: {"headline": ""})
