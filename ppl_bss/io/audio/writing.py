"""Writes WAV and FLAC files, whole or not at all, and never clipped."""

import errno
import struct
from pathlib import Path

import numpy as np
import soundfile

from ppl_bss._errors import InputError
from ppl_bss.io.atomic import atomic_path
from ppl_bss.io.audio.parts import library_name
from ppl_bss.io.recording import Signal, blocks

FLOAT_BITS = 32
_MAX_WAV_BYTES = 4_000_000_000  # A WAV header counts bytes in 32 bits.
_MAX_WAV_CHANNELS = 1024  # The most that libsndfile reads.
_MAX_FLAC_CHANNELS, _MAX_FLAC_RATE = 8, 655_350


def sample_bits(container: str, bits: int | None) -> int:
    """The bits of a sample in a "wav" or "flac" file: those asked for, or else the most that it can hold.

    Raises:
        InputError: If the container has no such samples.
    """
    offered = (16, 24) if container == "flac" else (16, 24, FLOAT_BITS)
    if bits is not None and bits not in offered:
        raise InputError(f"--bits must be one of {', '.join(map(str, offered))} for {container}, not {bits}")
    return bits or offered[-1]


def full_scale(bits: int) -> float:
    """The largest value that integer samples of this many bits can hold."""
    return 1 - 2.0 ** (1 - bits)


def check_fits(container: str, bits: int, frames: int, channels: int, rate: float) -> None:
    """Raises `InputError` if a "wav" or "flac" file cannot hold such a signal."""
    if container == "flac":
        if channels > _MAX_FLAC_CHANNELS:
            raise InputError(f"FLAC holds up to {_MAX_FLAC_CHANNELS} channels, not {channels}: write WAV")
        # Above 65,535 Hz, a frame's header counts in tens.
        if not 1 <= round(rate) <= _MAX_FLAC_RATE or (rate >= 2**16 and round(rate) % 10):
            raise InputError(f"a FLAC file cannot have a rate of {rate:g} Hz: write WAV")
    elif channels > _MAX_WAV_CHANNELS:
        raise InputError(f"{channels} channels are too many for a WAV file: give (samples, channels)")
    elif frames * channels * bits // 8 > _MAX_WAV_BYTES:
        raise InputError(f"{frames * channels:,} values do not fit in a WAV file: write FLAC, or give --stop")
    elif not 1 <= round(rate) * channels * bits // 8 < 2**32:
        raise InputError(f"a WAV file cannot have a rate of {rate:g} Hz")


def _write_floats(path: Path, samples: Signal, channels: int, rate: int) -> None:
    """Not by libsndfile, which stamps float files with the time, so that equal runs give unequal files."""
    size, ieee_float = 4 * len(samples) * channels, 3
    layout = (ieee_float, channels, rate, rate * 4 * channels, 4 * channels, FLOAT_BITS, 0)
    with path.open("wb") as file:
        file.write(struct.pack("<4sI4s4sIHHIIHHH", b"RIFF", 50 + size, b"WAVE", b"fmt ", 18, *layout))
        file.write(struct.pack("<4sII4sI", b"fact", 4, len(samples), b"data", size))
        for block in blocks(samples):
            file.write(np.asarray(block, "<f4").tobytes())


def _write_integers(path: Path, samples: Signal, channels: int, rate: int, container: str, bits: int) -> None:
    path.touch()  # For the system's own words on a folder that cannot be written.
    name, steps = library_name(path), 2 ** (bits - 1)
    try:
        with soundfile.SoundFile(name, "w", rate, channels, f"PCM_{bits}", format=container) as file:
            for block in blocks(samples):
                codes = np.rint(np.asarray(block, float) * steps)
                if not np.all((codes >= -steps) & (codes < steps)):
                    raise InputError(
                        f"a sample of size {np.abs(block).max():g} does not fit in {bits}-bit integers, "
                        "which hold from -1 to just under 1: turn the signal down, or write 32-bit float WAV"
                    )
                file.write(codes.astype(np.int32) << 32 - bits)
        # A failure to write the last frames, on closing, is not reported.
        with soundfile.SoundFile(name) as file:
            complete = not len(samples) or (file.seek(len(samples) - 1) >= 0 and len(file.read(1)) == 1)
    except (soundfile.LibsndfileError, AssertionError):  # SoundFile asserts that all was written.
        complete = False
    if not complete:
        raise OSError(errno.EIO, "could not be written: the disk may be full")


def write_audio(path: Path | str, samples: Signal, rate: float, *, bits: int | None = None) -> None:
    """Writes a FLAC file if `path` ends in .flac, and else a WAV file.

    Args:
        path: The file, which appears whole or not at all.
        samples: (samples,) or (samples, channels). Full scale is 1.
        rate: Samples a second. It is rounded to a whole number.
        bits: 16 or 24 for integers, which are rounded without dither, or 32 for floats, which cannot clip.
            By default WAV has 32 and FLAC 24.

    Raises:
        InputError: If a sample would clip, or the format cannot hold the signal's rate or size.
        OSError: If the file cannot be written.
    """
    container = "flac" if Path(path).suffix.lower() == ".flac" else "wav"
    channels = int(np.prod(samples.shape[1:]))
    try:
        bits = sample_bits(container, bits)
        check_fits(container, bits, len(samples), channels, rate)
        with atomic_path(path) as temporary:
            if bits == FLOAT_BITS:
                _write_floats(temporary, samples, channels, round(rate))
            else:
                _write_integers(temporary, samples, channels, round(rate), container, bits)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
