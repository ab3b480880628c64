import itertools

import numpy as np
import pytest
import torch

from ppl_bss.diagnostics import metrics


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("gain", [1.0, -3.0, 1e-9, 1e9])
def test_si_sdr_is_the_power_ratio_of_orthogonal_parts_at_any_gain(gain):
    truth, error = np.linalg.qr(noise(500, 2))[0].T
    assert metrics.si_sdr(torch.tensor(gain * (truth + 0.1 * error)), truth) == pytest.approx([20])


def test_perfect_and_silent_estimates_have_finite_scores_at_opposite_ends():
    truth = noise(100, 1)
    assert 250 < metrics.si_sdr(truth, truth)[0] <= metrics.LIMIT_DB
    assert metrics.si_sdr(0 * truth, truth)[0] == -metrics.LIMIT_DB


@pytest.mark.parametrize("seed", range(5))
def test_the_assignment_is_the_best_of_all_permutations(seed):
    truth = noise(200, 3, seed=seed)
    estimate = truth @ noise(3, 4, seed=seed + 10)
    scores, order = metrics.assigned_si_sdr(estimate, truth)
    best = max(metrics.si_sdr(estimate[:, p], truth).sum() for p in itertools.permutations(range(4), 3))
    assert scores.sum() == pytest.approx(best)
    assert scores == pytest.approx(metrics.si_sdr(estimate[:, order], truth))


def test_alignment_undoes_order_gain_sign_and_delay():
    truth = np.pad(noise(200, 2), ((5, 5), (0, 0)))
    estimate = np.stack([-2 * np.roll(truth[:, 1], 3), 1e200 * np.roll(truth[:, 0], -4)], 1)
    assert metrics.align(estimate, truth) == pytest.approx(truth)
    assert metrics.aligned_mse_db(estimate, truth, max_delay=2) > -1


def test_mse_is_not_aligned():
    assert metrics.mse_db(-np.ones((5, 2)), np.ones((5, 2))) == pytest.approx(10 * np.log10(4))


def test_performance_index():
    systems = [[[0, -2], [5, 0]], [[1, 0.6], [0.8, 1]], [[1, 1], [1, 1]]]
    assert metrics.performance_index(systems) == pytest.approx([0, 1.4, 2])


def test_siri_is_the_fall_in_leaked_power():
    truth = np.linalg.qr(noise(400, 2))[0]
    mixture, estimate = truth @ [[1, 0.5], [0.5, 1]], truth @ [[0.005, -1], [1, 0.005]]
    assert metrics.siri_db(3 * estimate, mixture, truth) == pytest.approx([40, 40], abs=1e-3)


@pytest.mark.parametrize(
    ("estimate", "truth", "message"),
    [
        (noise(2, 50), noise(2, 50), "samples, sources"),
        (noise(50, 1), noise(50, 2), "an estimate for each"),
        (noise(49, 2), noise(50, 2), "same number of samples"),
        (np.full(50, np.nan), noise(50), "NaN"),
        (noise(50), np.zeros(50), "all zeros"),
    ],
)
def test_input_that_cannot_be_scored_is_refused(estimate, truth, message):
    with pytest.raises(ValueError, match=message):
        metrics.assigned_si_sdr(estimate, truth)
