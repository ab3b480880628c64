"""`ppl-bss compare`: which of several models fits a recording best."""

import itertools
from collections.abc import Iterator
from typing import Annotated

from typer import Option

from ppl_bss._errors import InputError
from ppl_bss.cli._common import Json, Seed, print_json, printable, progress_bar
from ppl_bss.cli._model_options import Assignments, PlateNesting
from ppl_bss.cli._series import Channels, Input, Start, Steps, Variable, open_for_series, read_series


def _variants(names: list[str], varied: list[str]) -> Iterator[tuple[str, str, list[str]]]:
    """The label, model and assignments of every combination."""
    choices = []
    for text in varied:
        key, _, values = text.partition("=")
        if not key or not all(values.split(",")):
            raise InputError(f"--vary takes a key and its values, as in source.order=2,4, not {text!r}")
        choices.append([f"{key}={value}" for value in values.split(",")])
    for name, *assignments in itertools.product(names, *choices):
        yield " ".join([name] * (len(names) > 1 or not varied) + assignments), name, assignments


def compare(
    input: Input,
    model: Annotated[list[str], Option(help="A named model, a TOML file or FILE.py:NAME. Repeat it.")],
    vary: Annotated[
        list[str] | None, Option(metavar="KEY=A,B", help="Try each value of a key, as in source.order=2,4.")
    ] = None,
    assignments: Assignments = None,
    channels: Channels = None,
    start: Start = None,
    steps: Steps = 2000,
    variable: Variable = None,
    standardise: Annotated[
        bool, Option("--standardise", help="Remove each channel's mean, and scale all to a mean power of 1.")
    ] = False,
    particles: Annotated[int, Option(min=1, help="In each filter.")] = 1000,
    runs: Annotated[int, Option(min=2, help="Independent estimates for each model.")] = 8,
    sweeps: Annotated[int, Option(min=0, help="Gibbs sweeps that find each filter's start.")] = 1200,
    max_plate_nesting: PlateNesting = 0,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Rank models of a recording by their log evidence."""
    variants = list(_variants(model, vary or []))
    if len({label for label, *_ in variants}) < max(len(variants), 2):
        raise InputError("give at least two different models: repeat --model, or use --vary")

    import numpy as np

    from ppl_bss import diagnostics
    from ppl_bss.io import ReadOptions

    y = read_series(input, ReadOptions(channels=channels, start=start, variable=variable), steps)
    if standardise:
        y -= np.nanmean(y, 0)
        y /= np.sqrt(np.nanmean(y**2))
    opened = {
        label: open_for_series(name, [*(assignments or ()), *own], y.shape[1])
        for label, name, own in variants
    }
    # A model of one series written in Python takes a number at each step, not a vector of one.
    if y.shape[1] == 1 and not any(hasattr(each, "num_sensors") for each in opened.values()):
        y = y[:, 0]
    with progress_bar() as progress:
        comparison = diagnostics.compare(
            y,
            opened,
            particles=particles,
            runs=runs,
            sweeps=sweeps,
            seed=seed,
            max_plate_nesting=max_plate_nesting,
            progress=progress,
        )
    if json:
        print_json(comparison.to_dict())
    else:
        print(printable(str(comparison)))
