"""Programs written against release 0.1.0 keep working: names, arguments and flags may only be added."""

import json

import pytest

from tests.release.stored import RELEASE, command_line, interface, resolve

NAMES = json.loads((RELEASE / "names.json").read_text())
COMMANDS = json.loads((RELEASE / "commands.json").read_text())
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def breaks(released, present):
    """The ways in which a call that the `released` parameters took could now fail, or mean another thing."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(present)}
    for place, (name, kind, default) in enumerate(released):
        if kind in VARIADIC:
            places = [at for at, other, _ in now.values() if other == kind]
            if not places or (kind == "VAR_POSITIONAL" and places != [place]):
                yield f"*{name} is gone or has moved"
        elif name not in now:
            yield f"{name} is gone"
        elif now[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is passed in another way"
        elif kind in BY_POSITION and now[name][0] != place:
            yield f"{name} has moved"
        elif default not in (None, now[name][2]):
            yield f"{name} has another default"
    known = {name for name, *_ in released}
    for name, kind, default in present:
        if name not in known and default is None and kind not in VARIADIC:
            yield f"{name} is new and required"


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_takes_the_released_arguments(name):
    present = interface(resolve(name))
    assert set(NAMES[name]) <= set(present)
    for member, released in NAMES[name].items():
        assert not list(breaks(released, present[member])), member


def test_each_kind_of_break_is_noticed():
    released = interface(lambda a, b=1, *, c=2: None)[""]
    for changed in (
        lambda a, *, c=2: None,
        lambda b, a=1, *, c=2: None,
        lambda a, b=2, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, b=1, *, c=2, d: None,
        lambda a, d=0, b=1, *, c=2: None,
    ):
        assert list(breaks(released, interface(changed)[""]))
    assert not list(breaks(released, interface(lambda a=0, b=1, d=0, c=2: None)[""]))


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_takes_the_released_flags(name):
    released, present = (
        {**dict(enumerate(each["arguments"])), **each["options"]}
        for each in (COMMANDS[name], command_line()[name])
    )
    assert set(released) <= set(present)
    for flag, now in present.items():
        then = released.get(flag, now | {"required": False})
        assert now["required"] <= then["required"], flag
        assert then["required"] or now["default"] == then["default"], flag
        assert now["values"] == then["values"] and now["repeats"] >= then["repeats"], flag
        assert not now["choices"] or set() < set(then["choices"]) <= set(now["choices"]), flag
