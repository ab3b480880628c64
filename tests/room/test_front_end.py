"""The filter bank, gaps, the order of bands, and the choice of model."""

import numpy as np
import pytest

from ppl_bss.dsp.permutation import align_permutations
from ppl_bss.dsp.spectra import power, spatial_covariance
from ppl_bss.dsp.stft import istft, istft_variance, padded, stft
from ppl_bss.separation.methods.room import frames


@pytest.mark.parametrize("overlap", [2, 4])
@pytest.mark.parametrize("rate", [None, 100, 8000, 22050, 44100])
def test_synthesis_inverts_analysis_and_keeps_a_variance(rate, overlap):
    hop = frames.hop_length(rate, 0.016)
    signal = np.random.default_rng(0).normal(size=(20 * hop, 2))
    spectra, own = (
        stft(padded(signal, hop, overlap), hop, overlap),
        slice((overlap - 1) * hop, (overlap + 19) * hop),
    )
    mean, variance = istft(spectra, overlap)[own], istft_variance(np.full(spectra.shape, 3.0), overlap)[own]
    np.testing.assert_allclose(mean, signal, atol=1e-5)
    np.testing.assert_allclose(variance, 3.0, rtol=1e-5)


def test_a_lost_sensor_is_filled_from_the_others_with_an_honest_variance():
    signal = np.random.default_rng(0).normal(size=(8000, 2)) @ [[1.0, 0.9], [0.0, 0.3]]
    whole = frames.hear(signal, 16)
    covariance = spatial_covariance(whole.spectra, whole.frame_weights())
    signal[2000:6000, 1] = np.nan
    outputs, variance = frames.demix(frames.hear(signal, 16), np.eye(2, dtype=np.complex64), covariance)
    error = power(outputs - whole.spectra)[..., 130:365].mean((0, 2))
    np.testing.assert_allclose(error, [0, 0.09], atol=0.01)
    np.testing.assert_allclose(variance[..., 130:365].mean((0, 2)), error, atol=0.01)
    assert not variance[..., :100].any()


@pytest.mark.parametrize("seed", range(3))
def test_direction_orders_ranges_of_bands_whose_activity_is_unrelated(seed):
    rng = np.random.default_rng(seed)
    activity = np.repeat(rng.gamma(0.5, size=(4, 2, 512)), 32, 0) * rng.gamma(2, size=(128, 2, 512))
    steering = np.exp(-1j * np.pi * np.arange(128)[:, None, None] / 127 * np.array([[0, 0], [9, -6]]))
    shuffle = rng.permuted(np.tile([0, 1], (128, 1)), axis=1)
    order = align_permutations(
        np.take_along_axis(activity, shuffle[..., None], 1), np.take_along_axis(steering, shuffle[:, None], 2)
    )
    first = np.take_along_axis(shuffle, order, 1)[:, 0]
    assert max(first.mean(), 1 - first.mean()) > 0.95
