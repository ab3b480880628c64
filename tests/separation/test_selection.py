"""`auto` chooses by held-out fit, and the working rate keeps every source."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, fftconvolve, lfilter, resample_poly, sosfilt

from ppl_bss import models
from ppl_bss.models.synthetic_speech import synthetic_speech
from ppl_bss.separation import Options
from ppl_bss.separation.preprocess.conditioning import condition
from ppl_bss.separation.preprocess.rates import choose_factor
from ppl_bss.separation.selection import best_model, select
from tests.room.scenes import RATE, scene
from tests.separation.conftest import mix_talkers, request_for


def chosen(y, *options, **more):
    return best_model(request_for(y, Options(*options, **more)))[0]


def damped_room(seconds=3, seed=0):
    """Echoes that outlast any short filter, and end before late reverberation begins."""
    rng = np.random.default_rng(seed)
    filters = rng.normal(size=(2, 2, 150)) * np.exp(-np.arange(150) / 60)
    y = fftconvolve(synthetic_speech(seconds * 8000, 2, seed=seed).T[None], filters, axes=-1).sum(1).T
    return (y / y.std() + 0.03 * rng.normal(size=y.shape))[: seconds * 8000]


def colours(samples):
    rng = np.random.default_rng(0)
    dry = np.stack([lfilter([1], a, rng.normal(size=samples)) for a in ([1, -1.6, 0.8], [1, 0.3, 0.7])], 1)
    y = sum(np.roll(dry / dry.std(0), lag, 0) @ rng.normal(size=(2, 3)) for lag in range(3))
    return y + 0.1 * rng.normal(size=y.shape)


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 2)])
def test_late_reverberation_decides_for_the_room_at_any_level(shape):
    assert chosen(1e-7 * scene(*shape, tail=0.7)[0], shape[0], RATE) == "room"
    assert chosen(1e-7 * scene(*shape, tail=0.0)[0], shape[0], RATE) != "room"


@pytest.mark.parametrize("sources", [2, 3, None])
def test_a_damped_room_is_a_room_however_many_talk(sources):
    assert chosen(damped_room(), sources, 8000) == "room"


def test_in_loud_coloured_noise_a_tie_goes_to_the_room():
    y = mix_talkers(24000, sensors=2)[0]
    fans = lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=y.shape), axis=0)
    assert chosen(y + 0.6 * fans / fans.std(), 2, 8000) == "room"


def test_short_filters_prove_themselves_and_the_reason_has_each_figure():
    model, reason = best_model(request_for(mix_talkers(24000)[0], Options(2, 8000)))
    figures = dict(pair.split() for pair in reason.split(": ")[1].split(";")[0].split(", "))
    assert model == "speech"
    assert float(figures["speech"]) > float(figures["room"]) > float(figures["steady"])


def test_the_whole_file_is_heard_and_not_its_opening():
    y = np.vstack([mix_talkers(72000, sensors=2)[0], damped_room(18)])
    opening = request_for(y[:65536], Options(2, 8000))
    assert best_model(opening)[0] == "speech"
    assert best_model(replace(opening, signal=condition(y)))[0] == "room"


@pytest.mark.parametrize(("samples", "rate"), [(600, None), (5000, None), (40000, 250), (24000, 8000)])
def test_steady_sources_are_recognised_at_any_length(samples, rate):
    assert chosen(colours(samples), 2, rate) == "steady"


def test_the_papers_drifting_sources_count_as_steady():
    assert chosen(models.load("daly-mimo").simulate(4500, seed=0)["y"].numpy(), 2) == "steady"


def test_pulses_speech_and_too_many_sources_do_not():
    y = colours(600)
    assert chosen(y + 30 * (np.random.default_rng(0).random((600, 1)) < 0.02), 2) != "steady"
    assert chosen(mix_talkers(4000)[0], 2) == "speech"
    assert chosen(y, 4) != "steady"


@pytest.mark.parametrize(("length", "rate"), [(None, None), (None, 250), (RATE // 2, RATE)])
def test_the_room_is_only_for_sound_of_some_length(length, rate):
    assert chosen(scene(2, 2)[0][:length], 2, rate) != "room"


def test_a_recipe_that_the_room_cannot_run_goes_elsewhere():
    assert chosen(damped_room(), 2, 8000, inference="block") == "speech"


def test_a_named_model_that_fits_far_worse_gets_the_name_of_the_other():
    def warnings(y, model):
        return select(request_for(y, Options(2, 8000, model=model))).warnings

    assert "try --model room" in warnings(damped_room(), "speech")[0]
    assert "try --model speech" in warnings(mix_talkers(24000)[0], "steady")[0]
    assert not warnings(damped_room(), "room")
    assert not warnings(mix_talkers(24000)[0], "speech")


@pytest.mark.parametrize(("kind", "factor"), [("nothing", 2), ("hiss", 2), ("consonants", 1), ("whine", 1)])
def test_only_a_band_without_a_source_is_left_out(kind, factor):
    rng = np.random.default_rng(0)
    y = resample_poly(mix_talkers(16000, snr_db=60)[0], 2, 1)
    high = sosfilt(butter(8, 0.65, "high", output="sos"), rng.normal(size=len(y)))[:, None]
    extra = {
        "nothing": 0,
        "hiss": 0.03 * rng.normal(size=y.shape),
        "consonants": 0.05 * high * (np.arange(len(y)) % 8000 < 800)[:, None],  # 0.01% of the power
        "whine": 0.02 * high,
    }
    assert choose_factor(y + extra[kind], 16000) == factor


def test_gaps_do_not_pass_for_a_room():
    y = mix_talkers(9000)[0]
    holed = np.where(np.random.default_rng(0).random(y.shape) < 0.03, np.nan, y)
    holed[2000:3500, 0] = np.nan
    assert chosen(holed, 2, 8000) == "speech"
