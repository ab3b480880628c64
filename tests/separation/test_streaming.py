"""The block-wise separators: latency, block sizes, saved state, and channels that move."""

import json
import re
from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy.signal import resample_poly

from ppl_bss import models
from ppl_bss.diagnostics.metrics import assigned_si_sdr, si_sdr
from ppl_bss.separation import Estimate, Options, restore, separate, start
from ppl_bss.separation.methods.convolutive import kalman_pass

QUICK = {"acquisition": {"starts": 2}, "passes": 1, "predictions": False}


def stored(value):
    """A copy through JSON, with the arrays set aside, as a checkpoint makes it."""
    arrays = []
    text = json.dumps(value, default=lambda array: arrays.append(array.copy()) or {"array": len(arrays) - 1})
    return json.loads(text, object_hook=lambda item: arrays[item["array"]] if "array" in item else item)


def size(value):
    if isinstance(value, dict | list):
        return sum(map(size, value.values() if isinstance(value, dict) else value))
    return getattr(value, "size", 1)


def run(separator, recording):
    return Estimate.join([separator.feed(recording), separator.flush()])


@pytest.mark.parametrize("kind", ["speech", "decimated", "declared"])
def test_blocks_and_restarts_change_nothing_and_latency_holds(talkers, kind):
    recording, excerpt = talkers(9000, 1, 2)[0], 2000
    options = Options(
        1, 8000, model="speech", inference=QUICK | {"passes": 2, "stream": {"segment": 24, "lookahead": 2}}
    )
    recording[5000:5003, 1] = np.nan
    if kind == "decimated":
        recording, excerpt = resample_poly(recording[:2000], 3, 1)[:-1], 5000
        options = replace(options, rate=24000, inference=QUICK | {"stream": {"segment": 4, "lookahead": 0}})
    if kind == "declared":
        recording, excerpt = models.load("daly-simo").simulate(100, trials=25)["y"].flatten(0, 1).numpy(), 100
        options = Options(model="daly-simo", inference=QUICK, particles=4)
    separator = start(recording[:excerpt], options)
    assert separator.settings["working_rate"] == (None if kind == "declared" else 8000)
    whole = run(restore(stored(separator.state_dict())), recording)

    pieces, fed = [], 0
    for number, block in enumerate(
        np.split(recording, np.sort(np.random.default_rng(0).integers(len(recording), size=12)))
    ):
        if number == 9:
            separator = restore(stored(separator.state_dict()))
        pieces.append(separator.feed(block))
        fed += len(block)
        assert fed - separator.latency <= sum(map(len, pieces)) <= fed
    joined = Estimate.join([*pieces, separator.flush()])
    assert len(joined) == len(recording)
    for ours, theirs in zip(
        *(astuple(replace(each, posteriors=()))[:4] for each in (joined, whole)), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)


def test_a_moving_channel_is_followed_through_and_past_the_excerpt(talkers):
    mixture, images, _ = talkers(28000, blend=np.linspace(0, 0.9, 28000)[:, None])
    separator = start(mixture[:18000], Options(2, 8000, model="speech", inference=QUICK, taps=4))
    sources = run(separator, mixture).sources
    scores, order = assigned_si_sdr(sources, images)
    assert scores.min() > 13
    assert si_sdr(sources[20000:, order], images[20000:]).min() > 12
    assert separator.settings["drift"] > 0.05
    assert not separator.warnings


def test_a_jump_is_mended_and_reported_in_bounded_memory(talkers):
    turn = (np.arange(64000) > 24000)[:, None] * np.array([np.pi / 2, 0])
    mixture, images, _ = talkers(64000, blend=turn, seed=1)
    recipe = QUICK | {"stream": {"segment": 32, "lookahead": 32}}
    separator = start(mixture[:12000], Options(2, 8000, model="speech", inference=recipe, taps=4))
    pieces, sizes = [], []
    for block in np.split(mixture, range(4096, 64000, 4096)):
        pieces.append(separator.feed(block))
        sizes.append(size(separator.state_dict()))
    sources = Estimate.join([*pieces, separator.flush()]).sources
    order = assigned_si_sdr(sources[:20000], images[:20000])[1]
    assert si_sdr(sources[44000:, order], images[44000:]).min() > 12
    assert len(separator.warnings) == 1 and "lost and found again 1 time" in separator.warnings[0]
    assert sizes[-2] < 1.02 * sizes[-6]


def test_a_burst_of_noise_does_not_spoil_the_rest(talkers):
    mixture, images, _ = talkers(12000)
    mixture[2000:3500] += 20 * np.random.default_rng(0).normal(size=(1500, 3))
    separator = start(mixture, Options(2, 8000, model="speech", inference=QUICK, taps=4))
    assert assigned_si_sdr(run(separator, mixture).sources[6000:], images[6000:])[0].min() > 13
    assert "loud noise" in separator.warnings[0]


def test_the_time_in_a_warning_counts_the_silence_that_was_skipped(talkers):
    mixture = talkers(12000)[0]
    mixture[4000:6500] += 20 * np.random.default_rng(0).normal(size=(2500, 3))
    options = {"model": "speech", "inference": QUICK, "taps": 4}
    warnings = separate(np.insert(mixture, [1000] * 24000, 0, 0), 2, 8000, **options).warnings
    assert re.search(r"loud noise, first near 3\.[45] s", " ".join(warnings))


@pytest.mark.parametrize("length", [1, 95, 700, 771, 8384])
def test_a_segments_pieces_hold_each_sample_clear_of_the_joins(length):
    samples, (steps, pieces) = kalman_pass._overlapping_pieces(length)
    np.testing.assert_array_equal(samples[steps, pieces], range(length))
    at = np.arange(length)
    assert (steps >= np.minimum(at, kalman_pass.MARGIN - 1)).all()
    assert (len(samples) - 1 - steps >= np.minimum(at[::-1], kalman_pass.MARGIN - 1)).all()


def test_misuse_is_refused(talkers):
    mixture = talkers(1000, 1, 2)[0]
    with pytest.raises(ValueError, match="not zero or missing"):
        start(mixture * [1, 0])
    separator = start(mixture, Options(1, 8000, inference=QUICK))
    with pytest.raises(ValueError, match=r"shape \(samples, 2\)"):
        separator.feed(mixture.T)
    with pytest.raises(ValueError, match="version 3"):
        restore(separator.state_dict() | {"version": 3})
    assert len(separator.flush()) == 0
    with pytest.raises(RuntimeError, match="has ended"):
        separator.feed(mixture)
