"""`ppl-bss clean`: the input less some of the sources that a finished run found."""

from pathlib import Path
from typing import Annotated

import typer

from ppl_bss.cli._common import Force, Json, print_json, progress_bar
from ppl_bss.cli._run_options import RunFolder, RunInputs, parse_sources


def clean(
    run: RunFolder,
    inputs: RunInputs,
    without: Annotated[str, typer.Option(help="The sources to take out, numbered from 1, such as 1,3-4.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write: .csv, .wav or .flac.")],
    force: Force = False,
    json: Json = False,
) -> None:
    """Write the input less some sources, such as an artefact, without separating again."""
    from ppl_bss.jobs.finished import FinishedRun

    finished = FinishedRun.open(run, inputs)
    sources = parse_sources("--without", without, finished.num_sources)
    finished.admit(output, force=force)
    with progress_bar() as progress:
        finished.write({output: sources}, progress, subtract=True)
    if json:
        print_json({"status": "done", "files": [output], "without": [source + 1 for source in sources]})
    else:
        print(f"wrote {output}")
