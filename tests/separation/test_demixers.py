from dataclasses import replace

import numpy as np
import pytest

from ppl_bss.diagnostics.metrics import assigned_si_sdr, performance_index
from ppl_bss.models.synthetic_speech import synthetic_speech
from ppl_bss.separation import restore, start
from ppl_bss.separation.demixers.demixer import METHODS, Demixer
from ppl_bss.separation.types import Estimate, Options

SPEECH = synthetic_speech(40_000, 4, seed=3)
MIXING = np.array([[1, 0.6], [0.8, 1]])
MIXTURE = SPEECH[:, :2] @ MIXING.T
every_method = pytest.mark.parametrize("method", METHODS)


@every_method
@pytest.mark.parametrize("sources", [2, 3, 4])
def test_speech_is_separated(method, sources):
    mixing = np.random.default_rng(sources).uniform(0.2, 0.6, (sources, sources))
    np.fill_diagonal(mixing, 1)
    demixer = Demixer(sources, method)
    outputs = demixer.feed(SPEECH[:, :sources] @ mixing.T)
    assert performance_index(demixer.matrix @ mixing) < 0.1
    scores = assigned_si_sdr(outputs[-10_000:], SPEECH[-10_000:, :sources])[0]
    assert scores.min() > 10 and np.median(scores) > 30


@every_method
@pytest.mark.parametrize("degrees", range(20, 180, 25))
def test_any_rotation_is_undone_without_a_jump_in_the_matrix(method, degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    mixing = np.array([[cos, -sin], [sin, cos]])
    history = Demixer(2, method).adapt(SPEECH[:, :2] @ mixing.T)
    assert performance_index(history[-1] @ mixing) < 0.1
    assert np.abs(np.diff(history, axis=0)).max() < 0.5


@pytest.mark.parametrize("method", ["ekf", "stochastic-gradient"])
def test_lateral_weights_recover_from_taking_the_other_source(method):
    state = Demixer(2, method).state_dict()
    state["weights"][...] = [[0, 1 / 0.8], [-1, 0]]
    state["demixing"] = np.linalg.inv(np.eye(2) + state["weights"])
    demixer = Demixer.restore(state)
    history = demixer.adapt(MIXTURE)
    assert performance_index(Demixer.restore(demixer.state_dict()).matrix @ MIXING) < 0.1
    assert np.abs(np.diff(history, axis=0)).max() < 0.5


def test_the_stochastic_gradient_follows_eq_6():
    x = np.random.default_rng(0).normal(size=(300, 3)) @ (np.eye(3) + 0.3)
    weights, variances = np.zeros((3, 3)), np.zeros(3)
    for sample in x:
        y = np.linalg.solve(np.eye(3) + weights, sample)
        variances = 0.8 * variances + 0.2 * y**2
        weights += 1e-3 * np.outer(y / variances, y) * (1 - np.eye(3))
    demixer = Demixer(3, "stochastic-gradient", forgetting=0.8, learning_rate=1e-3, curvature_samples=0)
    demixer.feed(x)
    assert np.abs(weights).max() > 0.05
    assert np.linalg.inv(demixer.matrix) - np.eye(3) == pytest.approx(weights, abs=5e-4)  # The floor.


@every_method
def test_blocks_restarts_and_gain_do_not_change_the_result(method):
    whole = Demixer(2, method).feed(MIXTURE[:6000])
    demixer, pieces = Demixer(2, method), []
    for block in np.split(MIXTURE[:6000], [0, 1, 700, 701, 4000]):
        pieces.append(demixer.feed(block))
        demixer = Demixer.restore(demixer.state_dict())
    assert np.array_equal(np.concatenate(pieces), whole)
    for gain in (2.0**-40, 2.0**40):
        assert Demixer(2, method).feed(gain * MIXTURE[:6000]) / gain == pytest.approx(whole)


@every_method
@pytest.mark.parametrize("gap", [0.0, np.nan, np.inf, 1e-6])
def test_a_long_pause_leaves_the_separation_intact(method, gap):
    pause = gap * np.random.default_rng(0).normal(size=(50_000, 2))
    demixer = Demixer(2, method)
    outputs = demixer.feed(np.concatenate([0 * SPEECH[:500, :2], MIXTURE, pause]))
    assert np.isfinite(outputs).all()
    assert performance_index(demixer.matrix @ MIXING) < 0.1


@every_method
@pytest.mark.parametrize("gains", [[1, 1], [1, 0], [1e-7, 1]])
def test_one_signal_on_two_channels_stays_bounded(method, gains):
    assert np.abs(Demixer(2, method).feed(SPEECH[:, :1] * gains)).max() < 1.1 * np.abs(SPEECH[:, 0]).max()


@every_method
def test_the_separator_returns_images_at_the_reference_sensor(method):
    mixing = np.array([[0.1, 1], [-2, 0.7], [1, 1]])
    y = SPEECH[:20_000, :2] @ mixing.T
    separator = start(y, Options(num_sources=2, reference=1, inference=method))
    first = separator.feed(y[:777])
    separator = restore(separator.state_dict())
    estimate = Estimate.join([first, separator.feed(y[777:])])
    images = SPEECH[:20_000, :2] * mixing[1]
    order = assigned_si_sdr(estimate.sources, images)[1]
    assert ((estimate.sources[:, order] - images).std(0) < 0.05 * images.std(0)).all()
    assert (estimate.dry @ separator.channel[..., 0].T - y).std() < 0.05 * y.std()
    assert not separator.warnings
    assert not separator.feed(np.array([[1, np.nan, 1]])).sources.any()
    assert "1 samples lack a sensor" in separator.warnings[0]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (MIXTURE, Options(num_sources=3), "a sensor for each"),
        (MIXTURE, Options(num_sources=1), "at least 2 sources"),
        (MIXTURE, Options(num_sources=2, taps=8), "drop taps"),
        (MIXTURE[:, [0, 0]], Options(num_sources=2), "fewer than 2 independent"),
        (
            np.where(np.indices(MIXTURE.shape).sum(0) % 2, MIXTURE, np.nan),
            Options(2),
            "fewer than 2 independent",
        ),
    ],
)
def test_what_a_demixer_cannot_do_is_refused(y, options, message):
    with pytest.raises(ValueError, match=message):
        start(y, replace(options, inference="ekf"))
