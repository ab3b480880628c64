"""Impulses, clipped samples and noise whose level changes."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from ppl_bss import models, separate
from ppl_bss.diagnostics.metrics import assigned_si_sdr
from ppl_bss.dsp.restoration import _Autoregression, censored_site, restore
from ppl_bss.inference import SMC

QUICK = {"acquisition": {"starts": 2}, "passes": 1, "predictions": False}


def run(y, images, model="speech", **options):
    result = separate(y, 2, 8000, model=model, inference=QUICK, taps=4, ar_order=6, drift=0, **options)
    return result, assigned_si_sdr(result.sources, images)[0].mean()


@pytest.fixture(scope="module")
def clean(talkers):
    y, images, _ = talkers(14000)
    return y, images, *run(y, images)


def test_gaussian_noise_gets_one_exact_pass(clean):
    result = clean[2]
    assert (result.settings["particles"], result.settings["noise_kinds"], result.warnings) == (1, [], [])


def test_clicks_are_found_modelled_and_reported(clean):
    y, images, _, best = clean
    rng = np.random.default_rng(0)
    clicked = y + (rng.random(y.shape) < 0.01) * 2 * rng.normal(size=y.shape)
    result, score = run(clicked, images)
    assert score > best - 1
    assert result.settings["noise_kinds"] == ["impulsive"] and result.settings["particles"] > 1
    assert result.settings["model_spec"]["noise"]["impulses"]["chance"] == pytest.approx(0.01, rel=0.3)
    assert "impulsive noise" in result.warnings[0]
    assert run(clicked, images, models.load("speech", **{"noise.impulses.chance": 0}))[1] < score - 3


def test_clipped_samples_are_restored(clean):
    y, images, _, best = clean
    limit = np.quantile(np.abs(y), 0.98)
    result, score = run(y.clip(-limit, limit), images)
    assert score > max(best - 2, run(y.clip(-limit, limit), images, keep_extremes=True)[1] + 3)
    assert np.abs(result.sources.sum(1)).max() > 1.2 * limit
    assert any("restored" in warning for warning in result.warnings)


@pytest.mark.parametrize("sensors", [[0, 1, 2], [0]])
def test_noise_that_grows_is_followed(clean, sensors):
    y, images = clean[0].copy(), clean[1]
    y[8000:, sensors] += 0.7 * np.random.default_rng(0).normal(size=(6000, len(sensors)))
    result, score = run(y, images)
    assert result.settings["noise_kinds"] == ["changing"]
    assert "noise.variance" in models.load(result.settings["model_spec"]).spec.from_data
    assert score > run(y, images, noise=0.1)[1] + 1.5


def test_a_value_given_the_others_is_that_of_the_dense_gaussian():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(120, 2)).cumsum(0)
    model, values = _Autoregression(signal, 50, np.ones(120, bool)), signal.ravel()
    # The first samples have no prior, so they get a vague one.
    covariance = np.linalg.inv([model.score(column) + 1e-7 * column for column in np.eye(len(values))])
    free, extra = np.array([60, 61, 64, 150]), np.array([4.0, 0.5, 9.0, 2.0])
    observed = covariance.copy()
    observed[free, free] += extra
    mean, guess, variance = model.condition(values, free, extra)
    np.testing.assert_allclose(mean, covariance @ np.linalg.solve(observed, values), atol=1e-4)
    precision = np.linalg.inv(observed)
    np.testing.assert_allclose(variance[free], 1 / precision[free, free] - extra, rtol=1e-3)
    np.testing.assert_allclose(
        guess[free], (values - precision @ values / np.diag(precision))[free], atol=1e-3
    )


def test_the_censored_site_gives_the_truncated_moments():
    mean, variance, limit = np.array([0.0, 1.0, -2.0]), np.array([1.0, 0.25, 0.09]), np.array([0.5, 0.2, 1.0])
    value, extra = censored_site(mean, variance, limit)
    exact = stats.truncnorm((limit - mean) / variance**0.5, np.inf, mean, variance**0.5)
    np.testing.assert_allclose(mean + variance / (variance + extra) * (value - mean), exact.mean(), rtol=1e-6)
    np.testing.assert_allclose(variance * extra / (variance + extra), exact.var(), rtol=1e-4)


def test_restoration_leaves_clean_signals_gaps_and_silence_alone(clean):
    y = clean[0][:4000].copy()
    y[500:900, 1], y[2000:3000] = np.nan, 0
    for signal in (y, y[:20], 0 * y[1000:]):
        restoration = restore(signal, 256)
        np.testing.assert_array_equal(restoration.restored, signal)
        assert not restoration.chance.any()


def test_pulses_that_come_and_go_with_the_signal_are_not_noise():
    rng = np.random.default_rng(0)
    loudness = 0.01 + (np.arange(6000) // 1000 % 2 & (np.arange(6000) < 5000))
    smooth = loudness * lfilter([1], [1, -1.6, 0.8], rng.normal(size=6000))
    pulses = 30.0 * (np.arange(6000) % 97 == 0)
    assert restore((smooth + pulses)[:, None], 256).chance.sum() > 50
    assert not restore((smooth + loudness * pulses)[:, None], 256).chance.any()


def test_the_evidence_of_impulsive_noise_is_that_of_the_mixture():
    noise = {"variance": 0.1, "impulses": {"chance": 0.2, "ratio": 30}}
    known = {"initial_mean": 1.0, "initial_var": 0.0}
    model = models.load({"num_sensors": 1, "channel": {"coefficients": known}, "noise": noise})
    evidence = (
        SMC(model, num_particles=4000, seed=0, backend="torch", integrate="s").run([[3.0]]).log_evidence
    )
    exact = np.log([0.8, 0.2] @ stats.norm.pdf(3, 0, np.sqrt([1.1, 4.0])))
    assert evidence == pytest.approx(exact, abs=4 * 0.02)  # the weights' relative deviation is 1.2
