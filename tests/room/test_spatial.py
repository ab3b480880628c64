"""The spatial models and the switching model, against dense algebra and enumeration."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import norm

from ppl_bss.dsp import mixture, wiener
from ppl_bss.inference import SMC
from ppl_bss.models.turns import LEAST_SHARE, TurnModel


def draw(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


@pytest.mark.parametrize(("sensors", "classes", "frames"), [(1, 2, 5), (2, 4, 130), (5, 3, 257)])
def test_the_wiener_statistics_are_those_of_dense_algebra(sensors, classes, frames):
    rng = np.random.default_rng(sensors)
    x, roots = draw(rng, 3, sensors, frames).astype("c8"), draw(rng, 3, classes, sensors, sensors)
    covariances, variances = roots @ roots.conj().mT, rng.uniform(0.1, 2, (3, classes, frames)).astype("f4")
    inverse = np.linalg.inv(np.einsum("fkt,fkij->ftij", variances, covariances))
    z = np.einsum("ftij,fjt->fit", inverse, x)
    expected = (
        z,
        np.einsum("fit,fkij,fjt->fkt", z.conj(), covariances, z).real,
        np.einsum("ftij,fkji->fkt", inverse, covariances).real,
        np.einsum("fkt,fit,fjt->fkij", variances, z, z.conj()),
        np.einsum("fkt,ftij->fkij", variances, inverse),
    )
    for ours, theirs in zip(wiener.statistics(x, variances, covariances), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("sensors", [2, 3])
def test_a_class_is_a_density_over_directions(sensors):
    rng = np.random.default_rng(0)
    roots = draw(rng, 1, 2, sensors, 2 * sensors)
    density = mixture.densities(mixture.directions(draw(rng, 1, sensors, 40_000)), roots @ roots.conj().mT)[0]
    assert (np.abs(density.mean(-1) - 1) < 4 * density.std(-1) / 200).all()
    assert (density.std(-1) > 0.3).all()


def test_the_switching_model_agrees_with_enumeration():
    model, states = TurnModel((0, 1, 1)), np.array(list(product((0, 1), repeat=3)))
    shares = np.random.default_rng(0).choice([0.0, 0.03, 0.06, 0.3], (4, 3)).repeat(3, 0)
    y, others = np.log(shares + LEAST_SHARE), states.sum(1, keepdims=True) - states
    on = np.where(states, 1 - model.switch, model.switch / (1 + 10 * states[:, [0, 2, 1]] * [0, 1, 1]))
    transition = np.where(states, on[:, None], 1 - on[:, None]).prod(-1)
    mean = np.log(states * model.share / (1 + others) + model.leak * others + LEAST_SHARE)
    belief, exact = np.full(8, 1 / 8), []
    for observed in y:
        belief = (
            belief
            @ transition
            * norm.pdf(observed, mean, np.where(states, model.heard_sd, model.silent_sd)).prod(1)
        )
        belief /= belief.sum()
        exact.append(belief @ states)
    smc = SMC(model, num_particles=20_000, chains=8, seed=0, draws=0)
    assert smc.explain().sites["speaks"].fate == "sampled"
    found = smc.run(y).mean("speaks", by_chain=True).numpy()
    assert (np.abs(found.mean(0) - exact) < 5 * found.std(0, ddof=1) / 8**0.5 + 1e-3).all()
