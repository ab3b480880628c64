"""Fates, reasons, Kalman blocks, and the errors that bad models and options get."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.smcfilter import SMCFailed
from scipy import stats

from ppl_bss import models
from ppl_bss.inference import SMC, KalmanGuide, ParticlesDied
from tests.inference.reference import BACKENDS, Program, SplitModel, assert_close, assert_matches

YS = SplitModel.system.simulate(5, 0)


def nothing(state, *args):
    pass


def observing(law):
    """A model of two Gaussian walks, u and v, seen through `law(u, v)`."""

    def step(state, y):
        u = state["u"] = pyro.sample("u", dist.Normal(state["u"], 1.0))
        v = state["v"] = pyro.sample("v", dist.Normal(state["v"], 1.0))
        pyro.sample("y", law(u, v), obs=y)

    return Program(SplitModel().init, step)


@pytest.mark.parametrize(
    ("law", "reason"),
    [
        (lambda u, v: dist.Normal(u, v.exp()), "sets the scale of y"),
        (lambda u, v: dist.Normal(u, v), "sets the scale of y"),
        (lambda u, v: dist.Normal(u + v * v, 1.0), "multiplies itself"),
        (lambda u, v: dist.Normal(u * v, 1.0), "multiplies u"),
        (lambda u, v: dist.Normal(u / v, 1.0), "denominator"),
        (lambda u, v: dist.Normal(torch.where(v > 0, u, -u), 1.0), "comparison"),
        (lambda u, v: dist.Normal(u + v.long(), 1.0), "trunc"),
    ],
)
def test_each_sampled_site_has_its_reason(law, reason):
    sites = SMC(observing(law)).explain().sites
    assert (sites["u"].fate, sites["v"].fate, sites["y"].fate) == ("integrated out", "sampled", "observed")
    assert reason in sites["v"].reason


def test_a_non_gaussian_observation_or_a_subclass_samples_its_parents():
    class Peaked(dist.Normal):
        def log_prob(self, value):
            return 2 * super().log_prob(value)

    for law in (dist.Laplace, Peaked):
        sites = SMC(observing(lambda u, v, law=law: law(u, 1.0))).explain().sites
        assert (sites["u"].fate, sites["v"].fate) == ("sampled", "integrated out")


def test_a_use_many_steps_later_counts():
    def init(state):
        state["line"] = pyro.sample("line", dist.Normal(torch.zeros(6), 1.0).to_event(1))

    def step(state, y):
        pyro.sample("y", dist.Normal(state["line"][:, -1].sin(), 1.0), obs=y)
        state["line"] = torch.cat(
            [pyro.sample("x", dist.Normal(0.0, 1.0))[:, None], state["line"][:, :-1]], 1
        )

    assert SMC(Program(init, step)).explain().sites["x"].fate == "sampled"


def test_a_site_that_the_guide_reads_is_sampled():
    guide = Program(
        nothing, lambda state, y: pyro.sample("u", dist.Normal(0.7 * state["u"] + 0.3 * state["v"], 0.6))
    )
    smc = SMC(SplitModel(), guide, 2000, chains=30, seed=0)
    assert "read by the guide" in smc.explain().sites["v"].reason
    means, _, log_evidence = SplitModel.system.filter(YS)
    assert_matches(smc.run(YS), log_evidence, v=means[:, 1])


def test_filters_stay_apart_until_something_couples_them():
    def filters(law):
        return SMC(observing(law)).explain(torch.zeros(2)).filters

    def both(u, v):
        return torch.stack([u, v], -1)

    assert filters(lambda u, v: dist.Normal(both(u, v), 1.0).to_event(1)) == [1, 1]
    assert filters(lambda u, v: dist.MultivariateNormal(both(u, v), torch.eye(2))) == [1, 1]
    assert filters(lambda u, v: dist.MultivariateNormal(both(u, v), torch.eye(2) + 0.5)) == [2]
    assert filters(lambda u, v: dist.Normal(both(u, u + v), 1.0).to_event(1)) == [2]


def test_one_model_gives_both_rao_blackwellisations():
    model = models.load("daly-mimo")
    papers, other = SMC(model, KalmanGuide()).explain(), SMC(model, integrate=["s"]).explain()
    assert [papers.sites[site].fate for site in "ahs"] == ["integrated out", "integrated out", "sampled"]
    assert sorted(papers.filters) == [4, 4, 12, 12, 12, 12]
    assert [other.sites[site].fate for site in "ahs"] == ["sampled", "sampled", "integrated out"]
    assert len(other.filters) == 1


def test_the_kalman_guide_gives_the_papers_weights():
    """Daly, Reilly and Manton, eqs. 21-29, for one step from a known window."""
    past, a, a_var, h, h_var = (
        np.array([0.4, -0.2]),
        np.array([0.9, -0.3]),
        0.05,
        np.array([[1.0, 0.5], [-0.6, 0.8]]),
        0.1,
    )

    def step(state, y):
        coefficients = pyro.sample("a", dist.Normal(torch.tensor(a), a_var**0.5).to_event(1))
        s = state["s"] = pyro.sample("s", dist.Normal(coefficients @ torch.tensor(past), 0.1))
        channel = pyro.sample("h", dist.Normal(torch.tensor(h), h_var**0.5).to_event(2))
        pyro.sample(
            "y", dist.Normal(channel[..., 0] * s[:, None] + channel[..., 1] * past[0], 0.2).to_event(1), obs=y
        )

    y = np.array([0.8, -0.1])
    smc = SMC(Program(nothing, step), KalmanGuide(), 8, ess_threshold=0, seed=0)
    log_evidence = smc.run(y[None]).log_evidence
    predicted, prior_var = a @ past, a_var * past @ past + 0.01

    def likelihood(s, scale_from, spread=0.0):
        cov = (h_var * (scale_from**2 + past[0] ** 2) + 0.04) * np.eye(2) + spread * np.outer(
            h[:, 0], h[:, 0]
        )
        return stats.multivariate_normal(h @ [s, past[0]], cov).logpdf(y)

    expected = [
        likelihood(s, s) - likelihood(s, predicted) + likelihood(predicted, predicted, prior_var)
        for s in smc.state["s"].numpy()
    ]
    assert_close(smc.state._log_weights + log_evidence + np.log(8), expected)


def test_masks_scales_and_factors_weigh_as_in_pyro():
    def step(state, y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("sensors", 2), pyro.poutine.mask(mask=torch.tensor([True, False])):
            pyro.sample("masked", dist.Normal(x, 1.0), obs=y)
        pyro.sample(
            "inner", dist.Normal(torch.zeros(2), 1.0).mask(torch.tensor([False, True])).to_event(1), obs=y
        )
        with pyro.poutine.scale(scale=3.0):
            pyro.sample("tempered", dist.Normal(0.0, 1.0), obs=y[0])
        pyro.factor("bonus", y[1])

    smc = SMC(Program(nothing, step), None, 1, 1)
    posterior = smc.run([[0.5, 2.0]])
    expected = stats.norm.logpdf(0.5, 0, 2**0.5) + stats.norm.logpdf(2) + 3 * stats.norm.logpdf(0.5) + 2
    assert_close(posterior.log_evidence, expected)
    assert posterior.mean("x").shape == (1,)


def test_observations_in_init_count_towards_the_evidence():
    def init(state, y):
        state["x"] = pyro.sample("x", dist.Normal(1.0, 1.0))
        step(state, y)

    def step(state, y):
        pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)

    smc = SMC(Program(init, step), num_particles=1)
    exact = stats.multivariate_normal([1, 1], np.eye(2) + 1).logpdf([0.5, 2])
    assert_close(smc.run([2.0], init_args=[0.5]).log_evidence, exact)
    smc.init(0.5)
    smc.flush()  # looking must not use it up
    assert_close(smc.step(2.0).log_evidence + smc.flush().log_evidence, exact)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_few_bad_particles_do_not_spoil_the_rest(backend):
    def step(state, y):
        x = state["x"] = pyro.sample("x", dist.Normal(0.0, 1.0))
        state["root"] = pyro.deterministic("root", x.sqrt())
        pyro.sample("y", dist.Normal(0 * x, x), obs=y)

    posterior = SMC(Program(nothing, step), num_particles=200, seed=0, backend=backend).run(np.ones(5))
    assert (posterior.mean("root") > 0).all()
    assert (posterior.draws("x") > 0).all()
    assert np.isfinite(posterior.log_evidence)
    unresampled = SMC(Program(nothing, step), num_particles=200, seed=0, ess_threshold=0, backend=backend)
    assert_close(unresampled.run(np.ones(1)).mean("root")[0], unresampled.state_mean("root"))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("bad", "site"), [((0.0, 50.0), "bounded"), ((np.inf, 0.0), "free"), ((0.0, -50.0), "bounded")]
)
def test_when_all_particles_die_the_error_names_the_step_and_site(backend, bad, site):
    def step(state, y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("free", dist.Normal(x, 1.0), obs=y[0])
        pyro.sample("bounded", dist.Uniform(x - 3, x + 3), obs=y[1])

    ys = np.zeros((12, 2))
    ys[7] = bad
    with pytest.raises(ParticlesDied, match=f"at step 7, at site '{site}'") as caught:
        SMC(Program(nothing, step), chains=2, seed=0, backend=backend).run(ys)
    assert isinstance(caught.value, SMCFailed)


def shifted(law, shift):
    return dist.TransformedDistribution(law, dist.transforms.AffineTransform(shift, 1.0))


def mixed(components):
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), components)


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize(
    ("law", "inside", "log_density", "outside"),
    [
        (lambda: dist.Exponential(1.0), 1.0, -1, -1.0),
        (lambda: shifted(dist.Exponential(1.0), 2.0), 3.0, -1, 1.0),
        (lambda: shifted(shifted(dist.Exponential(1.0), 2.0), -4.0), -1.0, -1, -3.0),
        (lambda: shifted(dist.Exponential(torch.ones(2)).to_event(1), 2.0), [3.0, 4.0], -3, [3.0, 1.0]),
        (lambda: mixed(dist.Exponential(torch.ones(2))), 1.0, -1, -1.0),
        (lambda: mixed(dist.Uniform(torch.tensor([0.0, 2]), torch.tensor([1.0, 3]))), 0.5, -np.log(2), 1.5),
    ],
)
def test_an_observation_outside_the_support_is_not_given_a_density(law, inside, log_density, outside, traced):
    def step(state, y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        assert traced or x.isfinite().all()
        pyro.sample("y", law(), obs=y)

    smc = SMC(Program(nothing, step), num_particles=3, backend="torch")
    assert_close(smc.run([inside, np.nan * np.array(inside)]).log_evidence, log_density)
    assert ("step by step" not in smc.explain()) == traced
    with pytest.raises(ParticlesDied, match=r"at step 1.*impossible"):
        smc.run([inside, outside])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_particles": 0}, "num_particles must be"),
        ({"lag": -1}, "lag must be"),
        ({"lag": {"uu": 1}}, "lag.*'uu'.*Did you mean 'u'"),
        ({"sample": ["w"]}, "sample.*'w'"),
        ({"guide": KalmanGuide("w")}, "guide.*'w'"),
        ({"resampling": "sytematic"}, "Did you mean 'systematic'"),
        ({"backend": "jax"}, "Unknown backend"),
        ({"ess_threshold": 50}, "share of the particles"),
        ({"dtype": torch.float16}, "float32 or torch.float64"),
        ({"backend": "fused", "dtype": torch.float32}, "CPU in float64"),
        ({"sample": "u", "integrate": "u"}, "both"),
        ({"batch": 3}, "batch=3"),
        (
            {"guide": Program(nothing, lambda state, y: pyro.sample("w", dist.Normal(0.0, 1.0)))},
            "guide samples 'w'",
        ),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SMC(SplitModel(), **options).run(YS)


@pytest.mark.parametrize(
    ("law", "options", "y", "message"),
    [
        (
            lambda u, v: dist.Normal(u.sin(), 1.0),
            {"integrate": ["u"]},
            [0.0],
            "cannot be integrated out.*sin",
        ),
        (lambda u, v: dist.Normal(u.sin(), 1.0), {"guide": KalmanGuide("u")}, [0.0], "cannot propose 'u'"),
        (lambda u, v: dist.Normal(u, -1.0), {}, [0.0], "site 'y' is outside its range"),
        (lambda u, v: dist.Normal(u, 1.0), {}, np.zeros((3, 2)), "Site 'y'"),
        (lambda u, v: dist.Normal(u, 1.0), {"num_particles": 2}, np.zeros((3, 2)), "Site 'y'"),
        (lambda u, v: dist.Normal(u, 1.0), {"num_particles": 1}, np.zeros((3, 2)), "Site 'y'"),
        (lambda u, v: dist.Normal(u, 1.0), {}, np.zeros((3, 1, 1)), "Site 'y'"),
        (
            lambda u, v: dist.Normal(torch.stack([u, v], 1), 1.0).to_event(1),
            {},
            np.zeros((2, 30)),
            "Site 'y'",
        ),
        (lambda u, v: dist.Normal(torch.stack([u, v], 1), 1.0).to_event(1), {}, np.zeros(5), "Site 'y'"),
        (lambda u, v: dist.Normal(u, 1.0), {}, [], "empty"),
    ],
)
def test_bad_models_and_data_are_named(law, options, y, message):
    with pytest.raises(ValueError, match=message):
        SMC(observing(law), **options).run(y)


def test_a_fault_in_the_model_reaches_the_user_as_it_is():
    with pytest.raises(KeyError, match="absent"):
        SMC(Program(nothing, lambda state, y: state["absent"])).run([0.0])
