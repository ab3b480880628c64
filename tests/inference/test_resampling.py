"""Properties of the resampling schemes, and the two back ends' agreement on them."""

import numpy as np
import pytest
import torch

from ppl_bss.inference.backends import resampling
from ppl_bss.inference.core.settings import SCHEMES
from tests.inference.reference import assert_within_error

LAST_BELOW_ONE = 1 - 2.0**-53


def awkward_weights(seed, size, dtype):
    rng = np.random.default_rng(seed)
    weights = rng.gamma(10.0 ** rng.uniform(-2, 1), size=(20, size)) * (rng.random((20, size)) < 0.7)
    weights[np.arange(20), rng.integers(size, size=20)] += 1e-30
    weights[0] = 1
    return torch.tensor(weights / weights.sum(1, keepdims=True)).to(dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("uniform", [0.0, 0.4, LAST_BELOW_ONE])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_are_complete_and_never_of_a_dead_particle(scheme, uniform, dtype):
    for seed, size in enumerate([2, 3, 49, 5000]):
        weights = awkward_weights(seed, size, dtype)
        uniforms = torch.full((20, resampling.uniforms_needed(scheme, size)), uniform, dtype=torch.float64)
        counts = resampling.offspring(scheme, weights, uniforms)
        assert (counts.sum(1) == size).all()
        assert (counts[weights == 0] == 0).all()
        if scheme == "systematic":
            assert ((counts - size * weights).abs() < 1.01).all()
        ancestors = resampling.ancestors(counts)
        assert torch.equal(
            torch.zeros_like(counts).scatter_add(1, ancestors, torch.ones_like(counts)), counts
        )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_is_unbiased(scheme):
    weights = torch.tensor([0.02, 0.0, 0.43, 0.3, 0.25], dtype=torch.float64)
    uniforms = torch.tensor(np.random.default_rng(0).random((20_000, resampling.uniforms_needed(scheme, 5))))
    assert_within_error(
        resampling.offspring(scheme, weights.expand(20_000, 5), uniforms), 5 * weights.numpy()
    )
