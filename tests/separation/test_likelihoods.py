"""Acquisition's algebra against dense versions written here."""

import numpy as np
import pytest
from scipy.linalg import solve_toeplitz
from scipy.stats import multivariate_normal

from ppl_bss import models
from ppl_bss._alignment import agreement_db, align_filters
from ppl_bss.dsp import banded, gaps
from ppl_bss.dsp.lpc import levinson
from ppl_bss.dsp.permutation import align_permutations
from ppl_bss.dsp.spectra import power
from ppl_bss.dsp.stft import stft
from ppl_bss.separation.identification import filters, variances
from ppl_bss.separation.identification.whittle import REDUNDANCY, Frames, infer_sources
from ppl_bss.separation.methods.variational import bound, laplace
from ppl_bss.separation.methods.variational.gauss_markov import GaussMarkovPrior
from ppl_bss.separation.methods.variational.priors import ModelPriors

SPACING = 8


def small_problem(seed, sensors, sources, knots, missing=False):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(64, sensors))
    if missing:
        signal[20:22, 0] = np.nan
    frames = Frames.of(signal, 16, 0.3)
    variance = rng.uniform(0.5, 3, (sources, 9, len(frames))).astype(np.float32)
    return frames, rng.normal(size=(knots, sensors, sources, 3)), variance


def dense_covariances(frames, channel, variance):
    """Of each point's sensors, (bins, frames, sensors, sensors), in double precision."""
    response = channel @ filters.delays(9, channel.shape[-1])
    steering = np.einsum(
        "kmnf,kt->ftmn", response, filters.knot_weights(np.arange(len(frames)), len(channel), SPACING)
    )
    steering /= np.linalg.norm(steering, axis=2, keepdims=True)
    noise = 1 / (
        frames.precision
        * (np.ones((len(frames.spectra), 1, 1)) if frames.weights is None else frames.weights)
    )
    signal = (steering * variance.transpose(1, 2, 0)[:, :, None]) @ steering.conj().mT
    return signal + noise.transpose(1, 2, 0)[..., None] * np.eye(len(noise)), noise


def dense_log_likelihood(frames, channel, variance):
    covariance, noise = dense_covariances(frames, channel, variance)
    y = frames.spectra.transpose(1, 2, 0)[..., None]
    cost = np.linalg.slogdet(covariance)[1].sum() + (y.conj().mT @ np.linalg.solve(covariance, y)).real.sum()
    return (np.log(noise.astype(float)).sum() - cost) / REDUNDANCY


def differences(function, channel):
    steps = 1e-5 * np.eye(channel.size).reshape(-1, *channel.shape)
    return np.array([(function(channel + step) - function(channel - step)) / 2e-5 for step in steps])


@pytest.mark.parametrize(
    ("sensors", "sources", "knots", "missing"),
    [(2, 1, 1, False), (3, 2, 2, False), (2, 3, 1, True), (3, 3, 2, True)],
)
def test_whittle_likelihood_and_gradient(sensors, sources, knots, missing):
    frames, channel, variance = small_problem(0, sensors, sources, knots, missing)
    weights = filters.knot_weights(np.arange(len(frames) if knots > 1 else 1), knots, SPACING)
    steering, gain = filters.responses(channel, 9, weights)
    posterior = infer_sources(frames, steering, variance)
    assert posterior.log_likelihood == pytest.approx(
        dense_log_likelihood(frames, channel, variance), rel=1e-4
    )
    gradient = filters._tap_gradient(frames, steering, gain, posterior, weights, 3)
    expected = differences(lambda taps: dense_log_likelihood(frames, taps, variance), channel)
    np.testing.assert_allclose(gradient, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize(("sensors", "sources"), [(2, 2), (4, 2), (2, 3)])
def test_fisher_information(sensors, sources):
    frames, channel, variance = small_problem(1, sensors, sources, 1)
    posterior = infer_sources(frames, filters.steering_of(channel, frames, SPACING), variance)
    slopes = differences(lambda taps: dense_covariances(frames, taps, variance)[0], channel)
    whitened = np.linalg.solve(dense_covariances(frames, channel, variance)[0], slopes)
    expected = np.einsum("aftij,bftji->ab", whitened, whitened).real / REDUNDANCY
    found = filters._tap_information(frames, channel, posterior, SPACING)
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max())


def test_reestimating_variances_raises_the_score(talkers):
    mixture, _, channel = talkers(4000)
    frames = Frames.of(mixture, 256, 0.01)
    steering = filters.steering_of(channel[None], frames, 1)
    scores = [variances.score(frames, variances.settle(frames, steering, rounds)) for rounds in range(6)]
    assert np.all(np.diff(scores) > 0)


def test_white_noise_keeps_its_variance_in_the_spectra():
    spectra = stft(3 * np.random.default_rng(0).normal(size=(40_000, 1)), 32, 2)
    assert power(spectra[..., 1:-1]).mean() == pytest.approx(9, rel=0.03)


def test_time_domain_likelihood_is_the_gaussian_density():
    rng = np.random.default_rng(0)
    steps, taps, order, span = 9, 3, 2, 3
    y = rng.normal(size=(steps, 2))
    y[4, 1] = np.nan
    a, h = 0.4 * rng.normal(size=(1, steps, order)), rng.normal(size=(2, steps, taps))
    paths = bound.VariationalFit(a, h, rng.uniform(0.5, 2, (1, steps)), np.array([0.2, 0.5]))
    found = bound._Sources(bound.Problem(y, None, None, 1, False, False), paths)

    whitener, mixing = np.eye(steps + span - 1), np.zeros((steps, 2, steps + span - 1))
    for step, now in enumerate(range(span - 1, steps + span - 1)):
        whitener[now, now - order : now] = -a[0, step, ::-1]
        mixing[step, :, now - taps + 1 : now + 1] = h[:, step, ::-1]
    colour = np.linalg.inv(whitener) * np.sqrt(
        np.r_[[paths.source_var[0, 0]] * (span - 1), paths.source_var[0]]
    )
    seen = ~np.isnan(y)
    mixing, prior = mixing[seen], colour @ colour.T
    covariance = mixing @ prior @ mixing.T + np.diag(np.tile(paths.noise_var, (steps, 1))[seen])
    density = multivariate_normal(cov=covariance).logpdf(y[seen]) + seen.sum() / 2 * np.log(2 * np.pi)
    assert found.log_likelihood == pytest.approx(density, abs=1e-9)
    mean = prior @ mixing.T @ np.linalg.solve(covariance, y[seen])
    np.testing.assert_allclose(found.dry[:, 0], mean[span - 1 :], atol=1e-10)


def test_chain_posterior_is_the_dense_inverse():
    rng = np.random.default_rng(0)
    chains = GaussMarkovPrior(*rng.uniform(0.3, 0.9, (5, 1, 2)))
    roots = rng.normal(size=(1, 4, 2, 2))
    information = roots @ roots.mT
    precision = differences(lambda path: chains.cost(path)[1].ravel(), np.zeros((1, 4, 2)))
    precision.reshape(4, 2, 4, 2)[range(4), :, range(4)] += information[0]
    expected = np.linalg.inv(precision).reshape(4, 2, 4, 2)[range(4), :, range(4)]
    np.testing.assert_allclose(chains.posterior(information).covariance[0], expected, atol=1e-8)


@pytest.mark.parametrize(("true_drift", "error"), [(1e-3, 0.2), (1e-1, 0.08)])
def test_mackays_rule_finds_a_walks_drift(true_drift, error):
    rng, drift, knots = np.random.default_rng(0), 1e-2, 4000
    seen = np.cumsum(rng.normal(size=knots) * true_drift**0.5) + rng.normal(size=knots) * 0.1
    for _ in range(15):
        chains = GaussMarkovPrior(*np.array([0, 1, 0, 1, drift]).reshape(5, 1, 1))
        posterior = chains.posterior(np.full((1, knots, 1, 1), 100.0))
        mean = banded.solve(posterior.factor, banded.solve(posterior.factor, 100 * seen, transposed=True))
        drift *= chains.drift_factor(mean.reshape(1, -1, 1), posterior)
    assert drift == pytest.approx(true_drift, rel=error)  # three standard errors


def test_the_spread_along_ridges_is_that_of_the_dense_hessian(monkeypatch):
    model = models.load("daly-mimo", taps=2, order=2)
    truth, parts = model.simulate(48, seed=0), ModelPriors.of(model)
    problem = parts.problem(truth["y"].numpy(), hold=24)
    paths = bound.maximise_bound(
        problem, parts.paths(problem, truth["h0"].numpy().reshape(4, -1), None), 8, 60
    )
    whitened = bound.WhitenedBound(problem, paths, spread=False)
    origin = np.zeros(whitened.size)
    curvatures, axes = np.linalg.eigh(differences(lambda x: whitened.at(x)[1], origin))
    slopes = differences(lambda x: bound.source_images(problem, whitened.at(x)[0], 0), origin)
    along = np.tensordot(axes, slopes, (0, 0))
    expected = np.tensordot(1 / np.abs(curvatures), along**2, 1).mean(0)
    monkeypatch.setattr(laplace, "_DRAWS", 200)
    found = np.mean(laplace.image_spread(problem, paths, 0, np.random.default_rng(0)) ** 2, 0)
    np.testing.assert_allclose(found, expected, rtol=3 * np.sqrt(2 / 200))


@pytest.mark.parametrize("seed", range(3))
def test_levinson_solves_the_yule_walker_equations(seed):
    autocovariance = np.fft.irfft(np.random.default_rng(seed).uniform(0.01, 1, 33) ** 3)[:9]
    coefficients, errors = levinson(autocovariance)
    np.testing.assert_allclose(
        coefficients, solve_toeplitz(autocovariance[:-1], autocovariance[1:]), atol=1e-10
    )
    assert errors[-1] == pytest.approx(autocovariance[0] - coefficients @ autocovariance[1:])


@pytest.mark.parametrize("seed", range(4))
def test_filters_are_aligned_in_order_sign_and_delay(seed):
    rng = np.random.default_rng(seed)
    target = np.pad(rng.normal(size=(3, 3, 5)), ((0, 0), (0, 0), (0, 3)))
    moved = [rng.choice([-1, 1]) * np.roll(target[:, n], rng.integers(4), -1) for n in rng.permutation(3)]
    np.testing.assert_allclose(align_filters(np.stack(moved, 1), target), target, atol=1e-12)
    images = rng.normal(size=(3, 200))
    assert agreement_db(images, 0.9 * images[::-1]) == pytest.approx(20)


@pytest.mark.parametrize("sources", [2, 3])
def test_shuffled_bins_are_put_back_in_order(sources):
    rng = np.random.default_rng(sources)
    heard = np.exp(2 * rng.normal(size=(sources, 120))) * rng.exponential(size=(65, sources, 120))
    shuffle = np.array([rng.permutation(sources) for _ in heard])
    order = align_permutations(np.take_along_axis(heard, shuffle[..., None], 1))
    assert len(np.unique(np.take_along_axis(shuffle, order, 1), axis=0)) == 1


def test_gaps_are_filled_from_the_other_sensors(talkers):
    mixture = talkers(4000, sensors=4, snr_db=30)[0]
    missing = np.random.default_rng(0).random(mixture.shape) < 0.05
    holed = np.where(missing, np.nan, mixture)
    filled = gaps.fill(holed, 256)
    np.testing.assert_array_equal(filled[~missing], mixture[~missing])
    assert np.var((filled - mixture)[missing]) < 0.1 * np.var((gaps.bridge(holed) - mixture)[missing])
