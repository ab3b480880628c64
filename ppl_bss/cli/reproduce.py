"""`ppl-bss reproduce`: the papers' experiments, with their figures beside ours."""

from pathlib import Path
from typing import Annotated

import typer

from ppl_bss.cli._common import Jobs, Json, Scheduler, Seed, print_json, print_table, progress_bar, say


def reproduce(
    name: Annotated[
        str, typer.Argument(help="daly-simo, daly-mimo, daly-pcrb, andrieu, todorovic or guides.")
    ],
    trials: Annotated[
        int | None, typer.Option(min=1, help="Monte Carlo trials. Each experiment has its own default.")
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the plots.")] = Path("plots"),
    start: Annotated[
        str | None,
        typer.Option(help="For daly-simo and daly-mimo: run only the informed or the blind start."),
    ] = None,
    recordings: Annotated[
        list[Path] | None,
        typer.Option(help="For todorovic: a folder of WAV files, or a file for each use; one talker a file."),
    ] = None,
    seed: Seed = 0,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    json: Json = False,
) -> None:
    """Run an experiment from one of the papers, print its figures beside ours, and save the plots."""
    from ppl_bss import experiments
    from ppl_bss._executor import open_executor
    from ppl_bss.io import atomic_path

    if output.exists() and not output.is_dir():
        raise ValueError(f"-o {output} is a file: name a folder")
    with open_executor(jobs, scheduler) as executor, progress_bar() as report:
        result = experiments.reproduce(
            name, experiments.ExperimentRequest(trials or 0, seed, start, recordings or (), executor, report)
        )
    if json:
        print_json(result.rows)
    else:
        for table in result.tables:
            print(table.title)
            print_table(list(table.columns), table.cells())
            print()
        print("\n".join(result.notes))
    output.mkdir(parents=True, exist_ok=True)
    for stem, figure in result.figures.items():
        with atomic_path(output / f"{stem}.png") as temporary:
            figure.savefig(temporary, dpi=120)
        say(f"saved {output / stem}.png")
