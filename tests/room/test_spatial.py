"""The spatial models and the switching model, against dense algebra and enumeration."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import norm

from ppl_bss.dsp import mixture, wiener
from ppl_bss.dsp.spectra import power
from ppl_bss.inference import SMC
from ppl_bss.models.turns import LEAST_SHARE, TurnModel
from ppl_bss.separation.methods.room import counting, seats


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


@pytest.mark.parametrize("sensors", [2, 4])
def test_the_shape_of_noise_alone_keeps_its_strongest_direction(sensors):
    strengths = np.r_[8.0, np.ones(sensors - 1)]
    noise = (draw(np.random.default_rng(0), 20, sensors, 2000) * np.sqrt(strengths)[:, None]).astype("c8")
    weights = np.ones(2000, "f4")
    points = seats.Points(noise, weights, seats.noise_floor(power(noise).mean(1), weights), 62.5)
    share = (power(noise) / power(noise).sum(1, keepdims=True))[:, 0].mean()
    assert points.noise[:, 0, 0].real.mean() == pytest.approx(share, abs=0.02)


def made_up_fit(turns, log_likelihood):
    """Seats in different directions that speak in the (start, stop) seconds of `turns`."""
    clock = np.arange(400) / 10
    speaks = np.array([np.any([(a <= clock) & (clock < b) for a, b in own], 0) for own in turns], "f4")
    masks = np.r_[speaks, np.full((1, 400), 0.01, "f4")]
    masks = np.tile(masks / masks.sum(0), (16, 1, 1))
    roots = draw(np.random.default_rng(0), 16, len(turns) + 1, 4, 1)
    return mixture.Mixture(mixture.normalised(roots @ roots.conj().mT, 0.01), masks[0], masks, log_likelihood)


FIRST, SECOND, ALL = [(0, 8), (20, 28)], [(8, 19), (28, 40)], [(0, 40)]
OVERLAPS = [(3, 12), (16, 24), (26, 30)]


@pytest.mark.parametrize(
    ("before", "after", "gain", "true", "moved"),
    [
        ([FIRST, SECOND], [FIRST, SECOND, [(19, 20)]], 0.01, True, True),  # one who speaks once
        ([FIRST, SECOND], [FIRST, SECOND, OVERLAPS], 0.01, False, False),
        ([FIRST, SECOND], [FIRST, SECOND, SECOND], 0.05, False, False),  # one talker's halves
        ([FIRST, SECOND], [FIRST, SECOND, SECOND], 0.2, True, False),  # two who speak together
        ([ALL, ALL], [ALL, [(0, 20)], [(20, 40)]], 0.04, True, True),
        ([ALL, [(0, 20)], [(20, 40)]], [ALL, [(0, 20)], [(20, 40)], [(20, 40)]], 0.05, False, True),
    ],
)
def test_a_further_seat_is_judged_by_its_gain_and_its_turns(before, after, gain, true, moved):
    spectra = draw(np.random.default_rng(1), 16, 4, 400).astype("c8")
    points = seats.Points(spectra, np.ones(400, "f4"), np.full((16, 1), 1e-3, "f4"), 10)
    fits = made_up_fit(before, 3 * (1 - gain)), made_up_fit(after, 3.0)
    assert (counting._is_true(points, *fits), counting._shows_a_move(points, *fits)) == (true, moved)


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
