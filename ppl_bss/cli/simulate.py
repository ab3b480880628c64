"""`ppl-bss simulate`: draws a recording and its truth from a model."""

from pathlib import Path
from typing import Annotated

import typer

from ppl_bss.cli._common import Force, Json, Seed, print_json, print_table
from ppl_bss.cli._model_options import Assignments, ModelName, PlateNesting, open_model


def simulate(
    model: ModelName,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")],
    steps: Annotated[int, typer.Option(min=1, help="Samples to draw.")] = 500,
    assignments: Assignments = None,
    rate: Annotated[int | None, typer.Option(min=1, help="Write WAV at this rate, in place of CSV.")] = None,
    max_plate_nesting: PlateNesting = 0,
    seed: Seed = 0,
    force: Force = False,
    json: Json = False,
) -> None:
    """Draw from a model: the recording (mix), each source at the first sensor (truth), and every site."""
    import numpy as np

    from ppl_bss import models
    from ppl_bss.io import atomic_path, write_audio, write_table

    opened = open_model(model, assignments)
    if covariates := getattr(opened, "covariates", ()):
        raise ValueError(f"{model} needs the covariates {', '.join(covariates)}: simulate it from Python")
    if output.exists() and not output.is_dir():
        raise ValueError(f"-o {output} is a file: name a folder")
    paths = {stem: output / f"{stem}.{'wav' if rate else 'csv'}" for stem in ("mix", "truth")}
    paths["sites"] = output / "sites.npz"
    for path in paths.values():
        if path.exists() and not force:
            raise ValueError(f"{path} exists: give --force to replace it, or choose another folder with -o")

    run = models.simulate(opened, steps, seed, max_plate_nesting=max_plate_nesting)
    signals = {}
    if "y" in run and not run["y"].is_complex():
        signals["mix"] = run["y"].reshape(steps, -1).double().numpy()
    if isinstance(opened, models.SourceChannelModel) and "h" in run:
        signals["truth"] = models.source_channel.images(run)[:, 0].numpy()
    output.mkdir(parents=True, exist_ok=True)
    for stem, signal in signals.items():
        if rate:
            write_audio(paths[stem], signal, rate)
        else:
            label = "sensor" if stem == "mix" else "source"
            write_table(paths[stem], [f"{label}_{k + 1}" for k in range(signal.shape[1])], [signal])
    for stem in {"mix", "truth"} - set(signals):  # an earlier run's would pass for this one's
        paths[stem].unlink(missing_ok=True)
    with atomic_path(paths["sites"]) as temporary:
        np.savez(temporary, allow_pickle=False, **{name: values.numpy() for name, values in run.items()})

    files = [str(paths[stem]) for stem in (*signals, "sites")]
    if json:
        print_json({"files": files, "sites": {name: values.shape for name, values in run.items()}})
    else:
        print_table(["site", "shape"], [(name, tuple(values.shape)) for name, values in run.items()])
        print("wrote", ", ".join(files))
