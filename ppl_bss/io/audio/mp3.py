"""Finds the streams of an MP3 file by walking its frames (ISO/IEC 11172-3 and 13818-3, layer III).

A decoder takes the length from a Xing header in the first frame, or else guesses it from that frame's
bit rate. Files that are joined, cut, or written to a pipe have a wrong header or none.
"""

import struct
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from ppl_bss.io.audio.parts import Bytes, Part, Piece, patched, stated_samples

_MPEG_1 = 3
_RATES = {_MPEG_1: (44100, 48000, 32000), 2: (22050, 24000, 16000), 0: (11025, 12000, 8000)}
_MPEG_1_KILOBITS = (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)
_MPEG_2_KILOBITS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_CONFIRMING_FRAMES = 3
"""Four bytes can look like a frame's header by chance, so a search wants this many frames in a row."""
_HAS_COUNT, _HAS_SIZE = 1, 2


class _Frame(NamedTuple):
    size: int
    samples: int
    rate: int
    mono: bool
    tag_offset: int  # past the side information, where a Xing header would be


@lru_cache(maxsize=1024)
def _frame(header: bytes) -> _Frame | None:
    if len(header) < 4 or header[0] != 0xFF or header[1] & 0xE6 != 0xE2:
        return None
    version, bit_rate, rate_index = header[1] >> 3 & 3, header[2] >> 4, header[2] >> 2 & 3
    if version not in _RATES or not 0 < bit_rate < 15 or rate_index == 3:
        return None
    rate, mono = _RATES[version][rate_index], header[3] >> 6 == 3
    if version == _MPEG_1:
        samples, kilobits, side = 1152, _MPEG_1_KILOBITS[bit_rate - 1], 17 if mono else 32
    else:
        samples, kilobits, side = 576, _MPEG_2_KILOBITS[bit_rate - 1], 9 if mono else 17
    return _Frame(125 * samples * kilobits // rate + (header[2] >> 1 & 1), samples, rate, mono, 4 + side)


@dataclass
class _Stream:
    first: _Frame
    runs: list[range] = field(default_factory=list)
    frames: int = 0
    skipped_bytes: int = 0

    def add(self, start: int, size: int) -> None:
        joined = self.runs and self.runs[-1].stop == start
        self.runs.append(range(self.runs.pop().start if joined else start, start + size))
        self.frames += 1


def _starts_frames(source: Bytes, start: int) -> bool:
    rates = set()
    for _ in range(_CONFIRMING_FRAMES):
        if not (frame := _frame(source.at(start, 4))):
            return start == source.size
        rates.add(frame.rate)
        start += frame.size
    return len(rates) == 1


def _next_frames(source: Bytes, start: int) -> int:
    candidates = source.occurrences(b"\xff", start, block=4096)
    return next((each for each in candidates if _starts_frames(source, each)), source.size)


def _has_xing(source: Bytes, start: int, frame: _Frame) -> bool:
    return source.at(start + frame.tag_offset, 4) in (b"Xing", b"Info")


def _streams(source: Bytes, start: int) -> list[_Stream]:
    """The whole frames. A Xing header, or another rate or number of channels, starts a new stream."""
    streams: list[_Stream] = []
    skipped = 0
    while start < source.size:
        if frame := _frame(source.at(start, 4)):
            end = start + frame.size
            followed = end == source.size or _frame(source.at(end, 4)) or source.tag_size(end)
            if followed or _next_frames(source, start + 1) >= end:
                form = streams and (streams[-1].first.rate, streams[-1].first.mono)
                if form != (frame.rate, frame.mono) or _has_xing(source, start, frame):
                    streams.append(_Stream(frame))
                streams[-1].add(start, frame.size)
                streams[-1].skipped_bytes += skipped
                start, skipped = end, 0
                continue
        if tag := source.tag_size(start):
            start += tag
            continue
        following = _next_frames(source, start + 1)
        is_padding = not any(source.at(start, min(following - start, 1 << 16)))
        # What follows the last frame is a tag of some kind, unless it starts as a frame does.
        if streams and (frame or following < source.size) and not is_padding:
            streams[-1].skipped_bytes += following - start
        elif not (streams or is_padding):
            skipped += following - start
        start = following
    return streams


def _xing_frame(header: bytes, frames: int) -> bytes:
    """A frame without sound, in the format of `header`, that states the number of frames."""
    header = bytes([0xFF, header[1] | 1, 0x90 | header[2] & 0x0C, header[3]])  # no checksum; room enough
    frame = _frame(header)
    assert frame
    tag = struct.pack(">4sII", b"Xing", _HAS_COUNT, frames)
    return (header.ljust(frame.tag_offset, b"\0") + tag).ljust(frame.size, b"\0")


def _part(source: Bytes, stream: _Stream) -> Part:
    first, runs, frames = stream.first, stream.runs, stream.frames
    size, damage = sum(map(len, runs)), list[str]()
    if stream.skipped_bytes:
        seconds = stream.skipped_bytes / size * frames * first.samples / first.rate
        damage.append(f"{stream.skipped_bytes} damaged bytes were skipped: about {seconds:.2g} s is missing")
    pieces: list[Piece] = list(runs)
    tag = runs[0].start + first.tag_offset
    flags, count = struct.unpack(">II", source.at(tag + 4, 8).ljust(8))
    if _has_xing(source, runs[0].start, first) and flags & _HAS_COUNT:
        true = struct.pack(">II", frames - 1, size % 2**32)
        pieces[:1] = patched(runs[0], tag + 8, true if flags & _HAS_SIZE else true[:4])
        # Encoders differ on whether the header's own frame counts.
        if count not in (frames - 1, frames):
            samples = stated_samples(source, pieces) or 0
            stated = max(samples + (count - frames + 1) * first.samples, 0)
            return Part(pieces, stated, damage=tuple(damage))
    elif (stated_samples(source, pieces) or 0) < frames * first.samples:
        pieces.insert(0, _xing_frame(source.at(runs[0].start, 4), frames))
    return Part(pieces, damage=tuple(damage))


def find_parts(source: Bytes, start: int) -> list[Part]:
    """The streams of an MP3 file; none if it has no frames of layer III."""
    return [_part(source, stream) for stream in _streams(source, start)]
