import json
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from scipy import signal, special

from ppl_bss import separate
from ppl_bss._errors import FAILED
from ppl_bss.cli import run
from ppl_bss.diagnostics import adequacy, diagnose, write_posterior
from ppl_bss.inference import SMC, KalmanGuide, KalmanMove
from ppl_bss.inference.export import export


def statuses(run):
    return {finding.check: finding.status for finding in diagnose(run).findings}


def finding(run, check):
    return next(each for each in diagnose(run).findings if each.check == check)


def filtered(model, y, particles, **options):
    options = {"seed": 0, "predictions": True, "check_track": False, "draw_steps": 20} | options
    return SMC(model, KalmanGuide(), particles, **options).run(y)


def test_a_healthy_run_passes_every_check(healthy):
    assert statuses(healthy) == dict.fromkeys(
        ["particles", "chains", "evidence", "whiteness", "calibration"], "pass"
    )


@pytest.mark.parametrize("particles", [1, 5])
def test_too_few_particles_are_flagged(healthy, truth, particles):
    found = finding(filtered(healthy.origin.model, truth["y"], particles), "particles")
    assert found.status == "fail"
    assert "num_particles=" in found.advice


def test_too_few_taps_are_flagged(candidate, truth, start):
    posterior = filtered(candidate(taps=1).starting_from({"h0": start["h0"][..., :1]}), truth["y"], 400)
    assert statuses(posterior)["particles"] == "pass"
    assert finding(posterior, "whiteness").status == "fail"
    assert "too few taps" in finding(posterior, "whiteness").advice


class Squared:
    """Only the square of x is seen, so a filter keeps whichever sign it happens to settle on."""

    def __init__(self, drift=0.05, noise=0.1):
        self.drift, self.noise = drift, noise

    def init(self, state):
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 2.0))

    def step(self, state, y=None):
        state["x"] = pyro.sample("x", dist.Normal(state["x"], self.drift))
        pyro.sample("y", dist.Normal(state["x"] ** 2, self.noise), obs=y)


def test_chains_in_different_modes_are_flagged():
    y = (2 + 0.05 * np.random.default_rng(0).normal(size=300).cumsum()) ** 2
    found = finding(SMC(Squared(), None, 50, chains=6, seed=0).run(y), "chains")
    assert found.status == "fail"
    assert "different modes" in found.message


def test_a_difference_of_sign_alone_is_aligned_away(candidate, truth):
    posterior = filtered(candidate(), truth["y"], 300, chains=8)
    signs = np.sign(posterior.mean("h", by_chain=True)[:, -1, 0, 0, 0].numpy())
    assert len(set(signs)) == 2
    assert statuses(export(posterior, align=False))["chains"] == "fail"
    assert statuses(posterior)["chains"] != "fail"
    assert "by_chain=True" in finding(posterior, "labelling").advice


class Walk:
    def __init__(self, noise=1.0, learned=False):
        self.noise, self.learned = noise, learned

    def init(self, state):
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))
        if self.learned:
            state["noise"] = pyro.sample("noise", dist.LogNormal(0.0, 2.0))

    def step(self, state, y=None):
        state["x"] = pyro.sample("x", dist.Normal(state["x"], 0.3 * self.noise))
        pyro.sample("y", dist.Normal(state["x"], state["noise"] if self.learned else self.noise), obs=y)


def walk(steps=600):
    normal = np.random.default_rng(0).normal
    return 0.3 * normal(size=steps).cumsum() + normal(size=steps)


@pytest.mark.parametrize(("noise", "advice"), [(1.0, ""), (0.4, "too narrow"), (3.0, "too wide")])
def test_a_wrong_noise_level_is_told_with_its_direction(noise, advice):
    y = walk()
    y[::7] = np.nan
    posterior = SMC(Walk(noise), None, 1, predictions=True, seed=0).run(y)
    found = finding(posterior, "calibration")
    assert found.status == ("fail" if advice else "pass")
    assert advice in found.advice if advice else not found.advice
    assert statuses(posterior)["whiteness"] == statuses(posterior)["particles"] == "pass"


def test_a_static_site_that_lost_its_ancestors_is_flagged():
    few, many = (SMC(Walk(learned=True), None, count, seed=0).run(walk()) for count in (12, 3000))
    assert (statuses(few)["ancestors"], statuses(many)["ancestors"]) == ("fail", "pass")
    assert "fit was not checked" in diagnose(many).headline


def test_a_lost_chain_and_an_idle_move_are_flagged():
    posterior = SMC(Walk(), KalmanGuide("x"), 50, chains=3, moves=KalmanMove(), seed=0).run(walk(100))
    archive = export(posterior)
    rate = float(posterior.acceptance["kalman"].nanmean())
    assert finding(archive, "moves").figures["acceptance"] == pytest.approx(rate)
    assert statuses(archive)["moves"] == statuses(archive)["evidence"] == "pass"
    archive.groups["sample_stats"]["log_evidence"].values[1] -= 100
    archive.groups["sample_stats"]["acceptance"].values[:] *= 0.01
    assert "Chain 1 has lost track" in finding(archive, "evidence").message
    assert statuses(archive)["moves"] == "warn"


def test_the_adequacy_tests_keep_their_level_and_find_a_hidden_echo():
    generator = np.random.default_rng(0)
    shared, own = generator.normal(size=(2, 1000, 1, 400, 1))
    pits = special.ndtr(np.concatenate([shared + 0.1 * own, shared - 0.1 * own], -1) / np.sqrt(1.01))
    # Bonferroni's correction for two series that are nearly the same brings the second level near a half.
    for test, level in ((adequacy.whiteness, 0.05), (adequacy.uniformity, 0.03)):
        rejected = np.mean([test(pit).p_value < 0.05 for pit in pits])
        assert rejected == pytest.approx(level, abs=3 * np.sqrt(level * (1 - level) / len(pits)))
    echo = 0.8 * own[0] + 0.6 * np.roll(shared[0], 3, 1)
    found = adequacy.whiteness(
        special.ndtr(np.concatenate([shared[0] + 0.1 * echo, shared[0] - 0.1 * echo], -1))
    )
    assert found.predictable == pytest.approx(0.18, abs=0.06)
    assert found.by_lag.argmax() + 1 == 3


def test_a_slow_wander_is_not_counted_once_for_each_lag():
    scores = signal.lfilter(
        [np.sqrt(1 - 0.9**2)], [1, -0.9], np.random.default_rng(0).normal(size=(1, 5000, 2)), 1
    )
    assert adequacy.whiteness(special.ndtr(scores)).predictable == pytest.approx(0.81, abs=0.025)


def test_a_separation_passes_unless_its_filters_are_cut_short(separation, recording):
    assert diagnose(separation).status == "pass"
    short = separate(recording, 1, 8000, model="speech", ar_order=8, drift=0, taps=2)
    assert statuses(short)["taps"] == "warn"
    assert "--taps 4" in finding(short, "whiteness").advice


def test_the_command_reads_a_file_or_its_folder(separation, tmp_path, capsys):
    write_posterior(tmp_path / "posterior.nc", separation)
    assert run(["diagnose", str(tmp_path), "--strict"]) == 0
    assert capsys.readouterr().out.startswith("No problem was found.")

    write_posterior(tmp_path / "bad.nc", replace(separation, warnings=[FAILED + "it \x1b[2J broke"]))
    assert run(["diagnose", str(tmp_path / "bad.nc")]) == 0
    assert "It \\x1b[2J broke." in capsys.readouterr().out
    assert run(["diagnose", str(tmp_path / "bad.nc"), "--json", "--strict"]) == 3
    assert json.loads(capsys.readouterr().out)["status"] == "fail"

    write_posterior(tmp_path / "none.nc", replace(separation, posterior=None))
    assert diagnose(tmp_path / "none.nc").status == "skipped"
    assert run(["diagnose", str(tmp_path / "absent.nc")]) == 1
    assert "absent.nc: No such file" in capsys.readouterr().err
