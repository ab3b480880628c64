"""Finds the samples in files made of chunks: WAV, RF64, Wave64, AIFF and CAF; and in AU, which has one.

A recorder writes the size of the data chunk when it stops, or every few seconds, and 32 bits of it wrap
at 4 GiB. So the stated size is believed only if other chunks, or the file's end, follow from there.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from ppl_bss.io.audio.parts import Bytes, Part, Piece, patched, stated_samples


class _Container(NamedTuple):
    signature: bytes  # a regular expression, whose first four bytes are literal
    first_chunk: int
    data_name: bytes
    size_format: str
    alignment: int = 2
    name_bytes: int = 4
    counted_header: int = 0  # the bytes of its own header that a chunk's size includes

    @property
    def header_bytes(self) -> int:
        return self.name_bytes + struct.calcsize(self.size_format)


_WAV = _Container(rb"RIFF....WAVE", 12, b"data", "<I")
_RF64 = _Container(rb"RF64....WAVEds64", 12, b"data", "<I")
_WAVE64 = _Container(rb"riff\x2e\x91\xcf\x11", 40, b"data", "<Q", 8, 16, 24)
_AU = _Container(rb".snd\0\0", 0, b"", ">I", 1)
_CONTAINERS = (
    _WAV,
    _RF64,
    _AU,
    _Container(rb"RIFX....WAVE", 12, b"data", ">I"),
    _Container(rb"FORM....AIF[FC]", 12, b"SSND", ">I"),
    _WAVE64,
    _Container(rb"caff\0\x01\0\0", 8, b"data", ">Q", 1),
)
_METADATA = re.compile(rb"LIST|id3 |ID3 |cue |bext|iXML|smpl|JUNK|PEAK|_PMX|ANNO|MARK|COMT|NAME|info")
_TRAILER_BYTES = 1 << 16
"""Chunks after the samples are looked for this far from the end, and as many zeros pass for padding."""


class _Data(NamedTuple):
    """Where a stream's samples start, the bytes stated for them, and where and how that is stored."""

    start: int
    stated: int
    field: int
    field_format: str


def _container_at(source: Bytes, start: int) -> _Container | None:
    head = source.at(start, 16)
    matching = (each for each in _CONTAINERS if re.match(each.signature, head, re.S))
    return next((each for each in matching if head[:4] == each.signature[:4]), None)


def _chunks(source: Bytes, container: _Container, start: int) -> Iterator[tuple[bytes, int, int]]:
    """The name, the start of the content, and the size of each chunk from `start` on."""
    while len(head := source.at(start, container.header_bytes)) == container.header_bytes:
        size = struct.unpack_from(container.size_format, head, container.name_bytes)[0]
        size = max(size - container.counted_header, 0)
        if not re.fullmatch(rb"[ -~]{4}", head[:4]):
            return
        yield head[:4], start + len(head), size
        start += len(head) + size + -size % container.alignment


def _find_data(source: Bytes, container: _Container, start: int) -> _Data | None:
    if container is _AU:
        offset, size = struct.unpack(">II", source.at(start + 4, 8).ljust(8))
        return _Data(start + offset, size, start + 8, ">I") if 24 <= offset <= source.size - start else None
    for name, content, size in _chunks(source, container, start + container.first_chunk):
        if name == container.data_name and container is _RF64:
            return _Data(content, struct.unpack("<Q", source.at(start + 28, 8))[0], start + 28, "<Q")
        if name == container.data_name:
            return _Data(
                content, size, content - struct.calcsize(container.size_format), container.size_format
            )
    return None


def _past_metadata(source: Bytes, container: _Container, start: int) -> int | None:
    """The file's end or the next stream's start, if only chunks, tags and padding lie before it."""
    while start < source.size and not _container_at(source, start):
        if source.size - start < _TRAILER_BYTES and not any(source.at(start, _TRAILER_BYTES)):
            return source.size
        name, content, size = next(_chunks(source, container, start), (b"", 0, 0))
        if tag := source.tag_size(start):
            start += tag
        elif name and (content + size <= source.size or _METADATA.fullmatch(name)):
            end = content + size
            # Some writers leave out the padding after a chunk of odd size.
            start = end + -size % container.alignment * (not any(source.at(end, 1)))
            if start > source.size and _METADATA.fullmatch(name):
                return source.size
        else:
            return None
    return start if start <= source.size else None


def _extent(source: Bytes, container: _Container, data: _Data) -> tuple[int, int]:
    """Where the samples really end, and where the next stream starts."""
    end = data.start + data.stated
    for padding in (-data.stated % container.alignment, 0):
        if end <= source.size and (following := _past_metadata(source, container, end + padding)):
            return end, following
    starts = source.occurrences(container.signature[:4], data.start)
    following = next((start for start in starts if _container_at(source, start)), source.size)
    low = max(data.start, following - _TRAILER_BYTES)
    for found in _METADATA.finditer(source.at(low, following - low)):
        _, content, size = next(_chunks(source, container, low + found.start()), (b"", following, 1))
        fits = content + size <= following and _past_metadata(source, container, low + found.start())
        if fits:
            return low + found.start(), following
    name, content, size = next(_chunks(source, container, end + end % 2), (b"", 0, 0))
    if _METADATA.fullmatch(name) and content + size <= following:  # Metadata, and then something else.
        return end, following
    return following, following


def _is_placeholder(size: int) -> bool:
    """Programs that write to a pipe cannot go back to the header, and state about the largest size."""
    return any(largest - 2**24 <= size <= largest for largest in (2**31, 2**32, 2**63, 2**64))


def _with_size(container: _Container, stream: range, data: _Data, size: int) -> list[Piece]:
    """The stream with `size` bytes of samples."""
    start, stored = stream.start, size + container.counted_header
    if stored < 256 ** struct.calcsize(data.field_format) - _TRAILER_BYTES:
        pieces = patched(stream, data.field, struct.pack(data.field_format, stored))
        if container.first_chunk == 12 and container is not _RF64:  # The size of the whole is stated too.
            pieces[:1] = patched(
                range(start, data.field), start + 4, struct.pack(data.field_format, len(stream) - 8)
            )
        return pieces
    if container is not _WAV:
        return patched(stream, data.field, b"\xff" * 4)
    # RF64 is WAV with 64-bit sizes.
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, len(stream) + 28, size, 0, 0)
    return [
        b"RF64\xff\xff\xff\xffWAVE" + sizes,
        *patched(range(start + 12, stream.stop), data.field, b"\xff" * 4),
    ]


def find_parts(source: Bytes, start: int) -> Iterator[Part]:
    """The streams from `start` on; none if the file is of another format, or whole and alone."""
    first = start
    while (container := _container_at(source, start)) and (data := _find_data(source, container, start)):
        end, following = _extent(source, container, data)
        size = max(end - data.start, 0)
        # libsndfile reads Wave64 to the file's end. AIFF may give its format after its samples.
        stream = range(start, end if container is _WAVE64 else following)
        if size == data.stated and stream == range(source.size):
            return
        if size == data.stated:
            yield Part([stream])
        else:
            pieces = _with_size(container, stream, data, size)
            samples = stated_samples(source, pieces) or 0
            open_ended = _is_placeholder(data.stated) and size < data.stated
            yield Part(pieces, None if open_ended else round(samples * data.stated / max(size, 1)))
        start = following
    if first < start < source.size:
        yield Part([range(start, source.size)])
