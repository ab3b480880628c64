"""`ppl-bss images`: each source of a finished run, as every channel of the input holds it."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from ppl_bss.cli._common import Force, Json, print_json, progress_bar
from ppl_bss.cli._run_options import RunFolder, RunInputs, parse_sources


def images(
    run: RunFolder,
    inputs: RunInputs,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the files image_1, ...")],
    only: Annotated[str | None, typer.Option(help="The sources, numbered from 1, such as 1,3-4.")] = None,
    output_format: Annotated[
        Literal["auto", "wav", "flac", "csv"],
        typer.Option("--format", help="auto is CSV if the run wrote CSV, and else WAV."),
    ] = "auto",
    force: Force = False,
    json: Json = False,
) -> None:
    """Write each source as every input channel holds it, without separating again."""
    from ppl_bss.jobs.finished import FinishedRun

    finished = FinishedRun.open(run, inputs)
    count = finished.num_sources
    usual = "csv" if "sources.csv" in finished.summary["files"] else "wav"
    paths = {
        output / f"image_{source + 1}.{usual if output_format == 'auto' else output_format}": [source]
        for source in (range(count) if only is None else parse_sources("--only", only, count))
    }
    for path in paths:
        finished.admit(path, force=force)
    with progress_bar() as progress:
        finished.write(paths, progress, subtract=False)
    if json:
        print_json({"status": "done", "files": list(paths)})
    else:
        print(f"wrote {output}: {', '.join(path.name for path in paths)}")
