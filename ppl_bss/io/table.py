"""Text tables, as people save them. Rows are parsed once into a temporary file, so length costs no memory."""

import codecs
import csv
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io.arrays import from_matrix, is_sideways
from ppl_bss.io.atomic import atomic_path
from ppl_bss.io.cells import (
    LEGACY_ENCODING,
    detect_decimal,
    is_number,
    parse_cell,
    parse_instant,
    plain_number,
    spreadsheet_text,
)
from ppl_bss.io.columns import Roles, assign_roles, find_column, measure_rate, names_an_axis
from ppl_bss.io.layout import DELIMITER_NAMES, Layout, Row, Text, find_layout
from ppl_bss.io.recording import ReadOptions, Recording, Spool, TimeColumn

_CELLS_PER_WRITE = 1 << 16
_DAY = 86400
_TOTALS = {
    spell(word) + colon
    for word in ("total", "totals", "grand total", "sum", "mean", "average")
    for spell in (str.lower, str.upper, str.title)
    for colon in ("", ":")
}


@dataclass
class _Parsed:
    """The values, with NaN for text, and each column's count of numbers and of words and its first word."""

    values: Spool
    numbers: np.ndarray
    words: Counter[int] = field(default_factory=Counter)
    first_word: dict[int, tuple[int, str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def _data_rows(text: Text, layout: Layout, warnings: list[str]) -> Iterator[Row]:
    """The rows of data, all of one width. Empty rows, repeated headers and a cut last row are left out."""
    width = len(layout.names)
    short: Row | None = None
    empty = None
    has_totals = True  # If the first row is so labelled, the word is an ordinary label.
    for line, cells in text.rows(layout.first_line, layout.delimiter):
        if not any(cells):
            empty = empty or line
            continue
        if cells[:width] == layout.names and not all(map(is_number, filter(None, cells))):
            warnings.append(f"line {line} repeats the header: the rows after it were joined on")
            continue
        if _TOTALS.isdisjoint(cells):
            has_totals = False
        elif not has_totals:
            warnings.append(f"line {line} is labelled as a total, and was left out")
            continue
        if short or any(map(is_number, cells[width:])):
            line, cells = short or (line, cells)
            raise InputError(
                f"line {line} has {len(cells)} cell(s) where other rows have {width}: "
                "mend it, and write NaN for a missing sample"
            )
        if len(cells) < layout.needed:
            short = line, cells
            continue
        if empty and len(warnings) < 5:
            warnings.append(
                f"line {empty} has only empty cells and was skipped: write NaN for missing samples"
            )
        empty = None
        yield line, cells if len(cells) == width else (cells + [""] * width)[:width]
    if short:
        warnings.append(f"the last row, line {short[0]}, is incomplete and was left out")


def _parse(text: Text, layout: Layout, decimal: str) -> _Parsed:
    width = len(layout.names)
    parsed = _Parsed(Spool(width), np.zeros(width, int))
    rows = _data_rows(text, layout, parsed.warnings)
    while batch := list(islice(rows, 1 + _CELLS_PER_WRITE // width)):
        values = []
        for line, cells in batch:
            row = [parse_cell(cell, decimal) for cell in cells]
            if None in row:
                for column in (k for k, value in enumerate(row) if value is None):
                    parsed.words[column] += 1
                    parsed.first_word.setdefault(column, (line, cells[column]))
            values.append(row)
        block = np.array(values, float)
        parsed.numbers += np.count_nonzero(~np.isnan(block), axis=0)
        parsed.values.append(block)
    return parsed


def _use_clock(roles: Roles, column: int, title: str, cells: Iterable[str]) -> None:
    """Makes a column of dates or times of day the time axis."""
    seconds = np.fromiter((math.nan if (t := parse_instant(cell)) is None else t for cell in cells), float)
    steps = np.diff(seconds, prepend=seconds[:1])
    if np.nanmax(seconds, initial=0) < _DAY:  # A time of day starts again at midnight.
        seconds += _DAY * np.cumsum(steps < -_DAY / 2)
    if np.mean(steps < 0) > 0.5:
        raise InputError(f"column {title!r} runs backwards in time: sort the rows oldest first")
    roles.axis = column
    roles.rate, warnings = measure_rate(seconds, title)
    if roles.rate is None:
        warnings.append(f"column {title!r} gives no rate (dates must be year-month-day): see --rate")
    roles.warnings += warnings
    roles.notes.insert(0, f"time in column {title!r}")


def open_table(path: Path, encoding: str, options: ReadOptions) -> Recording:
    try:
        codecs.lookup(encoding)
    except LookupError:
        raise InputError(
            f"--encoding: {encoding!r} is unknown; examples are utf-8, cp1251 and shift_jis"
        ) from None
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , and not {options.decimal!r}")
    text = Text(path, encoding)
    layout = find_layout(text, options.skip_lines)
    decimal = options.decimal or detect_decimal(
        text.rows(layout.first_line, layout.delimiter), layout.delimiter
    )
    parsed = _parse(text, layout, decimal)
    names, warnings = layout.names, parsed.warnings
    titles = [name or str(k + 1) for k, name in enumerate(names)]
    numeric = [k for k, count in enumerate(parsed.numbers) if count and count >= parsed.words[k]]
    textual = [k for k in sorted(parsed.words) if k not in numeric]

    def fault(column: int) -> str:
        line, word = parsed.first_word[column]
        return (
            f"line {line}, column {titles[column]!r}: {word[:40]!r} is not a number: mend or empty the cell, "
            "or leave it out with --channels or --skip-lines"
        )

    def cells(column: int) -> Iterator[str]:
        return (plain_number(row[column], decimal) or row[column] for _, row in _data_rows(text, layout, []))

    form = [f"table separated by {DELIMITER_NAMES[layout.delimiter]}" if len(names) > 1 else "table"]
    form += ["decimal commas"] * (decimal == ",") + [encoding] * (not encoding.startswith("utf-8"))
    form += [f"{len(layout.skipped)} line(s) above it skipped"] * bool(layout.skipped)
    warnings += [
        f"line {line} has numbers but not a full row, and was skipped"
        for line, row in layout.skipped
        if all(map(is_number, row))
    ]
    if encoding == LEGACY_ENCODING and not options.encoding and not "".join(names).isascii():
        warnings.append(
            f"the text is not UTF-8 and was read as {encoding}: see --encoding if names look wrong"
        )

    if is_sideways((len(parsed.values), len(numeric))):
        if faulty := [k for k in numeric if parsed.words[k]]:
            raise InputError(fault(faulty[0]))
        row_names = list(cells(0)) if 0 in textual else None
        recording = from_matrix(parsed.values[:][:, numeric], ", ".join(form), options, row_names)
        return replace(recording, kind="table", warnings=(*warnings, *recording.warnings))

    roles = assign_roles(parsed.values, names, layout.units, numeric, options.time_column)
    if options.time_column is None:
        clocks = [k for k in textual if parse_instant(parsed.first_word[k][1]) is not None]
        clocks.sort(key=lambda k: ":" not in parsed.first_word[k][1])
        clocks += [k for k in textual if names_an_axis(names[k]) and roles.axis is None]
    else:
        wanted = options.time_column
        clocks = [
            k
            for k in textual
            if wanted.lower() != "none" and k == find_column(wanted, names, "--time-column")
        ]
    if clocks and (roles.rate is None or options.time_column):
        _use_clock(roles, clocks[0], titles[clocks[0]], cells(clocks[0]))
    for k, name in enumerate(names):
        if k in textual and k != roles.axis:
            warnings.append(
                f"column {titles[k]!r} holds text ({parsed.first_word[k][1][:40]!r}) and was set aside"
            )
        elif name and k not in numeric and k not in textual:
            warnings.append(f"column {name!r} is empty and was set aside")
    if (axis := roles.axis) in numeric and parsed.words[axis]:
        raise InputError(fault(axis))

    return Recording(
        lambda start, stop: parsed.values.read(start, stop)[:, roles.sensors],
        len(parsed.values),
        tuple(names[k] or str(number) for number, k in enumerate(roles.sensors, 1)),
        roles.rate,
        "table",
        ", ".join(form + roles.notes),
        None if axis is None else TimeColumn(names[axis] or roles.axis_name, lambda: cells(axis)),
        (*warnings, *roles.warnings),
        {number: fault(k) for number, k in enumerate(roles.sensors) if parsed.words[k]},
    )


def write_table(
    path: Path | str, names: Sequence[str], blocks: Iterable[np.ndarray], time: TimeColumn | None = None
) -> None:
    """Writes blocks, each (rows, len(names)), atomically as UTF-8 CSV, after any time column."""
    header = [time.name, *names] if time else list(names)
    # Excel takes a file for UTF-8 only if it has a byte-order mark, which ASCII does not need.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    times = time.cells() if time else None
    with atomic_path(path) as temporary, temporary.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(spreadsheet_text, header))
        for block in blocks:
            for row in block.tolist():
                lead = [spreadsheet_text(next(times))] if times else []
                writer.writerow(lead + ["" if math.isnan(value) else f"{value:.9g}" for value in row])
