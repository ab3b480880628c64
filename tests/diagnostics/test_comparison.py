import json

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from scipy import special, stats

from ppl_bss import models
from ppl_bss.cli import run
from ppl_bss.diagnostics import compare, evidence

QUICK = {"particles": 200, "runs": 4, "sweeps": 450}


class Noise:
    """White noise whose scale is known, or has a prior far wider than any filter could search."""

    def __init__(self, scale=None):
        self.scale = scale

    def init(self, state):
        if self.scale is None:
            state["scale"] = pyro.sample("scale", dist.LogNormal(0.0, 2.0))

    def step(self, state, y=None):
        pyro.sample("y", dist.Normal(0.0, self.scale or state["scale"]), obs=y)


class Bounded(Noise):
    def step(self, state, y=None):
        pyro.sample("y", dist.Uniform(-1.0, 1.0), obs=y)


def test_the_evidence_of_a_constrained_site_matches_quadrature():
    y, grid = np.random.default_rng(0).normal(0, 2, 500), np.linspace(-1, 2, 2001)
    joint = stats.norm.logpdf(y, 0, np.exp(grid)[:, None]).sum(1) + stats.norm.logpdf(grid, 0, 2)
    found = compare(
        y, {"learned": Noise(), "known": Noise(2.0), "bounded": Bounded()}, **QUICK | {"particles": 20}
    )
    known, learned, bounded = found.ranking
    assert (known.log_evidence, known.error) == pytest.approx((stats.norm.logpdf(y, 0, 2).sum(), 0))
    assert learned.method == "importance sampling"
    assert learned.log_evidence == pytest.approx(
        special.logsumexp(joint) + np.log(grid[1] - grid[0]), abs=0.3
    )
    assert known.probability + learned.probability == pytest.approx(1)
    assert bounded.probability == 0
    assert "failed: Every particle" in str(found)


def test_the_evidence_of_a_blind_bilinear_model_matches_quadrature(monkeypatch):
    """With a white source, y is Gaussian given the two gains. Both of their signs count."""
    source = {"order": 1, "coefficients": {"initial_var": 0}, "variance": 1.0}
    model = models.load({"source": source, "noise": {"variance": 0.05}})
    y = model.starting_from({"h0": [[[1.0]], [[-0.7]]]}).simulate(300, seed=0)["y"].numpy()
    grid = np.linspace(-1.5, 1.5, 601)
    gains = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2)
    covariance = gains[:, None] * gains[..., None] + 0.05 * np.eye(2)
    misfit = (np.linalg.inv(covariance) * (y.T @ y)).sum((1, 2)) + len(y) * np.linalg.slogdet(
        2 * np.pi * covariance
    )[1]
    exact = special.logsumexp(stats.norm.logpdf(gains).sum(1) - misfit / 2) + 2 * np.log(grid[1] - grid[0])
    found = compare(y, [model, model.starting_from({"h0": np.zeros((2, 1, 1))})], **QUICK)
    assert (found.best, found.ranking[0].method) == ("model 1", "importance sampling")
    assert found.ranking[0].log_evidence == pytest.approx(exact, abs=0.1)

    # The route of models that drift, which does not know that the sources can be integrated out exactly.
    monkeypatch.setattr(evidence._Restarts, "importance_sampled", lambda _: None)
    options = {"particles": 200, "runs": 4, "sweeps": 900, "seed": 1, "max_plate_nesting": 0}
    monkeypatch.setattr(evidence, "_most_credible", lambda found: found[-1])
    started = evidence.estimate(model, y, (), **options)
    assert (started.method, started.log_evidence) == ("started filter", pytest.approx(exact, abs=0.4))


@pytest.mark.filterwarnings("error:The chains have not converged")
def test_a_static_channel_is_told_from_a_drifting_one(candidate, start):
    rivals = {"static": candidate(drift=0), "drifting": candidate(drift=1e-3)}
    records = {name: model.starting_from(start).simulate(250, seed=1)["y"] for name, model in rivals.items()}
    for name, y in records.items():
        assert compare(y, rivals, **QUICK).best == name
    assert compare(records["static"], rivals, **QUICK | {"sweeps": 0}).best == "drifting", "plain filters err"


def test_the_command_finds_the_ar_order(candidate, start, tmp_path, capsys):
    np.save(tmp_path / "y.npy", candidate(drift=0).starting_from(start).simulate(300, seed=2)["y"].numpy())
    (tmp_path / "m.toml").write_text(
        "version = 1\nnum_sensors = 5\n[channel]\ntaps = 3\n"
        "[source]\nvariance = 0.1\ncoefficients = { initial_var = 0.5 }\n"
    )
    words = [
        "compare",
        str(tmp_path / "y.npy"),
        "--model",
        str(tmp_path / "m.toml"),
        "--steps",
        "250",
        "--json",
    ]
    assert (
        run([*words, "--vary", "source.order=1,2", *(f"--{key}={value}" for key, value in QUICK.items())])
        == 0
    )
    captured = capsys.readouterr()
    assert [json.loads(captured.out)[key] for key in ("best", "decisive")] == ["source.order=2", True]
    assert "first 250 of 300" in captured.err
    for more, message in [
        ([], "at least two"),
        (["--vary", "source.order"], "--vary takes"),
        (["--vary", "source.ordr=1,2"], "order"),
        (["--model", "room"], "one frequency band"),
    ]:
        assert run([*words, *more]) == 1
        assert message in capsys.readouterr().err


def test_a_small_lead_is_not_called_decisive():
    y = np.random.default_rng(0).normal(size=30)
    close = compare(y, [Noise(1.0), Noise(1.05)], **QUICK)
    assert not close.decisive
    assert "weak evidence" in close.verdict
    rough = compare(y, [Noise(), Noise()], particles=3, sweeps=0)
    assert not rough.decisive
    assert "within the errors" in rough.verdict
