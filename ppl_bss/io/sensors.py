"""From the parsed columns of a table, in a file or in memory, to a recording of its sensors."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io.arrays import from_matrix, is_sideways
from ppl_bss.io.cells import parse_instant
from ppl_bss.io.columns import Roles, assign_roles, find_column, names_an_axis
from ppl_bss.io.recording import ReadOptions, Recording, Signal, TimeColumn
from ppl_bss.io.timing import measure_rate, settle_rate

_DAY = 86400


@dataclass
class Columns:
    """A table whose cells have been parsed.

    Attributes:
        values: (rows, columns), with NaN for text.
        names, units: For each column; empty where there is none.
        cells: Gives a column's cells as text.
        place: The word for the positions in `first_word`.
        numbers, words: How many of each a column holds.
        first_word: The position and the text of the first in each column that has one.
        clocks: The seconds of the columns that are known to hold dates or durations.
    """

    values: Signal
    names: Sequence[str]
    units: Sequence[str]
    cells: Callable[[int], Iterator[str]]
    place: str = "line"
    numbers: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    words: Counter[int] = field(default_factory=Counter)
    first_word: dict[int, tuple[int, str]] = field(default_factory=dict)
    clocks: dict[int, np.ndarray] = field(default_factory=dict)

    def note_word(self, column: int, position: int, word: str) -> None:
        self.words[column] += 1
        self.first_word.setdefault(column, (position, word))

    def title(self, column: int) -> str:
        return self.names[column] or str(column + 1)

    def fault(self, column: int) -> str:
        """Why a column of numbers that holds a word cannot be used."""
        position, word = self.first_word[column]
        return (
            f"{self.place} {position}, column {self.title(column)!r}: {word[:40]!r} is not a number: "
            "mend or empty the cell, or leave it out with --channels or --skip-lines"
        )


def _clock_seconds(columns: Columns, column: int) -> np.ndarray:
    if column in columns.clocks:
        return columns.clocks[column]
    instants = map(parse_instant, columns.cells(column))
    seconds = np.fromiter((math.nan if instant is None else instant for instant in instants), float)
    if np.nanmax(seconds, initial=0) < _DAY:  # A time of day starts again at midnight.
        seconds += _DAY * np.cumsum(np.diff(seconds, prepend=seconds[:1]) < -_DAY / 2)
    return seconds


def _use_clock(roles: Roles, columns: Columns, column: int) -> None:
    """Makes a column of dates or times of day the time axis."""
    seconds, title = _clock_seconds(columns, column), columns.title(column)
    if np.mean(np.diff(seconds, prepend=seconds[:1]) < 0) > 0.5:
        raise InputError(f"column {title!r} runs backwards in time: sort the rows oldest first")
    roles.axis, roles.timing = column, measure_rate(seconds, title)
    if roles.timing.rate is None:
        roles.warnings.append(f"column {title!r} gives no rate (dates must be year-month-day): see --rate")
    roles.notes.insert(0, f"time in column {title!r}")


def _find_clock(columns: Columns, textual: list[int], roles: Roles, wanted: str | None) -> int | None:
    """The column of text that is to be the time axis, if any."""
    if wanted is not None:
        chosen = None if wanted.lower() == "none" else find_column(wanted, columns.names, "--time-column")
        return chosen if chosen in textual else None
    first = {k: columns.first_word[k][1] for k in textual}
    clocks = [k for k in textual if k in columns.clocks or parse_instant(first[k]) is not None]
    clocks.sort(key=lambda k: k not in columns.clocks and ":" not in first[k])
    clocks += [k for k in textual if names_an_axis(columns.names[k]) and roles.axis is None]
    return clocks[0] if clocks and roles.timing.rate is None else None


def sort_columns(
    columns: Columns, options: ReadOptions, form: Sequence[str], stated_rate: float | None = None
) -> Recording:
    """The recording of the columns that are sensors, with a warning for each that might have been one.

    Args:
        columns: The table. If it is far wider than long, each row is a channel.
        options: Its `time_column` and `channels` overrule what is recognised.
        form: Phrases that describe the table.
        stated_rate: What the table's settings say.
    """
    names, values = columns.names, columns.values
    numeric = [k for k, count in enumerate(columns.numbers) if count and count >= columns.words[k]]
    textual = [k for k in sorted(columns.words) if k not in numeric]
    if is_sideways((len(values), len(numeric))):
        if faulty := [k for k in numeric if columns.words[k]]:
            raise InputError(columns.fault(faulty[0]))
        row_names = list(columns.cells(0)) if 0 in textual else None
        recording = from_matrix(values[:][:, numeric], ", ".join(form), options, row_names)
        return replace(recording, kind="table", rate=recording.rate or stated_rate)

    roles = assign_roles(values, names, columns.units, numeric, options)
    if (clock := _find_clock(columns, textual, roles, options.time_column)) is not None:
        _use_clock(roles, columns, clock)
    if (axis := roles.axis) in numeric and columns.words[axis]:
        raise InputError(columns.fault(axis))
    warnings = []
    for k, name in enumerate(names):
        if k in textual and k != axis:
            word = columns.first_word[k][1][:40]
            warnings.append(f"column {columns.title(k)!r} holds text ({word!r}) and was set aside")
        elif name and k not in numeric and k not in textual:
            warnings.append(f"column {name!r} is empty and was set aside")
    rate, rate_warnings = settle_rate(roles.timing, stated_rate)
    return Recording(
        lambda start, stop: values[start:stop][:, roles.sensors],
        len(values),
        tuple(names[k] or str(number) for number, k in enumerate(roles.sensors, 1)),
        rate,
        "table",
        ", ".join([*form, *roles.notes, *["rate from its settings"] * bool(rate and rate == stated_rate)]),
        None if axis is None else TimeColumn(names[axis] or roles.axis_name, lambda: columns.cells(axis)),
        (*warnings, *rate_warnings, *roles.warnings),
        {number: columns.fault(k) for number, k in enumerate(roles.sensors) if columns.words[k]},
    )
