"""An output folder: what may be replaced in it, and how finished results enter it.

Work in progress stays in a hidden subfolder. Results move out of it only when all are written, and
summary.json moves last, so its presence marks a finished run.
"""

import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ppl_bss._errors import InputError
from ppl_bss.jobs.checkpoint import START_AGAIN, differences

SUMMARY = "summary.json"
SUMMARY_VERSION = 1
_RESULT = re.compile(
    r"(source|dry)_\d+\.(wav|flac)|sources\.csv|activity\.rttm|posterior\.nc|report\.html|summary\.json", re.I
)


def is_result_name(path: Path) -> bool:
    return bool(_RESULT.fullmatch(path.name))


@dataclass(frozen=True)
class OutputFolder:
    path: Path

    @property
    def work(self) -> Path:
        return self.path / ".unfinished"

    @property
    def checkpoint(self) -> Path:
        return self.work / "checkpoint.npz"

    def results(self) -> list[Path]:
        found = self.path.iterdir() if self.path.is_dir() else ()
        return sorted(path for path in found if is_result_name(path))

    def protect(self, inputs: Iterable[Path]) -> None:
        """Refuses a run that could replace or remove one of `inputs`."""
        results = [path for path in self.results() if path.exists()]
        for path in inputs:
            if path.exists() and any(map(path.samefile, results)):
                raise InputError(
                    f"the input {path} would be replaced by a result: choose another folder with -o"
                )

    def finished(self, identity: Mapping[str, Any]) -> dict[str, Any] | None:
        """The summary of this very run, if all its results are here."""
        summary = self.summary()
        if summary is None or differences(summary["identity"], identity):
            return None
        return summary if all((self.path / name).exists() for name in summary["files"]) else None

    def summary(self) -> dict[str, Any] | None:
        """What summary.json holds; None if there is none that can be read."""
        try:
            summary = json.loads((self.path / SUMMARY).read_bytes())
            version = summary["format_version"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if version != SUMMARY_VERSION:
            raise InputError(
                f"{self.path / SUMMARY} has format version {version}: upgrade ppl-bss, or {START_AGAIN}"
            )
        return summary

    def require_no_results(self, identity: Mapping[str, Any]) -> None:
        if results := self.results():
            summary = self.summary()
            changes = summary and differences(summary["identity"], identity)
            raise InputError(
                f"{self.path} already holds results ({changes or results[0].name}): "
                "give --force to replace them, or choose another folder with -o"
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other runs out. Afterwards, only a checkpoint is worth keeping."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"-o {self.path} is a file: name a folder")
        created = not self.path.exists()
        self.work.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.work / "lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"another run is writing to {self.path}: wait, or choose another folder"
            ) from None
        try:
            yield
        finally:
            lock.release()
            if not self.checkpoint.exists():
                shutil.rmtree(self.work, ignore_errors=True)
                if created:
                    with suppress(OSError):
                        self.path.rmdir()

    def fresh_staging(self) -> Path:
        """An empty folder for the results to be written to."""
        staging = self.work / "results"
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        return staging

    def publish(self, staging: Path) -> None:
        """Swaps the results in `staging` for all older ones, so that two runs' sources never mix."""
        (self.path / SUMMARY).unlink(missing_ok=True)
        for old in self.results():
            if not (staging / old.name).exists():
                old.unlink()
        for new in sorted(staging.iterdir(), key=lambda path: path.name == SUMMARY):
            with new.open("rb+") as file:
                os.fsync(file.fileno())
            new.replace(self.path / new.name)
        self.checkpoint.unlink(missing_ok=True)
