"""`separate` from end to end, on short synthetic recordings."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.signal import lfilter, resample_poly

from ppl_bss import models, separate
from ppl_bss._errors import FAILED
from ppl_bss.diagnostics.metrics import aligned_mse_db, assigned_si_sdr
from ppl_bss.separation.identification.identify import identify

QUICK = {"acquisition": {"starts": 2}}


def score(result, images):
    return assigned_si_sdr(result.sources, images)[0].min()


def failed(result):
    return any(warning.startswith(FAILED) for warning in result.warnings)


@pytest.fixture(scope="module")
def case(talkers):
    mixture, images, _ = talkers(9000)
    return mixture, images, separate(mixture, rate=8000, inference=QUICK)


def test_sources_and_settings_come_from_the_data(case):
    _, images, result = case
    assert score(result, images) > 13
    settings = result.settings
    assert (settings["num_sources"], settings["taps"], settings["drift"], settings["backend"]) == (
        2,
        4,
        0,
        "fused",
    )
    assert "num_sources" in settings["estimated"]
    assert settings["noise"] == pytest.approx(0.1, rel=0.05)
    assert not result.warnings


def test_sources_are_the_engines_posterior_and_the_channel_reproduces_them(case):
    _, _, result = case
    level = result.settings["level"]
    np.testing.assert_allclose(result.sources, level * result.posterior.mean("image").numpy(), atol=1e-12)
    np.testing.assert_allclose(
        result.source_sd, level * result.posterior.variance("image").sqrt().numpy(), atol=1e-12
    )
    rebuilt = np.stack(
        [lfilter(h, 1, dry) for h, dry in zip(result.channel[0], result.dry.T, strict=True)], 1
    )
    assert np.var(rebuilt - result.sources) < 1e-3 * np.var(result.sources)


def test_gain_does_not_change_the_result(case):
    mixture, _, result = case
    louder = separate(torch.tensor(3e6 * mixture), rate=8000, inference=QUICK)
    np.testing.assert_allclose(louder.sources / 3e6, result.sources, atol=1e-5)
    np.testing.assert_allclose(louder.dry, result.dry, atol=1e-5)


def test_overrides_are_used_and_the_reference_is_heard(talkers):
    mixture = talkers(4000)[0]
    chosen = {"taps": 5, "ar_order": 3, "drift": 0.0, "particles": 8, "lag": 9, "chains": 2}
    result = separate(mixture, 2, 8000, inference=QUICK, reference=2, noise=0.1, **chosen)
    assert {name: result.settings[name] for name in chosen} == chosen
    assert result.settings["noise"] == pytest.approx(0.1)
    assert result.settings["estimated"] == []
    assert np.std(result.sources.sum(1) - mixture[:, 2]) < 0.15


def test_bands_cover_data_from_the_model():
    truth = models.load("speech", num_sensors=3, taps=4).simulate(4000, seed=1)
    images = truth["image"].numpy()
    result = separate(truth["y"], 2, 8000, inference=QUICK)
    low, high = (limit[:, assigned_si_sdr(result.sources, images)[1]] for limit in result.limits(0.9))
    # The share of 8,000 values has a standard error near 0.004. Estimated variances widen the bands a little.
    assert 0.9 - 3 * 0.004 < np.mean((low < images) & (images < high)) < 0.93


def test_missing_samples_are_inferred_with_wider_bands(case):
    mixture, images, _ = case
    holed = np.where(np.random.default_rng(0).random(mixture.shape) < 0.03, np.nan, mixture)
    holed[2000:3500, 0] = np.nan
    loudest = np.abs(images[4000:8000]).sum(1).argmax() + 4000
    gap = slice(loudest, loudest + 8)
    holed[gap] = np.nan
    result = separate(holed, 2, 8000, inference=QUICK, taps=4)
    assert score(result, images) > score(case[2], images) - 2
    assert result.source_sd[gap].mean() > 1.5 * case[2].source_sd[gap].mean()


def test_an_empty_upper_band_lowers_the_working_rate(case):
    mixture, images, _ = case
    result = separate(resample_poly(mixture, 6, 1)[:-5], 2, 48000, inference=QUICK, taps=4, drift=0)
    assert result.settings["working_rate"] == 8000
    assert score(result, resample_poly(images, 6, 1)[:-5]) > score(case[2], images) - 1


def test_pulses_in_an_instantaneous_table_are_separated():
    rng = np.random.default_rng(0)
    beats = np.stack(
        [np.convolve(np.arange(1500) % period == 5, [0.3, 1, -0.8, -0.3], "same") for period in (37, 59)], 1
    )
    mixing = np.array([[1, 0.7], [0.4, -1], [30, 20]])
    table = beats @ mixing.T + rng.normal(size=(1500, 3)) * [0.01, 0.01, 0.3]
    result = separate(table, 2, 250, inference=QUICK, keep_extremes=True)
    assert result.settings["taps"] == 1
    assert score(result, (beats - beats.mean(0)) * mixing[0]) > 18


def test_one_sensor_is_denoised_and_cannot_hold_two_sources(talkers):
    mixture, images, _ = talkers(4000, 1, 1, snr_db=5)
    assert score(separate(mixture, 1, 8000, inference=QUICK), images) > 8
    assert "cannot be told apart" in separate(mixture, 2, 8000, inference=QUICK).warnings[0]


def test_a_late_echo_gets_long_filters(talkers):
    mixture, images, _ = talkers(12000, sensors=2, taps=2, snr_db=60)
    echo = np.pad(images[:, 1:], ((27, 0), (0, 0)))[:12000] * [0, 0.6]
    noisy = mixture + echo + 0.05 * np.random.default_rng(0).normal(size=echo.shape)
    found = [identify(noisy, 2, 256, starts=2, most_taps=most).tracker.path.shape[-1] for most in (32, 12)]
    assert found[0] > 27 and found[1] <= 12


@pytest.mark.parametrize("model", ["speech", "steady"])
def test_sources_that_cannot_be_identified_get_a_warning(model):
    rng = np.random.default_rng(0)
    mixture = rng.normal(size=(1500, 2)) @ [[1, 0.6, 0.2], [0.5, -1, 0.8]] + 0.03 * rng.normal(size=(1500, 3))
    assert failed(separate(mixture, 2, model=model, inference=QUICK))


def test_too_few_sources_get_a_warning(case):
    assert failed(separate(case[0], 1, 8000, model="speech", inference=QUICK, taps=4, drift=0))


@pytest.fixture(scope="module")
def daly():
    return models.load("daly-simo").simulate(300, seed=0)


def test_a_declared_model_is_acquired_under_its_priors(daly):
    result = separate(daly["y"], model="daly-simo", inference=QUICK)
    past = np.stack([np.pad(daly["s"][:, 0], (lag, 0))[:300] for lag in range(6)], 1)
    image = (daly["h"][:, 0, 0].numpy() * past).sum(1)
    assert np.mean((result.sources[:, 0] - image) ** 2) < 0.7 * 0.005
    assert aligned_mse_db(result.dry, daly["s"]) < -18
    assert not failed(result)
    assert failed(separate(1e-3 * daly["y"], model="daly-simo", inference=QUICK))


def test_a_python_model_with_unknown_variances_and_a_recipe_with_a_guide(daly):
    learning = models.load("daly-simo", **{"noise.variance": {"kind": "learned"}}).replace()
    result = separate(daly["y"], model=learning, inference=QUICK, particles=32)
    assert result.settings["noise"] == pytest.approx(0.005**0.5, rel=0.3)
    assert aligned_mse_db(result.dry, daly["s"]) < -18
    recipe = QUICK | {
        "particles": 48,
        "lag": 4,
        "guide": {"kind": "block", "size": 4},
        "refinement": {"sweeps": 200},
    }
    assert aligned_mse_db(separate(daly["y"], model="daly-simo", inference=recipe).dry, daly["s"]) < -18


class Steady:
    """A source part that acquisition does not know."""

    num_sources, order = 1, 1

    def init(self, state):
        pass

    def step(self, state, past, covariates):
        return pyro.sample("s", dist.Normal(0.9 * past[..., 0], 0.15).to_event(1))


class Handwritten:
    def init(self, state):
        state["s"] = pyro.sample("s0", dist.Normal(torch.zeros(1), 1.0).to_event(1))

    def step(self, state, y=None):
        s = state["s"] = pyro.sample("s", dist.Normal(0.9 * state["s"], 0.15).to_event(1))
        pyro.deterministic("image", 2 * s, event_dim=1)
        pyro.sample("y", dist.Normal(s * torch.tensor([2.0, -1.0]), 0.3).to_event(1), obs=y)


@pytest.mark.parametrize("whole", [False, True])
def test_a_users_own_part_or_whole_model_runs(whole):
    truth = models.simulate(Handwritten(), 400)
    composed = models.load("daly-simo", taps=1, noise={"variance": 0.09}).replace(source=Steady())
    result = separate(
        truth["y"], 1, model=Handwritten() if whole else composed, inference=QUICK, particles=16
    )
    assert np.mean((result.sources - truth["image"].numpy()) ** 2) < 0.6 * 0.09
    assert any("started from its prior" in warning for warning in result.warnings) == whole


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"num_sources": 1.5}, "num_sources"),
        ({"num_sources": 0}, "num_sources"),
        ({"rate": -8000}, "rate"),
        ({"noise": float("nan")}, "noise"),
        ({"drift": -1}, "drift"),
        ({"seed": -1}, "seed"),
        ({"reference": 0.5}, "reference"),
        ({"reference": 2}, "reference"),
        ({"taps": 100}, "too few"),
        ({"inference": "defualt"}, "Did you mean 'default'"),
        ({"inference": {"particels": 4}}, "Did you mean 'particles'"),
        ({"model": "speach"}, "Did you mean 'speech'"),
        ({"model": "daly-simo", "drift": 0.1}, "drift is part of this model"),
        ({"model": models.load("daly-mimo").replace()}, "built in Python"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        separate(np.random.default_rng(0).normal(size=(500, 2)), **options)
