"""Recordings from rooms, through `separate` and the block-wise separator."""

import json

import numpy as np
import pytest

from ppl_bss._errors import InputError
from ppl_bss.separation import Estimate, Options, restore, separate, start
from tests.room.scenes import RATE, scene, score

SMALL = {"rate": RATE, "taps": 7}


@pytest.mark.parametrize(("inference", "gain"), [("default", 10), ("fast", 7)])
def test_two_talkers_come_out_as_the_reference_sensor_hears_them(inference, gain):
    mixture, direct = scene(2, 3)
    result = separate(100 * mixture, 2, inference=inference, reference=1, **SMALL)
    assert result.settings["model"] == "room"
    assert "room 0.00" in result.settings["model_reason"]
    json.dumps(result.settings)
    assert not any(warning.startswith("Source") for warning in result.warnings)
    assert score(result.sources, direct[1]) > score(mixture[:, [1, 1]], direct[1]) + gain
    truth = 100 * direct[1]
    truth = min(truth, truth[:, ::-1], key=lambda candidate: np.std(result.sources - candidate))
    np.testing.assert_allclose(result.sources.std(0), truth.std(0), rtol=0.25)
    low, high = result.limits(0.9)
    assert 0.8 < np.mean((low < truth) & (truth < high)) < 0.95  # this room is not the model's own


def test_asking_for_two_talkers_where_there_is_one_shows_in_the_count():
    assert start(scene(1, 2)[0], Options(2, model="room", **SMALL)).settings["counted_sources"] == 1


def test_asking_for_one_talker_where_two_speak_at_once_gets_advice_to_ask_for_more():
    (warning,) = start(scene(2, 3)[0], Options(1, model="room", **SMALL)).warnings
    assert warning.startswith("1 more talker") and warning.endswith("try more sources")


def test_streaming_dereverberates_one_talker_without_seeing_the_future():
    mixture, direct = scene(1, 2)
    options, half = Options(1, model="room", inference="fast", **SMALL), len(mixture) // 2
    first, second = start(mixture, options), start(mixture, options)
    whole = Estimate.join([first.feed(mixture), first.flush()])
    assert score(whole.sources[half:], direct[0, half:]) > score(mixture[half:, :1], direct[0, half:]) + 3
    opening = second.feed(mixture[:half])
    assert half - second.latency <= len(opening) and second.latency < RATE / 3
    np.testing.assert_array_equal(opening.sources, whole.sources[: len(opening)])


@pytest.mark.parametrize("sensors", [1, 2])
def test_dry_speech_comes_back_nearly_unchanged(sensors):
    mixture, _ = scene(1, sensors, tail=0.0, seconds=3)
    assert score(separate(mixture, 1, model="room", **SMALL).sources, mixture[:, :1]) > 25


@pytest.mark.parametrize("passes", [1, 3])
def test_block_sizes_and_a_restart_change_nothing(passes):
    mixture = scene(2, 2)[0][:9001].copy()
    mixture[4000:4100, 0] = np.nan
    running = start(mixture, Options(2, model="room", inference={"room": {"passes": passes}}, **SMALL))
    opening = running.state_dict()
    whole = Estimate.join([running.feed(mixture), running.flush(), running.flush()])
    steps = np.concatenate([posterior.steps("s") for posterior in whole.posteriors])
    np.testing.assert_array_equal(steps, np.arange(len(steps)))

    running, pieces = restore(opening), []
    for index, block in enumerate(np.split(mixture, [0, 1, 700, 4050, 8999])):
        pieces.append(running.feed(block))
        running = restore(running.state_dict()) if index == 3 else running
    joined = Estimate.join([*pieces, running.flush()])
    assert len(whole) == len(mixture)
    np.testing.assert_array_equal(joined.sources, whole.sources)
    np.testing.assert_array_equal(joined.dry_sd, whole.dry_sd)

    opening["version"] += 1
    with pytest.raises(ValueError, match="has version"):
        restore(opening)


def test_gaps_and_silence_do_harm_only_where_they_are():
    mixture, direct = scene(2, 3)
    damaged = mixture.copy()
    damaged[:300, 0] = damaged[3000:4000] = damaged[6000:7000, 1] = damaged[10000::501, 0] = np.nan
    damaged[8000:9000] = 0
    running = start(damaged, Options(2, model="room", **SMALL))
    result = Estimate.join([running.feed(damaged), running.flush()])
    assert np.isfinite([result.sources, result.source_sd]).all()
    assert score(result.sources[10000:], direct[0, 10000:]) > score(mixture[:, [0, 0]], direct[0]) + 8
    assert (result.source_sd[3300:3700].mean(0) > 0.5 * direct[0].std(0)).all()
    assert (result.source_sd[10000:].mean(0) < 0.4 * direct[0].std(0)).all()


def test_particles_can_carry_the_variances():
    mixture, direct = scene(1, 2)
    model = {"family": "room", "variance_spread": 0.5}
    result = separate(mixture, 1, model=model, particles=4, lag=3, **SMALL)
    assert result.settings["particles"] == 4
    assert result.posterior.resampled.any()
    assert score(result.sources, direct[0]) > score(mixture[:, :1], direct[0]) + 3
    assert any("does not use lag" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("length", "options", "message"),
    [
        (None, {"taps": 128}, "a tap is a whole frame"),
        (600, {}, "recording has only 600"),
    ],
)
def test_what_the_room_model_cannot_do_is_refused(length, options, message):
    with pytest.raises(InputError, match=message):
        separate(scene(2, 2)[0][:length], rate=RATE, model="room", **options)
