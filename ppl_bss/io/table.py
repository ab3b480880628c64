"""Text tables, as people save them. Rows are parsed once into a temporary file, so length costs no memory."""

import codecs
import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io.atomic import atomic_path
from ppl_bss.io.cells import (
    LEGACY_ENCODING,
    detect_decimal,
    is_number,
    parse_cell,
    plain_number,
    spreadsheet_text,
)
from ppl_bss.io.layout import DELIMITER_NAMES, Layout, find_layout
from ppl_bss.io.recording import ReadOptions, Recording, Spool, TimeColumn
from ppl_bss.io.sensors import Columns, sort_columns
from ppl_bss.io.settings import stated_rate
from ppl_bss.io.text import Row, Text

_CELLS_PER_WRITE = 1 << 16
_TOTALS = {
    spell(word) + colon
    for word in ("total", "totals", "grand total", "sum", "mean", "average")
    for spell in (str.lower, str.upper, str.title)
    for colon in ("", ":")
}


def _data_rows(text: Text, layout: Layout, warnings: list[str]) -> Iterator[Row]:
    """The rows of data, all of one width. Empty rows, repeated headers and a cut last row are left out."""
    width = len(layout.names)
    short: Row | None = None
    empty = None
    has_totals = True  # If the first row is so labelled, the word is an ordinary label.
    for line, cells in layout.rows(text):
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


def _parse(text: Text, layout: Layout, decimal: str, warnings: list[str]) -> Columns:
    def cells(column: int) -> Iterator[str]:
        return (plain_number(row[column], decimal) or row[column] for _, row in _data_rows(text, layout, []))

    width = len(layout.names)
    spool, rows = Spool(width), _data_rows(text, layout, warnings)
    columns = Columns(spool, layout.names, layout.units, cells, numbers=np.zeros(width, int))
    while batch := list(islice(rows, 1 + _CELLS_PER_WRITE // width)):
        values = []
        for line, row in batch:
            values.append([parse_cell(cell, decimal) for cell in row])
            if None in values[-1]:
                for column in (k for k, value in enumerate(values[-1]) if value is None):
                    columns.note_word(column, line, row[column])
        block = np.array(values, float)
        columns.numbers += np.count_nonzero(~np.isnan(block), axis=0)
        spool.append(block)
    return columns


def read_table(text: Text, options: ReadOptions, origin: str | None = None) -> Recording:
    """Reads a table. `origin` describes it, if it was no text file to begin with.

    Raises:
        InputError: If it is broken, or could be read in more than one way.
    """
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , and not {options.decimal!r}")
    layout = find_layout(text, options.skip_lines)
    decimal = options.decimal or detect_decimal(layout.rows(text), layout.delimiter)
    rate, warnings = stated_rate(layout.settings, decimal, layout.delimiter)
    columns = _parse(text, layout, decimal, warnings)

    several = len(layout.names) > 1
    form = [origin or (f"table separated by {DELIMITER_NAMES[layout.delimiter]}" if several else "table")]
    form += ["decimal commas"] * (decimal == ",") + [text.encoding] * (not text.encoding.startswith("utf-8"))
    form += [f"{len(layout.skipped)} line(s) above it skipped"] * bool(layout.skipped)
    form += ["settings beside it skipped"] * bool(layout.beside)
    warnings += [
        f"line {line} has numbers but not a full row, and was skipped"
        for line, row in layout.skipped
        if all(map(is_number, row))
    ]
    if text.encoding == LEGACY_ENCODING and not options.encoding and not "".join(layout.names).isascii():
        warnings.append(
            f"the text is not UTF-8 and was read as {text.encoding}: see --encoding if names look wrong"
        )
    recording = sort_columns(columns, options, form, rate)
    return replace(recording, warnings=(*warnings, *recording.warnings))


def open_table(path: Path, encoding: str, options: ReadOptions) -> Recording:
    """`read_table` for a text file in `encoding`."""
    try:
        codecs.lookup(encoding)
    except LookupError:
        raise InputError(
            f"--encoding: {encoding!r} is unknown; examples are utf-8, cp1251 and shift_jis"
        ) from None
    return read_table(Text(path, encoding), options)


def write_table(
    path: Path | str, names: Sequence[str], blocks: Iterable[np.ndarray], time: TimeColumn | None = None
) -> None:
    """Writes a UTF-8 CSV file, whole or not at all.

    Args:
        path: The file to make or replace.
        names: The columns' headings.
        blocks: The rows, in blocks of (rows, len(names)). NaN becomes an empty cell.
        time: A recording's time column, to be written first.

    Raises:
        ValueError: If a block has another shape.
        OSError: If the file cannot be written.
    """
    header = [time.name, *names] if time else list(names)
    # Excel takes a file for UTF-8 only if it has a byte-order mark, which ASCII does not need.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    times = time.cells() if time else None
    with atomic_path(path) as temporary, temporary.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(spreadsheet_text, header))
        for block in blocks:
            if block.shape[1:] != (len(names),):
                raise ValueError(f"Each block must be (rows, {len(names)} columns), not {block.shape}.")
            for row in block.tolist():
                lead = [spreadsheet_text(next(times))] if times else []
                writer.writerow(lead + ["" if math.isnan(value) else f"{value:.9g}" for value in row])
