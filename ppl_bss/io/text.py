"""The lines and cells of a text file, without its comments and decorations."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, dropwhile, islice
from pathlib import Path

from ppl_bss._errors import InputError
from ppl_bss.io.cells import is_number

Row = tuple[int, list[str]]

COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)")
_DECORATION = re.compile(r"\s*(?:```.*|~~~.*|\"?sep=.\"?|[-=|+:\s]*[-=]{3}[-=|+:\s]*|\x1a)?\s*", re.S)
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s+#\s[^\"]*$")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_LABVIEW_FILE = "LabVIEW Measurement"
_LABVIEW_BLOCKS = {"Channels": "X_Value", "***Start_Special***": "***End_Special***"}
"""How a block that LabVIEW may repeat between rows starts, and how its last line does."""


def _without_later_headers(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """A LabVIEW file without its special blocks, and without the headers of segments after the first."""
    closing, in_data = None, False
    for number, line in lines:
        key = re.split(r"[\t,\n]", line, maxsplit=1)[0]
        if closing:
            closing = None if key == closing else closing
        elif key in _LABVIEW_BLOCKS and (in_data or key != "Channels"):
            closing = _LABVIEW_BLOCKS[key]
        else:
            in_data = in_data or key == "X_Value"
            yield number, line


@dataclass(frozen=True)
class Text:
    """A text file, which can be read through any number of times."""

    path: Path
    encoding: str

    def lines(self, first: int, *, comments: bool = False) -> Iterator[tuple[int, str]]:
        """The numbered lines from line `first` on that hold something."""
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            numbered: Iterator[tuple[int, str]] = enumerate((line.lstrip("\ufeff") for line in file), 1)
            opening = list(islice(numbered, 1))
            if opening and opening[0][1].startswith(_LABVIEW_FILE):
                numbered = _without_later_headers(numbered)
            for number, line in dropwhile(lambda each: each[0] < first, chain(opening, numbered)):
                if not _DECORATION.fullmatch(line) and (comments or not COMMENT.match(line)):
                    yield number, _TRAILING_COMMENT.sub("", line) if "#" in line else line

    def rows(self, first: int, delimiter: str | None) -> Iterator[Row]:
        """The numbered rows from line `first` on, as trimmed cells. A quoted cell may span lines."""
        if delimiter is None:
            yield from ((number, split_line(line, None)) for number, line in self.lines(first))
            return
        numbers: list[int] = []

        def tracked() -> Iterator[str]:
            for number, line in self.lines(first):
                numbers.append(number)
                yield line

        try:
            for cells in csv.reader(tracked(), delimiter=delimiter, skipinitialspace=True):
                if len(numbers) > 1 and any(_swallows_rows(cell, delimiter) for cell in cells):
                    raise csv.Error
                yield numbers[0], [cell.strip() for cell in cells]
                numbers.clear()
        except csv.Error:
            raise InputError(f"line {numbers[0]}: a quotation mark is not closed") from None


def _swallows_rows(cell: str, delimiter: str) -> bool:
    return any(
        delimiter in line and any(map(is_number, split_line(line, delimiter)))
        for line in cell.split("\n")[1:]
    )


def split_line(line: str, delimiter: str | None) -> list[str]:
    """The trimmed cells of a line. A `delimiter` of None stands for runs of white space."""
    if delimiter is None:
        return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:  # A cell too long for the csv module means that this is not the delimiter.
        return [line]
