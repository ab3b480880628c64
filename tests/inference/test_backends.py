"""The back ends agree, keep to their device and seed, and the compiled code is cached safely."""

import ctypes
import json
import random
import subprocess
import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from ppl_bss import models
from ppl_bss.inference import SMC, KalmanGuide, KalmanMove, MixtureGuide, Posterior, refine
from ppl_bss.inference.backends import counts, native
from ppl_bss.inference.backends.fused import cache, codegen, normals
from ppl_bss.inference.core.settings import SCHEMES
from tests.inference.reference import BACKENDS, LinearModel, Program, SplitModel, System, assert_close

YS = SplitModel.system.simulate(40, 0)


def assert_same(first, second, tolerance=1e-9):
    assert first.sites == second.sites
    for site in first.sites:
        for read in (Posterior.mean, Posterior.variance, Posterior.draws, Posterior.draw_steps):
            np.testing.assert_allclose(read(first, site), read(second, site), rtol=tolerance, atol=tolerance)
    for name in ("log_evidence_by_chain", "ess", "survivors"):
        np.testing.assert_allclose(
            getattr(first, name), getattr(second, name), rtol=tolerance, atol=tolerance
        )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_back_ends_agree_under_each_scheme(scheme):
    options = {"num_particles": 37, "chains": 3, "lag": 2, "seed": 1, "resampling": scheme, "sample": ["u"]}
    runs = [SMC(SplitModel(), backend=backend, **options).run(YS) for backend in BACKENDS]
    assert runs[0].resampled.any()
    assert_same(*runs)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("daly-simo", {"guide": KalmanGuide()}),
        ("daly-simo", {"predictions": True}),
        ("daly-mimo", {"guide": KalmanGuide(), "lag": 3}),
        ("daly-mimo", {"integrate": ["s"], "lag": {"s": 8}}),
    ],
)
def test_back_ends_agree_on_the_source_and_channel_model(name, options):
    truth = models.load(name).simulate(40, seed=0)
    model = models.load(name).starting_from(truth, std=0.01)
    truth["y"][3, 0] = truth["y"][9] = torch.nan
    runs = [
        SMC(model, num_particles=21, seed=0, backend=b, draws=5, **options).run(truth["y"]) for b in BACKENDS
    ]
    assert_same(*runs, tolerance=1e-7)


def test_native_exp_and_log_are_right_over_the_whole_range():
    def step(state, y):
        pyro.deterministic("exp", y.exp().expand(len(state["x"]), -1))
        pyro.deterministic("log", y.log().expand(len(state["x"]), -1))

    rng = np.random.default_rng(0)
    edges = [0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 709.7, 709.9, -745, -800, 1e308]
    xs = np.concatenate(
        [
            [1],
            edges,
            rng.uniform(-720, 709, 3000),
            10 ** rng.uniform(-320, 308, 3000),
            rng.uniform(0.5, 2, 3000),
        ]
    )
    model = Program(lambda state: state.update(x=pyro.sample("x", dist.Normal(0.0, 1.0))), step)
    posterior = SMC(model, num_particles=1, backend="fused").run(xs[:, None])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(posterior.mean("exp")[:, 0], np.exp(xs), rtol=1e-15, atol=1e-322)
        np.testing.assert_allclose(posterior.mean("log")[:, 0], np.log(xs), rtol=1e-15)


def test_single_precision_stays_close_to_the_exact_answer():
    system = System.random(0)
    ys = system.simulate(50, 0)
    posterior = SMC(LinearModel(system), num_particles=2, dtype=torch.float32).run(ys)
    assert posterior.mean("x").dtype == torch.float32
    assert_close(posterior.mean("x"), system.filter(ys)[0], 1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_no_tensor_is_made_on_the_default_device(backend):
    def run():
        smc = SMC(SplitModel(), KalmanGuide("u"), 20, lag=2, chains=2, seed=0, device="cpu", backend=backend)
        posterior = smc.run(YS)
        return posterior.mean("v"), posterior.draws("v"), posterior.survivors, smc.get_empirical()["v"].mean

    with torch.device("meta"):
        results = run()
    assert all(map(torch.equal, results, run()))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_loop_runs_on_another_device_without_reading_from_it(scheme):
    """A meta tensor has no values to read, and refuses to mix with a CPU tensor."""
    smc = SMC(SplitModel(), KalmanGuide("u"), 20, lag=2, device="meta", resampling=scheme, predictions=True)
    mean = smc.run(YS[:4]).mean("v")
    assert (mean.device.type, mean.shape) == ("meta", (4,))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_gives_the_kalman_answer():
    means, covs, log_evidence = SplitModel.system.filter(YS)
    assert_close(SMC(SplitModel(), num_particles=1, device="cuda").run(YS).log_evidence, log_evidence)
    posterior = SMC(SplitModel(), KalmanGuide("u"), 100_000, device="cuda", seed=0).run(YS)
    assert posterior.mean("v").is_cuda
    assert (np.abs(posterior.mean("v").cpu().numpy() - means[:, 1]) < 0.05 * np.sqrt(covs[:, 1, 1])).all()


def test_global_generators_and_defaults_are_left_alone():
    def fingerprint():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
            torch.get_default_dtype(),
        )

    before = fingerprint()
    smc = SMC(SplitModel(), sample=["u"], seed=3)
    smc.explain()
    smc.run(YS).draws("v")
    smc.get_empirical()
    assert fingerprint() == before


def test_a_seed_fixes_the_run_and_chains_are_independent_of_their_number():
    def evidence(**options):
        return SMC(SplitModel(), sample=["u"], **options).run(YS).log_evidence_by_chain.tolist()

    assert evidence(seed=1) == evidence(seed=1, chains=3)[:1] != evidence(seed=2)
    assert len(set(evidence(seed=1, chains=3))) == 3
    assert evidence() != evidence()


@pytest.mark.parametrize(
    "options",
    [
        {"num_particles": 1001, "chains": 13},
        {"num_particles": 3001, "chains": 5},
        {"num_particles": 5003, "predictions": True},
        {"num_particles": 3100, "guide": MixtureGuide(sites="u", weights="separate"), "moves": KalmanMove()},
    ],
)
def test_threads_do_not_change_the_result(options, monkeypatch):
    monkeypatch.setattr("ppl_bss.inference.runtime.runner._OPERATIONS_WORTH_A_THREAD", 1)
    runs = []
    for threads in (1, 3):
        monkeypatch.setattr("ppl_bss.inference.runtime.runner._threads", lambda threads=threads: threads)
        runs.append(SMC(SplitModel(), sample=["u"], seed=0, draws=4, **options).run(YS))
    assert_same(*runs, tolerance=0)
    assert_same(runs[0], SMC(SplitModel(), sample=["u"], seed=0, draws=4, backend="torch", **options).run(YS))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_stream_is_the_same_however_it_is_cut_saved_or_looked_at(backend):
    def make():
        return SMC(SplitModel(), KalmanGuide("u"), 30, lag={"u": 3}, chains=2, seed=0, backend=backend)

    smc = make()
    smc.init()
    whole = Posterior.concatenate([smc.feed(YS, draw_every=4), smc.flush(draw_every=4)])
    smc.init()
    pieces = []
    for block in np.split(YS, [1, 2, 2, 9, 30]):
        pieces.append(smc.feed(block, draw_every=4))
        smc.flush(draw_every=1), smc.state
        stored = smc.state_dict()
        arrays = {name: stored.pop(name) for name in ("values", "log_weights")}
        smc = make()
        smc.load_state_dict(json.loads(json.dumps(stored)) | arrays)
    assert_same(whole, Posterior.concatenate([*pieces, smc.flush(draw_every=4)]), tolerance=0)


@pytest.mark.parametrize("lag", [np.int64(2), {"u": np.int32(2)}])
def test_numpy_integers_serve_as_options_and_are_saved_as_json(lag):
    one = np.int64(1)
    smc = SMC(SplitModel(), None, 3 * one, lag=lag, chains=one, batch=one, seed=one, backend="torch")
    smc.run(YS[:4, None])
    stored = smc.state_dict()
    assert json.loads(json.dumps(stored["settings"]))["lag"] == lag


def test_a_saved_filter_is_refused_under_other_settings_or_versions():
    smc = SMC(SplitModel(), num_particles=3)
    smc.run(YS[:2])
    with pytest.raises(ValueError, match="saved with num_particles=3"):
        SMC(SplitModel(), num_particles=4).load_state_dict(smc.state_dict())
    with pytest.raises(ValueError, match="format version 99"):
        smc.load_state_dict(smc.state_dict() | {"version": 99})


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """No model's code is cached or loaded, but the time loop is, since it takes seconds to compile."""
    check_exact(System.random(0))
    monkeypatch.setenv(cache.CACHE_VARIABLE, str(tmp_path))
    monkeypatch.setattr(cache, "_loaded", dict(cache._loaded))
    forget_models()
    return tmp_path / "kernels"


def forget_models():
    for key in [key for key in cache._loaded if "Numba" not in key]:
        del cache._loaded[key]


def check_exact(system):
    ys = system.simulate(5, 0)
    assert_close(
        SMC(LinearModel(system), num_particles=1, backend="fused").run(ys).log_evidence, system.filter(ys)[2]
    )


def test_code_is_compiled_once_for_each_structure(empty_cache, capsys):
    check_exact(System.random(0))
    assert "compiling this model" in capsys.readouterr().err
    forget_models()
    check_exact(System.random(1))
    assert "compiling" not in capsys.readouterr().err
    check_exact(System.random(1, states=2))
    assert len(list(empty_cache.iterdir())) == 2


def test_a_new_code_generator_never_gets_old_code(empty_cache, monkeypatch):
    check_exact(System.random(0))
    forget_models()
    monkeypatch.setattr(cache, "_toolchain", lambda: b"another version")
    check_exact(System.random(0))
    assert len(list(empty_cache.iterdir())) == 2


@pytest.mark.parametrize(
    "damage", [lambda code: code[:100], lambda code: b"", lambda code: code[:-9] + b"damaged!!"]
)
def test_a_damaged_cache_file_is_replaced(empty_cache, damage):
    check_exact(System.random(0))
    (path,) = empty_cache.iterdir()
    code = path.read_bytes()
    path.write_bytes(damage(code))
    forget_models()
    check_exact(System.random(0))
    assert path.read_bytes() == code


def test_an_unwritable_cache_only_warns(empty_cache, caplog):
    empty_cache.write_text("a file in the folder's place")
    check_exact(System.random(0))
    assert cache.CACHE_VARIABLE in caplog.text


def test_two_processes_share_a_cache(empty_cache, request):
    script = "from tests.inference.test_backends import *; check_exact(System.random(0))"
    processes = [
        subprocess.Popen([sys.executable, "-c", script], cwd=request.config.rootpath) for _ in range(2)
    ]
    assert [process.wait() for process in processes] == [0, 0]
    assert [len(list(shelf.iterdir())) for shelf in empty_cache.parent.iterdir()] == [1, 1]
    warm = subprocess.run(
        [sys.executable, "-c", script + "; assert 'numba' not in sys.modules"],
        cwd=request.config.rootpath,
        capture_output=True,
    )
    assert (warm.returncode, warm.stderr) == (0, b"")


def test_code_that_needs_this_process_runs_but_is_not_stored(empty_cache):
    source = cache.ModuleText("define i32 @entry() { ret i32 7 }", self_contained=False)
    code = cache.load("kernels", "seven", "a test", lambda: source)
    assert ctypes.CFUNCTYPE(ctypes.c_int32)(code.address)() == 7
    assert not empty_cache.exists()


def test_looped_and_straight_line_code_agree(empty_cache, monkeypatch):
    monkeypatch.setattr(codegen, "_STRAIGHT_LINE_SIZE", 0)
    for seed in range(3):
        check_exact(System.random(seed, states=2 + 2 * seed))


def test_native_normal_draws_are_numpys():
    ours, theirs, draws = np.random.default_rng(5), np.random.default_rng(5), np.empty((3, 200_000))
    assert normals.agrees_with_numpy()
    normals.standard_normal(ours, draws)
    np.testing.assert_array_equal(draws, theirs.standard_normal(draws.shape))
    assert ours.random() == theirs.random()


@pytest.mark.parametrize("fault", ["check_jit_execution", "create_mcjit_compiler"])
def test_auto_falls_back_when_native_code_cannot_be_loaded(fault, monkeypatch):
    def refuse(*_):
        raise OSError("not permitted")

    def make(backend):
        return SMC(SplitModel(), sample=["u"], seed=0, backend=backend)

    monkeypatch.setattr(cache, "_loaded", {})
    monkeypatch.setattr(cache.llvm, fault, refuse)
    monkeypatch.setattr(native, "_failures", [])
    with pytest.warns(UserWarning, match="PyTorch back end.*not permitted"):
        assert_same((smc := make("auto")).run(YS), make("torch").run(YS))
    assert "torch, because native code" in smc.explain()
    with pytest.raises(ValueError, match=r"backend='fused'.*not permitted"):
        make("fused").run(YS)
    native._failures.clear()
    with pytest.warns(UserWarning, match="PyTorch back end"):
        assert refine(SplitModel(), YS[:3], sweeps=2).mean("u").isfinite().all()


class Precisions(TorchDispatchMode):
    """Notes the operators that make a float64 tensor on the meta device."""

    def __init__(self):
        super().__init__()
        self.doubles = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.is_meta and result.dtype == torch.float64:
            self.doubles.append(operator)
        return result


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_single_precision_run_makes_no_double_on_its_device(scheme):
    def step(state, y):
        state["n"] = pyro.sample("n", dist.Poisson(state["n"] + 1))
        pyro.sample("y", dist.Normal(state["n"], 3.0), obs=y)

    model = Program(lambda state: state.update(n=pyro.sample("n0", dist.Gamma(2.0, 1.0))), step)
    with Precisions() as seen:
        smc = SMC(model, None, 5, lag=1, device="meta", dtype=torch.float32, resampling=scheme)
        assert smc.run(np.ones(2)).log_evidence_by_chain.is_meta
    assert not seen.doubles


def test_counts_are_drawn_alike_in_both_precisions():
    uniform = torch.rand(3000, generator=torch.Generator().manual_seed(0)).double()
    sizes = 10 ** torch.linspace(-2, 4, 3000).double()
    for draw, parameters in (
        (counts.poisson_draw, [sizes]),
        (counts.binomial_draw, [sizes.ceil(), 0 * sizes + 0.25]),
    ):
        single = draw(uniform.float(), *(each.float() for each in parameters))
        assert (
            single == draw(uniform, *(each.float().double() for each in parameters))
        ).double().mean() > 0.99
