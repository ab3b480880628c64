from itertools import pairwise

import numpy as np
import pytest

from ppl_bss._errors import InputError
from ppl_bss.io.recording import BLOCK
from ppl_bss.models.synthetic_speech import synthetic_speech
from ppl_bss.separation.preprocess.conditioning import condition
from ppl_bss.separation.preprocess.limits import check_limits


@pytest.fixture(scope="module")
def speech():
    generator = np.random.default_rng(0)
    clean = synthetic_speech(8000, 2) @ generator.normal(size=(2, 3))
    return clean + 0.05 * generator.normal(size=clean.shape)


@pytest.fixture
def y(speech):
    return speech.copy()


def test_a_clean_signal_is_only_centred_and_scaled(y):
    signal = condition(y)
    assert signal.warnings == ()
    np.testing.assert_allclose(signal.restore(signal[:]), y - y.mean(0), atol=1e-12)
    assert np.mean(signal[:] ** 2) == pytest.approx(1)


@pytest.mark.parametrize(
    "change",
    [
        lambda y: y * 1e-9,
        lambda y: y * 1e9,
        lambda y: y * 1e200,
        lambda y: y + 1e6,
        np.transpose,
        np.ndarray.tolist,
    ],
)
def test_gain_offset_and_layout_do_not_matter(y, change):
    np.testing.assert_allclose(condition(change(y))[:], condition(y)[:], atol=1e-8)


@pytest.mark.parametrize(("dtype", "gain", "offset"), [("u1", 8, 128), ("i2", 2000, 0), ("i4", 1e8, 0)])
def test_integers_do_not_wrap(y, dtype, gain, offset):
    codes = np.round(y * gain + offset)
    np.testing.assert_array_equal(condition(codes.astype(dtype))[:], condition(codes)[:])


def test_peaky_signals_are_not_taken_for_spikes_or_clipping():
    generator = np.random.default_rng(0)
    beats = np.convolve(np.arange(5000) % 200 == 0, np.hanning(7), "same")
    for seed in range(5):
        y = np.c_[beats + 0.01 * generator.normal(size=5000), synthetic_speech(5000, 1, seed=seed)]
        assert not np.isnan(condition(y)[:]).any()


@pytest.mark.parametrize("seed", range(8))
def test_silences_anywhere_are_cut_and_come_back_as_zeros(seed):
    generator = np.random.default_rng(seed)
    y = generator.normal(size=(2 * BLOCK + 500, 2)) + 3
    silent = np.zeros(len(y), bool)
    for start in [0, BLOCK - 10, len(y) - 40, *generator.integers(len(y) - 40, size=4)][seed % 4 :]:
        silent[start : start + generator.integers(40, 9000)] = True
    y[silent] = 0
    y[generator.integers(len(y), size=5), 0] *= 300
    signal = condition(y)
    whole = signal[:]
    restored = signal.restore(whole)
    assert not restored[silent].any()
    trusted = ~silent & ~np.isnan(restored).any(1)
    assert trusted.sum() >= (~silent).sum() - 25
    np.testing.assert_allclose((restored + signal.offsets)[trusted], y[trusted], atol=1e-12)
    cuts = np.sort([0, len(signal), *generator.integers(len(signal), size=6)])
    pieces = [signal[start:stop] for start, stop in pairwise(cuts)]
    np.testing.assert_array_equal(np.concatenate(pieces), whole)


@pytest.mark.parametrize(
    ("third", "warning"),
    [
        (lambda y: 0, "channel 3 is silent"),
        (lambda y: 7.5, "channel 3 is silent"),
        (lambda y: np.nan, "channel 3 is silent"),
        (lambda y: y[:, 1], "a copy of channel 2"),
        (lambda y: 2 - 0.3 * y[:, 0], "a copy of channel 1"),
        (lambda y: y[:, 0] + np.random.default_rng(1).normal(size=len(y)) * 1e-3, "a copy of channel 1"),
        (lambda y: y[:, 0] + y[:, 1] + 1e-6 * y[:, 2], "a mix of other channels"),
    ],
)
def test_channels_that_add_nothing_are_set_aside(y, third, warning):
    y[:, 2] = third(y)
    signal = condition(y)
    assert signal.sensors == (0, 1)
    assert len(signal.warnings) == 1 and warning in signal.warnings[0]
    np.testing.assert_allclose(signal[:], condition(y[:, :2])[:])


def test_the_reference_is_kept_over_its_copy_and_replaced_if_dead(y):
    y[:, 2] = y[:, 0]
    assert (condition(y, 2).sensors, condition(y, 2).reference) == ((1, 2), 1)
    y[:, 0] = 0
    assert "as channel 2 hears them" in condition(y).warnings[1]


def test_channels_in_other_units_are_rescaled(y):
    signal = condition(y * [1e-9, 1, 1e9])
    np.testing.assert_allclose(signal[:].std(0), 1)
    np.testing.assert_allclose(signal.restore(signal[:][:, 0]), 1e-9 * (y[:, 0] - y[:, 0].mean()), atol=1e-20)


@pytest.mark.parametrize(
    ("where", "value", "warning"),
    [
        (np.s_[::700, 1], 100, "spikes"),
        (np.s_[3000:3020, :], -1e300, "spikes"),
        (np.s_[0, :], np.inf, "missing or infinite"),
        (np.s_[2000:5000, 1], 0, "dropouts"),
    ],
)
def test_untrusted_samples_become_missing_and_leave_the_rest(y, where, value, warning):
    damaged = y.copy()
    damaged[where] = value * y.std()
    signal = condition(damaged)
    assert np.isnan(signal[:][where]).all()
    assert np.isnan(signal[:]).sum() <= 5 * damaged[where].size
    assert warning in signal.warnings[0]
    assert np.nanmax(np.abs(signal.restore(signal[:]) - y)) < 0.02


def test_clipping_is_reported(y):
    clipped = y.clip(-2, 2.5)
    assert f"channel 2 ({100 * np.mean(clipped != y, 0)[1]:.2g}%)" in condition(clipped).warnings[0]


def test_a_burst_is_set_aside_unless_extremes_are_kept_or_it_is_all_there_is(y):
    generator = np.random.default_rng(0)
    burst = 100 * y.std() * generator.normal(size=(600, 3))
    hiss = generator.normal(size=y.shape)
    y[3000:3600], hiss[3000:3600] = burst, burst
    signal = condition(y)
    assert np.isnan(signal[3000:3600]).all() and not np.isnan(signal[4200:]).any()
    assert not np.isnan(condition(y, keep_extremes=True)[:]).any()
    assert not np.isnan(condition(hiss)[:]).any()


def test_close_sensors_are_kept_if_their_difference_is_a_signal():
    sources = synthetic_speech(8000, 2)
    assert condition(sources @ [[1, 1], [1, 1.005]]).sensors == (0, 1)


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (np.zeros((500, 2)), "nothing to separate"),
        (np.full((100, 2), 3.0), "nothing to separate"),
        (np.full((500, 2), np.nan), "nothing to separate"),
        (np.eye(10, 2), "10 samples, and at least 64"),
        (np.zeros((0, 2)), "0 samples"),
        (np.ones((500, 2), complex), "complex"),
        (np.ones((500, 2, 2)), "shape"),
        ([[1, 2], [3]], "y must be an array"),
        (np.broadcast_to(0.0, (10**10, 500)), "500 channels are over the limit of 256"),
    ],
    ids=range(9),
)
def test_hopeless_input_is_refused(y, cause):
    with pytest.raises(InputError, match=cause):
        condition(y)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ({"sources": 0}, "-n .* is 0"),
        ({"taps": 10**6}, "--taps is 1000000, and must be from 1 to"),
        ({"particles": 10**9}, "--particles is 1000000000"),
        ({"samples": 200, "taps": 32}, "200 samples are too few to learn --taps 32"),
        ({"particles": 10**5, "chains": 64, "taps": 64}, "GiB.*lower --particles"),
        ({"samples": 10**12}, "GiB.*streams from file to file"),
    ],
)
def test_sizes_past_the_limits_are_refused_with_the_figure_and_the_option(sizes, cause):
    with pytest.raises(InputError, match=cause):
        check_limits(**{"samples": 24000, "sensors": 4, "sources": 2} | sizes)
