import numpy as np
import pytest
from scipy.signal import lfilter

from ppl_bss.models.synthetic_speech import synthetic_speech
from ppl_bss.separation import recipe
from ppl_bss.separation.method import Request
from ppl_bss.separation.types import no_progress


def request_for(excerpt, options):
    return Request(excerpt, options, recipe.load(options.inference), None, 0, len(excerpt), no_progress, None)


def mix_talkers(samples, sources=2, sensors=3, taps=4, snr_db=20, seed=0, blend=None):
    """A mixture at unit level, its images at sensor 0, and its filters.

    `blend` (samples, sources) is the angle by which each source's filters have turned towards a second set.
    """
    rng = np.random.default_rng(seed)
    dry = synthetic_speech(samples, sources, seed=seed)
    filters = rng.normal(size=(2, sensors, sources, taps)) * 0.75 ** np.arange(taps)
    heard = np.array(
        [[[lfilter(h, 1, s) for h, s in zip(row, dry.T, strict=True)] for row in each] for each in filters]
    )
    heard = heard[0] if blend is None else np.cos(blend.T) * heard[0] + np.sin(blend.T) * heard[1]
    level = heard.sum(1).std()
    mixture = heard.sum(1).T / level + 10 ** (-snr_db / 20) * rng.normal(size=(samples, sensors))
    return mixture, heard[0].T / level, filters[0]


@pytest.fixture(scope="session")
def talkers():
    return mix_talkers
