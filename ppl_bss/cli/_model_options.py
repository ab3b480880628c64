"""The arguments by which `simulate` and `explain` name a model."""

import runpy
from pathlib import Path
from typing import Annotated, Any

import typer

from ppl_bss._errors import suggest

ModelName = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        help="A named model such as daly-simo, a TOML file, or FILE.py:NAME for a Pyro model of your own.",
    ),
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the TOML file, as in channel.taps=8."),
]
PlateNesting = Annotated[int, typer.Option(min=0, help="The most pyro.plate contexts that the model nests.")]


def open_model(name: str, assignments: list[str] | None) -> Any:
    from ppl_bss import _config, models

    file, _, attribute = (name, "", "model") if name.endswith(".py") else name.rpartition(":")
    if not file.endswith(".py"):
        return models.load(name, **_config.parse_assignments(assignments or ()))
    if assignments:
        raise ValueError("--set changes a TOML model, not a Python one")
    if not Path(file).is_file():
        raise ValueError(f"{file}: no such file")
    members = runpy.run_path(file)
    found = [key for key, value in members.items() if hasattr(value, "init") and hasattr(value, "step")]
    if attribute not in found:
        hint = suggest(attribute, found)
        raise ValueError(f"{file} has no model {attribute!r}, an object or class with init and step. {hint}")
    return members[attribute]() if isinstance(members[attribute], type) else members[attribute]
