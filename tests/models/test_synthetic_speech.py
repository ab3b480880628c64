import numpy as np
import pytest
from scipy.signal import welch

from ppl_bss.models.synthetic_speech import synthetic_speech


@pytest.mark.parametrize("rate", [2000, 8000, 44100])
def test_talkers_are_independent_coloured_and_have_pauses(rate):
    speech = synthetic_speech(3 * rate, 2, rate, seed=rate)
    assert speech.shape == (3 * rate, 2)
    assert speech.std(0) == pytest.approx(1)
    assert abs(np.corrcoef(speech.T)[0, 1]) < 0.1
    frame_power = (speech**2).reshape(150, -1, 2).mean(1)
    assert (np.quantile(frame_power, 0.05, axis=0) < 0.01).all()
    spectrum = welch(speech, nperseg=256, axis=0)[1]
    assert (np.exp(np.log(spectrum).mean(0)) < 0.7 * spectrum.mean(0)).all()


def test_the_seed_decides_the_speech():
    assert np.array_equal(synthetic_speech(900, seed=1), synthetic_speech(900, seed=1))
    assert not np.allclose(synthetic_speech(900, seed=1), synthetic_speech(900, seed=2))
