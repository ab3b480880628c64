"""`ppl-bss score`: how near separated sources are to the true ones."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ppl_bss._errors import InputError
from ppl_bss.cli._common import Json, print_json, print_table, say

if TYPE_CHECKING:
    import numpy as np

    from ppl_bss.io import Recording


def open_sources(path: Path, channels: str | None = None) -> "Recording":
    """A file, or the columns or files named source_1, source_2, ... in a folder of results."""
    from ppl_bss.io import ReadOptions, open_recording

    numbered = re.compile(r"source_\d+")
    if path.is_dir():
        files = [file for file in path.iterdir() if re.fullmatch(r"source_\d+\.(wav|flac)", file.name)]
        if files:
            return open_recording(sorted(files, key=lambda file: (len(file.stem), file.stem)))
        if not (path / "sources.csv").exists():
            raise InputError(f"{path} holds neither source_1.wav nor sources.csv")
        path /= "sources.csv"
    recording = open_recording(path, ReadOptions(channels=channels))
    columns = ",".join(filter(numbered.fullmatch, recording.names))
    return open_recording(path, ReadOptions(channels=columns)) if columns else recording


def score_sources(estimate: "np.ndarray", truth: "np.ndarray", sensor: "np.ndarray | None") -> dict[str, Any]:
    """SI-SDR of each true source, (samples, sources), after separation and, given a `sensor`, before."""
    import numpy as np

    from ppl_bss.diagnostics.metrics import assigned_si_sdr, si_sdr

    after, order = assigned_si_sdr(estimate, truth)
    scores = {"mean_si_sdr_db": after.mean(), "si_sdr_db": after, "outputs": order + 1}
    if sensor is None:
        return scores
    before = si_sdr(np.broadcast_to(np.nan_to_num(sensor)[:, None], truth.shape), truth)
    return scores | {"mixture_si_sdr_db": before, "mean_improvement_db": np.mean(after - before)}


def print_scores(scores: dict[str, Any]) -> None:
    after, before = scores["si_sdr_db"], scores.get("mixture_si_sdr_db")
    columns = {"SI-SDR (dB)": after}
    if before is not None:
        columns = {"SI-SDR before (dB)": before, "after (dB)": after, "gain (dB)": after - before}
    rows = [
        [k + 1, output, *(f"{column[k]:.1f}" for column in columns.values())]
        for k, output in enumerate(scores["outputs"])
    ]
    mean = ["mean", "", *(f"{column.mean():.1f}" for column in columns.values())]
    print_table(["true source", "output", *columns], [*rows, mean])


def score(
    result: Annotated[
        Path, typer.Argument(help="A folder from `separate`, or a file with a channel per source.")
    ],
    truth: Annotated[Path, typer.Argument(help="A file with a channel per true source, or such a folder.")],
    mixture: Annotated[
        Path | None, typer.Option(help="The recording, whose first channel is scored for comparison.")
    ] = None,
    json: Json = False,
) -> None:
    """Score separated sources against the true ones, by scale-invariant SDR."""
    paths = [result, truth, *filter(None, [mixture])]
    recordings = [open_sources(path) for path in paths]
    if recordings[1].shape[1] < recordings[0].shape[1] and truth.is_file():
        recordings[1] = open_sources(truth, "all")  # A true source can look like a counter or a digital line.
    for path, recording in zip(paths, recordings, strict=True):
        for warning in recording.warnings:
            say(f"warning: {path}: {warning}")
        wanted = recordings[1]
        rates_differ = recording.rate and wanted.rate and abs(recording.rate / wanted.rate - 1) > 1e-3
        if len(recording) != len(wanted) or rates_differ:
            raise InputError(
                f"{path} ({recording.description}) and {truth} ({wanted.description}) "
                "differ in length or rate"
            )
    estimate, true, *sensors = (recording[:] for recording in recordings)
    scores = score_sources(estimate, true, sensors[0][:, 0] if sensors else None)
    (print_json if json else print_scores)(scores)
