"""`ppl-bss fit`: learns keys of a declared model from a recording, and writes the model with them."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ppl_bss._errors import InputError
from ppl_bss.cli._common import Force, Json, Seed, print_json, print_table, progress_bar, say
from ppl_bss.cli._model_options import Assignments
from ppl_bss.cli._series import Channels, Input, Start, Steps, Variable, open_for_series, read_series


def fit(
    input: Input,
    model: Annotated[str, Option(help="A named model or a TOML file. The search starts from its values.")],
    free: Annotated[
        list[str], Option(metavar="KEY,...", help="The keys to learn, as in noise.variance.value.")
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The TOML file to write the model to.")
    ] = None,
    assignments: Assignments = None,
    channels: Channels = None,
    start: Start = None,
    steps: Steps = 4000,
    variable: Variable = None,
    iterations: Annotated[int, Option(min=1, help="The most iterations of EM before its last stage.")] = 400,
    seed: Seed = 0,
    force: Force = False,
    json: Json = False,
) -> None:
    """Learn a model's variances, drift rates or other numbers from a recording, by maximum likelihood."""
    keys = [key.strip() for text in free for key in text.split(",") if key.strip()]
    if not keys:
        raise InputError("--free needs at least one key, as in --free noise.variance.value")
    if output and (output.is_dir() or not output.parent.is_dir()):
        raise InputError(f"-o {output} must name a file in a folder that exists")
    if output and output.exists() and not force:
        raise InputError(f"{output} exists: give --force to replace it, or choose another file with -o")

    import numpy as np
    import tomli_w

    from ppl_bss import inference, models
    from ppl_bss.io import ReadOptions, atomic_path
    from ppl_bss.models.from_data import declaration
    from ppl_bss.models.tunable import Tunable, in_units_of

    y = read_series(input, ReadOptions(channels=channels, start=start, variable=variable), steps)
    for sensor in np.flatnonzero(~(np.fmax.reduce(y) > np.fmin.reduce(y))):
        raise InputError(
            f"channel {sensor + 1} is constant or missing, so its noise is zero: leave it out with --channels"
        )
    # As in `separate`, an offset that is smaller than the signal may be part of it.
    y = y - np.nanmean(y, 0) * (np.abs(np.nanmean(y, 0)) > np.nanstd(y, 0))
    opened = open_for_series(model, assignments or [], y.shape[1])
    if getattr(getattr(opened, "spec", None), "priors_from_data", False):
        say(
            "the model's keys that are left to the data and not --free keep their stand-ins, at the "
            "recording's level"
        )
        opened = in_units_of(opened, float(np.nanmean(y**2)))
    tunable = Tunable(opened, keys)
    with progress_bar() as progress:
        fitted = inference.fit(
            tunable,
            y,
            params=tunable.params(),
            method="em",
            max_iterations=iterations,
            seed=seed,
            progress=progress,
        )

    values = tunable.values()
    errors = {key: fitted.standard_errors[key].numpy() for key in values}
    if output:
        table = _without_none(declaration(models.load(declaration(opened.spec), **values).spec))
        with atomic_path(output) as temporary:
            temporary.write_text(f"# Fitted: {', '.join(values)}\n{tomli_w.dumps(table)}", encoding="utf-8")
    if json:
        facts = {"converged": fitted.converged, "warnings": fitted.problems, "steps": len(y), "file": output}
        print_json({"estimates": values, "standard_errors": errors} | facts)
        return
    rows = [
        (
            f"{key}{list(index) or ''}",
            f"{tunable.start(key)[index]:.4g}",
            f"{np.array(values[key])[index]:.4g}",
            f"{error:.2g}",
        )
        for key in values
        for index, error in np.ndenumerate(errors[key])
    ]
    print_table(["key", "start", "estimate", "std. error"], rows)
    if output:
        print("wrote", output)


def _without_none(table: dict[str, Any]) -> dict[str, Any]:
    """TOML has no null. A key that is left out takes its default, which is None wherever that is allowed."""
    kept = {key: value for key, value in table.items() if value is not None}
    return {key: _without_none(value) if isinstance(value, dict) else value for key, value in kept.items()}
