"""The stretch of a recording that `compare` and `fit` score models on."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from ppl_bss._errors import InputError
from ppl_bss.cli._common import say
from ppl_bss.cli._model_options import open_model

Input = Annotated[Path, typer.Argument(help="An audio, table, .npy, .npz or .mat file.")]
Channels = Annotated[str | None, Option(help="Numbers, ranges or names, such as 1,3-5,left.")]
Start = Annotated[float | None, Option(help="Seconds to skip (samples, if there is no rate).")]
Steps = Annotated[int, Option(min=1, help="The most samples to use.")]
Variable = Annotated[str | None, Option(help="The array to read in a .npz or .mat file.")]


def read_series(input: Path, options: Any, steps: int) -> Any:
    """Up to `steps` samples, (steps, channels), with NaN where one is missing."""
    import numpy as np

    from ppl_bss.io import open_recording

    recording = open_recording(input, options)
    y = recording[:steps]
    y = np.where(np.isfinite(y), y, np.nan)
    say(f"read {recording.description}")
    for warning in recording.warnings:
        say(f"warning: {warning}")
    if len(y) < len(recording):
        say(f"using the first {len(y)} of {len(recording)} samples: see --steps and --start")
    if np.isnan(y).all() or np.nanmax(y) == np.nanmin(y):
        raise InputError(f"these {len(y)} samples of {input} are constant or missing: skip them with --start")
    return y


def open_for_series(name: str, assignments: list[str], sensors: int) -> Any:
    """The model, with as many sensors as the recording has."""
    from ppl_bss.models.room import RoomModel

    model = open_model(name, assignments)
    if isinstance(model, RoomModel):
        raise InputError(f"{name} models one frequency band, so it gives no evidence for a waveform")
    if covariates := getattr(model, "covariates", ()):
        raise InputError(f"{name} needs the covariates {', '.join(covariates)}: use it from Python")
    if getattr(model, "spec", None) and ".py" not in name and model.num_sensors != sensors:
        return open_model(name, [f"num_sensors={sensors}", *assignments])
    return model
