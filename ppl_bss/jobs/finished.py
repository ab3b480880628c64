"""Makes further files from a finished run and its input, without separating again."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io import ReadOptions, Recording, open_recording, write_audio, write_table
from ppl_bss.io.reader import open_aligned
from ppl_bss.io.recording import Signal, Spool, blocks
from ppl_bss.jobs.folder import SUMMARY, OutputFolder
from ppl_bss.jobs.job import digest
from ppl_bss.separation.images import FilteredImages, MatrixImages, images_of
from ppl_bss.separation.preprocess.recorders import align_channels, align_files
from ppl_bss.separation.types import Progress

SUFFIXES = (".csv", ".wav", ".flac")


def _stored(folder: Path, summary: dict[str, Any], stem: str, gains: Any) -> Signal:
    """The run's "source" or "dry" signals, (samples, sources), as `separate` would have returned them."""
    names = [f"{stem}_{k + 1}" for k in range(summary["settings"]["num_sources"])]
    if "sources.csv" in summary["files"]:
        signal = open_recording(folder / "sources.csv", ReadOptions(channels=",".join(names)))
    else:
        files = {Path(name).stem: folder / name for name in summary["files"]}
        signal = open_recording([files[name] for name in names])
    if signal.shape != (summary["samples"], len(names)):
        raise InputError(f"the sources in {folder} have been cut or changed since the run wrote them")
    return replace(signal, read=lambda start, stop: signal[start:stop] / gains)


def _without_gaps(like: Recording, spool: Spool) -> Recording:
    """A sound file cannot mark a sample as missing, so it gets silence."""
    return replace(like, read=lambda start, stop: np.nan_to_num(spool[start:stop], posinf=0, neginf=0))


@dataclass(frozen=True)
class FinishedRun:
    """A run's folder and summary, its input as the run read it, and the sources' images in that input."""

    folder: Path
    summary: dict[str, Any]
    inputs: tuple[Path, ...]
    recording: Recording
    images: MatrixImages | FilteredImages

    @staticmethod
    def open(folder: Path, inputs: Sequence[Path]) -> "FinishedRun":
        """Reads `inputs` with the options of the run in `folder`.

        Raises:
            InputError: If the folder holds no finished run, or the run had other inputs.
        """
        summary = OutputFolder(folder).summary()
        if summary is None:
            raise InputError(f"{folder} holds no finished run: it has no readable {SUMMARY}")
        identity = summary["identity"]
        if [digest(path) for path in inputs] != identity["input_sha256"]:
            count = len(identity["input_sha256"])
            wanted = "the file" if count == 1 else f"the {count} files, in the same order,"
            raise InputError(f"the run in {folder} was not made from this input: give {wanted} that it was")
        read = ReadOptions(
            **{each.name: identity[each.name] for each in fields(ReadOptions) if each.name in identity}
        )
        reference = identity["reference"]
        recording = align_channels(open_aligned(inputs, read, align_files, reference), reference)
        if len(recording) != summary["samples"]:
            raise InputError(f"this version of ppl-bss reads the input differently from the run in {folder}")
        mixing = np.array(summary["mixing"]) if "mixing" in summary else None
        stem, gains = ("source", "source_gain") if mixing is None else ("dry", "dry_gains")
        stored = _stored(folder, summary, stem, summary.get(gains, 1.0))
        return FinishedRun(
            folder, summary, tuple(inputs), recording, images_of(recording, stored, mixing, recording.rate)
        )

    @property
    def num_sources(self) -> int:
        """How many sources the run found."""
        return self.summary["settings"]["num_sources"]

    def admit(self, path: Path, *, force: bool) -> None:
        """Refuses a file that cannot be written, or that would replace something."""
        rate = self.recording.rate
        if path.suffix.lower() not in SUFFIXES:
            raise InputError(f"{path}: name a file that ends in one of {', '.join(SUFFIXES)}")
        if path.suffix.lower() != ".csv" and (rate is None or rate % 1):
            raise InputError(f"{path}: a sound file needs a whole number of samples a second: write CSV")
        precious = [*self.inputs, *OutputFolder(self.folder).results()]
        if path.exists() and any(map(path.samefile, precious)):
            raise InputError(f"{path} is the run's input or one of its results: choose another name with -o")
        if path.exists() and not force:
            raise InputError(f"{path} exists: give --force to replace it, or choose another name with -o")

    def write(self, groups: dict[Path, list[int]], progress: Progress, *, subtract: bool) -> None:
        """Writes to each path the summed images of its sources, or with `subtract` the input less them."""
        recording, step = self.recording, self.images.step
        spools = {path: Spool(recording.shape[1]) for path in groups}
        for start in range(0, len(recording), step):
            for path, sources in groups.items():
                images = self.images.read(start, start + step, sources)
                spools[path].append(recording[start : start + step] - images if subtract else images)
            progress("projecting", min(start + step, len(recording)), len(recording))
        for done, (path, spool) in enumerate(spools.items()):
            progress("writing", done, len(spools))
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix.lower() == ".csv":
                write_table(path, recording.names, blocks(spool), recording.time)
            else:
                write_audio(path, _without_gaps(recording, spool), recording.rate or 0)
            spool.close()
