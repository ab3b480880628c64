"""Audio files: whatever libsndfile reads comes in, and 32-bit float WAV goes out."""

import re
import struct
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile

from ppl_bss._errors import InputError
from ppl_bss.io.atomic import atomic_path
from ppl_bss.io.recording import Recording, Signal, Spool, blocks, numbered

# A WAV header counts bytes in 32 bits.
MAX_WAV_VALUES = 1_000_000_000

_SEEKS_EXACTLY = re.compile(r"PCM_\w+|FLOAT|DOUBLE|[UA]LAW")
_DECLARED_SIZE = re.compile(
    r"^\s*(?:data|SSND|Data Size|BODY|riff|Riff size)\s*: (\d+) \(should be (\d+)\)", re.M
)
_UNKNOWN_SIZE = 0x7FFFF000  # Programs that write to a pipe declare this much or more.
_DECODE_FRAMES = 1024  # A decoding error loses the block that it falls in.


class _ForwardOnly(soundfile.SoundFile):
    """SoundFile seeks after each read of a seekable file, which upsets an MP3 decoder."""

    def seekable(self) -> bool:
        return False


def _header_warnings(log: str) -> list[str]:
    """Reads libsndfile's log, where alone it mentions the damage that it works around."""
    found = []
    sizes = [(int(declared), int(actual)) for declared, actual in _DECLARED_SIZE.findall(log)]
    for declared, actual in sizes[-1:]:
        if actual + 1 < declared < _UNKNOWN_SIZE:
            found.append(f"the file is truncated: {actual} of {declared} bytes are there, and were read")
    if not found and re.search(r"truncated|lacks an end-of-stream|Junk after the last page", log, re.I):
        found.append("the file is truncated: what is there was read")
    if re.search(r"Bytes/sec\s*: \d+ \(should be", log):
        found.append(
            "the header's byte rate and block size disagree: its bit depth and channels were trusted"
        )
    return found


def _decode(path: Path) -> tuple[Spool, list[str]]:
    """Decodes once, from the start, so that a block's values do not depend on how it is reached."""
    with _ForwardOnly(path) as file:
        spool, log, damaged = Spool(file.channels), file.extra_info, False
        try:
            while len(block := file.read(_DECODE_FRAMES, always_2d=True)):
                spool.append(block)
        except soundfile.LibsndfileError:
            damaged = True
        # Without a Xing header, an MP3's length is only an estimate.
        slack = file.frames // 50 if file.format == "MP3" else 0
        if damaged or len(spool) + slack < file.frames < 2**62:
            return spool, [f"the file is truncated or damaged: only its first {len(spool)} samples were read"]
        return spool, _header_warnings(log)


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
    cut = any("EOF" in str(warning.message) for warning in caught)
    return Recording(
        lambda start, stop: values[start:stop] / 2.0**63,
        len(values),
        numbered(values.shape[1]),
        rate,
        "audio",
        "WAV, integers of over 32 bits",
        warnings=("the file is truncated: what is there was read",) * cut,
    )


def is_audio(path: Path) -> bool:
    try:
        soundfile.info(path)
    except (soundfile.LibsndfileError, TypeError):
        return False
    return True


def open_audio(path: Path) -> Recording:
    """Opens an audio file, with integer samples scaled to [-1, 1)."""
    if path.suffix.lower() in (".raw", ".pcm"):
        raise InputError("raw audio does not state its rate, channels or sample type: convert it to WAV")
    try:
        info = soundfile.info(path)
    except soundfile.LibsndfileError as error:
        if wide := _read_wide_pcm(path):
            return wide
        raise InputError(
            f"cannot be read as audio ({error.error_string.rstrip('. ')}): it is damaged, cut short, "
            "or in a format that must first be converted to WAV or FLAC"
        ) from None

    def read(start: int, stop: int) -> np.ndarray:
        return soundfile.read(path, start=start, stop=stop, always_2d=True)[0]

    form = f"{info.format}, {info.subtype_info}"
    recording = Recording(read, info.frames, numbered(info.channels), info.samplerate, "audio", form)
    if _SEEKS_EXACTLY.fullmatch(info.subtype) and info.format not in ("FLAC", "SDS", "PAF"):
        return replace(recording, warnings=tuple(_header_warnings(info.extra_info)))
    spool, found = _decode(path)
    return replace(recording, read=spool.read, samples=len(spool), warnings=tuple(found))


def write_audio(path: Path | str, samples: Signal, rate: float) -> None:
    """Writes `samples`, (samples,) or (samples, channels), atomically as 32-bit float WAV, which cannot clip.

    libsndfile is not used: it stamps float files with the time, so equal runs would give unequal files,
    and it reports a full disk as "System error".
    """
    frames, channels = len(samples), int(np.prod(samples.shape[1:]))
    if frames * channels > MAX_WAV_VALUES:
        raise InputError(f"{path}: {frames * channels} values do not fit in a WAV file")
    if not 1 <= round(rate) * 4 * channels < 2**32:
        raise InputError(f"{path}: a WAV file cannot have a rate of {rate:g} Hz")
    size, ieee_float = 4 * frames * channels, 3
    layout = (ieee_float, channels, round(rate), round(rate) * 4 * channels, 4 * channels, 32, 0)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        file.write(struct.pack("<4sI4s4sIHHIIHHH", b"RIFF", 50 + size, b"WAVE", b"fmt ", 18, *layout))
        file.write(struct.pack("<4sII4sI", b"fact", 4, frames, b"data", size))
        for block in blocks(samples):
            file.write(np.asarray(block, "<f4").tobytes())
