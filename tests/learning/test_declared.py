"""Declared models' keys as parameters, stochastic EM, and `ppl-bss fit`."""

import json

import numpy as np
import pytest
import torch
from pyro.poutine import condition

from ppl_bss import models
from ppl_bss.cli import run
from ppl_bss.inference import SMC, fit
from ppl_bss.models.tunable import Tunable
from tests.learning.problems import Autoregression, on_grid, simulated
from tests.learning.test_fit import maximum

SMALL = {"source.order": 2, "channel.taps": 2}


def test_a_tunable_model_has_the_declared_likelihood_and_its_slopes():
    """With the taps integrated out along given sources, both are exact."""
    declared = models.load("daly-simo", **SMALL)
    keys = ["noise.variance", "channel.coefficients.drift_var", "profile_width", "channel.coefficients.decay"]
    tunable, truth = Tunable(declared, keys), declared.simulate(6, 0)

    class Given:
        def __init__(self, model):
            self.model = model

        def init(self, state):
            self.model.init(state)

        def step(self, state, y, s):
            condition(self.model.step, {"s": s})(state, y)

    def value(model):
        return SMC(Given(model), num_particles=1, seed=0, backend="torch").log_likelihood(
            truth["y"], truth["s"]
        )

    assert value(tunable).item() == pytest.approx(value(declared).item(), abs=1e-4)
    value(tunable).backward()
    for parameter in tunable.parameters():
        sides = []
        for shift in (1e-4, -2e-4, 1e-4):
            parameter.data += shift
            sides.append(value(models.load("daly-simo", **SMALL, **tunable.values())).item())
        assert parameter.grad.item() == pytest.approx((sides[0] - sides[1]) / 2e-4, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize(
    ("key", "reason"),
    [
        ("drift_var", "ambiguous"),
        ("noise.varience", "Did you mean 'noise.variance.value'"),
        ("taps", "only real numbers"),
        ("source.coefficients.initial_var", "end of its range"),
        ("noise.variance.concentration", "no effect"),
    ],
)
def test_a_key_that_cannot_be_fitted_is_refused(key, reason):
    with pytest.raises(models.ConfigError, match=reason):
        Tunable(models.load("daly-simo"), [key])


def test_stochastic_em_matches_quadrature():
    y = simulated("counts", 60)
    best, errors = maximum(lambda x: on_grid("counts", y, *x), [0.8, 0.6])
    fitted = fit(Autoregression("counts", 0.3, 1.0), y, method="em", seed=0)
    assert (np.abs(fitted.params["parameters"].numpy() - best) < 0.4 * errors).all()
    np.testing.assert_allclose(fitted.standard_errors["parameters"], errors, rtol=0.3)


def test_the_command_writes_a_model_with_the_noise_variance_found(tmp_path, capsys):
    y = models.load("daly-simo", **SMALL).simulate(300, 0)["y"]
    np.save(tmp_path / "y.npy", torch.where(torch.arange(300)[:, None] == 9, torch.nan, y))
    sizes = [word for key, size in SMALL.items() for word in ("--set", f"{key}={size}")]
    command = [
        "fit",
        str(tmp_path / "y.npy"),
        "--model",
        "daly-simo",
        *sizes,
        "--set",
        "noise.variance.value=0.05",
    ]
    command += ["--free", "noise.variance", "-o", str(tmp_path / "fitted.toml"), "--json"]
    assert run(command) == 0
    result = json.loads(capsys.readouterr().out)
    (estimate,), (error,) = result["estimates"].values(), result["standard_errors"].values()
    assert result["converged"] and abs(estimate - 0.005) < 3 * error < 0.002
    expected = models.load("daly-simo", **SMALL, **{"noise.variance.value": estimate})
    assert models.load(tmp_path / "fitted.toml").spec == expected.spec
    assert run(command) == 1 and "--force" in capsys.readouterr().err
