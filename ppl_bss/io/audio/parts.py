"""A sound file as the streams that it really holds, each with a header that libsndfile can trust.

libsndfile stops at the length that a header states. So each container has a function that walks the file,
finds where its streams end, and describes a corrected copy of each. The file itself is never changed.
"""

import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import soundfile

Piece = bytes | range
"""New bytes, or a run of the file's own."""

_SEARCH_BYTES = 1 << 20


def library_name(path: Path) -> str | bytes:
    """The path as libsndfile takes it. A POSIX name is bytes, and need not be UTF-8."""
    return os.fsencode(path) if os.name == "posix" else str(path)


class Bytes:
    """An open file that is sliced and searched like `bytes`, without being held in memory."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.size = file, file.seek(0, os.SEEK_END)

    def at(self, start: int, count: int) -> bytes:
        self.file.seek(min(start, self.size))
        return self.file.read(count)

    def occurrences(self, pattern: bytes, start: int, block: int = _SEARCH_BYTES) -> Iterator[int]:
        """Each position of `pattern` from `start` on."""
        for low in range(start, self.size, block):
            window, found = self.at(low, block + len(pattern) - 1), -1
            while (found := window.find(pattern, found + 1)) >= 0:
                yield low + found

    def tag_size(self, start: int) -> int:
        """The size of the ID3 or APE tag at `start`, which taggers add to any format; 0 if there is none."""
        head = self.at(start, 16).ljust(16, b"\xff")
        if head.startswith(b"ID3") and head[3] < 5 and max(head[6:10]) < 128:
            has_footer = head[5] >> 4 & 1
            return 10 + sum(byte << 7 * k for k, byte in enumerate(head[9:5:-1])) + 10 * has_footer
        if head.startswith(b"APETAGEX"):
            return 32 + int.from_bytes(head[12:], "little")
        if head.startswith(b"TAG") and self.size - start >= 128:
            return 128
        return 0


class Spliced(io.RawIOBase):
    """Reads `pieces` of `source` as one file."""

    def __init__(self, source: Bytes, pieces: Sequence[Piece]) -> None:
        self._source, self._pieces, self._position = source, pieces, 0
        self._size = sum(map(len, pieces))

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        target, skip, filled = memoryview(buffer), self._position, 0
        for piece in self._pieces:
            if wanted := piece[skip : skip + len(target) - filled]:
                data = wanted if isinstance(wanted, bytes) else self._source.at(wanted.start, len(wanted))
                target[filled : filled + len(data)] = data
                filled += len(data)
            skip = max(skip - len(piece), 0)
        self._position += filled
        return filled


@dataclass(frozen=True)
class Part:
    """One stream of a file.

    Attributes:
        pieces: The stream as a file of its own, with its length corrected or left open.
        stated: The samples that its header claimed, if it made a claim.
        padding: Up to this many samples past `stated` are the encoder's padding, and no sound.
        damage: What was found wrong besides the length.
    """

    pieces: Sequence[Piece]
    stated: int | None = None
    padding: int = 0
    damage: tuple[str, ...] = ()


def patched(span: range, start: int, replacement: bytes) -> list[Piece]:
    """The file's bytes in `span`, with `replacement` written over those from `start` on."""
    return [range(span.start, start), replacement, range(start + len(replacement), span.stop)]


def stated_samples(source: Bytes, pieces: Sequence[Piece]) -> int | None:
    """The length that libsndfile takes `pieces` to have; None if it cannot tell."""
    try:
        with soundfile.SoundFile(Spliced(source, pieces)) as file:
            return file.frames if file.frames < 2**62 else None
    except soundfile.LibsndfileError:
        return None
