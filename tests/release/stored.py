"""What the tests of this folder share with the script that wrote their files."""

import importlib
import inspect
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
import typer

from ppl_bss import cli

RELEASE = Path(__file__).parent / "0.1.0"
SEPARATORS = ("speech", "decimated", "declared", "steady", "room", "room-live", "demixer")
DEMIXERS = ("ekf", "stochastic-gradient", "natural-gradient")
FIELDS = ("sources", "dry", "source_sd", "dry_sd")
FILTER = {"num_particles": 200, "lag": 3, "chains": 2, "seed": 1}


def run_command(*words):
    """The exit status of `ppl-bss WORDS`, run in this process."""
    return cli.run([str(word) for word in words])


class Switching:
    """A slow level, which is integrated out, under noise whose slow log deviation the particles carry."""

    def init(self, state):
        state["level"] = pyro.sample("level0", dist.Normal(0.0, 10.0))
        state["spread"] = pyro.sample("spread0", dist.Normal(0.0, 1.0))

    def step(self, state, y=None):
        state["level"] = pyro.sample("level", dist.Normal(state["level"], 0.05))
        state["spread"] = pyro.sample("spread", dist.Normal(state["spread"], 0.05))
        pyro.sample("y", dist.Normal(state["level"], torch.exp(state["spread"])), obs=y)


def save_tree(path, tree):
    """Writes nested arrays and JSON values, laid out as a checkpoint of format 1 is."""
    arrays = {}

    def refer(value):
        if isinstance(value, np.generic):
            return value.item()
        arrays[name := f"array_{len(arrays)}"] = value
        return {"__array__": name}

    document = json.dumps(tree, default=refer)
    np.savez_compressed(path, **arrays)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("checkpoint.json", document)


def load_tree(path):
    with np.load(path) as file:
        return json.loads(
            file["checkpoint.json"],
            object_hook=lambda item: file[item["__array__"]] if "__array__" in item else item,
        )


def resolve(name):
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def parameters(function):
    """[name, kind, default] of each parameter. The default is None if there is none, and else its repr."""

    def shown(default):
        if default is inspect.Parameter.empty:
            return None
        plain = isinstance(default, str | int | float | tuple | None)
        return repr(default) if plain else "an object"

    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[each.name, each.kind.name, shown(each.default)] for each in found]


def interface(thing):
    """The parameters of a function, or of a class (under "") and of each of its public members."""
    if not inspect.isclass(thing):
        return {"": parameters(thing)}
    fields = [*getattr(thing, "__dataclass_fields__", ()), *getattr(thing, "_fields", ())]
    members = {"": parameters(thing)} | {name: [] for name in fields if not name.startswith("_")}
    for owner in reversed(thing.__mro__):
        if owner.__module__.startswith("ppl_bss"):
            for name in vars(owner):
                if not name.startswith("_"):
                    member = getattr(thing, name)
                    members[name] = parameters(member) if inspect.isroutine(member) else []
    return members


def command_line():
    """Each command's arguments in order, and its options under every spelling."""
    commands = {}
    root = typer.main.get_command(cli._build_app())
    for name, command in {"": root, **root.commands}.items():
        arguments, options = [], {}
        for each in command.params:
            usage = (each.get_help_record(typer.Context(command)) or [""])[0]
            facts = {
                "required": each.required,
                "default": None if each.default is None else str(each.default),
                "values": 0 if getattr(each, "is_flag", False) else each.nargs,
                "repeats": each.multiple,
                "choices": "".join(re.findall(r"[\w-]+(?:\|[\w-]+)+", usage)).split("|")
                if "|" in usage
                else [],
            }
            if each.param_type_name == "argument":
                arguments.append(facts)
            else:
                options |= dict.fromkeys([*each.opts, *each.secondary_opts], facts)
        commands[name] = {"arguments": arguments, "options": options}
    return commands
