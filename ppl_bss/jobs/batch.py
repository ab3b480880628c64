"""Many jobs at once, through any executor. One job's failure does not stop the others."""

import os
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ppl_bss._errors import InputError
from ppl_bss._executor import Executor
from ppl_bss.jobs.folder import OutputFolder, is_result_name
from ppl_bss.jobs.job import Job, Summary, run_job


def output_folders(inputs: Sequence[Path], output: Path) -> list[Path]:
    """A subfolder of `output` for each input: its stem, or more of its path where stems collide."""
    paths = [Path(os.path.abspath(path)) for path in inputs]
    if repeated := [path for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{repeated[0]} is given twice")
    stems = Counter(path.stem.casefold() for path in paths)
    root = os.path.commonpath([path.parent for path in paths])

    def name(path: Path) -> Path:
        unique = stems[path.stem.casefold()] == 1 and path.stem.strip(".")
        return Path(path.stem) if unique else path.relative_to(root).with_name(path.name.replace(".", "_"))

    folders = [output / name(path) for path in paths]
    if shared := [folder for folder, count in Counter(folders).items() if count > 1]:
        raise InputError(f"two inputs would both be written to {shared[0]}: rename one")
    return folders


@dataclass(frozen=True)
class _Parcel:
    """A job with the contents of every file that it reads, for a worker that cannot see this disk."""

    job: Job
    settings_files: dict[str, Path]
    contents: dict[Path, bytes]


def _run_parcel(parcel: _Parcel) -> tuple[Summary, dict[str, bytes]]:
    with tempfile.TemporaryDirectory() as scratch:
        copies = {path: Path(scratch, str(k), path.name) for k, path in enumerate(parcel.contents)}
        for path, copy in copies.items():
            copy.parent.mkdir()
            copy.write_bytes(parcel.contents[path])
        folder = OutputFolder(Path(scratch, "results"))
        moved: dict[str, Any] = {option: str(copies[path]) for option, path in parcel.settings_files.items()}
        inputs, options = (
            tuple(copies[path] for path in parcel.job.inputs),
            replace(parcel.job.options, **moved),
        )
        try:
            summary = run_job(replace(parcel.job, inputs=inputs, output=folder.path, options=options))
        except ValueError as error:
            message = str(error)
            for path, copy in copies.items():
                message = message.replace(str(copy), str(path))
            raise InputError(message) from None
        return summary, {path.name: path.read_bytes() for path in folder.results()}


def _run_remotely(jobs: Sequence[Job], executor: Executor) -> Iterator[tuple[int, Summary | Exception]]:
    sent: list[tuple[int, dict[str, Any]]] = []
    settled: list[tuple[int, Summary | Exception]] = []

    def parcels() -> Iterator[_Parcel]:
        for index, job in enumerate(jobs):
            try:
                identity = job.identity()
                if summary := job.admit(identity):
                    settled.append((index, summary))
                    continue
                files = job.settings_files()
                parcel = _Parcel(
                    job, files, {path: path.read_bytes() for path in (*job.inputs, *files.values())}
                )
            except (ValueError, OSError) as error:
                settled.append((index, error))
            else:
                sent.append((index, identity))
                yield parcel

    for number, outcome in executor.outcomes(_run_parcel, parcels()):
        index, identity = sent[number]
        yield index, outcome if isinstance(outcome, Exception) else _receive(jobs[index], identity, *outcome)
        while settled:
            yield settled.pop(0)
    yield from settled


def _receive(
    job: Job, identity: dict[str, Any], summary: Summary, files: dict[str, bytes]
) -> Summary | Exception:
    folder = job.folder
    try:
        with folder.locked():
            job.admit(identity)  # The folder was not locked while the worker ran.
            staging = folder.fresh_staging()
            for name, content in files.items():
                (staging / name).write_bytes(content)
            folder.publish(staging)
    except (ValueError, OSError) as error:
        return error
    return summary


def run_jobs(jobs: Sequence[Job], executor: Executor) -> Iterator[tuple[int, Summary | Exception]]:
    """Yields each job's index with its summary or its failure, as the jobs finish."""
    at_risk = [path for job in jobs for path in job.inputs if is_result_name(path.resolve())]
    for job in jobs:
        job.folder.protect(at_risk)
    return executor.outcomes(run_job, jobs) if executor.shares_disk else _run_remotely(jobs, executor)
