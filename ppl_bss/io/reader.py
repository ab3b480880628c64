"""The one way in for files: recognises the format, stacks files, and selects channels and times."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io import formats
from ppl_bss.io.arrays import open_npy, open_npz
from ppl_bss.io.audio.media import open_media
from ppl_bss.io.audio.reading import is_audio, open_audio
from ppl_bss.io.cells import detect_encoding
from ppl_bss.io.columns import find_column
from ppl_bss.io.edf import is_edf, open_edf
from ppl_bss.io.matlab import open_mat
from ppl_bss.io.recording import ALL_CHANNELS, ReadOptions, Recording, TimeColumn
from ppl_bss.io.table import open_table
from ppl_bss.io.workbook import is_workbook, open_workbook

Aligner = Callable[[Sequence[Recording], Sequence[str], int, int], list[Recording]]
"""Takes files, their names, and the reference's file and channel. Returns the files on one clock."""

_AUDIO_SUFFIXES = re.compile(r"\.(wave?|flac|og[ga]|opus|mp3|aif[fc]?|au|caf|w64|rf64)")
_AUDIO_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"FORM", b"fLaC", b"OggS", b"caff", b"riff", b".snd")


def _refusal(known: formats.Format) -> InputError:
    return InputError(f"is {known.name}, which is not read: {known.use}")


def _open_binary(path: Path, head: bytes, options: ReadOptions) -> Recording | None:
    suffix = path.suffix.lower()
    if head.startswith(b"PK\x03\x04") and suffix == ".npz":
        return open_npz(path, options)
    if head.startswith(b"MATLAB"):
        return open_mat(path, options)
    if known := formats.by_content(formats.MEDIA, head):
        return open_media(path, known.name, known.use)
    if suffix not in (".raw", ".pcm") and (head.startswith(_AUDIO_MAGIC) or is_audio(path)):
        return open_audio(path)
    if suffix == ".mat":
        return open_mat(path, options)
    if known := formats.by_content(formats.UNREAD, head) or formats.by_suffix(formats.UNREAD, path):
        raise _refusal(known)
    if known := formats.by_suffix(formats.MEDIA, path):
        return open_media(path, known.name, known.use)
    return None


def _open_file(path: Path, options: ReadOptions) -> Recording:
    """Goes by content first, since files are often misnamed."""
    if not path.is_file():
        raise InputError("is not a regular file: name the files to read" if path.exists() else "no such file")
    with path.open("rb") as file:
        head = file.read(formats.HEAD_BYTES)
    if not head:
        raise InputError("the file is empty")
    if head.startswith(b"\x93NUMPY"):
        return open_npy(path, options)
    if is_workbook(path, head):
        return open_workbook(path, options)
    if options.sheet is not None:
        raise InputError("is no workbook, so it has no sheets: leave out --sheet")
    if is_edf(path, head):
        return open_edf(path, options)
    encoding = detect_encoding(path)
    if encoding is None and (recording := _open_binary(path, head, options)):
        return recording
    if _AUDIO_SUFFIXES.fullmatch(path.suffix.lower()) or head.startswith(b"NIST_1A"):
        return open_audio(path)
    if known := formats.by_suffix(formats.UNREAD_TEXT, path):
        raise _refusal(known)
    if not (encoding := options.encoding or encoding):
        raise InputError(
            "is not audio, a text table, or any other format that is known: convert it to WAV or CSV"
        )
    try:
        return open_table(path, encoding, options)
    except InputError:
        # Some formats pass for text.
        if known := formats.by_content(formats.UNREAD, head) or formats.by_suffix(formats.UNREAD, path):
            raise _refusal(known) from None
        raise


def _open_checked(path: Path, options: ReadOptions) -> Recording:
    try:
        recording = _open_file(path, options)
        if not recording.samples:
            raise InputError("holds no samples")
        if not recording.names:
            raise InputError(f"has no sensor column ({recording.form}): see --time-column")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return replace(recording, faults={k: f"{path}: {fault}" for k, fault in recording.faults.items()})


def _stack(paths: Sequence[Path], parts: Sequence[Recording]) -> Recording:
    """One recording from one file per microphone."""
    if len({part.rate for part in parts}) > 1:
        rates = ", ".join(
            f"{path.name} {part.rate or 'none'}" for path, part in zip(paths, parts, strict=True)
        )
        raise InputError(f"--stack: the rates differ ({rates}): resample the files to one rate")
    names: list[str] = []
    warnings: list[str] = []
    faults: dict[int, str] = {}
    samples = min(map(len, parts))
    for path, part in zip(paths, parts, strict=True):
        faults |= {len(names) + k: fault for k, fault in part.faults.items()}
        names += [path.stem] if len(part.names) == 1 else [f"{path.stem}:{name}" for name in part.names]
        warnings += [f"{path.name}: {warning}" for warning in part.warnings]
        if len(part) > samples:
            warnings.append(
                f"{path.name}: its last {len(part) - samples} samples were cut, to match the others"
            )
    return replace(
        parts[0],
        read=lambda start, stop: np.hstack([part[start:stop] for part in parts]),
        samples=samples,
        names=tuple(names),
        form=f"{len(parts)} files stacked, the first {parts[0].form}",
        warnings=tuple(warnings),
        faults=faults,
        alignment=tuple(each for part in parts for each in part.alignment),
    )


def _channel_indices(wanted: str, names: Sequence[str]) -> list[int]:
    if wanted == ALL_CHANNELS and wanted not in names:
        return list(range(len(names)))
    indices: list[int] = []
    for item in (item.strip() for item in wanted.split(",")):
        ends = item.split("-") if re.fullmatch(r"\d+-\d+", item) else [item, item]
        first, last = (find_column(end, names, "--channels") for end in ends)
        indices += range(first, last + 1) if first <= last else range(first, last - 1, -1)
    if len(set(indices)) < len(indices):
        raise InputError(f"--channels: {wanted!r} names a channel twice")
    return indices


def _selected(names: Sequence[str], options: ReadOptions) -> list[int]:
    return list(range(len(names))) if options.channels is None else _channel_indices(options.channels, names)


def _select(recording: Recording, options: ReadOptions) -> Recording:
    names = recording.names
    indices = _selected(names, options)
    for index in indices:
        if index in recording.faults:
            raise InputError(recording.faults[index])
    rate, warnings = recording.rate if options.rate is None else options.rate, recording.warnings
    if rate is not None and not 0 < rate < math.inf:
        raise InputError(f"the rate must be a positive number, not {rate:g}: give --rate")
    if rate and recording.rate and not math.isclose(rate, recording.rate, rel_tol=1e-3):
        warnings += (f"--rate {rate:g} replaces the file's {recording.rate:g} Hz; nothing is resampled",)

    scale, unit = (rate, "s") if rate else (1, "samples")
    start, stop = options.start or 0, math.inf if options.stop is None else options.stop
    first = last = 0
    if 0 <= start < stop:
        first, last = (round(min(time * scale, recording.samples)) for time in (start, stop))
    if first == last:
        raise InputError(
            f"--start and --stop select nothing: the file runs from 0 to {len(recording) / scale:g} {unit}"
        )
    time = recording.time
    return replace(
        recording,
        read=lambda start, stop: recording.read(first + start, first + stop)[:, indices],
        samples=last - first,
        names=tuple(names[index] for index in indices),
        rate=rate,
        time=time and TimeColumn(time.name, lambda: islice(time.cells(), first, last)),
        warnings=warnings,
        faults={},
    )


def open_recording(paths: Path | str | Sequence[Path | str], options: ReadOptions | None = None) -> Recording:
    """Opens an audio, table or array file, or several as the channels of one recording.

    Args:
        paths: The file or files.
        options: How to read them, where the files leave that open.

    Returns:
        The recording, from which (samples, channels) can be read.

    Raises:
        InputError: If a file cannot be read, or could be read in more than one way.
    """
    return open_aligned(paths, options or ReadOptions(), None)


def open_aligned(
    paths: Path | str | Sequence[Path | str], options: ReadOptions, align: Aligner | None, reference: int = 0
) -> Recording:
    """`open_recording`, but several files first pass through `align`, whole.

    Args:
        reference: The selected channel whose file gives the timing.
    """
    files = [Path(paths)] if isinstance(paths, Path | str) else [Path(path) for path in paths]
    if not files:
        raise InputError("no file was given")
    parts = [_open_checked(path, options) for path in files]
    if len(parts) == 1:
        return _select(parts[0], options)
    if align:
        places = [(index, column) for index, part in enumerate(parts) for column in range(part.shape[1])]
        selected = _selected(_stack(files, parts).names, options)
        lead = places[selected[reference if 0 <= reference < len(selected) else 0]]
        parts = align(parts, [path.name for path in files], *lead)
    return _select(_stack(files, parts), options)
