import json
import os
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from ppl_bss._archive import Archive
from ppl_bss.diagnostics import diagnose, write_posterior
from ppl_bss.inference import SMC, ComplexNormal, Posterior, refine
from ppl_bss.inference.export import export, lineage

USER = Path(__file__).with_name("arviz_user.py")


class Bilinear:
    """y = h x + bias + noise. The prior of h leaves no doubt about the sign."""

    def init(self, state):
        state["bias"] = pyro.sample("bias", dist.Normal(0.0, 1.0))
        state["h"] = pyro.sample("h0", dist.Normal(1.0, 0.4))
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        state["h"] = pyro.sample("h", dist.Normal(state["h"], 0.1))
        state["x"] = pyro.sample("x", dist.Normal(0.7 * state["x"], 0.7))
        pyro.sample("y", dist.Normal(state["h"] * state["x"] + state["bias"], 0.5), obs=y)


class Level:
    """A random walk whose static scale the particles must carry."""

    def init(self, state):
        state["scale"] = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        state["x"] = pyro.sample("x", dist.Normal(state["x"], state["scale"]))
        pyro.sample("y", dist.Normal(state["x"], 0.5), obs=y)


def values(archive, group="posterior"):
    return {name: each.values for name, each in archive.variables(group).items()}


def walk(steps):
    return np.random.default_rng(0).normal(size=steps).cumsum()


def bilinear_trials(trials, steps):
    normal = np.random.default_rng(1).normal
    bias, h, x, rows = normal(size=trials), normal(1, 0.4, trials), normal(size=trials), []
    for _ in range(steps):
        h, x = normal(h, 0.1), normal(0.7 * x, 0.7)
        rows.append((h, x, normal(h * x + bias, 0.5)))
    return dict(zip(("h", "x", "y"), np.stack(rows, 1), strict=True)) | {"bias": bias}


@pytest.mark.parametrize(("sample", "integrated", "lag"), [("x", "h", 0), ("h", "x", 2)])
def test_simulation_based_calibration_gives_uniform_ranks(sample, integrated, lag):
    truth = bilinear_trials(trials=600, steps=6)
    smc = SMC(Bilinear(), None, 300, sample=sample, lag=lag, batch=600, draws=19, seed=0, backend="torch")
    archive = export(smc.run(truth["y"]))
    fates = {site: each.attrs["fate"] for site, each in archive.variables("posterior").items()}
    assert (fates[sample], fates[integrated], fates["bias"]) == (
        "sampled",
        "integrated out",
        "integrated out",
    )

    def p_value(drawn, true):
        return stats.chisquare(np.bincount((drawn < true).sum(0) // 2, minlength=10)).pvalue

    draws = values(archive)
    h, x = draws["h"][0, :, 3], draws["x"][0, :, 3]
    true_h, true_x = truth["h"][3], truth["x"][3]
    found = [p_value(h, true_h), p_value(x, true_x), p_value(h * x, true_h * true_x)]
    found.append(p_value(draws["bias"][0], truth["bias"]))
    print("p-values of h, x, h x and bias:", np.round(found, 2))
    assert min(found) > 0.002
    # The test can fail: draws that are 30% too narrow are caught.
    assert p_value(x.mean(0) + 0.7 * (x - x.mean(0)), true_x) < 1e-4


def test_groups_and_dimensions_are_named(healthy, truth):
    data = healthy.to_arviz()
    assert data.posterior["a"].dims == ("chain", "draw", "time", "source", "lag")
    assert data.posterior["lag"].values.tolist() == [1, 2]
    assert data.posterior_predictive["y"].dims == ("chain", "draw", "time", "sensor")
    assert data.log_likelihood["y"].dims == ("chain", "draw", "time")
    assert data.sample_stats["ess"].shape == (4, 300)
    assert np.array_equal(data.observed_data["y"], truth["y"][data.posterior["time"].values.tolist()])
    assert data.posterior["s"].attrs["estimate"] == "filtered"
    assert (data.posterior["a0"].dims, data.posterior["a0"].attrs["estimate"]) == (
        ("chain", "draw", "source", "lag"),
        "smoothed",
    )
    assert json.loads(data.posterior.attrs["engine"])["guide"] == "KalmanGuide()"


def test_arviz_can_use_the_file(healthy, tmp_path):
    write_posterior(tmp_path / "posterior.nc", healthy)
    runpy.run_path(USER)["use"](str(tmp_path / "posterior.nc"))


@pytest.mark.skipif("PPL_BSS_OTHER_PYTHON" not in os.environ, reason="names a Python with the other ArviZ")
def test_the_other_arviz_can_use_the_files(healthy, separation, tmp_path):
    for name, run in {"filter.nc": healthy, "separation.nc": separation}.items():
        write_posterior(tmp_path / name, run)
        command = [os.environ["PPL_BSS_OTHER_PYTHON"], USER, tmp_path / name]
        subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(USER.parents[2])})


def test_a_file_is_read_judged_and_written_without_the_slow_imports(healthy, tmp_path):
    write_posterior(tmp_path / "posterior.nc", healthy)
    code = (
        "import sys; from ppl_bss.diagnostics import *; diagnose('.'); write_posterior('b.nc', '.');"
        "assert not {'arviz', 'xarray', 'torch', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
    first, second = Archive.read(tmp_path / "posterior.nc"), Archive.read(tmp_path / "b.nc")
    assert np.array_equal(values(second)["h"], values(first)["h"])
    assert first.attrs == second.attrs


def test_the_log_likelihood_is_each_draws_own():
    y = bilinear_trials(1, 5)["y"][:, 0]
    archive = export(SMC(Bilinear(), None, 50, sample=["h", "x", "bias"], seed=0, backend="torch").run(y))
    draws = values(archive)
    expected = stats.norm.logpdf(y[-1], draws["h"][..., -1] * draws["x"][..., -1] + draws["bias"], 0.5)
    assert np.allclose(values(archive, "log_likelihood")["y"][..., -1], expected)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_copies_of_a_particle_do_not_pass_for_independent_draws(backend):
    import arviz as az

    smc = SMC(
        Level(), None, 200, sample="x", draws=200, chains=4, seed=0, backend=backend, resampling="multinomial"
    )
    data = smc.run(walk(12)).to_arviz()
    scale = data.posterior["scale"].values
    distinct = [len(set(chain)) for chain in scale]
    assert data.sample_stats["ancestors"].sel(site="scale").values[:, -1].tolist() == distinct
    assert ((np.diff(scale) != 0).sum(1) + 1).tolist() == distinct
    assert az.ess(data, var_names=["scale"])["scale"] < sum(distinct) < 200
    shuffled = np.random.default_rng(0).permuted(scale, axis=1)
    assert az.ess(shuffled - shuffled.mean(1, keepdims=True), method="mean") > 400


@pytest.mark.parametrize("seed", range(3))
def test_nested_families_become_unbroken_runs(seed):
    generator = np.random.default_rng(seed)
    young = generator.integers(12, size=(5, 40))
    families = [lineage.families(each[..., None] * 1.5) for each in (young, young // 4)]
    order = lineage.kin_adjacent(families)
    for labels in (young, young // 4):
        runs = (np.diff(np.take_along_axis(labels, order, 1)) != 0).sum(1) + 1
        assert runs.tolist() == [len(set(row)) for row in labels]


def test_a_long_run_is_thinned_to_the_stated_size_and_says_so():
    posterior = SMC(Level(), None, 8, seed=0, lag={"x": 3}, predictions=True).run(walk(300_000))
    archive = export(posterior, max_values=5000)
    steps = archive.groups["posterior"]["time"].values
    drawn = [*values(archive).values(), *values(archive, "posterior_predictive").values()]
    assert 2500 < sum(each.size for each in drawn) <= 5000
    assert steps[-1] == 299_999
    assert f"{len(steps)} of 300000 steps" in archive.attrs["thinning"]
    assert archive.groups["posterior"]["x"].attrs == {
        "fate": "integrated out",
        "lag": 3,
        "estimate": "lagged",
    }
    statistics = values(archive, "sample_stats")
    assert statistics["ess"].size <= 4096
    assert values(archive, "forecast_pit")["y"].size <= 2**18
    assert np.isclose(statistics["log_evidence_by_step"].sum(), posterior.log_evidence)


def test_a_site_that_cannot_fit_is_left_out_with_a_warning(healthy):
    with pytest.warns(UserWarning, match="'h' was left out"):
        data = healthy.to_arviz(max_values=12_000)
    assert "s" in data.posterior
    assert "h" not in data.posterior


def test_the_prior_is_drawn_on_request():
    smc = SMC(Bilinear(), None, 20, draws=2000, seed=0, backend="torch")
    data = smc.run(np.full(3, 5.0)).to_arviz(prior=True)
    assert abs(data.prior["bias"].mean()) < 0.1 < data.posterior["bias"].mean()
    assert data.prior["h"].std(["chain", "draw"]).values == pytest.approx(
        np.sqrt([0.17, 0.18, 0.19]), rel=0.07
    )
    assert data.prior_predictive["y"].shape == (1, 2000, 3)


def test_a_later_piece_of_a_stream_keeps_its_own_steps():
    y, smc = walk(60), SMC(Level(), None, 10, lag={"x": 7}, seed=0, backend="torch")
    smc.init()
    pieces = [smc.feed(block, draw_every=5) for block in np.split(y, 3)]
    archive = export(Posterior.concatenate(pieces[1:]))
    steps = archive.groups["posterior"]["time"].values
    assert steps.tolist() == list(range(20, 51, 5))
    assert np.isfinite(values(archive)["x"]).all()
    assert np.array_equal(values(archive, "observed_data")["y"], y[steps])


def test_awkward_sites_reach_the_file(tmp_path):
    class Awkward:
        site_dims = {"time": ("part",), "a/b": ("item",), "y": ("item",)}  # noqa: RUF012

        def init(self, state):
            pass

        def step(self, state, y):
            pyro.sample("time", dist.Bernoulli(torch.full((3,), 0.5)).to_event(1))
            z = pyro.sample("a/b", ComplexNormal(torch.zeros(3) + 0j, 1.0).to_event(1))
            pyro.sample("y", ComplexNormal(z[..., :2], 1.0).to_event(1), obs=y)

    y = np.random.default_rng(0).normal(size=(30, 2, 2, 2)) @ [1, 1j]
    smc = SMC(Awkward(), None, 40, batch=2, chains=2, seed=2**70, predictions=True, backend="torch")
    posterior = smc.run(y)
    write_posterior(tmp_path / "p.nc", pickle.loads(pickle.dumps(posterior)))
    assert Archive.read(tmp_path / "p.nc").attrs["seed"] == str(2**70)
    data = posterior.to_arviz()
    assert data.posterior["a_b"].dims == ("chain", "draw", "time", "batch", "item", "part")
    assert data.posterior["time_"].dims[-1] == "time_dim_0"
    assert data.observed_data["y"].dims == ("time", "batch", "y_dim_0", "part")
    assert diagnose(tmp_path / "p.nc").status == "pass"


def test_refined_paths_are_exported_as_smoothed():
    y = bilinear_trials(1, 20)["y"][:, 0]
    refined = refine(Bilinear(), y, sweeps=40, chains=2, draws=10, seed=0)
    data = refined.to_arviz(sites=["x", "bias"], max_values=200)
    assert np.array_equal(data.posterior["x"], refined.draws("x")[:, :, 1::2])
    assert data.posterior["x"].attrs["estimate"] == "smoothed"
    assert data.posterior["bias"].shape == (2, 10)
    assert diagnose(refined).status == "skipped"


def test_a_separations_file_carries_the_model_the_recipe_and_the_seed(separation, tmp_path):
    write_posterior(
        tmp_path / "p.nc", separation, names=["left", "r\0ight\udcff", "früh"], command="ppl-bss x"
    )
    archive = Archive.read(tmp_path / "p.nc")
    assert archive.recall("model")["channel"]["taps"] == separation.settings["taps"]
    assert archive.recall("recipe")["particles"] == separation.settings["particles"]
    assert (archive.attrs["seed"], archive.recall("command")) == ("0", "ppl-bss x")
    assert archive.groups["posterior"]["sensor"].values.tolist() == ["left", "r?ight?", "früh"]


def test_impossible_requests_name_their_cause(healthy):
    smc = SMC(Level(), None, 4, draws=0, backend="torch")
    with pytest.raises(ValueError, match="kept no draws"):
        smc.run(walk(3)).to_arviz()
    with pytest.raises(ValueError, match="predictions=True"):
        SMC(Level(), None, 4, backend="torch").run(walk(3)).to_arviz(posterior_predictive=True)
    with pytest.raises(ValueError, match="Did you mean 'h'"):
        healthy.to_arviz(sites="hh")


def test_newer_foreign_and_damaged_files_are_refused(healthy, tmp_path):
    path = tmp_path / "posterior.nc"
    write_posterior(path, healthy)
    whole = path.read_bytes()
    for name, value, message in [
        ("format_version", 2, "upgrade"),
        ("inference_library", "x", "not written by"),
    ]:
        with h5py.File(path, "r+") as file:
            file.attrs[name] = value
        with pytest.raises(ValueError, match=message):
            diagnose(path)
    for content in (b"", b"text", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a netCDF file, or is damaged"):
            diagnose(path)
