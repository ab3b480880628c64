"""Reads what libsndfile can decode, whole, and says how that differs from what the file claims."""

import math
import re
import shutil
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, takewhile
from pathlib import Path

import numpy as np
import soundfile

from ppl_bss._errors import InputError
from ppl_bss.io.audio import chunked, mp3, xiph
from ppl_bss.io.audio.parts import Bytes, Part, Spliced, library_name
from ppl_bss.io.recording import Recording, Spool, blocks, numbered

_SEEKS_EXACTLY = re.compile(r"PCM_\w+|FLOAT|DOUBLE|[UA]LAW")
_DECODE_FRAMES = 1 << 14
_FLAC_FRAME = 4096
"""The usual samples in a frame. Decoding is taken up again this far past damage, then twice as far, ..."""


class _ForwardOnly(soundfile.SoundFile):
    """SoundFile seeks after each read of a seekable file, which upsets an MP3 decoder."""

    def seekable(self) -> bool:
        return False


def length_warnings(found: int, stated: int | None, rate: float) -> tuple[str, ...]:
    """What to tell the user if a file holds another number of samples than it states."""
    if stated is None or found == stated:
        return ()
    amount = f"{abs(found - stated)} samples ({abs(found - stated) / rate:g} s)"
    if found < stated:
        return (f"the file is truncated or damaged: {amount} of the {stated} that it states are missing",)
    return (
        f"the header is unfinished or wrong: {amount} lie past the {stated} that it states, and were read",
    )


def _log_warnings(log: str) -> tuple[str, ...]:
    """Reads libsndfile's log, where alone it mentions the damage that it works around."""
    found = {
        r"truncated": "the file is truncated: what is there was read",
        r"Bytes/sec\s*: \d+ \(should be": (
            "the header's byte rate and block size disagree: its bit depth and channels were trusted"
        ),
    }
    return tuple(warning for sign, warning in found.items() if re.search(sign, log, re.I))


def _decode_from(path: Path, start: int, spool: Spool) -> bool:
    """Appends the samples from `start` on, after NaN for those before it. True if damage stops it."""
    with _ForwardOnly(library_name(path)) as file:
        if start:
            file.seek(start)
            spool.append_missing(start - len(spool))
        while True:
            block = np.full((_DECODE_FRAMES, file.channels), np.nan)
            try:
                if not len(decoded := file.read(out=block)):
                    return False
            except soundfile.LibsndfileError:
                spool.append(block[~np.isnan(block[:, -1])])
                return True
            spool.append(decoded)


def _decode(path: Path, recording: Recording, stated: int | None) -> Recording:
    """Decodes once, from the start, so that a block's values do not depend on how it is reached."""
    spool, lost, skip = Spool(len(recording.names)), list[str](), _FLAC_FRAME
    damaged = _decode_from(path, 0, spool)
    # FLAC numbers its frames, so what follows the damage can be put in its right place.
    while damaged and recording.form.startswith("FLAC") and skip < max(stated or 0, len(spool)):
        reached = len(spool)
        try:
            damaged = _decode_from(path, reached + skip, spool)
        except soundfile.LibsndfileError:
            skip *= 2
        else:
            lost.append(f"{skip} samples from sample {reached} on are damaged, and were taken as missing")
            skip = _FLAC_FRAME
    if damaged and stated is None:
        lost.append(f"the file is truncated or damaged after sample {len(spool)}, and states no length")
    return replace(recording, read=spool.read, samples=len(spool), warnings=(*recording.warnings, *lost))


def _described(file: soundfile.SoundFile) -> tuple[Recording, bool]:
    """The file as a recording that cannot be read yet, and whether any sample can be reached exactly."""
    form, names = f"{file.format}, {file.subtype_info}", numbered(file.channels)
    recording = Recording(lambda *_: np.empty(0), file.frames, names, file.samplerate, "audio", form)
    exact = bool(_SEEKS_EXACTLY.fullmatch(file.subtype)) and file.format not in ("FLAC", "SDS", "PAF")
    return replace(recording, warnings=_log_warnings(file.extra_info) * exact), exact


def _open_whole(path: Path) -> Recording:
    with soundfile.SoundFile(library_name(path)) as file:
        recording, exact = _described(file)

    def read(start: int, stop: int) -> np.ndarray:
        return soundfile.read(library_name(path), start=start, stop=stop, always_2d=True)[0]

    if exact:
        return replace(recording, read=read)
    # The length of MPEG audio is only the decoder's guess.
    stated = None if "MPEG" in recording.form else recording.samples
    decoded = _decode(path, recording, stated)
    found = length_warnings(len(decoded), stated, decoded.rate or 1)
    return replace(decoded, warnings=(*decoded.warnings, *found))


def _moved(recording: Recording, spools: dict[int, Spool]) -> Recording:
    """The recording, kept in the spool for its width. Many parts must not each hold a file open."""
    width = len(recording.names)
    spool = spools[width] if width in spools else spools.setdefault(width, Spool(width))
    first = len(spool)
    for block in blocks(recording):
        spool.append(block)
    return replace(recording, read=lambda start, stop: spool.read(first + start, first + stop))


def _open_part(path: Path, source: Bytes, part: Part, spools: dict[int, Spool] | None) -> Recording:
    def read(start: int, stop: int) -> np.ndarray:
        with path.open("rb") as file:
            spliced = Spliced(Bytes(file), part.pieces)
            values = soundfile.read(spliced, start=start, stop=stop, always_2d=True)[0]
        if len(values) < stop - start:  # libsndfile cannot pass on an error that the reading met.
            raise OSError(f"{path}: reading was interrupted")
        return values

    with soundfile.SoundFile(Spliced(source, part.pieces)) as file:
        recording, exact = _described(file)
    if exact:
        recording = replace(recording, read=read)
    else:
        with tempfile.TemporaryDirectory() as folder:
            with (copy := Path(folder, "part")).open("wb") as file:
                shutil.copyfileobj(Spliced(source, part.pieces), file)
            recording = _decode(copy, recording, part.stated)
        recording = recording if spools is None else _moved(recording, spools)
    if part.stated is not None and 0 < len(recording) - part.stated <= part.padding:
        recording = replace(recording, samples=part.stated)
    found = length_warnings(len(recording), part.stated, recording.rate or 1)
    return replace(recording, warnings=(*found, *part.damage, *recording.warnings))


def _join(parts: Sequence[Recording]) -> Recording:
    """The parts end to end, up to the first that has another rate or number of channels."""
    first = parts[0]
    kept = list(takewhile(lambda part: (part.rate, part.names) == (first.rate, first.names), parts))
    starts = list(accumulate(map(len, kept), initial=0))

    def read(start: int, stop: int) -> np.ndarray:
        spans = zip(kept, starts, strict=False)
        return np.concatenate([part[max(start - low, 0) : max(stop - low, 0)] for part, low in spans])

    found = [f"part {k}: {warning}" for k, part in enumerate(kept, 1) for warning in part.warnings]
    if len(kept) > 1:
        found.insert(0, f"the file is {len(kept)} recordings joined, which were read end to end")
    if rest := parts[len(kept) :]:
        seconds = sum(len(part) / (part.rate or math.inf) for part in rest)
        found.append(
            f"the file goes on with {len(rest[0].names)} channel(s) at {rest[0].rate:g} Hz, so its last "
            f"{seconds:.4g} s are missing from what was read: convert its parts to one form"
        )
    return replace(first, read=read, samples=starts[-1], warnings=tuple(found))


def _find_parts(path: Path, source: Bytes) -> list[Part]:
    start = 0
    while tag := source.tag_size(start):
        start += tag
    magic = source.at(start, 4)
    if magic == b"fLaC":
        return list(xiph.find_flac_parts(source, start))
    if magic == b"OggS":
        return list(xiph.find_ogg_parts(source, start))
    if magic.isalpha() or magic in (b"RF64", b".snd"):
        return list(chunked.find_parts(source, start))
    return (
        mp3.find_parts(source, start)
        if start or magic[:1] == b"\xff" or path.suffix.lower() == ".mp3"
        else []
    )


def _open_parts(path: Path) -> Recording:
    with path.open("rb") as file:
        source, opened, unread, spools = Bytes(file), list[Recording](), 0, dict[int, Spool]()
        for part in _find_parts(path, source):
            try:
                opened.append(_open_part(path, source, part, spools if opened else None))
            except soundfile.LibsndfileError:
                unread += sum(map(len, part.pieces))
    if not opened:
        return _open_whole(path)
    recording = _join(opened) if len(opened) > 1 else opened[0]
    lost = f"{unread} bytes of the file cannot be decoded, and are missing from what was read"
    return replace(recording, warnings=recording.warnings + (lost,) * bool(unread))


def _read_wide_pcm(path: Path) -> Recording | None:
    """Integer WAV of 33 to 64 bits, which SciPy reads and libsndfile does not."""
    from scipy.io import wavfile

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rate, values = wavfile.read(path)
    except Exception:  # SciPy fails in many ways on a damaged header; libsndfile's reason is reported.
        return None
    if values.dtype.kind != "i" or values.dtype.itemsize != 8:
        return None
    values = values.reshape(len(values), -1)
    with path.open("rb") as file:
        misstated = any(chunked.find_parts(Bytes(file), 0))
    cut = any("EOF" in str(warning.message) for warning in caught)
    truncated = f"the file is truncated, or its header is wrong: only {len(values)} samples were read"
    return Recording(
        lambda start, stop: values[start:stop] / 2.0**63,
        len(values),
        numbered(values.shape[1]),
        rate,
        "audio",
        "WAV, integers of over 32 bits",
        warnings=(truncated,) * (cut or misstated),
    )


def is_audio(path: Path) -> bool:
    """Whether libsndfile knows the file's format."""
    try:
        soundfile.info(library_name(path))
    except (soundfile.LibsndfileError, TypeError):
        return False
    return True


def open_audio(path: Path) -> Recording:
    """Opens an audio file, with integer samples scaled to [-1, 1).

    Raises:
        InputError: If no part of it can be decoded.
    """
    try:
        return _open_parts(path)
    except soundfile.LibsndfileError as error:
        if wide := _read_wide_pcm(path):
            return wide
        raise InputError(
            f"cannot be read as audio ({error.error_string.rstrip('. ')}), so all of it is missing: it is "
            "damaged, cut short, or in a format that must first be converted to WAV or FLAC"
        ) from None
