"""The experiments end to end, on short records. docs/papers.md has the full-size results."""

import json

import numpy as np
import pytest
import torch

from ppl_bss.cli import run
from ppl_bss.experiments import andrieu, daly, daly_pcrb, guides, todorovic
from ppl_bss.experiments.results import mean_db_of
from ppl_bss.experiments.trials import Trial, source_scores
from ppl_bss.io import write_audio
from ppl_bss.models.synthetic_speech import synthetic_speech

ERROR_DB = 0.9
"""The standard error of an informed filter's MSE over two short trials of `daly-simo`."""


@pytest.fixture
def reproduce(tmp_path, capsys, monkeypatch):
    def rows(name, module, settings, *options):
        for key, value in settings.items():
            monkeypatch.setattr(module, key, value)
        assert run(["reproduce", name, "--json", "-o", str(tmp_path), *options]) == 0
        assert any(path.stat().st_size > 10_000 for path in tmp_path.glob(f"{name}*.png"))
        return json.loads(capsys.readouterr().out)

    return rows


def test_daly_simo(reproduce):
    rows = reproduce(
        "daly-simo", daly, {"STEPS": 80, "SWEEPS": 20, "BLOCK": 2, "BLIND_STARTS": 2}, "--trials", "2"
    )
    assert {row["start"] for row in rows} == {"oracle", "informed", "blind"}
    for row in rows:
        assert row["aligned_source_mse_db"] <= row["source_mse_db"]
        assert row["median_db"] <= row["worst_db"]
    error = {(row["method"], row["start"], row["lag"]): row["source_mse_db"] for row in rows}
    assert error["kalman", "oracle", 5] < error["kalman", "oracle", 0]
    assert error["refined", "informed", 80] < error["kalman", "informed", 0]
    informed = [mse for (_, start, _), mse in error.items() if start == "informed"]
    assert error["kalman", "oracle", 5] - 3 * ERROR_DB < min(informed)
    assert max(informed) < error["kalman", "oracle", 0] + 3 * ERROR_DB
    assert sum(row["noise_var_mse_db"] is not None for row in rows) == 2


def test_no_prediction_beats_the_bound(reproduce):
    rows = reproduce("daly-pcrb", daly_pcrb, {"SNRS_DB": (10,), "STEPS": 60}, "--trials", "8")
    assert [row["lost"] for row in rows] == [0] * 4
    assert all(row["gap_db"] > -3 * row["source_mse_db_se"] for row in rows)
    assert all(row["aligned_source_mse_db"] > row["pcrb_db"] - 0.5 for row in rows)
    assert all(row["gap_db"] < 3 for row in rows if row["start"] != "blind")


def test_andrieu_s_blind_methods_come_as_near_the_oracle_as_the_manual_says(reproduce):
    scenarios = {"stationary": andrieu.SCENARIOS["stationary"][:200]}
    settings = {"STEPS": 200, "SETTLED": 100, "_LAG": 2, "_SWEEPS": 8, "SCENARIOS": scenarios}
    rows = reproduce("andrieu", andrieu, settings, "--trials", "6")
    scores = {(row["method"], row["lag"]): row["late_si_sdr_db"] for row in rows}
    assert not any(row["lost"] for row in rows)
    oracle, error = scores["kalman", 0], 0.4  # the standard error of a mean of six trials
    assert oracle == pytest.approx(20.2, abs=3 * error)
    gaps = {("mixture-eq-37", 0): 3.4, ("mixture", 0): 1.4, ("block", 0): 1.0, ("refined", 200): -1.7}
    for method, gap in gaps.items():
        assert oracle - scores[method] == pytest.approx(gap, abs=3 * error), method
    assert scores["mixture", 2] > scores["mixture", 0] + 2 * error


def test_guides(reproduce):
    settings = {
        "STEPS": 60,
        "BLOCK": 2,
        "BLOCKS": (1,),
        "GUIDES": {key: guides.GUIDES[key] for key in ("kalman", "block 2")},
    }
    rows = reproduce("guides", guides, settings, "--trials", "2")
    assert [row["method"] for row in rows] == ["kalman", "block 2", "kalman"]
    assert [row["median_db"] for row in rows] == pytest.approx([-28] * 3, abs=3 * ERROR_DB)


def test_todorovic_on_recordings(reproduce, tmp_path):
    for k, talker in enumerate(synthetic_speech(24_000, 2).T):
        write_audio(tmp_path / f"talker{k}.wav", talker, 8000)
    rows = reproduce("todorovic", todorovic, {"GRID": np.array([0.2, 0.7])}, "--recordings", str(tmp_path))
    defaults = [row for row in rows if row["settings"] == "default"]
    assert [row["performance_index"] < 0.1 for row in defaults[:6]] == [True] * 6
    assert [row["worst_siri_db"] > 15 for row in defaults[6:]] == [True] * 3


def test_a_lost_trial_is_counted_and_ranks_worst():
    trials = [Trial({"s": torch.ones(20, 1)}, 0)] * 3
    row = source_scores(
        trials, [{"s": np.full((20, 1), 1.1)}, {"s": np.full((20, 1), 2.0)}, None], blind=False
    )
    assert (row["lost"], row["median_db"]) == (1, pytest.approx(0))
    assert row["source_mse_db"] == pytest.approx(10 * np.log10(0.505))
    assert source_scores(trials, [None] * 3, blind=True)["source_mse_db"] is None


def test_the_standard_error_in_db_matches_the_spread_of_repeats():
    repeats = [mean_db_of("x", errors) for errors in np.random.default_rng(0).exponential(size=(400, 100))]
    assert np.std([row["x"] for row in repeats]) == pytest.approx(
        np.mean([row["x_se"] for row in repeats]), rel=0.11
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["daly"], "Did you mean"),
        (["andrieu", "--start", "blind"], "applies only to"),
        (["guides", "--recordings", "."], "Only todorovic"),
        (["todorovic", "--recordings", "one.wav"], "two files"),
    ],
)
def test_bad_requests_are_named(capsys, arguments, message):
    assert run(["reproduce", *arguments]) == 1
    assert message in capsys.readouterr().err
