import numpy as np
import pytest

from ppl_bss import models


def chains(seed, order, gain):
    """Two chains of the same draws; the second has its sources in `order`, multiplied by `gain`."""
    normal = np.random.default_rng(seed).normal
    h = normal(size=(3, 3, 4)) + 0.01 * normal(size=(5, 6, 3, 3, 4))
    s, a, log_var = normal(size=(5, 6, 3)), normal(size=(5, 6, 3, 2)), normal(size=(5, 6, 3))
    pairs = {
        "h": (h, h[..., order, :] / gain[:, None]),
        "s": (s, s[..., order] * gain),
        "a": (a, a[..., order, :]),
        "log_source_var": (log_var, log_var[..., order] + np.log(gain**2)),
        "source_var": (np.exp(log_var), np.exp(log_var)[..., order] * gain**2),
    }
    return {site: np.stack(pair) for site, pair in pairs.items()}


def model(**overrides):
    return models.load({"num_sources": 3, "num_sensors": 3, "channel": {"taps": 4}}, **overrides)


@pytest.mark.parametrize("seed", range(5))
def test_order_sign_and_scale_are_undone(seed):
    generator = np.random.default_rng(seed)
    draws = chains(
        seed, generator.permutation(3), generator.choice([-1, 1], 3) * generator.uniform(0.3, 3, 3)
    )
    account = model(source={"variance": {"kind": "walk"}}).align_chains(draws)
    assert not np.any(account["delay"])
    for first, second in draws.values():
        assert np.allclose(first, second)


def test_a_stated_source_variance_fixes_the_scale():
    draws = chains(0, [0, 1, 2], np.array([-2.0, 1.0, 1.0]))
    model().align_chains(draws)
    assert np.allclose(draws["s"][1], draws["s"][0] * [2, 1, 1])


def test_only_true_symmetries_are_used():
    draws = chains(0, [1, 0, 2], np.array([-1.0, 1.0, 1.0]))
    informed, unlike = model().starting_from({"h0": np.ones((3, 3, 4))}), model(source={"order": [1, 2, 2]})
    assert informed.align_chains(draws) == {}
    assert unlike.align_chains(draws)["order"] == [[0, 1, 2]] * 2
    assert [each.num_labellings for each in (model(), unlike, informed)] == [48, 8, 1]


def test_a_delay_is_reported():
    draws = chains(0, [0, 1, 2], np.ones(3))
    draws["h"][..., -1] = 0
    draws["h"][1, ..., 1, :] = np.roll(draws["h"][1, ..., 1, :], 1, -1)
    assert model().align_chains(draws)["delay"] == [[0, 0, 0], [0, 1, 0]]
