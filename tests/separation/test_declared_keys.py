"""Every key of every named model changes the result of `separate`, or is refused by name."""

import json
import typing
from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

from ppl_bss import models, separate
from ppl_bss._config import Spec
from ppl_bss.models import from_data
from ppl_bss.models.part_specs import ImpulsesSpec, SilenceSpec
from ppl_bss.models.process_specs import DynamicsSpec
from ppl_bss.separation import selection
from ppl_bss.separation.methods.variational import bound, initialise, laplace, learning
from tests.release.stored import RELEASE
from tests.separation.conftest import mix_talkers

QUICK = {"acquisition": {"starts": 1, "most_taps": 2}, "predictions": False, "lag": 2, "room": {"passes": 2}}

NO_PART_OF_THE_MODEL = {"description", "from_data"}
ABSENT_TABLES = {"silence": SilenceSpec(), "coefficients": DynamicsSpec(), "impulses": ImpulsesSpec()}
ABSENT_VALUES = {"dof": 3.0, "butterworth": 0.3, "profile_width": 0.4, "taps": 3, "noise": 0.3}
ABSENT_VALUES |= {"num_sources": 1, "num_sensors": 3}
SMALL = {"source.order": 2, "channel.taps": 2}
CONTEXTS = {
    "source.silence.leave": {"source.silence.enter": 0.3},
    "source.silence.level": {"source.silence.enter": 0.3},
    ("steady", "source.stability"): {"source.coefficients.drift_var": 0.1},
}
"""What else must be stated for a key to bear on so short a recording."""


@pytest.fixture
def little_effort(monkeypatch):
    """Whether a key reaches the result does not depend on how far the fits converge."""
    optimise = bound._optimise_means
    monkeypatch.setattr(bound, "_optimise_means", lambda whitened, iterations: optimise(whitened, 1))
    monkeypatch.setattr(selection, "_better_rival", lambda *arguments: [])
    monkeypatch.setattr(initialise, "_MOST_PARTICLES", 4)
    monkeypatch.setattr(laplace, "_DRAWS", 1)
    monkeypatch.setattr(laplace, "_LANCZOS_STEPS", 2)
    monkeypatch.setattr(learning, "_TAPS", ())
    monkeypatch.setattr(learning, "_ORDERS", ())
    fit = learning.Learner.fit
    monkeypatch.setattr(
        learning.Learner, "fit", lambda self, priors, paths, rounds: fit(self, priors, paths, 1)
    )


def leaves(spec, prefix=""):
    """Each key of the schema, with its field and its value. A table that is absent has its defaults."""
    for name, field in type(spec).model_fields.items():
        value = getattr(spec, name)
        value = ABSENT_TABLES.get(name) if value is None else value
        if isinstance(value, Spec):
            yield from leaves(value, f"{prefix}{name}.")
        elif name not in NO_PART_OF_THE_MODEL:
            yield prefix + name, field, value


def other_values(model, key, field, value):
    name = key.rpartition(".")[2]
    if typing.get_origin(field.annotation) is typing.Literal:
        # "none" and "redraw" differ in simulation alone.
        return [each for each in typing.get_args(field.annotation) if each not in (value, "none")]
    if name in ("transition", "drift_matrix"):
        sizes = {"source.variance": model.num_sources, "noise.variance": model.num_sensors}
        size = sizes.get(
            key.rpartition(".")[0], model.channel.taps if "channel" in key else model.source.order
        )
        return [(0.9 * np.eye(size) + 0.01).tolist()]
    if value is None:
        return [ABSENT_VALUES[name]]
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, int):
        return [1 if name == "joint_sources" else value + 1]
    return [0.7 * value if isinstance(value, float) and value else 0.003]


@cache
def recording(name):
    spec = models.load(name).spec
    if name in ("daly-simo", "daly-mimo", "andrieu"):
        return models.load(name, **SMALL).simulate(64, seed=0)["y"].numpy(), None, None
    mixture = mix_talkers(8000, 2, 2, taps=2)[0]
    if spec.family == "room":
        return mixture[:4000], 8000, 2
    if spec.family == "instantaneous":
        rng, time = np.random.default_rng(0), np.arange(1500)[:, None]
        pulses = rng.standard_t(3, (1500, 2)) * (1.2 + np.sin(time / [60, 95]))
        mixed = lfilter([1], [1, -0.5, 0.3], pulses, axis=0) @ rng.normal(size=(2, 4))
        drift = 20 * np.sin(time / rng.uniform(150, 400, 4) + np.arange(4))
        return (
            mixed
            + drift
            + 3 * np.sin(time * 2 * np.pi / 5 + np.arange(4))
            + 0.1 * rng.normal(size=mixed.shape),
            250,
            2,
        )
    return mixture[2000 : 2100 if name == "speech" else 2064], None, 1


def outcome(name, changes, seen):
    """The estimates, or the text of the refusal."""
    y, rate, sources = recording(name)
    try:
        model = models.load(name, **changes)
        if (identity := json.dumps([model.spec.model_dump(), "num_sources" in changes])) not in seen:
            count, backend = (
                None if "num_sources" in changes else sources,
                "auto" if rate else "torch",
            )
            seen[identity] = separate(y, count, rate, model=model, inference=QUICK, backend=backend).packed()
    except ValueError as refusal:
        return str(refusal)
    return seen[identity]


def names_key(refusal, key):
    """By the key's last name, or by the name of a table of a part that holds it."""
    names = key.split(".")
    return names[-1] in refusal or ".".join(names[:2]) in refusal


@pytest.mark.parametrize("name", models.names())
def test_each_key_changes_the_result_or_is_refused_by_name(little_effort, name):
    base = SMALL if models.load(name).spec.family == "source-channel" else {}
    model, seen, faults = models.load(name, **base), {}, []
    np.testing.assert_array_equal(outcome(name, base, {}), outcome(name, base, seen))
    assert seen, "the named model itself must run"
    for key, field, value in leaves(model.spec):
        context = base | CONTEXTS.get(key, {}) | CONTEXTS.get((name, key), {})
        for other in other_values(model, key, field, value):
            changed = outcome(name, context | {key: other}, seen)
            if isinstance(changed, str):
                faults += [f"{key} = {other}: {changed}"] * (not names_key(changed, key))
            elif np.array_equal(
                changed, outcome(name, context | ({} if value is None else {key: value}), seen)
            ):
                faults.append(f"{key} = {other} is ignored")
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("name", ["speech", "steady", "daly-simo", "daly-mimo", "andrieu"])
def test_a_copy_of_a_released_file_leaves_to_the_data_what_the_named_model_does(name):
    copy, named = (models.load(each).spec for each in (RELEASE / "models" / f"{name}.toml", name))
    assert copy.from_data == named.from_data and "num_sensors" in copy.from_data


def test_a_value_that_was_changed_is_stated_however_it_was_changed(tmp_path):
    edited = tmp_path / "mine.toml"
    edited.write_text((RELEASE / "models" / "speech.toml").read_text().replace("taps = 8", "taps = 3"))
    spec = models.load("speech").spec
    tables = (
        from_data.replaced(each, {"channel.taps": 3})
        for each in (spec.model_dump(), from_data.declaration(spec))
    )
    for model in (models.load(edited), models.load("speech", taps=3), *map(models.load, tables)):
        assert model.channel.taps == 3
        assert set(spec.from_data) - set(model.spec.from_data) == {"channel.taps"}
    assert "channel.taps" not in models.load("speech", taps=spec.channel.taps).spec.from_data
    assert "channel.taps" in models.load(edited, taps="auto").spec.from_data


def test_the_recorded_model_is_the_one_that_ran():
    y = 50 * mix_talkers(3000, 1, 2)[0]
    model = models.load("speech", order=3, **{"noise.variance": [16.0, 36.0]})
    result = separate(y, 1, 8000, model=model, inference=QUICK)
    ran = models.load(json.loads(result.to_arviz().attrs["model"])).spec
    assert (ran.num_sources, ran.source.order, ran.channel.taps) == (1, 3, result.settings["taps"])
    assert ran.noise.variance.value == [16, 36] and result.settings["noise"] == pytest.approx(4)
    assert result.settings["estimated"] == ["taps", "drift"]
    assert (ran.source.gain_deviation.spread, result.settings["particles"]) == (0, 1)
    assert set(ran.from_data) == {
        "source.coefficients",
        "source.variance",
        "channel.coefficients",
        "channel.profile_width",
    }


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        ({"kind": "learned", "value": 0.05, "concentration": 1e6}, 0.05),
        ({"kind": "walk", "value": 0.05, "initial_var": 1e-8}, 0.05),
        ({"kind": "learned", "value": 0.05, "concentration": 0.01}, 0.005),
        ({"kind": "walk", "value": 0.05, "initial_var": 25.0, "drift_var": 1e-4}, 0.005),
    ],
)
def test_a_firm_prior_on_the_noise_holds_and_a_vague_one_yields(prior, expected):
    truth = models.load("daly-simo", taps=1, order=2, num_sensors=4).simulate(200, seed=0)
    model = models.load("daly-simo", taps=1, order=2, **{"noise.variance": prior})
    result = separate(truth["y"], model=model, inference=QUICK, backend="torch")
    assert result.settings["noise"] ** 2 == pytest.approx(expected, rel=0.002 if expected == 0.05 else 0.25)
