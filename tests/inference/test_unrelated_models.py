"""Models with nothing to do with audio: each is analysed rightly and matches an independent reference."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

from ppl_bss.inference import SMC, KalmanGuide
from tests.inference.reference import Program, assert_close, assert_matches, kalman_update

RUN = {"num_particles": 2000, "chains": 40, "seed": 0}


def fates(smc):
    explanation = smc.explain()
    assert explanation.backend == "fused"
    return {name: site.fate for name, site in explanation.sites.items() if site.fate != "observed"}


def scalar_filter(mean, variance, slopes, process_variances, noise_variances, ys):
    """Many scalar Kalman filters at once. Returns the last mean and the log evidence of each."""
    log_evidence = 0.0
    for slope, process, noise, y in zip(slopes, process_variances, noise_variances, ys, strict=True):
        mean, variance = slope * mean, slope**2 * variance + process
        log_evidence = log_evidence + stats.norm.logpdf(y, mean, np.sqrt(variance + noise))
        gain = variance / (variance + noise)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return mean, log_evidence


def mixture(log_weights, *values):
    log_evidence = logsumexp(log_weights)
    return log_evidence, *(np.exp(log_weights - log_evidence) @ value for value in values)


def over_prefixes(exact, ys):
    """The last log evidence, and each filtering mean, from a function of the observations so far."""
    log_evidences, *means = map(np.array, zip(*(exact(ys[: k + 1]) for k in range(len(ys))), strict=True))
    return log_evidences[-1], *means


def test_switching_dynamics_match_enumeration():
    switch, slopes, scales = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.9, -0.5]), np.array([0.2, 1.0])

    def init(state):
        state["z"] = pyro.sample("z0", dist.Categorical(torch.tensor([0.5, 0.5])))
        state["x"] = pyro.sample("x0", dist.Normal(1.0, 1.0))

    def step(state, y):
        z = state["z"] = pyro.sample("z", dist.Categorical(torch.tensor(switch)[state["z"]]))
        state["x"] = pyro.sample(
            "x", dist.Normal(torch.tensor(slopes)[z] * state["x"], torch.tensor(scales)[z])
        )
        pyro.sample("y", dist.Normal(state["x"], 0.5), obs=y)

    def exact(ys):
        paths = np.array(list(itertools.product([0, 1], repeat=len(ys) + 1))).T
        mean, log_likelihood = scalar_filter(
            1.0, 1.0, slopes[paths[1:]], scales[paths[1:]] ** 2, [0.25] * len(ys), ys
        )
        return mixture(np.log(0.5 * switch[paths[:-1], paths[1:]].prod(0)) + log_likelihood, mean, paths[-1])

    ys = np.array([1.2, 0.8, -1.0, 1.5, 1.1, 1.0, -0.4, 0.1])
    log_evidence, x, z = over_prefixes(exact, ys)
    smc = SMC(Program(init, step), **RUN)
    assert fates(smc) == {"z0": "sampled", "x0": "integrated out", "z": "sampled", "x": "integrated out"}
    assert_matches(smc.run(ys), log_evidence, x=x, z=z)


def gauss_hermite(dimensions, order):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    index = np.array(list(itertools.product(range(order), repeat=dimensions))).T
    return nodes[index], np.log(weights / weights.sum())[index].sum(0)


@pytest.mark.parametrize("guide", [None, KalmanGuide()])
def test_stochastic_volatility_with_a_trend_matches_quadrature(guide):
    def init(state):
        state["trend"] = pyro.sample("trend0", dist.Normal(0.0, 1.0))
        state["log_var"] = torch.zeros_like(state["trend"])

    def step(state, y):
        state["log_var"] = pyro.sample("log_var", dist.Normal(0.9 * state["log_var"], 0.5))
        state["trend"] = pyro.sample("trend", dist.Normal(state["trend"], 0.3))
        pyro.sample("y", dist.Normal(state["trend"], (state["log_var"] / 2).exp()), obs=y)

    def exact(ys):
        shocks, log_weights = gauss_hermite(len(ys), 12)
        log_var = np.array(list(itertools.accumulate(0.5 * shocks, lambda old, shock: 0.9 * old + shock)))
        mean, log_likelihood = scalar_filter(0.0, 1.0, [1] * len(ys), [0.09] * len(ys), np.exp(log_var), ys)
        return mixture(log_weights + log_likelihood, mean, log_var[-1])

    ys = np.array([0.5, 2.5, -1.0, 1.2])
    log_evidence, trend, log_var = over_prefixes(exact, ys)
    smc = SMC(Program(init, step), guide, **RUN)
    assert fates(smc) == {"trend0": "integrated out", "log_var": "sampled", "trend": "integrated out"}
    assert_matches(smc.run(ys), log_evidence, trend=trend, log_var=log_var)


def test_drifting_regression_in_a_plate_is_exact():
    def init(state):
        with pyro.plate("groups", 3):
            state["beta"] = pyro.sample("beta0", dist.Normal(torch.zeros(2), 1.0).to_event(1))

    def step(state, y, x):
        with pyro.plate("groups", 3):
            state["beta"] = pyro.sample("beta", dist.Normal(state["beta"], 0.1).to_event(1))
            pyro.sample("y", dist.Normal(torch.einsum("pgi,gi->pg", state["beta"], x), 0.5), obs=y)

    rng = np.random.default_rng(0)
    xs, ys = rng.normal(size=(15, 3, 2)), rng.normal(size=(15, 3))
    means, log_evidence = np.zeros((15, 3, 2)), 0.0
    for group in range(3):
        mean, cov = np.zeros(2), np.eye(2)
        for k in range(15):
            mean, cov, term = kalman_update(
                mean, cov + 0.01 * np.eye(2), xs[k, [group]], 0.25 * np.eye(1), ys[k, [group]]
            )
            means[k, group], log_evidence = mean, log_evidence + term
    smc = SMC(Program(init, step), None, 1, max_plate_nesting=1)
    posterior = smc.run(ys, xs)
    assert fates(smc) == {"beta0": "integrated out", "beta": "integrated out"}
    assert smc.explain().filters == [2, 2, 2]
    assert_close(posterior.mean("beta"), means)
    assert_close(posterior.log_evidence, log_evidence)


def test_bearings_only_tracking_matches_importance_sampling():
    def init(state):
        state["position"] = pyro.sample("position0", dist.Normal(torch.tensor([3.0, 2.0]), 0.3).to_event(1))
        state["velocity"] = pyro.sample("velocity0", dist.Normal(torch.tensor([-0.5, 0.2]), 0.3).to_event(1))

    def step(state, y):
        moved = state["position"] + state["velocity"]
        position = state["position"] = pyro.sample("position", dist.Normal(moved, 0.1).to_event(1))
        state["velocity"] = pyro.sample("velocity", dist.Normal(state["velocity"], 0.1).to_event(1))
        pyro.sample("y", dist.Normal(torch.atan2(position[:, 1], position[:, 0]), 0.15), obs=y)

    ys, size, rng = np.array([0.7, 0.95, 1.1, 1.4]), 1_000_000, np.random.default_rng(0)
    position, velocity = rng.normal([3, 2], 0.3, (size, 2)), rng.normal([-0.5, 0.2], 0.3, (size, 2))
    log_weights, velocities = np.full(size, -np.log(size)), []
    for y in ys:
        position, velocity = rng.normal(position + velocity, 0.1), rng.normal(velocity, 0.1)
        log_weights += stats.norm.logpdf(y, np.arctan2(position[:, 1], position[:, 0]), 0.15)
        log_evidence, mean = mixture(log_weights, velocity)
        velocities.append(mean)
    reference_error = 3 * np.sqrt(np.exp(2 * (log_weights - log_evidence)).sum())
    smc = SMC(Program(init, step), **RUN)
    assert {name for name, fate in fates(smc).items() if fate == "sampled"} == {"position"}
    assert_matches(smc.run(ys), log_evidence, slack=reference_error, velocity=np.array(velocities))


def grid_filter(grid, prior, transition, likelihoods):
    belief, log_evidence, means = prior / prior.sum(), 0.0, []
    for likelihood in likelihoods:
        belief = (belief @ transition) * (grid[1] - grid[0]) * likelihood
        log_evidence += np.log(belief.sum())
        belief /= belief.sum()
        means.append(belief @ grid)
    return log_evidence, np.array(means)


def test_a_model_with_no_linear_part_matches_a_grid():
    def init(state):
        state["x"] = pyro.sample("x0", dist.Laplace(0.0, 0.5))

    def step(state, y):
        state["x"] = pyro.sample("x", dist.StudentT(6.0, 2 * state["x"].tanh(), 0.5))
        pyro.sample("y", dist.Poisson(torch.nn.functional.softplus(state["x"])), obs=y)

    grid, ys = np.linspace(-15, 15, 2001), np.array([1.0, 3.0, np.nan, 0.0, 2.0])
    transition = stats.t.pdf(grid, 6, 2 * np.tanh(grid)[:, None], 0.5)
    likelihoods = [1.0 if np.isnan(y) else stats.poisson.pmf(y, np.logaddexp(0, grid)) for y in ys]
    log_evidence, means = grid_filter(grid, stats.laplace.pdf(grid, 0, 0.5), transition, likelihoods)
    smc = SMC(Program(init, step), **RUN)
    assert set(fates(smc).values()) == {"sampled"}
    assert_matches(smc.run(ys), log_evidence, x=means)


def test_the_kalman_guide_serves_non_linear_dynamics():
    def init(state):
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))

    def step(state, y):
        state["x"] = pyro.sample("x", dist.Normal(2 * state["x"].sin(), 1.0))
        pyro.sample("y", dist.Normal(state["x"], 0.1), obs=y)

    grid, ys = np.linspace(-8, 8, 1601), np.array([1.0, 2.5, 0.3, -1.0])
    transition = stats.norm.pdf(grid, 2 * np.sin(grid)[:, None])
    log_evidence, means = grid_filter(
        grid, stats.norm.pdf(grid), transition, stats.norm.pdf(ys[:, None], grid, 0.1)
    )
    guided, blind = (SMC(Program(init, step), guide, **RUN).run(ys) for guide in (KalmanGuide(), None))
    assert_matches(guided, log_evidence, x=means)
    assert guided.log_evidence_by_chain.std() < 0.5 * blind.log_evidence_by_chain.std()


@pytest.mark.parametrize(
    ("options", "sampled"),
    [({}, "phi"), ({"integrate": ["phi"]}, "x"), ({"guide": KalmanGuide("x")}, "x")],
    ids=["rule", "override", "guide"],
)
def test_both_rao_blackwellisations_of_a_bilinear_model_match_quadrature(options, sampled):
    def init(state):
        state["phi"] = pyro.sample("phi", dist.Normal(0.5, 0.3))
        state["x"] = torch.ones_like(state["phi"])

    def step(state, y):
        state["x"] = pyro.sample("x", dist.Normal(state["phi"] * state["x"], 0.5))
        pyro.sample("y", dist.Normal(state["x"], 0.4), obs=y)

    def exact(ys):
        (nodes,), log_weights = gauss_hermite(1, 60)
        phi = 0.5 + 0.3 * nodes
        mean, log_likelihood = scalar_filter(
            1.0, 0.0, [phi] * len(ys), [0.25] * len(ys), [0.16] * len(ys), ys
        )
        return mixture(log_weights + log_likelihood, mean, phi)

    ys = np.array([0.9, 1.2, 0.7, 1.0, 0.2])
    log_evidence, x, phi = over_prefixes(exact, ys)
    smc = SMC(Program(init, step), **RUN, **options)
    assert [name for name, fate in fates(smc).items() if fate == "sampled"] == [sampled]
    assert_matches(smc.run(ys), log_evidence, x=x, phi=phi)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_an_unknown_operation_costs_only_its_own_site():
    def init(state):
        state["level"] = pyro.sample("level", dist.Normal(0.0, 1.0))
        state["width"] = pyro.sample("width", dist.Normal(0.0, 1.0))

    def step(state, y):
        pyro.sample("y", dist.Normal(state["level"] + torch.special.bessel_j0(state["width"]), 0.5), obs=y)

    from scipy.special import j0

    (nodes,), log_weights = gauss_hermite(1, 60)
    ys = np.array([0.5, 1.0, 0.2])
    mean, log_likelihood = scalar_filter(0.0, 1.0, [1] * 3, [0] * 3, [0.25] * 3, ys[:, None] - j0(nodes))
    log_evidence, level = mixture(log_weights + log_likelihood, mean)
    smc = SMC(Program(init, step), **RUN)
    posterior, explanation = smc.run(ys), smc.explain()
    assert explanation.sites["level"].fate == "integrated out"
    assert "bessel_j0" in explanation.sites["width"].reason
    assert explanation.backend == "torch"
    assert_matches(posterior, log_evidence)
    assert abs(posterior.mean("level")[-1] - level) < 0.005
