"""MAP variance estimates, and the recipe tables that choose each method."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from scipy.stats import norm

from ppl_bss import _config
from ppl_bss.inference import SMC, BlockGuide, KalmanGuide, MapVariances, SweepMove
from ppl_bss.inference.methods import Methods
from tests.inference.reference import BACKENDS, Program, assert_close, assert_within_error
from tests.inference.windowed import Echo


def init(state):
    state["weight"] = pyro.sample("weight0", dist.Normal(0.0, 1.0))


def step(state, y, x):
    state["weight"] = pyro.sample("weight", dist.Normal(state["weight"], 0.1))
    pyro.sample("y", dist.Normal(state["weight"] * x, 2.0), obs=y)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("prior_samples", [0, 5])
def test_map_variances_follow_the_printed_recursion(backend, prior_samples):
    rng = np.random.default_rng(0)
    xs = rng.normal(size=30)
    ys = xs + 0.5 * rng.normal(size=30)
    ys[[0, 9]] = np.nan
    mean, variance, noise, squares, estimates, log_evidence = 0.0, 1.0, 4.0, [], [], 0.0
    for x, y in zip(xs, ys, strict=True):
        variance += 0.01
        if not np.isnan(y):
            spread = x * variance * x + noise
            log_evidence += norm.logpdf(y, mean * x, np.sqrt(spread))
            mean, variance = mean + variance * x / spread * (y - mean * x), variance * noise / spread
            squares.append((y - mean * x) ** 2)
            noise = (prior_samples * 4.0 + sum(squares)) / 2 / ((prior_samples + len(squares)) / 2 + 1)
        estimates.append(noise)
    smc = SMC(Program(init, step), None, 1, variances=MapVariances("y", prior_samples), backend=backend)
    posterior = smc.run(ys, xs)
    assert_close(posterior.mean("y_variance"), estimates)
    assert_close(posterior.log_evidence, log_evidence)


def test_guides_and_moves_target_the_same_model_with_plugged_in_variances():
    def run(**options):
        variances = MapVariances(["x", "y"], 4)
        smc = SMC(Echo(), num_particles=32, chains=2000, variances=variances, draws=0, seed=0, **options)
        posterior = smc.run(Echo.ys)
        evidence = posterior.log_evidence_by_chain.exp()
        return np.stack([evidence, evidence * posterior.mean("x_variance", by_chain=True)[:, -1]], 1)

    assert_within_error(1e4 * (run(guide=BlockGuide(3), moves=SweepMove(3), ess_threshold=1) - run()), 0.0)


@pytest.mark.parametrize(("site", "message"), [("z", "Unknown site"), ("loud", "it is a Bernoulli")])
def test_map_variances_need_a_normal_site(site, message):
    with pytest.raises(ValueError, match=message):
        SMC(Echo(switching=True), variances=MapVariances(site)).run(Echo.ys)


def test_tables_build_the_methods_that_they_name():
    table = {
        "guide": {"kind": "mixture", "share": 0.2, "weights": "separate"},
        "moves": [{"kind": "kalman"}, {"kind": "sweep", "size": 3, "sites": ["x"]}],
        "variances": {"sites": ["y"]},
    }
    methods = _config.validate(Methods, table, "recipe")
    assert list(map(repr, Methods.model_validate(methods.model_dump()).smc_arguments().values())) == [
        "MixtureGuide(0.2, 1.0, 'separate')",
        "(KalmanMove(), SweepMove(3, ['x']))",
        "MapVariances(['y'], 0.0)",
    ]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"guide": {"kind": "kalman", "size": 3}}, "guide: kind = 'kalman' takes no 'size'"),
        ({"guide": {"kind": "block", "size": 0}}, "guide: size must be"),
        ({"moves": [{"kind": "sweep", "sise": 3}]}, "Did you mean 'size'"),
    ],
)
def test_a_bad_table_is_refused_when_it_is_read(table, message):
    with pytest.raises(_config.ConfigError, match=message):
        _config.validate(Methods, table, "recipe")


@pytest.mark.parametrize("name", ["daly", "daly-map", "andrieu", "block", "refined"])
def test_the_paper_recipes_name_a_guide(name):
    tables = {
        key: value for key, value in _config.read(name, "inference").items() if key in Methods.model_fields
    }
    assert isinstance(_config.validate(Methods, tables, name).smc_arguments()["guide"], KalmanGuide)
