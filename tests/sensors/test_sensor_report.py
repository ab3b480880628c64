import base64
import io
import re
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from matplotlib.figure import Figure

from ppl_bss.diagnostics import plots, report_overview, write_report
from ppl_bss.separation import Separation
from ppl_bss.separation.types import Turn


def result_of(sources, rate, model="speech"):
    settings = {
        "model": model,
        "model_reason": "fit: speech 0.00, steady -1",
        "inference": "default",
        "seed": 0,
    }
    known = {"posterior": None, "settings": settings, "warnings": [], "channel": None, "rate": rate}
    return Separation(sources, sources, 0 * sources + 0.1, 0 * sources, **known)


def text_of(path):
    return re.sub(r'"data:[^"]*"', "", path.read_text("utf-8"))


def test_the_overview_does_not_depend_on_how_the_file_is_read(monkeypatch):
    generator = np.random.default_rng(0)
    sources = generator.normal(size=(12_345, 2))
    y = 1e9 + sources @ np.array([[1, 1], [3, -0.5], [0, 2]]).T
    y[12_000, 2], y[:50, 1] = 1e9 + 40, np.nan
    whole = report_overview.overview(y, sources, 0 * sources + 1, None, 0)
    monkeypatch.setattr(report_overview, "_VALUES_A_READ", 1000)
    pieces = report_overview.overview(y, sources, 0 * sources + 1, None, 0)
    for name, values in vars(whole).items():
        assert np.allclose(getattr(pieces, name), values, atol=1e-5, equal_nan=True), name
    assert whole.high[np.searchsorted(whole.starts, 12_000, "right") - 1, 2] == pytest.approx(40, abs=0.1)
    assert whole.power[:, 0].mean() == pytest.approx(y[:, 0].var(), rel=0.01)
    assert whole.left_over.max() < 1e-9
    assert whole.gains[1, 0] == pytest.approx(3, rel=0.01)
    assert whole.gains[2, 1] == pytest.approx(2, rel=0.01)


def test_sensor_data_get_weights_and_spectra_and_are_not_called_speech(tmp_path):
    sources = np.random.default_rng(0).normal(size=(2000, 1))
    result = replace(result_of(sources, 250), mixing=np.ones((3, 1)))
    write_report(tmp_path / "report.html", result, np.tile(sources, 3), names=["I", "II", "V$1"], reference=1)
    text = text_of(tmp_path / "report.html")
    assert all(words in text for words in ("Weight at each channel", "Spectrum", "as II records it"))
    assert not re.search("speech|hears|echo|spoke|<audio", text)


def test_a_talker_who_comes_late_is_in_the_players_and_the_timeline(tmp_path):
    sources = 0.1 * np.random.default_rng(0).normal(size=(4000 * 100, 2))
    sources[: 4000 * 93, 1] = sources[4000 * 95 :, 1] = 0
    turns = (Turn(0, 0, 100), Turn(1, 93, 95))
    result = replace(result_of(sources, 4000), activity=turns)
    write_report(tmp_path / "report.html", result, sources.sum(1))
    assert "Who spoke when" in text_of(tmp_path / "report.html")
    late = re.findall(r'data:audio/wav;base64,([^"]*)', (tmp_path / "report.html").read_text("utf-8"))[2]
    played = soundfile.read(io.BytesIO(base64.b64decode(late)))[0]
    assert len(played) == 4000 * 20
    assert np.count_nonzero(played) > 4000 * 1.9
    bar = plots.plot_activity(turns, 2, ax=Figure().add_subplot()).collections[1].get_paths()[0].vertices
    assert (bar[:, 0].min(), bar[:, 0].max(), round(bar[:4, 1].mean())) == (93, 95, 1)
