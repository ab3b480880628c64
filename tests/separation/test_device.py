"""The filters of a separation run on the device that is asked for, or it is refused."""

import numpy as np
import pytest

from ppl_bss import InputError, separate
from ppl_bss.inference import SMC

RNG = np.random.default_rng(0)
MIXTURE = RNG.laplace(size=(300, 2)) @ RNG.normal(size=(2, 3)) + 0.01 * RNG.normal(size=(300, 3))


def test_the_filters_go_to_the_device_and_give_the_same_sources(monkeypatch):
    devices, make = [], SMC.__init__
    monkeypatch.setattr(
        SMC, "__init__", lambda *args, **kwargs: devices.append(kwargs["device"]) or make(*args, **kwargs)
    )
    placed = separate(MIXTURE, num_sources=2, model="instantaneous", device="cpu:0")
    assert set(devices) == {"cpu:0"}
    assert placed.settings["backend"] == "torch on cpu:0"
    np.testing.assert_allclose(
        placed.sources, separate(MIXTURE, num_sources=2, model="instantaneous").sources, atol=1e-7
    )


@pytest.mark.parametrize(
    "options",
    [{"device": "cuda:99"}, {"device": "gpu"}, {"device": "meta"}, {"device": "cpu:0", "backend": "fused"}],
)
def test_a_device_that_cannot_serve_is_refused(options):
    with pytest.raises(InputError, match=options["device"]):
        separate(MIXTURE, num_sources=2, **options)
