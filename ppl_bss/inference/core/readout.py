"""Which rows of a particle are summarised at each step, and which are copied for posterior draws."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_bss.inference.core.layout import FORECAST_KINDS, LIKELIHOOD, Entry, ParticleLayout
from ppl_bss.inference.core.settings import Settings

Rows = NDArray[np.int64]


class Cohort(NamedTuple):
    """Sites of one age, which are drawn together, as columns of a snapshot.

    `means` has a column for each number of the `entries` in turn. Each block lists its numbers' places
    among those, and the square of columns that holds their covariance.
    """

    entries: list[Entry]
    means: Rows
    blocks: list[tuple[Rows, Rows]]


class Readout:
    """The last `num_forecasts` of `mean_rows` are predictions, weighted as before the step."""

    def __init__(
        self, layout: ParticleLayout, entries: Sequence[Entry], moments: Collection[str] | None
    ) -> None:
        wanted = [entry for entry in entries if moments is None or entry.key.name in moments]
        wanted = [entry for entry in wanted if entry.key.kind != LIKELIHOOD]
        self.summarised = sorted(wanted, key=lambda entry: entry.key.kind in FORECAST_KINDS)
        rows = [row for entry in self.summarised for row in entry.rows]
        self.mean_rows = np.array(rows, dtype=np.int64)
        self.variance_rows = np.array([layout.covariance_row(row, row) for row in rows], dtype=np.int64)
        self.num_forecasts = sum(len(entry.rows) for entry in wanted if entry.key.kind in FORECAST_KINDS)

        columns: dict[int, int] = defaultdict(lambda: len(columns))
        by_age = defaultdict(list)
        for entry in entries:
            if entry.key.kind not in FORECAST_KINDS:
                by_age[entry.key.age].append(entry)
        block_of = {row: index for index, block in enumerate(layout.blocks) for row in block}
        self.cohorts: dict[int, Cohort] = {}
        for age, members in by_age.items():
            rows = [row for entry in members for row in entry.rows]
            places = defaultdict(list)
            for place, row in enumerate(rows):
                if row in block_of:
                    places[block_of[row]].append(place)
            blocks = [
                (
                    np.array(group),
                    np.array(
                        [[columns[layout.covariance_row(rows[i], rows[j])] for j in group] for i in group]
                    ),
                )
                for group in places.values()
            ]
            self.cohorts[age] = Cohort(
                members, np.array([columns[row] for row in rows], dtype=np.int64), blocks
            )
        self.snapshot_rows = np.array(list(columns), dtype=np.int64)


def step_readout(layout: ParticleLayout, settings: Settings) -> Readout:
    """Each site at its lag."""
    entries = [
        entry
        for entry in layout.entries
        if entry.key.kind != "state"
        and (entry.key.kind != "site" or entry.key.age == settings.lag_of(str(entry.key.name)))
    ]
    return Readout(layout, entries, settings.moments)


def tail_readout(layout: ParticleLayout, settings: Settings) -> Readout:
    """Each site at the ages that have not reached its lag, for the end of a series."""
    entries = [
        entry
        for entry in layout.entries
        if entry.key.kind == "site" and entry.key.age < settings.lag_of(str(entry.key.name))
    ]
    return Readout(layout, entries, settings.moments)
