"""The log likelihood's gradient: against differences where it is exact, and else against quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import constraints

from ppl_bss.inference import SMC, BlockGuide, KalmanGuide, SweepMove
from ppl_bss.inference.backends.fused import cache
from ppl_bss.inference.backends.torch_program import TorchProgram
from ppl_bss.inference.gradients import score
from ppl_bss.inference.gradients.adjoint import pull_back
from ppl_bss.inference.graph import ONE, OPERATIONS, Graph
from ppl_bss.inference.planning.program import Program as Compiled
from tests.learning.problems import Autoregression, Program, on_grid, simulated


def leaf(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def differences(function, tensor, step=1e-5):
    slopes = np.zeros(tensor.shape)
    for index in np.ndindex(tensor.shape):
        for sign in (1, -1):
            with torch.no_grad():
                old = tensor[index].item()
                tensor[index] = old + sign * step
                slopes[index] += sign * function().item() / (2 * step)
                tensor[index] = old
    return slopes


def assert_matches_differences(function, *tensors):
    for tensor, gradient in zip(tensors, torch.autograd.grad(function(), tensors), strict=True):
        np.testing.assert_allclose(gradient, differences(function, tensor), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("op", sorted(OPERATIONS.keys() - {"eq", "le", "lt", "where"}))
def test_each_operation_has_autograd_s_derivative(op):
    binary = op in ("atan2", "div", "maximum", "minimum", "pow")
    inputs = torch.rand(1 + binary, 1, 20, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    inputs = (inputs - 0.5 * (op in ("abs", "atan2", "lgamma"))).requires_grad_()
    graph = Graph()
    leaves = [graph.leaf("data", column) for column in range(len(inputs))]
    program = Compiled(graph, pull_back(graph, [(graph.apply(op, *leaves), ONE)], leaves))
    nothing = inputs.detach()[:0]
    found = TorchProgram(program, 0, len(inputs), 20, nothing).bind()(nothing, inputs.detach(), nothing)
    np.testing.assert_allclose(
        found, torch.autograd.grad(getattr(torch, op)(*inputs).sum(), inputs)[0], 1e-10
    )


class Regression(torch.nn.Module):
    """Two states, correlated sensors and a covariate, with parameters by every route."""

    def __init__(self):
        super().__init__()
        self.transition = torch.nn.Parameter(torch.tensor([[0.9, 0.2], [-0.1, 0.7]], dtype=torch.float64))
        self.effect = leaf(0.5, -1.0)

    def init(self, state, start):
        state["x"] = pyro.sample("x0", dist.Normal(start, 2.0).to_event(1))

    def step(self, state, y, u):
        drift = pyro.param("drift", torch.tensor([0.5, 0.3]), constraint=constraints.positive)
        root = pyro.param("root", torch.tensor([[1.0, 0], [0.4, 0.6]]), constraint=constraints.lower_cholesky)
        state["x"] = pyro.sample("x", dist.Normal(state["x"] @ self.transition.T, drift).to_event(1))
        pyro.sample("y", dist.MultivariateNormal(state["x"] + self.effect * u, scale_tril=root), obs=y)


def with_gaps(steps=24):
    rng = np.random.default_rng(0)
    y, u = rng.normal(size=(steps, 2)), rng.normal(size=steps)
    y[0] = y[7] = y[3, 0] = y[-1, 1] = u[7] = np.nan
    return y, u


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_exact_gradients_match_differences_through_gaps_and_covariates(backend):
    (y, u), model, start = with_gaps(), Regression(), leaf(0.3, -0.2)
    smc = SMC(model, num_particles=1, backend=backend)

    def value():
        return smc.log_likelihood(y, u, init_args=[start])

    assert value().item() == pytest.approx(smc.run(y, u, init_args=[start]).log_evidence, abs=1e-9)
    stored = [pyro.param(name).unconstrained() for name in ("drift", "root")]
    assert_matches_differences(value, model.transition, model.effect, start, *stored)


def test_gradients_reach_the_data_of_a_batch_and_survive_checkpointing(monkeypatch):
    monkeypatch.setattr(score, "_PASS_NUMBERS", 40)
    monkeypatch.setattr(score, "_KEPT_NUMBERS", 10)
    y = torch.tensor(np.random.default_rng(0).normal(size=(20, 2)), requires_grad=True)
    gain, scale = leaf(0.4), leaf(1.3)

    def init(state, scale):
        state["x"] = pyro.sample("x0", dist.Normal(0.0, scale))

    def step(state, y):
        state["x"] = pyro.sample("x", dist.Normal(gain[0] * state["x"], 1.0))
        pyro.sample("y", dist.Normal(state["x"], 0.5), obs=y)

    smc = SMC(Program(init, step), num_particles=3, batch=2, chains=2)
    assert_matches_differences(lambda: smc.log_likelihood(y, init_args=[scale[0]]), y, gain, scale)


def test_a_model_that_counts_its_steps_and_uses_an_opaque_operation_has_exact_gradients():
    class Seasonal:
        table = leaf(0.5, 1.0, 2.0)

        def init(self, state):
            self.t, state["x"] = 0, pyro.sample("x0", dist.Normal(0.0, 1.0))

        def step(self, state, y):
            self.t += 1
            state["x"] = pyro.sample(f"x_{self.t}", dist.Normal(state["x"], self.table[self.t % 3]))
            pyro.sample(f"y_{self.t}", dist.Normal(state["x"], torch.special.i0(self.table[0] * y)), obs=y)

    smc, y = SMC(Seasonal(), num_particles=1), np.sin(np.arange(8.0))
    assert_matches_differences(lambda: smc.log_likelihood(y), Seasonal.table)


def test_a_new_value_is_neither_planned_nor_compiled(monkeypatch):
    (y, u), model = with_gaps(), Regression()
    smc = SMC(model, num_particles=1)
    for _ in range(2):
        (first := smc.log_likelihood(y, u, init_args=[torch.zeros(2)])).backward()
    monkeypatch.setattr(cache, "_compile", None)
    monkeypatch.setattr(Graph, "__init__", None)
    torch.optim.SGD([model.transition, pyro.param("drift").unconstrained()], 1e-3, maximize=True).step()
    (second := smc.log_likelihood(y, u, init_args=[torch.zeros(2)])).backward()
    assert second > first


def mean_gradient(smc, y, tensor, repeats):
    found = []
    for smc.seed in range(repeats):
        found.append(torch.autograd.grad(smc.log_likelihood(y), tensor)[0].numpy())
    return np.mean(found, 0), np.std(found, 0, ddof=1) / np.sqrt(repeats)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("volatility", {"ess_threshold": 1.0}),
        ("counts", {"chains": 2}),
        ("counts", {"backend": "torch", "resampling": "multinomial"}),
        ("counts", {"moves": SweepMove(3)}),
    ],
)
def test_the_mean_particle_gradient_matches_quadrature(kind, options):
    y, model = simulated(kind, 20), Autoregression(kind, 0.2, 1.0)
    y[5] = np.nan
    shifts = 1e-5 * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
    exact = on_grid(kind, y, 0.2 + shifts[0], 1.0 + shifts[1]).reshape(2, 2) @ [1, -1] / 2e-5
    mean, error = mean_gradient(SMC(model, num_particles=2000, **options), y, model.parameters, 12)
    assert (np.abs(mean - exact) < 4 * error).all() and (error < 0.06 * np.abs(exact).max()).all()


@pytest.mark.parametrize("guide", [None, KalmanGuide("x"), BlockGuide(3, "x")], ids=repr)
def test_a_partly_sampled_linear_model_has_the_exact_gradient_on_average(guide):
    scales = leaf(0.7, 0.5, 1.0, 0.6)

    def init(state):
        state["x"], state["z"] = (pyro.sample(f"{n}0", dist.Normal(1.0, scales[2])) for n in "xz")

    def step(state, y):
        state["x"] = pyro.sample("x", dist.Normal(scales[0] * state["x"], 0.8))
        state["z"] = pyro.sample("z", dist.Normal(0.5 * state["z"] + 0.3 * state["x"], scales[1]))
        pyro.sample("y", dist.Normal(state["x"] + state["z"], scales[3]), obs=y)

    model, y = Program(init, step), 2 * np.cos(np.arange(12.0))
    (exact,) = torch.autograd.grad(SMC(model).log_likelihood(y), scales)
    mean, error = mean_gradient(SMC(model, guide, 2000, sample="x"), y, scales, 16)
    assert (np.abs(mean - exact.numpy()) < 4 * error).all() and (
        error < 0.05 * exact.abs().max().item()
    ).all()


def test_the_gradient_passes_through_discrete_sites_and_a_static_one_that_is_drawn_late():
    parameters, y = leaf(0.3, 0.2), np.array([1.5, -0.3, 2.0, 0.1])

    def init(state):
        state["level"] = pyro.sample("level", dist.Normal(parameters[1], 0.5))

    def step(state, y):
        on = pyro.sample("on", dist.Bernoulli(parameters[0]))
        pyro.sample("y", dist.Normal(on * state["level"].exp(), 1.0), obs=y)

    level, normal = torch.linspace(-4, 4, 801)[:, None], dist.Normal(torch.tensor(y), 1.0)
    mixture = (
        parameters[0] * normal.log_prob(level.exp()).exp()
        + (1 - parameters[0]) * normal.log_prob(0 * level).exp()
    )
    joint = dist.Normal(parameters[1], 0.5).log_prob(level[:, 0]) + mixture.log().sum(1)
    (exact,) = torch.autograd.grad(joint.logsumexp(0), parameters)
    mean, error = mean_gradient(SMC(Program(init, step), num_particles=4000), y, parameters, 12)
    assert (np.abs(mean - exact.numpy()) < 4 * error).all() and (error < 0.03).all()


def test_pyro_s_svi_and_nuts_can_use_the_filter_as_a_factor():
    y = np.random.default_rng(0).normal(2.0, 1.0, 20)

    def init(state, level):
        state["x"] = pyro.sample("x0", dist.Normal(level + pyro.param("shift", torch.tensor(0.0)), 1.0))

    smc = SMC(Program(init, lambda state, y: pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)), None, 1)

    def model():
        pyro.factor("filter", smc.log_likelihood(y, init_args=[pyro.sample("level", dist.Normal(0.0, 1.0))]))

    pyro.set_rng_seed(0)
    mcmc = pyro.infer.MCMC(
        pyro.infer.HMC(model, step_size=0.5, num_steps=2, adapt_step_size=False), 100, 0, disable_progbar=True
    )
    mcmc.run()
    assert mcmc.get_samples()["level"].mean() == pytest.approx(y.mean() / 2.05, abs=0.3)
    svi = pyro.infer.SVI(
        model, pyro.infer.autoguide.AutoDelta(model), pyro.optim.SGD({"lr": 0.5}), pyro.infer.Trace_ELBO()
    )
    for _ in range(40):
        svi.step()
    assert pyro.param("shift").item() == pytest.approx(y.mean(), abs=0.01)


def affine(law, shift, scale):
    return dist.TransformedDistribution(law, dist.transforms.AffineTransform(shift, scale))


def one_step(prior, noise, parameter):
    def step(state, y):
        pyro.sample("y", noise(pyro.sample("x", prior(parameter[0])), parameter[0]), obs=y)

    return SMC(Program(lambda state: None, step), num_particles=4000, backend="torch")


def gaussian_noise(x, _):
    return dist.Normal(x, 1.0)


@pytest.mark.parametrize(
    ("prior", "noise"),
    [
        (lambda a: dist.Uniform(0.0, a), gaussian_noise),
        (lambda a: dist.Pareto(a, 3.0), gaussian_noise),
        (lambda a: affine(dist.Exponential(1.0), a, 1.0), gaussian_noise),
        (lambda a: affine(dist.Beta(2.0, 1.0), 0.0, a), gaussian_noise),
        (lambda a: dist.Normal(0.0, 1.0), lambda x, a: dist.Uniform(x - a, x + a)),
        (lambda a: dist.Normal(0.0, 1.0), lambda x, a: affine(dist.Exponential(1.0), a * x, 1.0)),
    ],
)
def test_a_support_that_a_parameter_moves_across_sampled_values_is_refused(prior, noise):
    value = one_step(prior, noise, leaf(1.2)).log_likelihood([0.7])
    with pytest.raises(ValueError, match="support depends on a parameter"):
        value.backward()


@pytest.mark.parametrize(
    ("prior", "end"),
    [(lambda a: affine(dist.Exponential(1.0), 0.0, a), 0), (lambda a: dist.Pareto(1.0, a), 1)],
)
def test_a_parameter_that_leaves_the_support_in_place_has_its_gradient(prior, end):
    a, grid = leaf(1.2), end + torch.arange(0.0005, 9, 0.001, dtype=torch.float64)
    joint = prior(a[0]).log_prob(grid) - (0.7 - grid) ** 2 / 2
    (exact,) = torch.autograd.grad(joint.logsumexp(0), a)
    mean, error = mean_gradient(one_step(prior, gaussian_noise, a), [0.7], a, 8)
    assert abs(mean - exact.item()) < 4 * error < 0.05


def test_what_has_no_gradient_says_so():
    scale = leaf(1.0)

    def branching(state, y):
        x = pyro.sample("x", dist.Normal(0.0, scale[0]))
        pyro.sample("y", dist.Normal(x if x.mean() > 0 else -x, 1.0), obs=y)

    value = SMC(Program(lambda state: None, branching)).log_likelihood([0.5, 1.0])
    with pytest.raises(ValueError, match="cannot be traced"):
        value.backward()
    model = Autoregression("counts")
    with pytest.warns(RuntimeWarning, match="died at step 1, at site 'y'"):
        value = SMC(model).log_likelihood([1.0, -1.0])
    value.backward()
    assert value == -np.inf and not model.parameters.grad.any()
