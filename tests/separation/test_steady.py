"""Short tables of steady signals, whose priors `separate` learns by itself."""

import numpy as np
import pytest
from scipy.signal import lfilter

from ppl_bss import models, separate
from ppl_bss._errors import FAILED
from ppl_bss.diagnostics.metrics import assigned_si_sdr
from ppl_bss.models.source_channel import images

QUICK = {"acquisition": {"starts": 2}, "predictions": False}
MIXING = np.array([[1, 0.7], [0.4, -1], [-0.6, 0.5]])


def run(y, sources, **options):
    return separate(y, sources, inference=QUICK, particles=8, **{"model": "steady"} | options)


@pytest.fixture(scope="module")
def colours():
    """Two Gaussian sources that differ only in colour, mixed without delay."""
    rng = np.random.default_rng(0)
    dry = np.stack(
        [lfilter([1], poles, rng.normal(size=600)) for poles in ([1, -1.6, 0.8], [1, 0.3, 0.7])], 1
    )
    dry /= dry.std(0)
    y = dry @ MIXING.T + 0.1 * rng.normal(size=(600, 3))
    return y, dry * MIXING[0], run(y, None)


def test_sources_and_settings_come_from_the_data(colours):
    _, heard, result = colours
    assert assigned_si_sdr(result.sources, heard)[0].min() > 16
    settings = result.settings
    assert [settings[key] for key in ("model", "num_sources", "taps", "ar_order")] == ["steady", 2, 1, 2]
    assert settings["noise"] == pytest.approx(0.1, rel=0.3)
    assert not result.warnings
    assert models.load(settings["model_spec"]).channel.taps == 1


def test_gain_does_not_change_the_result(colours):
    y, _, result = colours
    np.testing.assert_allclose(run(1e-7 * y, None).sources / 1e-7, result.sources, atol=1e-3)


def test_offsets_gaps_and_unequal_sensors_do_no_harm(colours):
    y, heard, result = colours
    spoiled = (y + np.array([2, -0.7, 0.5])) * [1, 15, 0.1]
    spoiled[100:140, 1] = spoiled[300, 2] = np.nan
    scores = [assigned_si_sdr(each.sources, heard)[0].min() for each in (result, run(spoiled, 2))]
    assert scores[1] > scores[0] - 2


def test_overrides_are_used(colours):
    chosen = {"taps": 2, "ar_order": 3, "drift": 0.0}
    settings = run(colours[0], 2, noise=0.12, **chosen).settings
    assert {name: settings[name] for name in chosen} == chosen
    assert settings["noise"] == pytest.approx(0.12)
    assert settings["estimated"] == []


def test_too_few_sources_get_a_warning(colours):
    assert run(colours[0], 1).warnings[0].startswith(FAILED)


def test_bands_cover_two_sources_that_can_pass_for_each_other():
    """The mean-field spreads alone cover about 74%.

    A trial in which the separation fails covers far less, so this takes the median. The other trials' shares
    have a standard deviation of 0.06, which gives the median of nine a standard error of 0.025.
    """
    covered = []
    for seed in range(9):
        truth = models.load("daly-mimo").simulate(300, seed=seed)
        heard, result = images(truth)[:, 0].numpy(), run(truth["y"], 2, model="daly-mimo")
        low, high = (limit[:, assigned_si_sdr(result.sources, heard)[1]] for limit in result.limits(0.9))
        covered.append(np.mean((low < heard) & (heard < high)))
    assert np.median(covered) == pytest.approx(0.9, abs=2 * 0.025)


@pytest.mark.parametrize("change", [{"channel.taps": [[2], [3]]}, {"source.stability": "lattice"}])
def test_priors_that_cannot_be_learned_are_refused(colours, change):
    with pytest.raises(ValueError, match="priors_from_data needs"):
        run(colours[0][:, :2], 1, model=models.load("steady", **change))
