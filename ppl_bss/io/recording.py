"""A recording of any length, read a block at a time."""

import os
import tempfile
import weakref
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

import numpy as np

BLOCK = 1 << 15
ALL_CHANNELS = "all"
SHORTEST_SIGNAL = 64
"""An array or a sheet with fewer samples is taken for settings, if the file has a longer one."""
AUDIO_RATE = 4000
"""From this rate up, a recording is taken for sound."""


class Signal(Protocol):
    """What slices like an array of shape (samples, columns), though it may live on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, span: slice, /) -> np.ndarray: ...


def blocks(signal: Signal, size: int = BLOCK) -> Iterator[np.ndarray]:
    for start in range(0, len(signal), size):
        yield signal[start : start + size]


def bounds(span: slice, length: int) -> tuple[int, int]:
    """The first and one-past-last sample of a slice without a step."""
    if not isinstance(span, slice) or span.step not in (None, 1):
        raise TypeError("take a run of samples, as in signal[start:stop], and index that array")
    start, stop, _ = span.indices(length)
    return start, max(start, stop)


@dataclass(frozen=True)
class ReadOptions:
    """What to take from a file, and the answers to what a file can leave ambiguous.

    Attributes:
        channels: Numbers from 1, ranges and names, such as "1,3-5,left". A name also brings back a column
            that was set aside as a counter, a label or a status, and "all" brings back each of them.
        start, stop: Seconds from the first sample; samples if the rate is unknown.
        rate: Samples a second, in place of the file's.
        variable: The array to read in a .npz or .mat file, such as "x" or "EEG.data".
        time_column: Name or number of a table's time column, or "none".
        decimal: A table's decimal mark, "." or ",".
        encoding: A table's text encoding.
        skip_lines: Lines to ignore at the top of a table.
        sheet: Name or number of the sheet to read in a workbook.
    """

    channels: str | None = None
    start: float | None = None
    stop: float | None = None
    rate: float | None = None
    variable: str | None = None
    time_column: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_lines: int = 0
    sheet: str | None = None


@dataclass(frozen=True)
class TimeColumn:
    """A time or index column: its name, and a function that gives its cells as text."""

    name: str
    cells: Callable[[], Iterator[str]]


class Alignment(NamedTuple):
    """The correction that put the file or channel `name` on the clock of `reference`.

    Its recorder started `offset_seconds` later, ran `clock_ppm` faster, and lacks `missing_samples`.
    """

    name: str
    reference: str
    offset_seconds: float
    clock_ppm: float
    missing_samples: int


@dataclass(frozen=True)
class Recording:
    """`recording[start:stop]` is a float64 array (samples, sensors), with NaN for a missing sample.

    It comes from `open_recording`. Any other index than a slice without a step raises `TypeError`.

    Attributes:
        read: What slicing calls, with a start and a stop that are in range.
        samples: The length.
        names: Of the sensors; "1", "2", ... where the file gives none.
        rate: Samples a second, if known.
        kind: Where it came from, which decides the format of a run's outputs.
        form: The file's format, in words.
        time: Its time or index column, if any.
        warnings: What was repaired or set aside in reading it.
        faults: Why a channel cannot be used, by its index. It is an error only if the channel is selected.
        alignment: The corrections that put separate recorders on one clock.
    """

    read: Callable[[int, int], np.ndarray]
    samples: int
    names: tuple[str, ...]
    rate: float | None
    kind: Literal["audio", "table", "array"]
    form: str
    time: TimeColumn | None = None
    warnings: tuple[str, ...] = ()
    faults: Mapping[int, str] = field(default_factory=dict)
    alignment: tuple[Alignment, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        """(samples, sensors)."""
        return self.samples, len(self.names)

    @property
    def description(self) -> str:
        """What was read, in a line."""
        count = len(self.names)
        channels = f"{count} channel{'s' * (count != 1)}"
        if self.names != numbered(count):
            channels += f" ({', '.join(self.names[:12])}{', ...' * (count > 12)})"
        pace = f"at {self.rate:g} Hz ({self.samples / self.rate:.4g} s)" if self.rate else "at no stated rate"
        return f"{self.form}; {channels}; {self.samples} samples {pace}"

    def __len__(self) -> int:
        return self.samples

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop = bounds(span, self.samples)
        if start == stop:
            return np.empty((0, len(self.names)))
        return np.ascontiguousarray(self.read(start, stop), dtype=np.float64)


def numbered(count: int) -> tuple[str, ...]:
    """The names of channels that have none."""
    return tuple(str(number + 1) for number in range(count))


class Spool:
    """Rows of float64 in a file: appended in order and read back by slice.

    Plain reads are used because the pages of a memory map would count as the process's memory.

    Args:
        width: Values in a row.
        path: The file, which is kept; by default a temporary one.
        rows: How many of the rows already in `path` to keep.

    Attributes:
        checksum: The CRC-32 of all the rows.

    Raises:
        EOFError: If `path` holds fewer than `rows`.
    """

    def __init__(self, width: int, path: Path | None = None, rows: int = 0) -> None:
        self._width, self._rows, self._place = width, rows, str(path or tempfile.gettempdir())
        self._file = path.open("a+b", 0) if path else tempfile.TemporaryFile("a+b", 0)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        if self._file.seek(0, os.SEEK_END) < 8 * width * rows:
            raise EOFError(f"{path} holds fewer than {rows} rows")
        self._file.truncate(8 * width * rows)
        self.checksum = 0
        for block in blocks(self):
            self.checksum = zlib.crc32(block.data, self.checksum)

    @property
    def shape(self) -> tuple[int, int]:
        return self._rows, self._width

    def __len__(self) -> int:
        return self._rows

    def append(self, rows: np.ndarray) -> None:
        """Adds `rows`, (count, width)."""
        remaining = memoryview(np.asarray(rows, np.float64).reshape(len(rows), self._width).tobytes())
        self.checksum = zlib.crc32(remaining, self.checksum)
        try:
            while remaining:
                remaining = remaining[self._file.write(remaining) :]
        except OSError as error:
            error.filename = self._place
            raise
        self._rows += len(rows)

    def append_missing(self, count: int) -> None:
        """Adds `count` rows of NaN."""
        for start in range(0, count, BLOCK):
            self.append(np.full((min(BLOCK, count - start), self._width), np.nan))

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def read(self, start: int, stop: int) -> np.ndarray:
        self._file.seek(8 * self._width * start)
        return np.fromfile(self._file, np.float64, (stop - start) * self._width).reshape(-1, self._width)

    def __getitem__(self, span: slice) -> np.ndarray:
        return self.read(*bounds(span, self._rows))
