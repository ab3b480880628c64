"""Small rooms with known answers: a direct path, and a tail of decaying noise that starts 40 ms later."""

from functools import cache

import numpy as np
from scipy.signal import fftconvolve

from ppl_bss.diagnostics.metrics import assigned_si_sdr
from ppl_bss.models.synthetic_speech import synthetic_speech

RATE = 4000
DELAYS = np.array([[0, 3, 1], [3, 0, 2]])
SEAT_DELAYS = np.array([[3, 6, 4], [3, 0, 1], [3, 3, 8]])


@cache
def scene(sources, sensors, *, tail=0.7, seconds=5, seed=0, rate=RATE):
    """The mixture (samples, sensors), and the talkers' direct sound (sensors, samples, sources)."""
    rng = np.random.default_rng(seed)
    speech = synthetic_speech(int(seconds * rate), sources, rate, seed)
    time = np.arange(int(0.2 * rate)) / rate
    late = rng.normal(size=(sensors, sources, len(time))) * np.exp(-time / 0.04) * (time > 0.04)
    late *= tail / np.linalg.norm(late, axis=-1, keepdims=True)
    direct = np.eye(len(time))[DELAYS[:sources, :sensors].T]
    early, tails = (fftconvolve(speech.T[None], h, axes=-1)[..., : len(speech)] for h in (direct, late))
    return (early + tails).sum(1).T + 0.01 * rng.normal(size=(len(speech), sensors)), early.swapaxes(1, 2)


def score(estimate, truth):
    return assigned_si_sdr(estimate, truth)[0].mean()


@cache
def meeting(turns, sensors, *, tail=0.3, noise=0.01, first_level=1.0, seed=0):
    """From (talker, seat, start, stop) turns: the mixture, and each talker's direct sound at sensor 0."""
    rng, talkers = np.random.default_rng(seed), max(turn[0] for turn in turns) + 1
    length = int(max(turn[3] for turn in turns) * RATE)
    speech, time = synthetic_speech(length, talkers, RATE, seed), np.arange(int(0.15 * RATE)) / RATE
    speech = speech * np.r_[first_level, np.ones(talkers - 1)]
    responses = rng.normal(size=(3, len(time), sensors)) * (np.exp(-time / 0.04) * (time > 0.04))[:, None]
    responses *= tail / np.linalg.norm(responses, axis=1, keepdims=True)
    responses += np.eye(len(time))[SEAT_DELAYS[:, :sensors]].mT
    mixture, direct = noise * rng.normal(size=(length, sensors)), np.zeros((length, talkers))
    for talker, seat, start, stop in turns:
        said = speech[:, talker] * (start <= np.arange(length) / RATE) * (np.arange(length) / RATE < stop)
        mixture += fftconvolve(said[:, None], responses[seat], axes=0)[:length]
        direct[3:, talker] += said[:-3]
    return mixture, direct
