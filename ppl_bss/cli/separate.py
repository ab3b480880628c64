"""`ppl-bss separate`: recordings in, a folder of sources out."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Option

from ppl_bss._errors import NOTE, InputError, describe
from ppl_bss.cli._common import Force, Jobs, Json, Scheduler, Seed, print_json, progress_bar, say
from ppl_bss.cli._series import Channels, Start

if TYPE_CHECKING:
    from ppl_bss.jobs.job import Job, Summary

_FROM_DATA = "By default it comes from the data."
_FROM_RECIPE = "By default it comes from the recipe."
_SHOWN_SETTINGS = ("model", "inference", "num_sources", "taps", "ar_order", "noise", "drift", "particles")


def describe_settings(settings: dict[str, Any]) -> str:
    def shown(key: str) -> str:
        value = f"{settings[key]:.3g}" if isinstance(settings[key], float) else settings[key]
        return f"{key.replace('_', ' ')} {value}" + " (estimated)" * (key in settings.get("estimated", ()))

    return ", ".join(shown(key) for key in _SHOWN_SETTINGS if settings.get(key) is not None)


def _run_one(job: "Job") -> "Summary":
    from ppl_bss.jobs.job import run_job
    from ppl_bss.separation.types import EXPECTING

    with progress_bar() as bar:

        def progress(stage: str, done: int, total: int) -> None:
            if stage.startswith(EXPECTING):
                say(stage)
            else:
                bar(stage, done, total)

        return run_job(job, progress, lambda text: say(f"read {text}"))


def _run_many(jobs: Sequence["Job"], processes: int, scheduler: str | None) -> list["Summary"]:
    from ppl_bss._executor import open_executor
    from ppl_bss.jobs.batch import run_jobs

    summaries: dict[int, Summary] = {}
    with open_executor(min(processes, len(jobs)), scheduler) as executor, progress_bar() as progress:
        progress("files", 0, len(jobs))
        for index, outcome in run_jobs(jobs, executor):
            name = jobs[index].inputs[0]
            if isinstance(outcome, Exception):
                outcome = {"status": "failed", "error": describe(outcome)}
                say(f"error: {name}: {outcome['error'].removeprefix(f'{name}: ')}")
            else:
                say(f"{outcome['status']}: {name}: {outcome['read']}")
            summaries[index] = outcome
            progress("files", len(summaries), len(jobs))
    return [summaries[index] for index in range(len(jobs))]


def _show(job: "Job", summary: "Summary", *, many: bool, json: bool) -> None:
    for warning in summary.get("warnings", ()):
        label, text = (
            (NOTE, warning.removeprefix(NOTE)) if warning.startswith(NOTE) else ("warning: ", warning)
        )
        say(f"{label}{f'{job.inputs[0]}: ' * many}{text}")
    if json or summary["status"] == "failed":
        return
    if summary["status"] == "skipped":
        print(f"{job.output} is already complete")
        return
    if summary["status"] == "resumed":
        print(f"resumed from sample {summary['resumed_from']}")
    print(describe_settings(summary["settings"]))
    if reason := summary["settings"].get("model_reason"):
        print(f"why this model: {reason}")
    print(f"verdict: {summary['verdict']['headline']}")
    print(f"wrote {job.output}: {', '.join(summary['files'])}")


def separate(
    context: typer.Context,
    inputs: Annotated[list[Path], typer.Argument(help="Sound, video, table or array files.")],
    output: Annotated[
        Path,
        Option("--output", "-o", help="Folder for the results; with several inputs, one subfolder each."),
    ],
    num_sources: Annotated[
        int | None, Option("--sources", "--num-sources", "-n", help=f"Number of sources. {_FROM_DATA}")
    ] = None,
    model: Annotated[
        str, Option(help="auto, a named model such as speech or room, or a TOML file.")
    ] = "auto",
    inference: Annotated[
        str, Option(help="A recipe: fast, default, thorough, live, instant, ..., or a TOML file.")
    ] = "default",
    seed: Seed = 0,
    reference: Annotated[int, Option(min=1, help="The channel as which the sources are heard.")] = 1,
    stack: Annotated[
        bool, Option("--stack", help="The inputs are the microphones of one recording.")
    ] = False,
    channels: Channels = None,
    start: Start = None,
    stop: Annotated[float | None, Option(help="Where to stop, in the units of --start.")] = None,
    rate: Annotated[float | None, Option(help="Samples a second, in place of the file's.")] = None,
    variable: Annotated[
        str | None, Option(help="The array in a .npz or .mat file, such as EEG.data.")
    ] = None,
    sheet: Annotated[str | None, Option(help="The sheet to read in a workbook: name or number.")] = None,
    time_column: Annotated[str | None, Option(help="A table's time column: name, number or none.")] = None,
    decimal: Annotated[str | None, Option(help="A table's decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, Option(help="A table's text encoding.")] = None,
    skip_lines: Annotated[int, Option(min=0, help="Lines to ignore at the top of a table.")] = 0,
    keep_extremes: Annotated[bool, Option("--keep-extremes", help="Trust spikes and short bursts.")] = False,
    taps: Annotated[int | None, Option(help=f"Length of the channel's filters. {_FROM_DATA}")] = None,
    ar_order: Annotated[
        int | None, Option(help=f"Order of the sources' autoregression. {_FROM_DATA}")
    ] = None,
    noise: Annotated[
        float | None, Option(help=f"Noise standard deviation, in input units. {_FROM_DATA}")
    ] = None,
    drift: Annotated[
        float | None, Option(help=f"How fast the channel moves; 0 is still. {_FROM_DATA}")
    ] = None,
    particles: Annotated[int | None, Option(help=f"Number of particles. {_FROM_RECIPE}")] = None,
    lag: Annotated[int | None, Option(help=f"Smoothing lag, in samples. {_FROM_RECIPE}")] = None,
    chains: Annotated[int | None, Option(help=f"Independent runs, for diagnostics. {_FROM_RECIPE}")] = None,
    backend: Annotated[Literal["auto", "fused", "torch"], Option(help="The engine's back end.")] = "auto",
    device: Annotated[str | None, Option(help="A PyTorch device for the filters, such as cuda.")] = None,
    output_format: Annotated[
        Literal["auto", "wav", "flac", "csv"],
        Option("--format", help="auto is WAV for audio and CSV for tables."),
    ] = "auto",
    bits: Annotated[
        int | None,
        Option(help="16 or 24 for integer samples. By default WAV has 32-bit floats and FLAC 24 bits."),
    ] = None,
    force: Force = False,
    resume: Annotated[bool, Option("--resume", help="Continue an interrupted run.")] = False,
    checkpoint_every: Annotated[float, Option(min=0, help="Seconds of work between checkpoints.")] = 10.0,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    json: Json = False,
) -> None:
    """Separate recordings into their sources, with a posterior and a report."""
    from ppl_bss.io import ReadOptions
    from ppl_bss.jobs.batch import output_folders
    from ppl_bss.jobs.job import Job
    from ppl_bss.separation.types import Options

    if force and resume:
        raise InputError("give --force, which starts again, or --resume, but not both")
    if scheduler and jobs > 1:
        raise InputError("give --jobs or --scheduler, not both: a cluster has its own number of workers")
    many = len(inputs) > 1 and not stack
    options = Options(
        num_sources=num_sources,
        model=model,
        inference=inference,
        seed=seed,
        reference=reference - 1,
        taps=taps,
        ar_order=ar_order,
        noise=noise,
        drift=drift,
        particles=particles,
        lag=lag,
        chains=chains,
        backend=backend,
        device=device,
        keep_extremes=keep_extremes,
    )
    read = ReadOptions(
        channels, start, stop, rate, variable, time_column, decimal, encoding, skip_lines, sheet
    )
    command = shlex.join(["ppl-bss", *context.obj])
    groups = [(path,) for path in inputs] if many else [tuple(inputs)]
    work = [
        Job(
            group,
            folder,
            options,
            read,
            output_format,
            force,
            resume or many,
            checkpoint_every,
            command,
            bits,
        )
        for group, folder in zip(groups, output_folders(inputs, output) if many else [output], strict=True)
    ]
    work[0].check_options()
    if jobs > 1 and not many:
        say("warning: --jobs shares out inputs, and there is only one; its chains run on threads")
    try:
        summaries = _run_many(work, jobs, scheduler) if many or scheduler else [_run_one(work[0])]
    except (KeyboardInterrupt, OSError):
        if any(job.folder.checkpoint.exists() for job in work):
            say("stopped: to go on from here, run the same command with --resume, and without --force")
        raise

    for job, summary in zip(work, summaries, strict=True):
        summary |= {"inputs": job.inputs, "output": job.output}
        _show(job, summary, many=many, json=json)
    failed = sum(summary["status"] == "failed" for summary in summaries)
    if json:
        print_json({"status": "failed" if failed else "done", "runs": summaries} if many else summaries[0])
    if failed:
        say(f"error: {failed} of {len(work)} input(s) failed")
        raise typer.Exit(1)
