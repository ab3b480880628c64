"""Every entry point reads a caller's samples in the same way."""

import numpy as np
import pytest
import torch

from ppl_bss import BayesianICA, InputError, separate
from ppl_bss.separation import Options, start
from ppl_bss.separation.demixers import Demixer

RNG = np.random.default_rng(0)
MIXTURE = RNG.laplace(size=(400, 2)) @ [[1, 0.6], [-0.4, 1]]
HIDDEN = RNG.random(MIXTURE.shape) < 0.03
OPTIONS = Options(2, inference="natural-gradient")

ENTRY_POINTS = {
    "separate": lambda y: separate(y, 2, inference=OPTIONS.inference).sources,
    "start": lambda y: start(y, OPTIONS).channel,
    "feed": lambda y: start(MIXTURE, OPTIONS).feed(y).sources,
    "Demixer.adapt": lambda y: Demixer(2).adapt(y),
    "Demixer.feed": lambda y: Demixer(2).feed(y),
}
every_entry_point = pytest.mark.parametrize("enter", ENTRY_POINTS.values(), ids=ENTRY_POINTS)


def transformed(y):
    with pytest.warns(UserWarning):
        ica = BayesianICA(2, random_state=0).fit(y)
    return ica.transform(y)


@pytest.mark.parametrize("enter", [*ENTRY_POINTS.values(), transformed], ids=[*ENTRY_POINTS, "BayesianICA"])
def test_what_a_mask_hides_is_missing(enter):
    masked = np.ma.array(np.where(HIDDEN, -9.0, MIXTURE), mask=HIDDEN)
    np.testing.assert_array_equal(enter(masked), enter(np.where(HIDDEN, np.nan, MIXTURE)))


@every_entry_point
def test_a_tensor_of_any_precision_is_read_as_its_values(enter):
    tensor = torch.tensor(MIXTURE, dtype=torch.bfloat16, requires_grad=True)
    np.testing.assert_array_equal(enter(tensor), enter(tensor.detach().double().numpy()))


@every_entry_point
@pytest.mark.parametrize("form", [np.array, np.ma.array, torch.tensor])
def test_complex_values_are_refused(enter, form):
    with pytest.raises(InputError, match="complex"):
        enter(form(MIXTURE * (1 + 1j)))
