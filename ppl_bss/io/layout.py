"""Works out how a table was saved: its delimiter, its header, its settings, and where its data start."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise, takewhile

from ppl_bss._errors import InputError
from ppl_bss.io.cells import MISSING, is_number, parse_instant
from ppl_bss.io.columns import names_an_axis
from ppl_bss.io.settings import stated_names, states_a_rate
from ppl_bss.io.text import COMMENT, Row, Text, split_line
from ppl_bss.io.timing import UNIT_SECONDS

DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", None: "spaces"}
_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 1 << 20
_UNIT = re.compile(
    r"[(\[].*[)\]]|[mµμunk]?(?:V|A|Pa|T|g|m|Hz|N)|dB|a\.?u\.?|units?|counts?"
    r"|volts?|(?:deg ?|°)[CF]|sequence|-|",
    re.I,
)


@dataclass(frozen=True)
class Layout:
    """How a table is laid out.

    Attributes:
        delimiter: None for runs of white space.
        first_line: Where the data start.
        names, units: For each column; empty where the file gives none.
        needed: Cells that a row must have to reach the last column of numbers.
        skipped: Lines above the data that are neither header nor comment.
        settings: The text above the data, and that of any settings beside them.
        beside: The columns that hold settings, in the rows up to line `last_beside`.
    """

    delimiter: str | None
    first_line: int
    names: list[str]
    units: list[str]
    needed: int
    skipped: list[Row]
    settings: list[str]
    beside: list[int]
    last_beside: int

    def rows(self, text: Text) -> Iterator[Row]:
        """The numbered rows from the first of data on, with the settings beside them blanked."""
        for number, cells in text.rows(self.first_line, self.delimiter):
            yield number, _blanked(cells, self.beside) if number <= self.last_beside else cells


def _blanked(cells: list[str], columns: list[int]) -> list[str]:
    return ["" if k in columns else cell for k, cell in enumerate(cells)]


def _is_word(cell: str) -> bool:
    return not (MISSING.fullmatch(cell) or is_number(cell) or parse_instant(cell) is not None)


def _columns_beside(rows: list[Row], body: list[list[str]], numeric: list[int]) -> list[int]:
    """The columns of keys and values that stand beside the first rows, where Tektronix puts them."""
    filled = Counter(k for cells in body for k, cell in enumerate(cells) if cell)
    used = {*numeric, *(k for k, count in filled.items() if count > 1)}  # One may be a footer's.
    data = [cells for _, cells in rows if all(k < len(cells) and is_number(cells[k]) for k in numeric)]
    width = max(map(len, data), default=0)
    beside: list[int] = []
    for k in (k for k in range(width) if k not in used):
        pairs = [cells[k : k + 2] for cells in data if len(cells) > k + 1 and cells[k + 1]]
        keys = sum(_is_word(key) for key, _ in pairs)
        is_key = k + 1 not in used and (keys > 1 or any(states_a_rate("\t".join(pair)) for pair in pairs))
        if is_key or k - 1 in beside:
            beside.append(k)
    return beside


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
        rows = [split_line(line, delimiter) for line in lines]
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


def _find_data(rows: list[Row], numeric: list[int], *, labelled: bool) -> int:
    """The index of the first row of data. A doubtful row counts as data, so its fault is reported.

    Unless the rows are `labelled`, a word in the first cell marks a setting with a value for each channel.
    """

    def tally(cells: list[str]) -> tuple[int, int]:
        filled = [cells[k] for k in numeric if k < len(cells) and not MISSING.fullmatch(cells[k])]
        numbers = sum(map(is_number, filled))
        return numbers, len(filled) - numbers

    def is_data(index: int, *, clean: bool) -> bool:
        cells = rows[index][1]
        numbers, words = tally(cells)
        if len(cells) <= numeric[-1] or (words and any(names_an_axis(cell) for cell in cells if cell)):
            return False
        if not labelled and _is_word(cells[0]) and (clean or states_a_rate("\t".join(cells))):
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


def _is_setting(cells: list[str]) -> bool:
    """Whether a row above the data states a rate, a time, or one number for every channel."""
    if len(cells) > 2 and len(set(cells[1:])) == 1 and is_number(cells[1]):
        return True
    instants = (parse_instant(cell) for cell in cells[1:] if ":" in cell or "-" in cell)
    return states_a_rate("\t".join(cells)) or any(instant is not None for instant in instants)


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
    near = [row for row in near if not _is_setting(row[1])]
    if not near:
        return [""] * width, [""] * width, above

    def merit(row: Row) -> tuple[bool, bool, bool, int, int]:
        number, cells = row
        axis = any(names_an_axis(cell) for cell in cells if cell)
        return len(cells) == width, not _is_units(cells[:needed]), axis, len(set(cells) - {""}), number

    header = max(near, key=merit)
    below = (row for row in near if row[0] > header[0])
    units = next((row for row in below if len(row[1]) == len(header[1]) or _is_units(row[1][:needed])), None)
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
    """The layout of the table that starts after `skip_lines` lines.

    Raises:
        InputError: If there are no rows of numbers.
    """
    sample = _sample(text, skip_lines)
    # Titles and headers are at the top, so the later lines show the form of the data.
    with_digits = [line for _, line in sample if re.search(r"\d|(?i:\bnan\b)", line)]
    body = with_digits[len(with_digits) // 2 :]
    delimiter = _find_delimiter(body[:200])
    cells = [split_line(line, delimiter) for line in body]
    width = _usual_width(cells) if cells else 0
    columns = zip(*(row for row in cells[:200] if len(row) == width), strict=True)
    numeric = [k for k, column in enumerate(columns) if _mostly_numbers(column)]
    if not numeric:
        example = f" (line {sample[-1][0]} is {sample[-1][1].strip()[:60]!r})" if sample else ""
        raise InputError(f"holds no rows of numbers{example}")

    rows = [(number, row) for number, line in sample if any(row := split_line(line, delimiter))]
    beside = _columns_beside(rows, cells, numeric) if delimiter else []
    at_side = {number: [row[k] for k in beside if k < len(row)] for number, row in rows}
    at_side = {number: row for number, row in at_side.items() if any(row)}
    rows = [(number, _blanked(row, beside)) for number, row in rows]
    first = _find_data(rows, numeric, labelled=any(_is_word(row[0]) for row in cells if row))
    first_line, needed = rows[first][0], numeric[-1] + 1
    has_row_names = 0 not in numeric or rows[first][1][0] == "1"
    top = rows[:first] if delimiter else [(number, _join_words(row, width)) for number, row in rows[:first]]
    names, units, skipped = _find_header(top, width, needed, has_row_names)

    lines = takewhile(lambda each: each[0] < first_line, text.lines(skip_lines + 1, comments=True))
    above = [line for _, line in islice(lines, _SAMPLE_LINES)]
    if not any(names):
        names = _commented_names(list(filter(COMMENT.match, above)), delimiter, width, needed) or names
    settings = [*above, *("\t".join(row) for row in at_side.values()), *_stacked_settings(top)]
    # Rigol puts settings at the end of the header, with their values in the row of units.
    names = ["" if k >= needed and is_number(units[k]) else name for k, name in enumerate(names)]
    last_beside = max(at_side, default=0)
    return Layout(delimiter, first_line, names, units, needed, skipped, settings, beside, last_beside)


def _stacked_settings(top: list[Row]) -> Iterator[str]:
    """Settings whose values stand under their keys, each as a line of its own."""
    for (_, keys), (_, values) in pairwise(top):
        if not any(map(is_number, keys)):
            yield from (
                f"{key}\t{value}" for key, value in zip(keys, values, strict=False) if is_number(value)
            )


def _commented_names(comments: list[str], delimiter: str | None, width: int, needed: int) -> list[str]:
    """The names in a comment, where OpenSignals and numpy.savetxt write them; or none."""
    if needed <= len(names := list(stated_names(comments))) <= width:
        return names + [""] * (width - len(names))
    names = split_line(comments[-1].lstrip(" \t#%/") or " ", delimiter) if comments else []
    fits = len(names) == width and all(re.fullmatch(r"[^\W\d].*(?<![,.:])", name) for name in names)
    return names if fits and not states_a_rate(comments[-1]) else []


def _mostly_numbers(column: tuple[str, ...]) -> bool:
    filled = [cell for cell in column if not MISSING.fullmatch(cell) or cell.lower() == "nan"]
    return 2 * sum(is_number(cell) or cell.lower() == "nan" for cell in filled) >= max(len(filled), 1)
