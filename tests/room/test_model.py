"""The room model through the engine, against the exact Bayesian regression."""

import numpy as np
import pytest

from ppl_bss import models
from ppl_bss.dsp.wpe import fit, predict
from ppl_bss.inference import SMC
from ppl_bss.separation.methods.room.bands import BandFilters, Variances, source_mean, source_variance

BANDS, FRAMES = 3, 20


def problem(model, seed):
    rng = np.random.default_rng(seed)
    frames = rng.normal(size=(BANDS, model.num_sensors + model.num_sources, FRAMES, 2)) @ [1, 1j]
    return frames, Variances(*rng.uniform(0.1, 2, (2, BANDS, model.num_sources, FRAMES)))


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_taps_smoothed_sources_and_evidence_are_exact(backend):
    model = models.load("room", num_sources=2, num_sensors=3, taps=2, lookahead=1, drift_seconds=0)
    (frames, given), (lags, columns, prior_var) = problem(model, 0), model.regressors()
    absent = np.arange(FRAMES) == 7
    filters = BandFilters(model, BANDS, 1, 0, backend)
    learned = filters.learn(frames, absent, given)
    past = np.zeros((*frames.shape[:2], model.memory), complex)
    smoothed = source_mean(filters.smooth(0, past, frames, absent, given))

    log_evidence, window, seen = 0.0, np.concatenate([past, frames], -1), np.flatnonzero(~absent)
    for band, n in np.ndindex(BANDS, 2):
        design = window[band, columns[n], model.memory + seen[:, None] - lags]
        y, source_var, residual_var = frames[band, n, seen], *(v[band, n, seen] for v in given)
        joint = design * prior_var @ design.conj().T + np.diag(source_var + residual_var)
        pull = np.linalg.solve(joint, y)
        log_evidence -= np.linalg.slogdet(np.pi * joint)[1] + (y.conj() @ pull).real
        np.testing.assert_allclose(filters.taps()[band, n], prior_var * (pull @ design.conj()), atol=1e-8)
        np.testing.assert_allclose(smoothed[band, n, seen], source_var * pull, atol=1e-8)
    assert learned.log_evidence == pytest.approx(log_evidence)
    np.testing.assert_allclose(source_variance(learned)[..., 7], given.source[..., 7])

    # Acquisition's regression is the same one.
    weights = ~absent / (given.source + given.residual)
    taps, rest = fit(frames[:, 1:2], frames, model.regressors(), weights[:, 1], source=1)
    np.testing.assert_allclose(taps[:, 0], filters.taps()[:, 1], atol=1e-5)
    late = predict(window, filters.taps(), model.regressors(), FRAMES)
    np.testing.assert_allclose(rest[:, 0], frames[:, 1] - late[:, 1], atol=1e-4)


@pytest.mark.parametrize(("sources", "sensors"), [(1, 1), (1, 3), (2, 2), (3, 5)])
def test_no_regressor_holds_a_sources_own_early_sound(sources, sensors):
    model = models.load("room", num_sources=sources, num_sensors=sensors)
    lags, columns, _ = model.regressors()
    for n, own in enumerate(columns):
        assert sensors + n not in own
        assert lags[own < sources].min() == model.spec.delay
        assert len(set(zip(lags, own, strict=True))) == len(lags)


def test_the_engine_keeps_one_filter_for_each_source_and_samples_only_variances():
    model = models.load("room", num_sources=2, taps=2, leakage=False, variance_spread=0.5)
    explanation = SMC(model, num_particles=4, backend="torch").explain()
    fates = {name: site.fate for name, site in explanation.sites.items()}
    assert [name for name, fate in fates.items() if fate == "sampled"] == ["log_gain"]
    assert fates["g"] == fates["s"] == "integrated out"
    assert explanation.filters == [2 * len(model.regressors().lags)] * 2


@pytest.mark.parametrize("family", ["room", "room-beams"])
def test_the_bands_cover_nine_tenths_of_data_drawn_from_the_model(family):
    model = models.load("room", family=family, num_sources=2, taps=2, tap_var=0.02, leakage=False)
    truth = model.simulate(60, seed=0, trials=40)
    y, s = truth["y"].swapaxes(0, 1), truth["s"].swapaxes(0, 1)
    posterior = SMC(model, num_particles=1, batch=40, backend="torch", moments="s", draws=0).run(y)
    errors = ((s - posterior.mean("s")) / (posterior.variance("s") / 2).sqrt()).numpy()
    covered = (np.abs([errors.real, errors.imag]) < 1.645).mean((0, 1, 3))
    assert abs(covered.mean() - 0.9) < 4 * covered.std(ddof=1) / 40**0.5 < 0.05


def test_taps_are_recovered_from_the_models_own_simulation():
    model = models.load("room", num_sensors=1, taps=3, drift_seconds=0)
    truth = model.simulate(300, seed=1)
    posterior = SMC(model, num_particles=1, backend="torch").run(truth["y"])
    error, variance = (posterior.mean("g0")[-1] - truth["g0"]).abs() ** 2, posterior.variance("g0")[-1]
    assert (variance < 0.005).all()
    assert (error < 10 * variance).all()


def test_more_sources_than_sensors_need_a_beam_each():
    with pytest.raises(ValueError, match="a sensor for each source"):
        models.load("room", num_sources=3, num_sensors=2).simulate(2)
    beams = models.load("room", family="room-beams", num_sources=3, num_sensors=2)
    assert beams.simulate(2)["y"].shape == (2, 3)
