"""Works out how a table was saved: its delimiter, its header, and where its data start."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ppl_bss._errors import InputError
from ppl_bss.io.cells import MISSING, is_number, parse_instant
from ppl_bss.io.columns import UNIT_SECONDS, names_an_axis

Row = tuple[int, list[str]]

DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", None: "spaces"}
_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 1 << 20
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)")
_DECORATION = re.compile(r"\s*(?:```.*|~~~.*|\"?sep=.\"?|[-=|+:\s]*[-=]{3}[-=|+:\s]*|\x1a)?\s*", re.S)
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s+#\s[^\"]*$")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_UNIT = re.compile(r"[(\[].*[)\]]|[mµμunk]?(?:V|A|Pa|T|g|m|Hz|N)|dB|a\.?u\.?|units?|counts?|-|", re.I)


@dataclass(frozen=True)
class Text:
    """A text file, which can be read through any number of times."""

    path: Path
    encoding: str

    def lines(self, first: int, *, comments: bool = False) -> Iterator[tuple[int, str]]:
        """The numbered lines from line `first` on that hold something."""
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            for number, line in enumerate(islice(file, first - 1, None), first):
                line = line.lstrip("\ufeff")
                if not _DECORATION.fullmatch(line) and (comments or not _COMMENT.match(line)):
                    yield number, _TRAILING_COMMENT.sub("", line) if "#" in line else line

    def rows(self, first: int, delimiter: str | None) -> Iterator[Row]:
        """The numbered rows from line `first` on, as trimmed cells. A quoted cell may span lines."""
        if delimiter is None:
            yield from ((number, _split(line, None)) for number, line in self.lines(first))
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


@dataclass(frozen=True)
class Layout:
    """How a table is laid out.

    Attributes:
        delimiter: None for runs of white space.
        first_line: Where the data start.
        names, units: For each column; empty where the file gives none.
        needed: Cells that a row must have to reach the last column of numbers.
        skipped: Lines above the data that are neither header nor comment.
    """

    delimiter: str | None
    first_line: int
    names: list[str]
    units: list[str]
    needed: int
    skipped: list[Row]


def _swallows_rows(cell: str, delimiter: str) -> bool:
    return any(
        delimiter in line and any(map(is_number, _split(line, delimiter))) for line in cell.split("\n")[1:]
    )


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:  # A cell too long for the csv module means that this is not the delimiter.
        return [line]


def _usual_width(rows: list[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width))


def _holds_several_numbers(cell: str) -> bool:
    words = cell.split()
    return (
        len(words) > 1
        and all(map(is_number, words))
        and not re.fullmatch(r"-?\d+(\s\d{3})+,\d+|.*\xa0.*", cell)
    )


def _commas_are_decimal(rows: list[list[str]]) -> bool:
    """Whether splitting at commas cut numbers in two, as "-0" and "05" from "-0,05" betray."""
    rows = [row for row in rows if len(row) % 2 == 0 and all(map(is_number, row))]
    wholes = [cell for row in rows for cell in row[::2]]
    fractions = [cell for row in rows for cell in row[1::2]]
    return (
        all(re.fullmatch(r"[+-]?(0|[1-9]\d*)", cell) for cell in wholes)
        and all(re.fullmatch(r"\d+([eE][+-]?\d+)?", cell) for cell in fractions)
        and ("-0" in wholes or any(re.match(r"0\d", cell) for cell in fractions))
    )


def _find_delimiter(lines: list[str]) -> str | None:
    """The first delimiter that splits most lines into cells with a number among them.

    The comma comes late because it may be a decimal mark.
    """
    for delimiter in filter(None, DELIMITER_NAMES):
        rows = [_split(line, delimiter) for line in lines]
        split = [
            row
            for row in rows
            if len(row) > 1
            and any(is_number(cell) or (cell and MISSING.fullmatch(cell)) for cell in row)
            and (delimiter == ";" or not any(map(_holds_several_numbers, row)))
        ]
        if 2 * len(split) < len(rows) or not split:
            continue
        if delimiter == "\t" and len(set(map(len, split))) > 1 and len({len(x.split()) for x in lines}) == 1:
            return None  # Tabs that only line the columns up.
        if delimiter == "," and _commas_are_decimal(rows):
            if _usual_width(rows) > 2:
                raise InputError(
                    "commas seem to be both the delimiter and the decimal mark: save it with semicolons"
                )
            return None
        return delimiter
    return None


def _counts_columns(row: list[str], below: list[list[str]]) -> bool:
    """Whether `row` is a header of column numbers, as pandas writes for an array."""
    labels = row[1:] if not row[0] or names_an_axis(row[0]) else row
    counting = any(labels == [str(first + k) for k in range(len(labels))] for first in (0, 1))
    fractional = any(re.search(r"\d[.,]\d", cell) for cells in below for cell in cells[-len(labels) :])
    return counting and (len(labels) < len(row) or (len(labels) > 1 and fractional))


def _find_data(rows: list[Row], numeric: list[int]) -> int:
    """The index of the first row of data. A doubtful row counts as data, so its fault is reported."""

    def tally(cells: list[str]) -> tuple[int, int]:
        filled = [cells[k] for k in numeric if k < len(cells) and not MISSING.fullmatch(cells[k])]
        numbers = sum(map(is_number, filled))
        return numbers, len(filled) - numbers

    def is_data(index: int, *, clean: bool) -> bool:
        cells = rows[index][1]
        numbers, words = tally(cells)
        if len(cells) <= numeric[-1] or (words and any(names_an_axis(cell) for cell in cells if cell)):
            return False
        if words:
            return not clean and numbers >= words and all(cells[k] for k in numeric)
        return numbers > 0 or any(cells[k].lower() in ("nan", "na", "n/a", "#n/a") for k in numeric)

    first = next((index for index in range(len(rows)) if is_data(index, clean=True)), None)
    if first is None:
        raise InputError(f"line {rows[-1][0]}: no row has a number in each column of numbers")
    if _counts_columns(rows[first][1], [cells for _, cells in rows[first + 1 : first + 50]]):
        return min(first + 1, len(rows) - 1)
    while first and is_data(first - 1, clean=False):
        first -= 1
    # Under a header, a short row of numbers or a row with only its time is data too.
    while first > 1 and not tally(cells := rows[first - 1][1])[1]:
        if not any(is_number(cell) or parse_instant(cell) is not None for cell in cells):
            break
        first -= 1
    return first


def _is_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) or cell.lower() in UNIT_SECONDS for cell in cells)


def _join_words(words: list[str], width: int) -> list[str]:
    """Rejoins names such as "Time (s)" and "Mic 1" that spaces split. Any other long line is a title."""
    if len(words) <= width:
        return words
    names = words[:1]
    for word in words[1:]:
        if word.isdecimal() or word.startswith(("(", "[")):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names if len(names) == width else [" ".join(words)]


def _find_header(
    above: list[Row], width: int, needed: int, has_row_names: bool
) -> tuple[list[str], list[str], list[Row]]:
    """Picks the names and the units from the three rows above the data, and returns the rows left over."""
    near = [row for row in above[-3:] if len(row[1]) >= max(needed - has_row_names, min(2, width))]
    near = [row for row in near if sum(map(bool, row[1])) >= min(2, width - 1)]
    if not near:
        return [""] * width, [""] * width, above

    def merit(row: Row) -> tuple[bool, bool, bool, int, int]:
        number, cells = row
        axis = any(names_an_axis(cell) for cell in cells if cell)
        return len(cells) == width, not _is_units(cells), axis, len(set(cells) - {""}), number

    header = max(near, key=merit)
    units = next((row for row in near if row[0] > header[0] and len(row[1]) == len(header[1])), None)
    lead = [""] * (len(header[1]) == needed - 1)  # R gives no name to its column of row names.

    def padded(cells: list[str]) -> list[str]:
        return (lead + cells + [""] * width)[:width]

    rest = [row for row in above if row not in (header, units)]
    return padded(header[1]), padded(units[1] if units else []), rest


def _sample(text: Text, skip_lines: int) -> list[tuple[int, str]]:
    """The first lines, with those that a quoted cell spans joined."""
    sample: list[tuple[int, str]] = []
    size = 0
    for number, line in islice(text.lines(skip_lines + 1), _SAMPLE_LINES):
        sample.append((number, line))
        if (size := size + len(line)) > _SAMPLE_CHARACTERS and len(sample) > 3:
            break
    unbalanced = [index for index, (_, line) in enumerate(sample) if line.count('"') % 2]
    for first, last in reversed(list(zip(unbalanced[::2], unbalanced[1::2], strict=False))):
        if last - first < 5 and re.search(r'(^|[,;\t|])\s*"[^"]*$', sample[first][1]):
            sample[first : last + 1] = [(sample[first][0], "".join(x for _, x in sample[first : last + 1]))]
    return sample


def find_layout(text: Text, skip_lines: int) -> Layout:
    sample = _sample(text, skip_lines)
    # Titles and headers are at the top, so the later lines show the form of the data.
    with_digits = [line for _, line in sample if re.search(r"\d|(?i:\bnan\b)", line)]
    body = with_digits[len(with_digits) // 2 :]
    delimiter = _find_delimiter(body[:200])
    cells = [_split(line, delimiter) for line in body]
    width = _usual_width(cells) if cells else 0
    columns = zip(*(row for row in cells[:200] if len(row) == width), strict=True)
    numeric = [k for k, column in enumerate(columns) if _mostly_numbers(column)]
    if not numeric:
        example = f" (line {sample[-1][0]} is {sample[-1][1].strip()[:60]!r})" if sample else ""
        raise InputError(f"holds no rows of numbers{example}")

    rows = [(number, row) for number, line in sample if any(row := _split(line, delimiter))]
    first = _find_data(rows, numeric)
    first_line, needed = rows[first][0], numeric[-1] + 1
    has_row_names = 0 not in numeric or rows[first][1][0] == "1"
    top = rows[:first] if delimiter else [(number, _join_words(row, width)) for number, row in rows[:first]]
    names, units, skipped = _find_header(top, width, needed, has_row_names)
    if not any(names):
        # numpy.savetxt writes the header as a comment.
        lines = islice(text.lines(skip_lines + 1, comments=True), _SAMPLE_LINES)
        above = [line for number, line in lines if number < first_line and _COMMENT.match(line)]
        if above and len(commented := _split(above[-1].lstrip(" \t#%/") or " ", delimiter)) == width:
            names = commented if all(re.fullmatch(r"[^\W\d].*(?<![,.:])", x) for x in commented) else names
    return Layout(delimiter, first_line, names, units, needed, skipped)


def _mostly_numbers(column: tuple[str, ...]) -> bool:
    filled = [cell for cell in column if not MISSING.fullmatch(cell) or cell.lower() == "nan"]
    return 2 * sum(is_number(cell) or cell.lower() == "nan" for cell in filled) >= max(len(filled), 1)
