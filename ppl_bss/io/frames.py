"""A pandas DataFrame as a recording, by the rules that a table in a file gets. pandas is not imported."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io.cells import parse_cell
from ppl_bss.io.columns import names_an_axis
from ppl_bss.io.recording import ReadOptions, Recording
from ppl_bss.io.sensors import Columns, sort_columns


def _index_name(index: Any) -> str | None:
    """What to call an index that may hold the time. Row numbers say nothing of it."""
    name = index.name if isinstance(index.name, str) else None
    if index.dtype.kind in "mM":
        return name or "time"
    if index.nlevels > 1 or not (index.is_monotonic_increasing and index.is_unique):
        return None
    if name is None:
        return "time" if index.dtype.kind == "f" else None
    return name if names_an_axis(name) else None


def _seconds(series: Any) -> np.ndarray:
    """Dates or durations as seconds from the earliest, since a float cannot hold a date's nanoseconds."""
    return (series - series.min()).dt.total_seconds().to_numpy(float, na_value=math.nan)


def from_frame(frame: Any) -> Recording:
    """The sensor columns of a DataFrame, with the rate that its time column or index implies.

    Raises:
        InputError: If it has no sensor, a word among numbers, or times that run backwards.
    """
    series = [frame.iloc[:, k] for k in range(frame.shape[1])]
    names = [label if isinstance(label, str) else "" for label in frame.columns]
    if name := _index_name(frame.index):
        series.append(frame.index.to_series())
        names.append(name)

    def cells(column: int) -> Iterator[str]:
        return (str(cell).strip() for cell in series[column].astype(object).where(series[column].notna(), ""))

    values = np.full((len(frame), len(series)), math.nan)
    columns = Columns(values, names, [""] * len(names), cells, place="row")
    for k, column in enumerate(series):
        if column.dtype.kind == "c":
            raise InputError(f"column {columns.title(k)!r} is complex: give real samples in time")
        if column.dtype.kind in "mM":
            columns.clocks[k] = _seconds(column)
            columns.note_word(k, 1, "a time")
        elif column.dtype.kind in "iufb":
            values[:, k] = column.to_numpy(float, na_value=math.nan)
        else:
            for row, cell in enumerate(cells(k)):
                if (value := parse_cell(cell, ".")) is None:
                    columns.note_word(k, row + 1, cell)
                else:
                    values[row, k] = value
    columns.numbers = np.count_nonzero(~np.isnan(values), axis=0)
    recording = sort_columns(columns, ReadOptions(), ["DataFrame"])
    if recording.faults:
        raise InputError(next(iter(recording.faults.values())))
    if not recording.names:
        raise InputError(f"there is no sensor column ({recording.form})")
    return recording


def as_recording(y: Any) -> Any:
    """A DataFrame as a `Recording`. Anything else is returned as it is."""
    if not (hasattr(y, "iloc") and hasattr(y, "columns")):
        return y
    try:
        return from_frame(y)
    except InputError as error:
        message = str(error).partition(", or leave it out with")[0].partition(", or give --")[0]
        raise InputError(f"y: {message}; y.to_numpy() takes every column for a sensor") from None


def take_input(y: Any, rate: float | None) -> tuple[Any, float | None, list[str]]:
    """What `separate` is to work on, its rate, and the warnings from reading it.

    A `Recording` or a DataFrame brings its own rate, unless one is given.
    """
    if not isinstance(y := as_recording(y), Recording):
        return y, rate, []
    replaced = y.rate and isinstance(rate, Real) and not math.isclose(rate, y.rate, rel_tol=1e-3)
    warnings = (
        [f"rate={rate} replaces the recording's {y.rate:g} Hz; nothing is resampled"] if replaced else []
    )
    return y, y.rate if rate is None else rate, [*y.warnings, *warnings]
