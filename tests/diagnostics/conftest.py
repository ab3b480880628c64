import numpy as np
import pytest

from ppl_bss import models, separate
from ppl_bss.inference import SMC, KalmanGuide
from ppl_bss.models.synthetic_speech import synthetic_speech


def _candidate(order=2, drift=3e-4, taps=3, **overrides):
    source = {"order": order, "coefficients": {"initial_var": 0.5}, "variance": 0.1}
    channel = {"taps": taps, "coefficients": {"drift_var": drift}}
    return models.load({"source": source, "channel": channel}, **overrides)


@pytest.fixture(scope="session")
def candidate():
    """One source of a given AR order through a channel that drifts or not."""
    return _candidate


@pytest.fixture(scope="session")
def start():
    return {"a0": np.array([[1.1, -0.7]]), "h0": np.array([[[1.0, 0.5, 0.3]], [[0.8, -0.6, 0.4]]])}


@pytest.fixture(scope="session")
def truth(start):
    return _candidate().starting_from(start).simulate(300, seed=0)


@pytest.fixture(scope="session")
def healthy(truth, start):
    model = _candidate().starting_from({"h0": start["h0"]})
    return SMC(model, KalmanGuide(), 400, chains=4, seed=0, predictions=True, draw_steps=20).run(truth["y"])


@pytest.fixture(scope="session")
def recording():
    generator, speech = np.random.default_rng(0), synthetic_speech(4000, seed=0)[:, 0]
    heard = np.stack([np.convolve(speech, taps)[:4000] for taps in generator.normal(size=(3, 4))], 1)
    return 0.02 * heard + 0.001 * generator.normal(size=heard.shape)


@pytest.fixture(scope="session")
def separation(recording):
    return separate(recording, 1, 8000, model="speech", ar_order=8, drift=0, chains=3)
