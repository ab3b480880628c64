"""Every traced operation computes what PyTorch does, and a linear one keeps a site integrated out."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import torch.nn.functional as F
from scipy import stats

from ppl_bss.inference import SMC
from tests.inference.reference import BACKENDS, Program, assert_close

MATRIX = torch.tensor([[1.0, -2.0, 0.5], [0.3, 1.0, 2.0], [0.0, -1.0, 1.5]], dtype=torch.float64)


def written_in_place(x):
    out = torch.ones(len(x), 5, dtype=x.dtype)
    out[:, 1:4] = x
    view = out[:, ::2]
    view *= 2
    out[:, 0] += x[:, 2]
    out[:, [4, 3]] = x[:, :2]
    return out


def summed_into(x):
    out = torch.empty(len(x), 3, dtype=x.dtype)
    torch.add(x, x.flip(-1), alpha=3, out=out)
    return out


LINEAR = {
    "arithmetic": lambda x: (2 - x) / 3 + -x * 0.5 - torch.tensor([1.0, 2.0, 3.0]) * x,
    "matmul": lambda x: x @ MATRIX + (MATRIX @ x[..., None])[..., 0] + (x @ MATRIX[0])[:, None],
    "single precision constant": lambda x: x @ torch.eye(3, dtype=torch.float32).flip(0).to(x),
    "einsum": lambda x: torch.einsum("ij,pj,k->pik", MATRIX, x, MATRIX[1]),
    "linear layer": lambda x: F.linear(x, MATRIX, MATRIX[0]),
    "indexing": lambda x: x[:, [2, 0]] + x[..., 1:] + x.index_select(1, torch.tensor([1, 1])),
    "mask": lambda x: x[:, torch.tensor([True, False, True])],
    "gather": lambda x: x.gather(1, torch.tensor([2, 0]).expand(len(x), 2)),
    "cat and stack": lambda x: torch.stack([torch.cat([x[:, 1:], x[:, :1]], -1), x], 1),
    "reshape": lambda x: x.repeat(1, 2).reshape(-1, 3, 2).transpose(1, 2).flatten(1),
    "flattened particles": lambda x: (x.reshape(-1) * 2).reshape(-1, 3),
    "particles last": lambda x: (MATRIX @ x.T).T,
    "roll, flip and pad": lambda x: F.pad(x.roll(1, -1).flip(-1), (1, 2), value=0.5),
    "unfold": lambda x: x.unfold(1, 2, 1).sum(-1),
    "reductions": lambda x: (
        x.sum(-1, keepdim=True) + x.mean(1)[:, None] + x.cumsum(-1) + x.diff().sum(1, True)
    ),
    "where": lambda x: torch.where(torch.tensor([True, False, True]), x, -x).masked_fill(MATRIX[2] == 0, 4.0),
    "diagonals": lambda x: (torch.diag_embed(x) @ MATRIX).tril().diagonal(-1, -2, -1),
    "triangular solve": lambda x: torch.linalg.solve_triangular(MATRIX.triu(), x[..., None], upper=True),
    "lerp": lambda x: torch.lerp(x, x.flip(1), 0.3).addcmul(x, MATRIX[0], value=2),
    "in place": written_in_place,
    "out": summed_into,
    "unbind": lambda x: sum(x.unbind(-1)) + x.split([1, 2], 1)[0][:, 0],
    "copies": lambda x: torch.as_tensor(x).clone().detach().double().contiguous(),
}

NON_LINEAR = {
    "exp and log": lambda x: x.exp() + x.abs().log() + x.abs().log1p() + x.expm1() + (x * x).log2(),
    "trigonometry": lambda x: (
        x.sin() * x.cos() + x.tan().atan() + torch.atan2(x, x.flip(1)) + x.tanh().asin()
    ),
    "hyperbolic": lambda x: x.sinh() + x.cosh() + x.tanh().acos(),
    "powers": lambda x: x**2 + x**3 + x.abs() ** 0.5 + x.abs() ** 1.7 + 2**x + x.abs().rsqrt() + 1 / x,
    "special": lambda x: x.erf() + x.erfc() + x.abs().lgamma() + torch.xlogy(x, x.abs()),
    "squashing": lambda x: x.sigmoid() + F.softplus(x) + F.relu(x) + F.logsigmoid(x) + x.sign(),
    "softmax": lambda x: x.softmax(-1) + x.log_softmax(1) + x.logsumexp(-1, True) + torch.logaddexp(x, -x),
    "rounding": lambda x: x.floor() + x.ceil() + x.trunc() + x % 0.7 + x.fmod(0.7) + x // 0.3 + x.long(),
    "extremes": lambda x: (
        x.clamp(-0.5, 0.5) + x.clamp(min=0) + torch.max(x, -x) + x.amin(1, True) * x.prod(1, True)
    ),
    "truths": lambda x: (
        ((x > 0) & ~(x >= 1) | (x < -1) ^ (x != 0)).double() + (x > 0).any(1, True) + (x > 0).all(1, True)
    ),
    "sum of truths": lambda x: ((x > 0) + (x > -1)).double() + (x > 0).sum(1, True),
    "not a number": lambda x: x.log().nan_to_num(3.0) + x.log().isnan() + x.log().isfinite(),
    "norm": lambda x: x.norm(dim=-1) + torch.hypot(x[:, 0], x[:, 1]),
    "look-up": lambda x: MATRIX[(x[:, 0] > 0).long()] + MATRIX[:, -(x[:, 1] > 0).long()].T,
    "double look-up": lambda x: MATRIX[(x > 0).long(), 2 * (x < 1).long()],
    "own look-up": lambda x: (
        x[torch.arange(len(x)), (x[:, 0] > 0).long()] + x.gather(1, (x[:, :1] > 0).long())[:, 0]
    ),
    "one-hot": lambda x: F.one_hot((x > 0).sum(1), 4).double(),
    "masked write": lambda x: x.clone().index_put_((x > 0,), torch.tensor(2.0, dtype=x.dtype)),
    "cholesky": lambda x: torch.linalg.cholesky(x[:, :, None] * x[:, None] + torch.eye(3)),
}

UNKNOWN = {
    "sort": lambda x: x.sort(-1).values + x.argmax(-1, True),
    "solve": lambda x: torch.linalg.solve(torch.diag_embed(x) + MATRIX, x),
    "bessel": torch.special.i0,
    "in place": lambda x: x.clone().digamma_(),
    "round": torch.round,
}


def model_of(function):
    def step(state, y):
        x = pyro.sample("x", dist.Normal(torch.tensor([0.5, -1.0, 0.25]), 1.0).to_event(1))
        state["x"], state["out"] = x, function(x)
        pyro.deterministic("out", state["out"])

    return Program(lambda state: None, step)


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_operation_is_integrated_through(name):
    function = LINEAR[name]
    smc = SMC(model_of(function), num_particles=1, backend="torch")
    posterior = smc.run(np.zeros(1))
    assert smc.explain().sites["x"].fate == "integrated out"
    mean = torch.tensor([[0.5, -1.0, 0.25]], dtype=torch.float64)
    assert_close(posterior.mean("out"), function(mean), 1e-6)
    slopes = function(mean + torch.eye(3)) - function(mean)
    assert_close(posterior.variance("out")[0], slopes.square().sum(0), 1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", NON_LINEAR)
def test_a_non_linear_operation_samples_its_input_and_gives_pytorchs_values(name, backend):
    smc = SMC(model_of(NON_LINEAR[name]), num_particles=50, seed=0, backend=backend)
    smc.run(np.zeros(2))
    assert smc.explain().sites["x"].fate == "sampled"
    assert not smc._filtering.plan.program.calls
    assert_close(smc.state["out"], NON_LINEAR[name](smc.state["x"]), 1e-12)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", UNKNOWN)
def test_an_unknown_operation_is_left_to_pytorch(name):
    smc = SMC(model_of(UNKNOWN[name]), num_particles=20, chains=2, seed=0)
    smc.run(np.zeros(2))
    assert "does not know" in smc.explain().sites["x"].reason
    assert_close(smc.state["out"], UNKNOWN[name](smc.state["x"]), 1e-12)


@pytest.mark.parametrize("name", [*LINEAR, *NON_LINEAR])
def test_operators_that_arrive_undecomposed_are_traced_too(name):
    """Under inference_mode, `to`, `reshape` and their kind look like views even when they copy."""
    function = (LINEAR | NON_LINEAR)[name]
    smc = SMC(model_of(torch.inference_mode()(function)), num_particles=5, sample=["x"], backend="torch")
    smc.run(np.zeros(1))
    assert "step by step" not in smc.explain()
    assert_close(smc.state["out"], function(smc.state["x"]), 1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_chains_of_operations_are_sound(seed):
    """Any chain of linear maps stays exact, and one non-linear link anywhere in it forces sampling."""
    rng = np.random.default_rng(seed)
    links = [LINEAR[name] for name in rng.choice(list(LINEAR), 3)]
    spoiled = seed % 2 == 1
    if spoiled:
        links.insert(rng.integers(4), NON_LINEAR[rng.choice(["squashing", "softmax", "extremes", "look-up"])])

    def function(x):
        for link in links:
            x = link(x).reshape(len(x), -1).repeat(1, 3)[:, :3].double() + x
        return x

    smc = SMC(model_of(function), num_particles=10, seed=0, backend="torch")
    smc.run(np.zeros(1))
    assert (smc.explain().sites["x"].fate == "sampled") == spoiled
    state = smc.state
    assert_close(state["out"], function(state["x"]), 1e-4)


LAWS = {
    "Bernoulli": (lambda: dist.Bernoulli(0.3), stats.bernoulli(0.3)),
    "Bernoulli logits": (lambda: dist.Bernoulli(logits=torch.tensor(0.0)), stats.bernoulli(0.5)),
    "Beta": (lambda: dist.Beta(2.0, 0.7), stats.beta(2, 0.7)),
    "Binomial": (lambda: dist.Binomial(7, 0.4), stats.binom(7, 0.4)),
    "Categorical": (lambda: dist.Categorical(torch.tensor([0.25, 0.5, 0.25])), stats.binom(2, 0.5)),
    "Cauchy": (lambda: dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    "Exponential": (lambda: dist.Exponential(2.0), stats.expon(scale=0.5)),
    "Gamma": (lambda: dist.Gamma(2.5, 2.0), stats.gamma(2.5, scale=0.5)),
    "Gumbel": (lambda: dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    "HalfNormal": (lambda: dist.HalfNormal(2.0), stats.halfnorm(scale=2)),
    "InverseGamma": (lambda: dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
    "Laplace": (lambda: dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    "LogNormal": (lambda: dist.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
    "Poisson": (lambda: dist.Poisson(3.0), stats.poisson(3)),
    "StudentT": (lambda: dist.StudentT(4.0, 1.0, 2.0), stats.t(4, 1, 2)),
    "Uniform": (lambda: dist.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    "VonMises": (lambda: dist.VonMises(0.0, 2.0), stats.vonmises(2)),
}


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", LAWS)
def test_each_distribution_is_drawn_and_scored_rightly(name):
    make, law = LAWS[name]

    def step(state, y):
        state["x"] = pyro.sample("x", make())
        pyro.sample("y", make(), obs=y)

    size, ys = 4000, law.ppf([0.3, 0.6, 0.9])
    smc = SMC(Program(lambda state: None, step), num_particles=size, seed=0)
    posterior = smc.run(ys)
    assert_close(posterior.log_evidence, (law.logpmf if hasattr(law, "pmf") else law.logpdf)(ys).sum(), 1e-6)
    share = (smc.state["x"].numpy()[:, None] <= ys).mean(0)
    np.testing.assert_allclose(share, law.cdf(ys), atol=4 * 0.5 / np.sqrt(size))
