import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz
from scipy.signal import sawtooth

from ppl_bss import InputError, models, separate
from ppl_bss.inference import SMC
from ppl_bss.separation import Estimate, Options, restore, start
from ppl_bss.separation.methods.instantaneous.groups import choose_groups, reduce
from tests.sensors.mixtures import MIXING, SAMPLES, STEPS, make_sources, match, mix, standard

FAMILY = {"family": "instantaneous"}


@pytest.mark.parametrize(("kind", "sensors"), [("shape", 3), ("colour", 5), ("power", 3), ("spikes", 5)])
def test_any_one_cue_is_enough_to_count_and_recover_the_sources(kind, sensors):
    sources = make_sources(kind)
    result = separate(mix(sources, sensors=sensors))
    assert (result.settings["model"], result.settings["num_sources"]) == ("instantaneous", 3)
    assert match(sources, result.sources)[1].min() > 0.99
    assert not result.warnings


@pytest.mark.parametrize("pace", [0.003, 0.1])
def test_slow_and_pure_sources_are_not_taken_for_drift_or_hum(pace):
    phase = pace * STEPS
    sources = standard(np.sin(2 * phase), np.sign(np.sin(3.1 * phase)), sawtooth(6.7 * phase))
    assert match(sources, separate(mix(sources, noise=0, sensors=3), 3).sources)[1].min() > 0.99


@pytest.mark.parametrize("sensors", [3, 5])
def test_drift_and_hum_far_above_the_sources_stay_out_of_them(sensors):
    sources, generator = make_sources("colour"), np.random.default_rng(1)
    seconds, draw = STEPS[:, None] / 200, lambda: generator.uniform(0.5, 1.5, sensors)
    drift = 8 * np.sin(draw() * seconds + 6 * draw()) + seconds * draw()
    hum = 5 * draw() * np.sin(2 * np.pi * 60.04 * seconds + 6 * draw())
    result = separate(mix(sources, sensors=sensors) + drift + hum, 3, 200)
    assert match(sources, result.sources)[1].min() > 0.96  # The slowest has 4% of its power under 1 Hz.
    assert result.settings["hum"] == pytest.approx([60.04], abs=0.02)
    assert result.settings["drift_below"]


@pytest.mark.parametrize("sensors", [3, 5])
def test_noise_and_gaps_are_beaten_and_the_bands_are_calibrated(sensors):
    sources = make_sources("colour")
    y = mix(sources, noise=0.5, sensors=sensors)
    known_mixing = np.mean((y @ np.linalg.pinv(MIXING[:sensors]).T - sources) ** 2)
    y[np.random.default_rng(2).random(y.shape) < 0.05] = np.nan
    result = separate(y, 3)
    order, truth = match(sources, result.sources)[0], sources * MIXING[0]
    low, high = (limit[:, order] for limit in result.limits(0.9))
    assert np.mean(((result.sources[:, order] - truth) / MIXING[0]) ** 2) < known_mixing / 2
    # By batch means the share has a standard error of 0.004. The bands may be a little wide, but not narrow.
    assert 0.9 - 3 * 0.004 < np.mean((low < truth) & (truth < high)) < 0.93
    assert result.settings["noise"] == pytest.approx(0.5, rel=0.15)


def test_sources_that_cannot_be_told_apart_are_called_a_failure():
    result = separate(mix(np.random.default_rng(0).normal(size=(SAMPLES, 3))), 3)
    assert any(warning.startswith("separation probably failed") for warning in result.warnings)


@pytest.mark.parametrize(("count", "advice"), [(1, "more sources"), (5, "fewer sources")])
def test_a_wrong_number_of_sources_gets_advice_in_the_right_direction(count, advice):
    warnings = start(mix(make_sources("colour"), 0.1), Options(count, model=FAMILY)).warnings
    assert any(advice in warning for warning in warnings)


def test_one_group_gives_the_exact_posterior_with_sensors_missing():
    generator, steps, poles = np.random.default_rng(0), 12, np.array([0.9, 0.2, -0.6])
    y = generator.normal(size=(steps, 5))
    y[generator.random(y.shape) < 0.4], y[4] = np.nan, np.nan
    prior = block_diag(*(toeplitz(pole ** np.arange(steps)) for pole in poles))
    design = np.kron(MIXING, np.eye(steps))[present := ~np.isnan(y.T.ravel())]
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design)
    mean = covariance @ design.T @ y.T.ravel()[present]

    seen = reduce(y, MIXING, choose_groups(MIXING, 4))
    smc = SMC(
        models.load("instantaneous", num_sources=3, order=1, noise=1.0), None, 1, lag=steps, backend="torch"
    )
    excitation_var, starts = np.tile(1 - poles**2, (steps, 1)), (poles[:, None], np.ones((3, 1, 1)))
    posterior = smc.run(seen.values[:, 0], seen.mixing[:, 0], excitation_var, init_args=starts)
    assert np.allclose(posterior.mean("s").T.ravel(), mean)
    assert np.allclose(posterior.variance("s").T.ravel(), np.diag(covariance))


def test_groups_keep_each_sources_marginal_under_white_priors():
    generator = np.random.default_rng(0)
    mixing, y = generator.normal(size=(9, 7)), generator.normal(size=(5, 9))
    groups = choose_groups(mixing, 3)
    seen = reduce(y, mixing, groups)
    means = np.linalg.solve(
        seen.mixing.mT @ seen.mixing + np.eye(3), seen.mixing.mT @ np.nan_to_num(seen.values)[..., None]
    )
    exact = np.linalg.solve(mixing.T @ mixing + np.eye(7), mixing.T @ y.T).T
    assert np.allclose(means[..., 0][:, groups < 7], exact[:, groups[groups < 7]])


def test_a_stream_goes_on_from_its_saved_state_whatever_the_blocks():
    y = mix(make_sources("power")) + np.sin(1.3 * STEPS[:, None] + np.arange(5))
    y[100:110, 1] = np.nan
    separator = start(
        y, Options(3, model=FAMILY, inference={"passes": 2, "stream": {"segment": 8, "lookahead": 4}})
    )
    whole = restore(separator.state_dict())
    pieces = [separator.feed(y[:700]), separator.feed(y[700:1301])]
    resumed = restore(separator.state_dict())
    pieces += [resumed.feed(y[1301:]), resumed.flush()]
    assert len(pieces[0]) >= 700 - separator.latency > 0
    assert np.array_equal(
        Estimate.join(pieces).packed(), Estimate.join([whole.feed(y), whole.flush()]).packed()
    )


@pytest.fixture(scope="module")
def troubled():
    """Every key of the model has something to act on here."""
    generator = np.random.default_rng(0)
    sources = make_sources("power") * np.c_[generator.laplace(size=(SAMPLES, 3))] + 0.5 * make_sources(
        "colour"
    )
    y = (
        mix(sources, 0.3)
        + 5 * np.sin(STEPS[:, None] / np.arange(200, 700, 100))
        + np.sin(1.3 * STEPS[:, None] + np.arange(5))
    )
    return y[:1500], separate(y[:1500], 3, model=FAMILY, inference="fast")


@pytest.mark.parametrize(
    "keys",
    [
        {"order": 0},
        {"changing_power": False},
        {"heavy_tails": False},
        {"variance_spread": 0.5},
        {"noise": 0.9},
        {"remove_drift": False},
        {"remove_hum": False},
        {"joint_sources": 2},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_every_key_of_the_model_changes_the_result(troubled, keys):
    y, usual = troubled
    result = separate(y, model=FAMILY | keys | {"num_sources": 3}, inference="fast")
    assert np.abs(result.dry - usual.dry).max() > 0.01
    assert result.settings["model_spec"].items() >= keys.items()
    if "noise" in keys:
        assert result.settings["noise"] == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"taps": 3}, "one tap"),
        ({"drift": 0.1}, "holds still"),
        ({"num_sources": 6}, "a sensor for each source"),
        ({"inference": "block"}, "a recipe with a guide"),
        ({"model": FAMILY | {"num_sensors": 4}}, "num_sensors is 4"),
        ({"model": FAMILY | {"num_sources": 6}}, "6 sources and 5 sensors"),
    ],
)
def test_what_the_model_cannot_honour_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        separate(mix(make_sources("shape"))[:500], **{"model": "instantaneous"} | options)


def test_only_the_instantaneous_model_takes_many_channels():
    sources, generator = make_sources("shape")[:1000], np.random.default_rng(0)
    y = sources @ generator.normal(size=(3, 100)) + generator.uniform(0.1, 1, 100) * generator.normal(
        size=(1000, 100)
    )
    stages = []
    result = separate(y, progress=lambda stage, *_: stages.append(stage))
    assert result.sources.shape[1] == 3
    assert match(sources, result.sources)[1].min() > 0.99
    assert stages.index("expecting " + result.settings["expected_cost"]) < stages.index("acquiring")
    with pytest.raises(InputError, match="100 channels are over the limit of 32"):
        separate(y, 3, model="speech")


def test_a_run_of_absurd_cost_is_refused_before_it_starts(monkeypatch):
    y = np.random.default_rng(0).normal(size=(30_000, 30))
    monkeypatch.setattr("ppl_bss.separation.cost.memory_limit", lambda: 2**50)
    with pytest.raises(InputError, match=r"would take about \d+ (min|h) .*lower -n"):
        separate(y, 16, taps=40)
    monkeypatch.setattr("ppl_bss.separation.cost.memory_limit", lambda: 2**30)
    with pytest.raises(InputError, match=r"1\.0 GiB of memory are free"):
        separate(y, 8, model="speech")
