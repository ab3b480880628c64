import base64
import io
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import soundfile
from matplotlib.figure import Figure

from ppl_bss.diagnostics import plots, write_report

ODD = '<script>alert(1)</script><img src="x"> & $\\frac$ {{ 7*7 }} 音'
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def sources(self, wanted):
        return [attributes["src"] for tag, attributes in self.tags if tag == wanted]


@pytest.fixture(scope="module")
def report(separation, recording, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    names, result = [ODD, "b\udcff", "c"], replace(separation, warnings=[ODD])
    write_report(
        path, result, recording, names=names, title=ODD, command=f"ppl-bss {ODD}", total_samples=80_000
    )
    return path


def test_the_page_is_whole_in_order_and_keeps_names_as_text(report):
    page = Page(report)
    parts = ["Use this run with care", "Input and sources", "Channel responses", "Noise levels", "Inference"]
    places = [page.text.index(part) for part in (*parts, "Reproduce", f"ppl-bss {ODD}")]
    assert places == sorted(places)
    assert f"Input: {ODD}" in page.text
    assert "Only the first 0.5 s" in page.text
    assert "script" not in dict(page.tags)
    links = [
        value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")
    ]
    assert len(links) > 12
    assert all(link.startswith("data:") for link in links)


def test_the_players_hold_the_input_and_the_source_at_one_gain(report, separation, recording):
    decoded = [io.BytesIO(base64.b64decode(each.partition(",")[2])) for each in Page(report).sources("audio")]
    (heard, rate), (source, _) = map(soundfile.read, decoded)
    gain = heard.std() / recording[:, 0].std()
    assert rate == 8000
    assert np.allclose(source, gain * separation.sources[:, 0], atol=1e-4)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_short_table_without_a_posterior_gets_a_page(separation, tmp_path):
    sources, unknown = np.zeros((20, 1)), np.full((20, 1), np.nan)
    result = replace(separation, sources=sources, source_sd=unknown, posterior=None, rate=None)
    verdict = write_report(tmp_path / "report.html", result, np.r_[np.nan, np.ones(19)])
    page = Page(tmp_path / "report.html")
    assert verdict.status == "skipped"
    assert not page.sources("audio")
    assert "credible band" not in page.text
    with pytest.raises(ValueError, match="mixture must be"):
        write_report(tmp_path / "report.html", result, np.ones((3, 20)))


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_chromium_loads_the_page_without_an_error_or_a_request(report, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    flags += "--disable-component-update --disable-sync --enable-logging=stderr --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    options = [f"--user-data-dir={tmp_path / 'profile'}", f"--log-net-log={tmp_path / 'net.json'}"]

    def load(path):
        command = [CHROMIUM, *flags.split(), *options, path.as_uri()]
        return subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=300, check=True
        )

    loaded = load(report)
    assert 'id="verdict"' in loaded.stdout
    assert "CONSOLE" not in loaded.stderr
    # The browser makes requests of its own. Those of a local page have an opaque initiator.
    events = json.loads((tmp_path / "net.json").read_text())["events"]
    initiators = [event["params"]["initiator"] for event in events if "initiator" in event.get("params", {})]
    assert not [each for each in initiators if re.match("null|file", each)]

    (tmp_path / "broken.html").write_text(report.read_text("utf-8") + '<img src="absent.png">', "utf-8")
    assert "CONSOLE" in load(tmp_path / "broken.html").stderr, "the policy must refuse and report a fetch"


def new_axes():
    return Figure().add_subplot()


@pytest.mark.parametrize("name", ["ess", "evidence", "calibration", "whiteness", "channel"])
def test_a_plot_of_a_run_draws_on_the_axes_it_is_given(separation, name):
    ax = new_axes()
    assert getattr(plots, f"plot_{name}")(separation, ax=ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel()


def test_a_site_is_drawn_entry_by_entry(healthy):
    lines = plots.plot_site(healthy, "h", sensor=1, ax=new_axes()).lines
    ends = [line.get_ydata()[-1] for line in lines]
    assert ends == pytest.approx(healthy.mean("h")[-1, 1, 0].tolist(), abs=0.03)
    with pytest.raises(ValueError, match="no dimension 'sensr'"):
        plots.plot_site(healthy, "h", sensr=1)


def test_a_long_waveform_keeps_its_peak_and_its_band():
    signal = np.zeros(1_000_000)
    signal[123_457] = 5
    band, envelope = plots.plot_waveform(signal, np.ones(len(signal)), 1000, ax=new_axes()).collections
    assert len(envelope.get_paths()[0].vertices) < 2000
    assert envelope.get_paths()[0].vertices[:, 1].max() == 5
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(6.645, abs=0.001)


def test_a_spectrogram_puts_a_tone_at_its_frequency():
    image = plots.plot_spectrogram(np.sin(2 * np.pi * np.arange(8000) / 8), 8000, ax=new_axes()).images[0]
    levels = image.get_array().mean(1)
    assert levels.argmax() / (len(levels) - 1) * image.get_extent()[3] == pytest.approx(1.0)
