import re
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pyro
import pytest
import torch

from ppl_bss import models
from ppl_bss.inference import SMC, KalmanGuide

VARIANTS = tomllib.loads(Path(__file__).with_name("variants.toml").read_text())
ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", VARIANTS)
def test_both_rao_blackwellisations_of_each_variant_agree(name):
    model = models.load("daly-mimo", **{"taps": 2, "order": 2, **VARIANTS[name]})
    truth = model.simulate(6, seed=3)
    options = {"num_particles": 500, "chains": 12, "seed": 0, "moments": "s", "draws": 0}
    fates, means = [], []
    for choice in ({"guide": KalmanGuide(), "sample": "s"}, {"integrate": "s"}):
        smc = SMC(model.starting_from(truth), **choice, **options)
        means.append(smc.run(truth["y"]).mean("s", by_chain=True))
        assert smc.explain().backend == "fused"
        fates.append(smc.explain().sites["s"].fate)
    assert fates == ["sampled", "integrated out"]
    error = ((means[0].var(0) + means[1].var(0)) / 12).sqrt()
    assert ((means[0].mean(0) - means[1].mean(0)).abs() < 5 * error).all()


def test_given_coefficients_make_the_model_exact_with_one_particle():
    model = models.load("daly-simo")
    truth = model.simulate(300, seed=1)
    oracle = model.given("a", "h")
    first, second = (
        SMC(oracle, None, 1, seed=seed).run(truth["y"], truth["a"], truth["h"]) for seed in (0, 1)
    )
    assert torch.equal(first.mean("s"), second.mean("s"))
    assert ((first.mean("s") - truth["s"]) ** 2 / first.variance("s")).mean() == pytest.approx(1, abs=0.3)


def test_the_declaration_in_the_manual_loads():
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs" / "models.md").read_text(), re.S)[1]
    table = tomllib.loads(text)
    assert models.load(table).simulate(3)["y"].shape == (3, 3)


@pytest.mark.parametrize("site", ["a0", "h0", "s0"])
def test_a_model_conditioned_on_an_initial_site_is_still_analysed(site):
    model = models.load("daly-simo")
    truth = model.simulate(3, seed=0)
    told = SimpleNamespace(init=pyro.condition(model.init, {site: truth[site]}), step=model.step)
    smc = SMC(told, num_particles=4, backend="torch", seed=0)
    smc.init()
    smc.step(truth["y"][0])
    assert smc.explain().sites[site].fate == "observed"
    assert "cannot be analysed" not in smc.explain()
