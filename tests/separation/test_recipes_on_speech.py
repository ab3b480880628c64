"""The papers' guides on the default model, and the causal tracker."""

import numpy as np
import pytest
from scipy.signal import resample_poly

from ppl_bss import models, separate
from ppl_bss.diagnostics.metrics import assigned_si_sdr, si_sdr
from ppl_bss.models.source_channel import images as images_of
from ppl_bss.separation import Estimate, Options, recipe, restore, start
from tests.separation.test_streaming import stored

SIZES = {"taps": 3, "ar_order": 4, "drift": 0.0}


def quick(name, **changes):
    return recipe.load(name, **{"acquisition.starts": 2, "predictions": False} | changes)


def score(sources, images):
    return assigned_si_sdr(sources, images)[0].mean()


@pytest.fixture(scope="module")
def case(talkers):
    y, images, _ = talkers(5000, taps=3)
    return (
        y,
        images,
        score(separate(y, 2, 8000, model="speech", inference=quick("default"), **SIZES).sources, images),
    )


@pytest.mark.parametrize(
    ("name", "changes", "loss"),
    [
        ("daly", {}, 6),
        ("andrieu", {"particles": 32, "moves": [{"kind": "sweep", "size": 2}]}, 6),
        ("block", {"guide.size": 4, "particles": 16}, 2),
        ("refined", {"guide.size": 4, "particles": 16, "refinement.sweeps": 8}, 1),
    ],
)
def test_a_guide_runs_under_auto_with_the_sources_in_its_particles(case, name, changes, loss):
    y, images, best = case
    result = separate(y, 2, 8000, inference=quick(name, **changes), **SIZES)
    assert result.settings["model"] == "speech"
    assert result.posterior.origin.fates["s"].fate == "sampled"
    assert score(result.sources, images) > best - loss


def test_a_filter_that_loses_track_says_where_and_goes_on(talkers):
    """With no sensor to spare, particles that have no lag run along the unstable inverse of the channel."""
    y, images, _ = talkers(4000, 2, 2, taps=3, snr_db=30, seed=2)
    result = separate(y, 2, 8000, model="speech", inference=quick("daly", particles=4), **SIZES)
    assert any("lost track" in warning and " s," in warning for warning in result.warnings)
    assert len(result.sources) == len(y) and np.abs(result.sources).max() < 2 * np.abs(images).max()
    assert np.std(result.sources.sum(1) - y[:, 0]) < 0.3


def test_a_declared_model_that_loses_track_goes_on_too():
    channel = {
        "taps": 2,
        "profile_width": None,
        "coefficients": {"initial_mean": [0.4, 1.0], "initial_var": 1e-4},
    }
    model = models.load("daly-simo", num_sensors=1, order=2, channel=channel, noise={"variance": 1e-5})
    truth = model.simulate(300, seed=0)
    result = separate(truth["y"], model=model, inference=quick("daly", particles=4))
    assert any("lost track" in warning for warning in result.warnings)
    assert si_sdr(result.sources, images_of(truth)[:, 0].numpy()).min() > 5


@pytest.mark.parametrize("factor", [1, 3])
def test_instant_is_causal_within_4_ms_whatever_the_blocks(case, factor):
    y, images = (resample_poly(each, factor, 1) for each in case[:2])
    options = Options(2, 8000 * factor, inference=quick("instant"), **SIZES | {"drift": None})
    separator, block = start(y[: 4200 * factor], options), 32 * factor
    assert separator.latency <= block and separator.settings["working_rate"] == 8000
    whole = restore(stored(separator.state_dict()))
    whole = Estimate.join([whole.feed(y), whole.flush()])
    assert score(whole.sources, images) > case[2] - 2

    pieces = [separator.feed(y[: 4000 * factor])]
    for low in range(4000 * factor, len(y), block):
        separator = restore(stored(separator.state_dict())) if len(pieces) == 9 else separator
        pieces.append(separator.feed(y[low : low + block]))
        assert sum(map(len, pieces)) >= min(low + block, len(y)) - separator.latency
    np.testing.assert_allclose(
        Estimate.join([*pieces, separator.flush()]).packed(), whole.packed(), atol=1e-9
    )


def test_instant_follows_a_channel_that_starts_to_move_after_the_excerpt(talkers):
    y, images, _ = talkers(32000, taps=3, blend=np.linspace(-0.2, 0.7, 32000).clip(0)[:, None])
    scores, effort = [], quick("instant", particles=8)
    for drift in (None, 0.0):
        separator = start(y[:7000], Options(2, 8000, inference=effort, **SIZES | {"drift": drift}))
        scores.append(score(separator.feed(y).sources[24000:31000], images[24000:31000]))
    assert scores[0] > max(scores[1] + 4, 10)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "daly-simo"}, "runs the speech model"),
        ({"model": "room"}, "runs the speech model"),
        ({"lag": 33}, "causal.latency"),
        ({"inference": {"causal": {}, "guide": {"kind": "kalman"}}}, "cannot go with a guide"),
        ({"model": models.load("speech", **{"channel.unit_direct_path": True})}, "unit_direct_path"),
    ],
)
def test_instant_refuses_what_it_cannot_run(case, options, cause):
    with pytest.raises(ValueError, match=cause):
        separate(case[0], 2, 8000, **{"inference": "instant"} | SIZES | options)
