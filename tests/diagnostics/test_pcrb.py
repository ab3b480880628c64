import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from ppl_bss import models
from ppl_bss.diagnostics.pcrb import pcrb

AR, TAPS = [1.2, -0.5], [[[1.0, -0.4, 0.2]], [[0.3, 0.8, 0.0]]]


def fixed(mean):
    return {"initial_mean": mean, "initial_var": 0}


def test_the_bound_is_the_kalman_variance_when_the_model_is_linear():
    model = models.load(
        {
            "window_var": 0.7,
            "source": {"order": 2, "coefficients": fixed(AR), "variance": 0.3},
            "channel": {"taps": 3, "coefficients": fixed(TAPS)},
            "noise": {"variance": [0.1, 0.4]},
        }
    )
    bound = pcrb(model, 12, trials=3)
    transition, sensing = np.array([[*AR, 0], [1, 0, 0], [0, 1, 0]]), np.array(TAPS)[:, 0]
    cov = 0.7 * np.eye(3)
    for step in range(12):
        cov = transition @ cov @ transition.T + np.diag([0.3, 0, 0])
        assert bound.predicted["s"][step].item() == pytest.approx(cov[0, 0], rel=1e-6)
        cov -= (
            cov @ sensing.T @ np.linalg.solve(sensing @ cov @ sensing.T + np.diag([0.1, 0.4]), sensing @ cov)
        )
        assert bound.filtered["s"][step].item() == pytest.approx(cov[0, 0], rel=1e-6)


def test_a_bilinear_model_matches_the_information_of_its_whole_joint_density():
    coefficients = {"initial_mean": 0.5, "initial_var": 0.04, "decay": 0.9, "drift_var": 0.02}
    variance = {"kind": "walk", "value": 0.5, "initial_var": 0.1, "drift_var": 0.05}
    model = models.load(
        {
            "num_sensors": 1,
            "window_var": 1.0,
            "source": {"order": 1, "stability": "none", "coefficients": coefficients, "variance": 0.3},
            "channel": {
                "taps": 2,
                "coefficients": {"initial_mean": 1.0, "drift_matrix": [[0.3, 0], [0.2, 0.1]]},
            },
            "noise": {"variance": variance},
        }
    )
    runs = {name: value.flatten(1) for name, value in model.simulate(3, 1, trials=100_000).items()}
    names = ["a", "s", "log_noise_var", "h"]
    paths = {name: torch.cat([runs[name + "0"], runs[name]], 1).requires_grad_() for name in names}
    a, s, log_var, h = paths.values()
    h = h.view(-1, 4, 2)
    root = torch.tensor([[0.3, 0], [0.2, 0.1]], dtype=torch.float64)
    terms = [
        dist.Normal(0.5, 0.2).log_prob(a[:, :1]),
        dist.Normal(0.9 * a[:, :-1], 0.02**0.5).log_prob(a[:, 1:]),
        dist.Normal(0.0, 1.0).log_prob(s[:, :1]),
        dist.Normal(a[:, 1:] * s[:, :-1], 0.3**0.5).log_prob(s[:, 1:]),
        dist.Normal(np.log(0.5), 0.1**0.5).log_prob(log_var[:, :1]),
        dist.Normal(log_var[:, :-1], 0.05**0.5).log_prob(log_var[:, 1:]),
        dist.Normal(1.0, 1.0).log_prob(h[:, 0]),
        dist.MultivariateNormal(h[:, :-1], scale_tril=root).log_prob(h[:, 1:]),
        dist.Normal(h[:, 1:, 0] * s[:, 1:] + h[:, 1:, 1] * s[:, :-1], (log_var[:, 1:] / 2).exp()).log_prob(
            runs["y"]
        ),
    ]
    scores = torch.cat(torch.autograd.grad(sum(term.sum() for term in terms), list(paths.values())), 1)
    expected = torch.linalg.inv(scores.T @ scores / len(scores)).diagonal()[[3, 7, 11, 18, 19]]
    bound = pcrb(model, 3, trials=20_000).filtered
    assert torch.cat([bound[name][-1].flatten() for name in names]) == pytest.approx(expected, rel=0.03)


def test_knowing_the_first_channel_lowers_the_bound_on_the_channel():
    model = models.load("daly-simo", source={"coefficients": {"drift_var": 0}})
    blind, informed = (pcrb(model, 3, 200, known=known).filtered["h"] for known in ((), ("h0",)))
    assert (informed < 0.1 * blind).all()


class Squared:
    def init(self, state):
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0)) ** 2


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (models.load("daly-simo", source={"dof": 3}), {}, "'source_precision' is Gamma"),
        (models.load("daly-simo"), {}, "'a' reaches its constraint"),
        (models.load("daly-simo", stability="none"), {"known": ["h_0"]}, "Did you mean 'h0'"),
        (Squared(), {}, r"state\['x'\] is not linear"),
    ],
)
def test_a_model_outside_the_bounds_conditions_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        pcrb(model, 3, 100, **options)
