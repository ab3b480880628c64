"""Excel and OpenDocument workbooks, through calamine. A sheet is saved as text, and read as any table is."""

import csv
import datetime
import tempfile
import weakref
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ppl_bss._errors import InputError
from ppl_bss.io.arrays import parsing
from ppl_bss.io.columns import find_column
from ppl_bss.io.recording import SHORTEST_SIGNAL, ReadOptions, Recording
from ppl_bss.io.table import read_table
from ppl_bss.io.text import Text

_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def is_workbook(path: Path, head: bytes) -> bool:
    """Whether the file, which starts with `head`, is a workbook by its content or else by its name."""
    if head.startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return not _MEMBERS.isdisjoint(archive.namelist())
        return path.suffix.lower() in (".xlsx", ".xlsm", ".xlsb", ".ods")
    return head.startswith(b"\xd0\xcf\x11\xe0")


def _choose_sheet(book: Any, wanted: str | None) -> Any:
    """The sheet that the user names, or else the only one that is long enough for a signal."""
    from python_calamine import SheetTypeEnum

    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is not None:
        return book.get_sheet_by_name(
            wanted if wanted in names else names[find_column(wanted, names, "--sheet")]
        )
    filled = [sheet for sheet in map(book.get_sheet_by_name, names) if sheet.height]
    long = [sheet for sheet in filled if max(sheet.height, sheet.width) >= SHORTEST_SIGNAL] or filled
    if not long:
        raise InputError("is a workbook whose sheets are empty")
    if len(long) > 1:
        listing = ", ".join(f"{sheet.name} ({sheet.height} rows)" for sheet in long)
        raise InputError(f"holds several sheets: {listing}: choose with --sheet")
    return long[0]


def _as_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, int | float):
        return repr(float(cell)).removesuffix(".0").replace(".", decimal)
    return " ".join(str(cell).split())


def open_workbook(path: Path, options: ReadOptions) -> Recording:
    """Opens one sheet. Formulas count by the values that were saved with them.

    Raises:
        InputError: If the workbook is damaged or locked, or several sheets could be meant.
    """
    from python_calamine import CalamineWorkbook

    folder = tempfile.TemporaryDirectory()
    text, decimal, has_fractions = Text(Path(folder.name, "sheet"), "utf-8"), options.decimal or ".", False
    weakref.finalize(text, folder.cleanup)
    with parsing("a workbook", "if it is locked, save the sheet as CSV"), path.open("rb") as file:
        sheet = _choose_sheet(CalamineWorkbook.from_filelike(file), options.sheet)
        if not sheet.height:
            raise InputError(f"sheet {sheet.name!r} is empty")
        with text.path.open("w", encoding=text.encoding, newline="") as copy:
            writer = csv.writer(copy, delimiter="\t")
            for row in sheet.iter_rows():
                has_fractions = has_fractions or any(isinstance(cell, float) and cell % 1 for cell in row)
                writer.writerow([_as_text(cell, decimal) for cell in row])
    # Where all the numbers are stored as text, their decimal mark is found as in any table.
    options = replace(options, decimal=decimal) if has_fractions else options
    return read_table(text, options, f"workbook, sheet {sheet.name!r}")
