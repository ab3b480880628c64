"""From the bytes of a table to lines, and from its cells to numbers."""

import codecs
import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from ppl_bss._errors import InputError

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
LEGACY_ENCODING = "cp1252"

MISSING = re.compile(
    r"|[-–—.?]|--+|\+\++|burnout|nan|na|n/a|n\.a\.|<na>|null|none|missing"
    r"|#n/a|#nv|#[\w/]+[!?]|-?1\.#(?:ind|qnan|inf)\d*",
    re.I,
)
_GROUPING = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"(?:[+-] *)?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+(?![{mark}\d]*[ed]))"
        rf"(?:[{mark}]\d+|\.)?|[{mark}]\d+)"
        r"(?:[ed][+-]?\d+)?|[+-]?inf(?:inity)?",
        re.I,
    )
    for mark, group in _GROUPING.items()
}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "d": "e", "D": "e"} | dict.fromkeys(f"{group} '’"))
    for mark, group in _GROUPING.items()
}
_CLOCK = re.compile(r"(?:^|[\sT])(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)\s*([AP]M)?$", re.I)


def detect_encoding(path: Path) -> str | None:
    """The encoding that the file marks or satisfies, else a legacy code page; None if it is not text."""
    with path.open("rb") as file:
        head = file.read(4096)
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        for encoding, high, low in (
            ("utf-16-le", head[1::2], head[::2]),
            ("utf-16-be", head[::2], head[1::2]),
        ):
            if high.count(0) > 0.7 * len(high) and low.count(0) < 0.05 * len(low):
                return encoding
        if len(re.findall(rb"[\x00-\x08]", head)) > 2:
            return None
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            decoder.decode(head)
            while chunk := file.read(1 << 20):
                decoder.decode(chunk)
        except UnicodeDecodeError:
            return LEGACY_ENCODING
    return "utf-8"


def plain_number(cell: str, decimal: str) -> str | None:
    """The number in `cell` as Python spells it; None if the cell is not a number."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    return cell.translate(_TO_PYTHON[decimal]) if _NUMBER[decimal].fullmatch(cell) else None


def parse_cell(cell: str, decimal: str) -> float | None:
    """The cell's value: NaN if it marks a missing sample, None if it is text."""
    if decimal == "." and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    if (number := plain_number(cell, decimal)) is not None:
        return float(number)
    return math.nan if MISSING.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return any(plain_number(cell, mark) is not None for mark in _GROUPING)


def detect_decimal(rows: Iterable[tuple[int, list[str]]], delimiter: str | None) -> str:
    """Takes the mark that most of the first telling cells need. "1,234" alone tells nothing.

    Nor does "1.234" between semicolons, or in a column that also has whole numbers such as 987.
    """
    votes = dict.fromkeys(_GROUPING, 0)
    ambiguous: dict[int, tuple[int, str]] = {}
    with_whole_numbers = set()
    for line, cells in rows:
        for column, cell in enumerate(cells):
            if "," in cell or "." in cell:
                fits = [mark for mark in votes if plain_number(cell, mark) is not None]
                if len(fits) == 1:
                    votes[fits[0]] += 1
                elif fits and (column not in ambiguous or ("," in cell and "," not in ambiguous[column][1])):
                    ambiguous[column] = line, cell
            elif cell.lstrip("+-−").isdecimal():
                with_whole_numbers.add(column)
        if sum(votes.values()) >= 500:
            break
    for column, (line, cell) in ambiguous.items():
        if not any(votes.values()) and ("," in cell or delimiter == ";" or column in with_whole_numbers):
            raise InputError(
                f"line {line}: {cell!r} may hold a decimal mark or a thousands separator: "
                "give --decimal . or --decimal ,"
            )
    return max(votes, key=lambda mark: votes[mark])


def parse_instant(cell: str) -> float | None:
    """Seconds for an ISO 8601 date, or for the time of day that ends a cell; else None.

    Other dates are not interpreted, since 01/02/2024 has two readings.
    """
    try:
        instant = datetime.fromisoformat(cell)
    except ValueError:
        if clock := _CLOCK.search(cell):
            hours = int(clock[1] or 0)
            if clock[1] and clock[4]:
                hours = hours % 12 + 12 * (clock[4].upper() == "PM")
            return 3600 * hours + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        return None
    return instant.replace(tzinfo=instant.tzinfo or UTC).timestamp()


def spreadsheet_text(cell: str) -> str:
    """Guards text that a spreadsheet would run as a formula."""
    formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return "'" + cell if formula and not re.fullmatch(r"[+-]?[\d.]+(?:[eE][+-]?\d+)?", cell) else cell
