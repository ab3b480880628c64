"""The checks over the whole recording, on outputs whose faults are known."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfiltfilt

from ppl_bss import separate
from ppl_bss._errors import FAILED
from ppl_bss.diagnostics import diagnose
from ppl_bss.separation.preprocess.conditioning import condition
from ppl_bss.separation.quality import assess
from tests.room.scenes import scene

RATE, SECONDS = 8000, 24
TIME = np.arange(SECONDS * RATE)[:, None] / RATE


def talkers(gates):
    """Three talkers at the first of two microphones, and the recording. Each speaks where its gate is on."""
    rng = np.random.default_rng(0)
    syllables = np.repeat(
        rng.exponential(size=(SECONDS * 5, 3)) * (rng.random((SECONDS * 5, 3)) < 0.6), 1600, 0
    )
    near = lfilter([1], [1, -0.7], rng.normal(size=syllables.shape), axis=0) * syllables * gates
    far = sum(np.roll(talker, delay) for talker, delay in zip(near.T, (-3, 0, 4), strict=True))
    return near, np.c_[near.sum(1), far] + 0.05 * rng.normal(size=(len(near), 2))


def warnings_of(y, outputs, **settings):
    signal = condition(y)
    return assess(signal, outputs / signal.scale, settings | {"num_sources": outputs.shape[1]}, RATE).warnings


def test_true_outputs_pass_even_if_one_speaks_briefly_or_a_sensor_has_a_gap():
    near, y = talkers(np.c_[TIME >= 0, TIME >= 0, TIME > 21])
    y[4 * RATE : 14 * RATE, 1] = np.nan
    assert not warnings_of(y, near)


def test_a_talker_who_is_left_out_fails_the_run():
    near, y = talkers(1)
    (warning,) = warnings_of(y, near[:, :2])
    assert warning.startswith(FAILED) and warning.endswith("try more sources")


def test_a_little_that_is_unexplained_decides_a_count_in_doubt():
    near, y = talkers([1, 1, 0.42])
    assert not warnings_of(y, near[:, :2], counted_sources=2)
    (warning,) = warnings_of(y, near[:, :2], counted_sources=2, count_in_doubt=True)
    assert warning.endswith("try more sources")
    near, y = talkers([1, 1, 0])
    assert not warnings_of(y, near[:, :2], counted_sources=2, count_in_doubt=True)


def test_a_late_talker_who_is_left_out_is_placed_in_time():
    near, y = talkers(np.c_[TIME < 21, TIME < 21, TIME > 21])
    (warning,) = warnings_of(y, near[:, :2])
    assert re.search("from 2[12] s to 24 s", warning) and warning.endswith("try more sources")


def test_two_talkers_by_turns_in_one_output_are_caught_and_one_who_moves_is_not():
    turn = TIME // 8 == 1
    for gates, caught in ((np.c_[~turn, turn, TIME < 0], True), (np.c_[TIME < 8, TIME > 8, TIME < 0], False)):
        near, y = talkers(gates)
        found = warnings_of(y, near.sum(1, keepdims=True))
        assert any("changes place" in each and "more sources" in each for each in found) == caught


def test_a_move_that_the_method_knows_leaves_nothing_unexplained():
    near, y = talkers(np.c_[TIME < 12, TIME < 0, TIME > 12])
    whole = near.sum(1, keepdims=True)
    assert warnings_of(y, whole)
    assert not warnings_of(y, whole, counted_sources=1, seats=2)
    assert not warnings_of(y, whole, drift=0.3)


@pytest.mark.parametrize("fault", ["leak", "bands", "time"])
def test_outputs_that_share_talkers_do_not_pass(fault):
    near, y = talkers([1, 1, 0])
    near = near[:, :2]
    low = sosfiltfilt(butter(8, 0.18, output="sos"), near, axis=0)
    outputs = {
        "leak": near + 0.6 * near[:, ::-1],
        "bands": low + (near - low)[:, ::-1],
        "time": np.where(TIME < 12, near, near[:, ::-1]),
    }
    assert not warnings_of(y, near)
    assert warnings_of(y, outputs[fault])


def test_a_source_too_many_gets_advice_to_ask_for_fewer():
    near, y = talkers([1, 1, 0])
    remnant = np.c_[near[:, :2], 0.05 * np.roll(near[:, 0], 400)]
    halves = np.c_[near[:, 0], near[:, 1:2] * np.c_[TIME % 2 < 1, TIME % 2 >= 1]]
    for found in (warnings_of(y, remnant), warnings_of(y, halves, counted_sources=2)):
        assert found and all(each.endswith("try fewer sources") for each in found)


def test_a_quiet_talker_whom_the_method_counted_is_no_remnant():
    near, y = talkers([1, 1, 0.1])
    assert not warnings_of(y, near, counted_sources=3)


def test_the_verdict_on_a_room_is_checked_and_carries_the_advice():
    y = scene(2, 3, tail=0.4)[0]
    good = diagnose(separate(y, None, 4000, model="room"))
    assert (good.status, good.headline) == ("pass", "No problem was found.")
    warned = SimpleNamespace(posterior=None, settings={"seed": 0, "model": "room", "inference": "default"})
    warned.warnings = [FAILED + "a talker is in no output: try more sources"]
    assert diagnose(warned).findings[0][1:4] == ("fail", "A talker is in no output.", "Try more sources.")
