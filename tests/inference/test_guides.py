"""The derived guides and the moves, against exact answers, and against their own mutilated versions."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from ppl_bss.inference import (
    SMC,
    BlockGuide,
    BlockMove,
    KalmanGuide,
    KalmanMove,
    MixtureGuide,
    Posterior,
    SweepMove,
)
from ppl_bss.inference.graph import ZERO
from ppl_bss.inference.moves import sweep
from ppl_bss.inference.planning.lookahead import Lookahead
from tests.inference.reference import Program, SplitModel, assert_close, assert_within_error
from tests.inference.windowed import Echo, assert_smooths, exact_echo

LINEAR, BILINEAR, SWITCHING = (False, False), (True, False), (True, True)


def smooth(variant, guide=None, particles=32, chains=1500, **options):
    options = {"lag": len(Echo.ys), "sample": "x", "draws": 0, "seed": 0} | options
    return SMC(Echo(*variant), guide, particles, chains=chains, **options).run(Echo.ys)


def check_guide(variant, guide):
    assert_smooths(smooth(variant, guide), exact_echo(*variant))


def check_move(variant, move, guide=None):
    posterior = smooth(variant, guide or KalmanGuide(), moves=move, ess_threshold=1)
    assert 0.3 < posterior.acceptance[move.name].nanmean() <= 1
    assert_smooths(posterior, exact_echo(*variant), ("x", "level", *["loud"] * variant[1]))


@pytest.mark.parametrize("variant", [BILINEAR, SWITCHING])
@pytest.mark.parametrize("guide", [KalmanGuide(), MixtureGuide(0.3), BlockGuide(2), BlockGuide()], ids=repr)
def test_evidence_and_moments_are_unbiased(variant, guide):
    check_guide(variant, guide)


@pytest.mark.parametrize("variant", [BILINEAR, SWITCHING])
@pytest.mark.parametrize("move", [KalmanMove(), SweepMove(4), BlockMove(3)], ids=repr)
def test_a_move_leaves_the_posterior_invariant(variant, move):
    check_move(variant, move)


@pytest.mark.parametrize(("size", "move"), [(2, SweepMove(3)), (4, BlockMove(2))])
def test_a_block_guide_and_a_move_share_one_window(size, move):
    check_move(SWITCHING, move, BlockGuide(size))


def nothing(*_):
    return ZERO


def without_lambda(self, slots, original=Lookahead.log_density):
    return original(self, slots) if len(slots) == 3 else ZERO


def symmetric(*args, original=sweep._from_conditional):
    return original(*args)[0], ZERO, ZERO


def without_kalman_density(*args, original=KalmanGuide.draw):
    return nothing(original(*args))


MUTILATIONS = {
    "Kalman guide without q": (KalmanGuide, "draw", without_kalman_density, check_guide, KalmanGuide()),
    "mixture without pi_1": (MixtureGuide, "log_density", lambda *a: a[-1], check_guide, MixtureGuide(0.3)),
    "block without lambda": (Lookahead, "log_density", without_lambda, check_guide, BlockGuide(3)),
    "Kalman move without q": (Lookahead, "log_density", nothing, check_move, KalmanMove()),
    "block move without q": (Lookahead, "log_density", nothing, check_move, BlockMove(3)),
    "sweep without q": (sweep, "_from_conditional", symmetric, check_move, SweepMove(4)),
    "sweep without the backward pass": (sweep, "_absorb", nothing, check_move, SweepMove(4)),
}


@pytest.mark.parametrize("name", MUTILATIONS)
def test_the_checks_fail_when_a_term_is_dropped(name, monkeypatch):
    *target, check, method = MUTILATIONS[name]
    monkeypatch.setattr(*target)
    with pytest.raises(AssertionError, match=r"^biased"):
        check(BILINEAR, method)


def test_the_printed_mixture_weights_converge_and_keep_their_share():
    guide, exact = MixtureGuide(0.25, weights="separate"), exact_echo(*BILINEAR)
    posterior = smooth(BILINEAR, guide, particles=2000, chains=30)
    assert_within_error(posterior.mean("x", by_chain=True), exact.means["x"])

    for weights, share in (("separate", 0.25), ("mixture", 0.0)):
        smc = SMC(Echo(), MixtureGuide(0.25, 1e-3, weights, "x"), 40, ess_threshold=0, seed=0)
        smc.run(np.array([9.0]))  # far from pi_1, which sits at zero
        from_first = smc.state["x"].abs() < 0.01
        assert from_first.sum() == 10
        assert_close(smc.state._log_weights.exp()[from_first].sum(), share, 1e-6)


def test_a_block_of_one_is_the_kalman_guide():
    block, kalman = (smooth(BILINEAR, guide, chains=2) for guide in (BlockGuide(1), KalmanGuide()))
    assert torch.equal(block.mean("x"), kalman.mean("x"))
    assert block.log_evidence == kalman.log_evidence


def test_on_a_linear_model_the_block_proposal_is_exact():
    posterior = smooth(LINEAR, moves=BlockMove(4), ess_threshold=1, chains=5)
    assert (posterior.acceptance["block"][:, 1:] == 1).all()


def test_longer_blocks_give_steadier_weights():
    spreads = [smooth(LINEAR, BlockGuide(size), chains=500).log_evidence_by_chain.std() for size in (1, 8)]
    assert spreads[1] < 0.7 * spreads[0]


@pytest.mark.parametrize("move", [SweepMove(4), BlockMove(4)], ids=repr)
def test_a_move_restores_the_diversity_of_lagged_values(move):
    def distinct(moves):
        options = {"lag": 3, "draws": 200, "ess_threshold": 1, "moves": moves}
        posterior = smooth(BILINEAR, particles=200, chains=1, **options)
        values, particles = (
            kept("x")[0, :, 1].unique() for kept in (posterior.draws, posterior.draw_particles)
        )
        return len(values) / len(particles)

    assert distinct(()) < 0.8 < 0.95 < distinct(move)


class Curved:
    def init(self, state):
        state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        before = state["x"]
        state["x"] = pyro.sample("x", dist.Normal(1.5 * before.sin(), 0.5 + 0.1 * before.cos()))
        pyro.sample("y", dist.Normal(state["x"], 0.6), obs=y)


@pytest.mark.parametrize("options", [{"guide": BlockGuide(3)}, {"moves": SweepMove(3), "ess_threshold": 1}])
def test_non_linear_dynamics_match_a_grid(options):
    ys, grid = np.array([0.5, 1.2, 1.9, 0.8, 1.4]), torch.linspace(-6, 6, 601, dtype=torch.float64)
    transition = dist.Normal(1.5 * grid.sin(), 0.5 + 0.1 * grid.cos()).log_prob(grid[:, None]).exp() * 0.02
    mass = dist.Normal(0.0, 1.0).log_prob(grid).exp() * 0.02
    for y in ys:
        mass = (transition @ mass) * dist.Normal(grid, 0.6).log_prob(torch.tensor(y)).exp()
    posterior = SMC(Curved(), num_particles=30, chains=1000, draws=0, seed=0, **options).run(ys)
    ratios = posterior.log_evidence_by_chain.exp() / mass.sum()
    assert_within_error(ratios, 1.0)
    assert_within_error(ratios * posterior.mean("x", by_chain=True)[:, -1], float(mass @ grid / mass.sum()))


EVERYTHING = {"moves": [KalmanMove(), SweepMove(3), BlockMove(2)], "ess_threshold": 0.8, "predictions": True}


@pytest.mark.parametrize("guide", [BlockGuide(3), MixtureGuide(0.3, weights="separate")], ids=repr)
def test_the_back_ends_agree(guide):
    # Seven particles make neighbouring filters share tiles, and only some of them resample at a step.
    first, second = (
        smooth(SWITCHING, guide, 7, 5, backend=each, **EVERYTHING) for each in ("torch", "fused")
    )
    assert_close(first.mean("x", by_chain=True), second.mean("x", by_chain=True))
    assert_close(first.log_evidence_by_chain, second.log_evidence_by_chain)
    assert first.resampled[:, 1:].any() and not first.resampled[:, 1:].all()
    for name, shares in first.acceptance.items():
        assert_close(shares, second.acceptance[name])
        assert torch.equal(~shares[:, 1:].isnan(), first.resampled[:, 1:])


def test_a_window_survives_a_checkpoint():
    def make():
        return SMC(
            Echo(*SWITCHING), BlockGuide(3), 7, chains=5, lag=6, sample="x", draws=0, seed=0, **EVERYTHING
        )

    whole, first, second = make().run(Echo.ys), make(), make()
    first.init()
    start = first.feed(Echo.ys[:3])
    second.load_state_dict(first.state_dict())
    joined = Posterior.concatenate([start, second.feed(Echo.ys[3:]), second.flush()])
    assert torch.equal(joined.mean("x"), whole.mean("x"))
    assert_close(joined.acceptance["sweep"], whole.acceptance["sweep"], 0)


def test_the_cost_of_a_sweep_is_linear_in_its_length():
    def operations(size):
        smc = SMC(Echo(*BILINEAR), KalmanGuide("x"), 4, moves=SweepMove(size), backend="torch")
        smc.run(Echo.ys[:2])
        return smc._filtering.plan.moves[0].size

    short, middle, long = map(operations, (6, 12, 18))
    assert long - middle == pytest.approx(middle - short, rel=0.02)


def test_a_window_does_not_reach_past_a_step_that_computes_something_else():
    ys = SplitModel.system.simulate(5, 0)
    ys[2] = np.nan
    smc = SMC(SplitModel(), BlockGuide(3, "u"), 20, chains=300, seed=0)
    smc.init()
    with pytest.warns(UserWarning, match="computes something else"):
        pieces = [smc.step(None if np.isnan(y).all() else y) for y in ys]
    evidence = Posterior.concatenate(pieces).log_evidence_by_chain.exp()
    assert_within_error(evidence / np.exp(SplitModel.system.filter(ys)[2]), 1.0)


def start(state):
    state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))


def counts(state, y):
    state["x"] = pyro.sample("x", dist.Normal(state["x"], 1.0))
    pyro.sample("y", dist.Poisson(state["x"].exp()), obs=y)


def coin_on_the_past(state, y):
    heads = pyro.sample("heads", dist.Bernoulli(logits=state["x"]))
    state["x"] = pyro.sample("x", dist.Normal(state["x"], 1.0))
    pyro.sample("y", dist.Normal(state["x"] + heads, 1.0), obs=y)


def fenced(state, y):
    pyro.factor("fence", torch.where(state["x"] > -1, 0.0, -torch.inf))
    state["x"] = pyro.sample("x", dist.Normal(state["x"], 1.0))
    pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)


def branching(state, y):
    state["x"] = pyro.sample("x", dist.Normal(state["x"], 1.0 if state["x"].mean() > 0 else 2.0))
    pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)


@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        (counts, {"guide": BlockGuide()}, r"nothing to propose: of the sampled sites \(x\)"),
        (counts, {"guide": MixtureGuide()}, "nothing to propose"),
        (counts, {"moves": BlockMove()}, "cannot move any site.*'x'"),
        (counts, {"moves": SweepMove(sites="z")}, "cannot move 'z'"),
        (coin_on_the_past, {"guide": BlockGuide()}, "the Bernoulli at 'heads' depends"),
        (fenced, {"guide": BlockGuide()}, "'fence' rules out"),
        (branching, {"guide": MixtureGuide()}, "needs a model whose step can be analysed"),
        (branching, {"moves": KalmanMove()}, "needs a model whose step can be analysed"),
        (counts, {"moves": [SweepMove(2), SweepMove(3)]}, "each kind of move once"),
    ],
)
def test_a_method_that_does_not_apply_says_why(step, options, message):
    with pytest.raises(ValueError, match=message):
        SMC(Program(start, step), seed=0, **options).run(np.ones(3))


@pytest.mark.parametrize(
    "make",
    [
        lambda: BlockGuide(0),
        lambda: SweepMove(2.5),
        lambda: MixtureGuide(share=1),
        lambda: MixtureGuide(scale=float("nan")),
        lambda: MixtureGuide(weights="printed"),
    ],
)
def test_bad_arguments_are_refused(make):
    with pytest.raises(ValueError, match=r"size|share|scale|weights"):
        make()
