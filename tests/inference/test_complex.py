"""Circular complex Gaussians and complex arithmetic, against a plain complex Kalman filter and PyTorch."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from ppl_bss.inference import SMC, ComplexNormal, KalmanGuide
from tests.inference.reference import BACKENDS, Program, assert_close, assert_matches, assert_within_error

RNG = np.random.default_rng(0)


def draw(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


MEAN, TRANSITION, EMISSIONS, YS = draw(2), 0.4 * draw(2, 2), 0.5 * draw(8, 3, 2), draw(8, 3)
YS[0, 1], YS[4] = complex(1.0, np.nan), np.nan
PROCESS_SD, NOISE_SD = np.array([0.5, 0.8]), 1.5


def complex_kalman(ys):
    """Filtering means and variances, means at lag one, and the log evidence."""
    mean, cov, rows, log_evidence = MEAN, np.eye(2), [], 0.0
    for y, emission in zip(ys, EMISSIONS, strict=True):
        earlier, link = mean, cov @ TRANSITION.conj().T
        mean, cov = TRANSITION @ mean, TRANSITION @ link + np.diag(PROCESS_SD**2)
        seen = ~np.isnan(y)
        emission = emission[seen]
        spread = emission @ cov @ emission.conj().T + NOISE_SD**2 * np.eye(seen.sum())
        innovation, pull = y[seen] - emission @ mean, emission.conj().T @ np.linalg.inv(spread)
        log_evidence -= np.linalg.slogdet(np.pi * spread)[1]
        log_evidence -= (innovation.conj() @ np.linalg.solve(spread, innovation)).real
        mean, cov = mean + cov @ pull @ innovation, cov - cov @ pull @ emission @ cov
        rows.append((mean, cov.diagonal().real, earlier + link @ pull @ innovation))
    return (*map(np.array, zip(*rows, strict=True)), log_evidence)


class Rotating:
    def init(self, state):
        state["x"] = pyro.sample("x0", ComplexNormal(torch.tensor(MEAN), 1.0).to_event(1))

    def step(self, state, y, emission):
        law = ComplexNormal(state["x"] @ torch.tensor(TRANSITION).T, torch.tensor(PROCESS_SD))
        state["x"] = pyro.sample("x", law.to_event(1))
        pyro.sample("y", ComplexNormal(state["x"] @ emission.T, NOISE_SD).to_event(1), obs=y)


class Branching(Rotating):
    def step(self, state, y, emission):
        if state["x"].abs().max() < np.inf:
            super().step(state, y, emission)


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_particle_is_the_complex_kalman_filter(backend):
    means, variances, lagged, log_evidence = complex_kalman(YS)
    smc = SMC(Rotating(), num_particles=1, backend=backend)
    posterior = smc.run(YS, EMISSIONS)
    assert smc.explain().backend == backend
    assert_close(posterior.mean("x"), means)
    assert_close(posterior.variance("x"), variances)
    assert_close(posterior.log_evidence, log_evidence)
    assert_close(smc.state_mean("x"), means[-1])
    smoothed = SMC(Rotating(), num_particles=1, lag=1, backend=backend).run(YS, EMISSIONS)
    assert_close(smoothed.mean("x")[:-1], lagged[1:])


def test_a_batch_in_single_precision_resumes_from_its_saved_state():
    ys = np.stack([YS, 2j * YS], 1)
    emissions = np.stack([EMISSIONS, EMISSIONS], 1)
    first, second = (SMC(Rotating(), num_particles=1, batch=2, dtype=torch.float32) for _ in range(2))
    first.run(ys[:3], emissions[:3])
    second.load_state_dict(first.state_dict())
    means = second.feed(ys[3:], emissions[3:]).mean("x")
    assert means.dtype == torch.complex64
    for member in range(2):
        assert_close(means[:, member], complex_kalman(ys[:, member])[0][3:], 1e-4)


def test_draws_are_circular():
    means, variances, *_ = complex_kalman(YS)
    draws = SMC(Rotating(), num_particles=1, draws=4000, seed=0).run(YS, EMISSIONS).draws("x")[0].numpy()
    errors = draws - means
    assert_within_error(errors, 0.0)
    assert_within_error(np.abs(errors) ** 2, variances)
    assert_within_error(errors**2, 0.0)


def wide_step(state, y, emission):
    pyro.sample("x", ComplexNormal(state["x"] @ torch.tensor(TRANSITION).T, 0.9).to_event(1))


@pytest.mark.parametrize(
    ("model", "guide", "sample"),
    [
        (Rotating(), None, ["x"]),
        (Rotating(), KalmanGuide(), ["x"]),
        (Rotating(), Program(lambda state: None, wide_step), []),
        (Branching(), None, []),
    ],
    ids=["prior", "derived guide", "own guide", "untraceable"],
)
def test_sampled_complex_sites_agree_within_monte_carlo_error(model, guide, sample):
    means, _, _, log_evidence = complex_kalman(YS)
    smc = SMC(model, guide, 1000, chains=12, seed=0, sample=sample, backend="torch")
    posterior = smc.run(YS, EMISSIONS)
    assert smc.explain().sites["x"].fate == "sampled"
    assert_matches(posterior, log_evidence, x=means)


MATRIX = torch.tensor(draw(2, 2))


def written_in_place(z):
    out = torch.ones(len(z), 3, dtype=torch.complex128)
    out[:, 1:] = z.conj()
    out[:, 0] += z[:, 1].imag
    out *= 1 - 2j
    out.real[:, 2] = 3.0
    return out


LINEAR = {
    "arithmetic": lambda z: (2j - z) / (1 + 2j) - z * 0.5 + z / MATRIX[0] + torch.add(z, z.real, alpha=2) / 3,
    "conjugate": lambda z: z.conj(),
    "parts": lambda z: torch.complex(z.conj().imag, z.real) + z.conj_physical() * 1j + z.imag,
    "negated view": lambda z: z.conj().imag,
    "matmul": lambda z: z.conj() @ MATRIX.mH + (MATRIX @ z[..., None])[..., 0] + (z @ MATRIX[0])[:, None],
    "einsum": lambda z: torch.einsum("ij,pj->pi", MATRIX.conj(), z),
    "moves": lambda z: torch.cat([z.flip(1), z.real, z[:, [1]]], 1).roll(1, 1).cumsum(1).repeat(1, 2),
    "reductions": lambda z: torch.stack([z.sum(1), -z.mean(-1)], 1),
    "where": lambda z: torch.where(torch.tensor([True, False]), z, 2.0),
    "single precision constant": lambda z: z * torch.tensor([1j, 2], dtype=torch.complex64),
    "in place": written_in_place,
}
NON_LINEAR = {
    "polar": lambda z: torch.polar(z.abs(), z.conj().angle() / 2),
    "powers": lambda z: z**2 + z**1.5 + z.sqrt() + 1 / z + z * z.conj(),
    "exp and log": lambda z: z.exp() + z.log(),
    "truths": lambda z: (z == z.flip(1)).double() + (z != 1j).double() + z.isnan().double(),
}


def model_of(function):
    def step(state, y):
        state["z"] = pyro.sample("z", ComplexNormal(torch.tensor(MEAN), 2**0.5).to_event(1))
        state["out"] = pyro.deterministic("out", function(state["z"]), event_dim=1)

    return Program(lambda state: None, step)


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_operation_is_integrated_through(name):
    function, mean = LINEAR[name], torch.tensor(MEAN)[None]
    smc = SMC(model_of(function), num_particles=1, backend="torch")
    posterior = smc.run(np.zeros(1))
    assert smc.explain().sites["z"].fate == "integrated out", smc.explain()
    expected = function(mean).resolve_conj().resolve_neg()
    assert_close(posterior.mean("out"), expected)
    assert_close(smc.state_mean("out"), expected[0])
    slopes = function(mean + torch.cat([torch.eye(2), 1j * torch.eye(2)])) - expected
    assert_close(posterior.variance("out")[0], slopes.abs().square().sum(0))


@pytest.mark.parametrize("name", [*NON_LINEAR, "unknown"])
def test_any_other_operation_samples_its_input_and_gives_pytorchs_values(name):
    function = NON_LINEAR.get(name, torch.fft.fft)
    smc = SMC(model_of(function), num_particles=20, seed=0)
    smc.run(np.zeros(2))
    assert smc.explain().sites["z"].fate == "sampled"
    assert smc.explain().backend == ("torch" if name == "unknown" else "fused")
    assert_close(smc.state["out"], function(smc.state["z"]), 1e-10)


def test_the_density_is_that_of_two_independent_halves_and_the_scale_is_real():
    value = torch.tensor(draw(5))
    halves = dist.Normal(0.0, 3 / 2**0.5)
    expected = halves.log_prob(value.real - 1) + halves.log_prob(value.imag)
    assert_close(ComplexNormal(1, 3).log_prob(value), expected, 1e-6)
    with pytest.raises(ValueError, match="must be real"):
        ComplexNormal(0, 1j)
