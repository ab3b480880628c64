"""What an experiment is asked and what it returns, and the statistics that all of them use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ppl_bss._executor import Executor
from ppl_bss.diagnostics.metrics import decibels

Item = TypeVar("Item")
Value = TypeVar("Value")
Row = dict[str, Any]


@dataclass(frozen=True)
class ExperimentRequest:
    """`trials` of 0 means the experiment's default, and `start` of None both the informed and blind starts.

    `progress` takes a stage, the work done and its total.
    """

    trials: int = 0
    seed: int = 0
    start: str | None = None
    recordings: Sequence[Path] = ()
    executor: Executor = field(default_factory=Executor)
    progress: Callable[[str, float, float], None] = lambda stage, done, total: None

    def map(self, stage: str, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        self.progress(stage, 0, len(items))
        return self.executor.map(function, items, lambda count: self.progress(stage, count, len(items)))

    def seeds(self) -> list[int]:
        """One for each trial, so that no result depends on which worker ran it."""
        return np.random.SeedSequence(self.seed).generate_state(self.trials).tolist()


@dataclass(frozen=True)
class Table:
    """A view of some rows. `columns` maps a heading to a key; the key + "_se" is shown after a ±."""

    title: str
    columns: dict[str, str]
    rows: Sequence[Row]
    digits: int = 2

    def cells(self) -> list[list[str]]:
        return [[self._cell(row, key) for key in self.columns.values()] for row in self.rows]

    def _cell(self, row: Row, key: str) -> str:
        value, error = row.get(key), row.get(f"{key}_se")
        if not isinstance(value, float):
            return "-" if value is None else str(value)
        return f"{value:.{self.digits}f}" + ("" if error is None else f" ± {error:.{self.digits}f}")


@dataclass(frozen=True)
class Result:
    """`rows` is what `--json` prints. `figures` are Matplotlib figures, by the stem of their file name."""

    rows: list[Row]
    tables: list[Table]
    notes: list[str]
    figures: dict[str, Any]


def mean_of(key: str, values: Any) -> Row:
    """The mean over trials under `key`, with its standard error, which one trial does not give."""
    values = np.asarray(values, float)
    error = float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None
    return {key: float(values.mean()) if len(values) else None, f"{key}_se": error}


def mean_db_of(key: str, errors: Any) -> Row:
    """The mean of squared errors in dB (Daly, eq. 31), with its standard error by the delta method."""
    mean, error = mean_of(key, errors).values()
    if mean is None:
        return {key: None, f"{key}_se": None}
    return {key: float(decibels(mean)), f"{key}_se": error and float(10 / np.log(10) * error / mean)}


def new_figure(rows: int, columns: int, **options: Any) -> tuple[Any, Any]:
    """A figure that needs no display, and its axes, (rows, columns)."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(4 * columns, 7), max(2.8 * rows, 4)), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)
