"""Maximum marginal likelihood, against a dense Gaussian likelihood and against quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam
from scipy import optimize, stats
from torch.distributions import constraints

from ppl_bss.inference import ParticlesDied, fit
from tests.learning.problems import Autoregression, Program, on_grid, simulated


def positive(name, value):
    return pyro.param(name, torch.tensor(value), constraint=constraints.positive)


def maximum(function, start):
    """The estimates and their standard errors, with no derivative given."""
    options = {"xatol": 1e-7, "fatol": 1e-10}
    best = optimize.minimize(lambda x: -function(x), start, method="Nelder-Mead", options=options).x
    shifts = np.diag(1e-3 * np.abs(best))
    hessian = [
        [
            sum(i * j * function(best + i * a + j * b) for i in (1, -1) for j in (1, -1))
            / 4
            / a.sum()
            / b.sum()
            for a in shifts
        ]
        for b in shifts
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian))))


class Level(PyroModule):
    """In the units of a river's flow, from a far start, with float32 parameters of three kinds."""

    def __init__(self):
        super().__init__()
        self.drift = PyroParam(torch.tensor(1.0), constraint=constraints.positive)
        self.effect = torch.tensor(0.0, requires_grad=True)

    def init(self, state):
        state["x"] = pyro.sample("x0", dist.Normal(1000.0, 300.0))

    def step(self, state, y, u):
        state["x"] = pyro.sample("x", dist.Normal(state["x"], self.drift.sqrt()))
        pyro.sample("y", dist.Normal(state["x"] + self.effect * u, positive("noise", 1.0).sqrt()), obs=y)


@pytest.mark.filterwarnings("error")
def test_an_exact_fit_matches_the_dense_gaussian_likelihood():
    rng, steps = np.random.default_rng(0), np.arange(1, 61)
    u = 0.01 * rng.normal(size=60)
    y = 1000 + 50 * rng.normal(size=60).cumsum() + 5000 * u + 100 * rng.normal(size=60)
    y[[0, 20, 21]] = np.nan
    seen = np.isfinite(y)

    def dense(x):
        covariance = 300**2 + x[0] * np.minimum.outer(steps, steps) + x[2] * np.eye(60)
        return stats.multivariate_normal.logpdf(y[seen], 1000 + x[1] * u[seen], covariance[seen][:, seen])

    best, errors = maximum(dense, [2500.0, 5000, 1e4])
    model = Level()
    fitted, names = fit(model, y, u), ("drift", "effect", "noise")
    np.testing.assert_allclose([fitted.params[name] for name in names], best, rtol=1e-3)
    np.testing.assert_allclose([fitted.standard_errors[name] for name in names], errors, rtol=2e-3)
    assert fitted.converged and fitted.log_evidence == pytest.approx(dense(best), abs=1e-5)
    assert model.effect.dtype == torch.float32 and model.effect.item() == pytest.approx(best[1], rel=1e-3)


def independent(law):
    return Program(lambda state: None, lambda state, y: pyro.sample("y", law(), obs=y))


Y = np.random.default_rng(0).normal(size=40)


def test_a_simplex_has_standard_errors_though_its_logits_are_redundant():
    model = independent(
        lambda: dist.Categorical(pyro.param("p", torch.ones(3) / 3, constraint=constraints.simplex))
    )
    fitted, shares = fit(model, np.repeat([0, 1, 2], [10, 25, 15])), np.array([0.2, 0.5, 0.3])
    np.testing.assert_allclose(fitted.params["p"], shares, rtol=1e-3)
    np.testing.assert_allclose(fitted.standard_errors["p"], np.sqrt(shares * (1 - shares) / 50), rtol=1e-3)
    assert not fitted.problems


@pytest.mark.parametrize("combine", [torch.add, torch.mul])
def test_parameters_that_only_act_together_are_named_and_others_keep_their_errors(combine):
    def law():
        return dist.Normal(
            pyro.param("mean", torch.tensor(0.0)), combine(positive("a", 1.0), positive("b", 2.0))
        )

    with pytest.warns(UserWarning, match="Not identified: 'a', 'b'"):
        fitted = fit(independent(law), Y)
    assert fitted.standard_errors["a"].isnan()
    assert fitted.standard_errors["mean"] == pytest.approx(Y.std() / np.sqrt(40), rel=1e-3)


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_variance_of_zero_is_reported_as_on_the_boundary(by_hand):
    def law():
        extra = pyro.param("extra", torch.tensor(0.0)).exp() if by_hand else positive("extra", 1.0)
        return dist.Normal(0.0, (4 + extra).sqrt())

    with pytest.warns(UserWarning, match="On the boundary: 'extra'"):
        assert fit(independent(law), Y).converged


def test_a_fit_that_is_cut_short_or_cannot_start_says_so():
    def interrupt(*_):
        raise KeyboardInterrupt

    model = independent(lambda: dist.Normal(pyro.param("mean", torch.tensor(90.0)), positive("scale", 0.1)))
    with pytest.warns(UserWarning, match="not converged: it was interrupted"):
        assert fit(model, Y, progress=interrupt).params["mean"] != 90
    with pytest.warns(UserWarning, match="not converged: after 1 iterations"):
        assert not fit(model, Y, params="mean", max_iterations=1).converged
    with pytest.raises(ValueError, match="Did you mean 'scale'"):
        fit(model, Y, params=["scales"])
    with pytest.raises(ValueError, match="nothing to fit"):
        fit(independent(lambda: dist.Normal(0.0, 1.0)), Y)
    with pytest.raises(ParticlesDied, match="cannot start"):
        fit(independent(lambda: dist.Poisson(positive("rate", 1.0))), [-1.0], num_particles=1)


@pytest.mark.filterwarnings("error")
def test_a_particle_fit_matches_quadrature():
    y = simulated("counts", 60)
    best, errors = maximum(lambda x: on_grid("counts", y, *x), [0.8, 0.6])
    fitted = fit(Autoregression("counts", 0.0, 1.5), y, seed=0)
    assert (np.abs(fitted.params["parameters"].numpy() - best) < 0.25 * errors).all()
    np.testing.assert_allclose(fitted.standard_errors["parameters"], errors, rtol=0.2)
    assert fitted.log_evidence == pytest.approx(on_grid("counts", y, *best), abs=0.8)
