"""What a particle carries from one step to the next: the model's state, and sites kept for reporting."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from ppl_bss.inference.core.layout import Entry, Key, ParticleLayout
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.graph import ZERO, Node
from ppl_bss.inference.tracing.trace import Trace


class Cell(NamedTuple):
    """One outgoing row: the node that fills it, and the leaf through which the next step will read it."""

    source: Node
    leaf: Node


class Carry:
    """The outgoing entries and their cells. A site that the state holds anyway shares the state's rows."""

    def __init__(self, trace: Trace, layout: ParticleLayout, settings: Settings) -> None:
        self._trace, self._layout = trace, layout
        self.entries: list[Entry] = []
        self.cells: list[Cell] = []
        # Leaves that stand for history from before the series, with the nodes that they will be like.
        self.stand_ins: list[Cell] = []
        self.incoming = {trace.element(*owner): row for row, owner in layout.owners.items()}
        self._shared: dict[Node, int] = {}
        for name, value in trace.state.items():
            self._add(Key("state", name), value.shape, value.nodes, value.dtype)
        self._shared = {cell.source: row for row, cell in reversed(list(enumerate(self.cells)))}
        reported = {site.replicates or site.name: site for site in trace.sites if site.role != "observed"}
        if trace.phase == "init":
            for name, site in reported.items():
                self._add(Key("init", name), site.shape, site.values, site.dtype)
            return
        earlier = {
            entry.key.name: entry for entry in layout.entries if entry.key == ("site", entry.key.name, 0)
        }
        for entry in layout.entries:
            if self._is_held(entry.key, reported, settings):
                self._add(entry.key, entry.shape, self._leaves(entry), entry.dtype)
        if trace.phase == "step":
            for name, site in reported.items():
                self._add_history(name, site.shape, site.values, settings.lag_of(name), site.dtype)
            for absent, entry in earlier.items():
                if absent not in reported and (lag := settings.lag_of(str(absent))):
                    self._add_history(str(absent), entry.shape, [ZERO] * len(entry.rows), lag, entry.dtype)

    def _is_held(self, key: Key, reported: Sequence[str] | dict, settings: Settings) -> bool:
        if key.kind != "init":
            return key.kind == "site" and self._trace.phase == "hold"
        if key.name in reported:
            return False
        holders = self._layout.holders.get(str(key.name))
        return not holders or key.name in (settings.moments or ()) or any(map(self._is_static, holders))

    def _is_static(self, name: Hashable) -> bool:
        entry, value = self._layout.by_key.get(Key("state", name)), self._trace.state.get(name)
        return entry is not None and value is not None and list(value.nodes) == self._leaves(entry)

    def _leaves(self, entry: Entry) -> list[Node]:
        return [self._trace.element(*self._layout.owners[row]) for row in entry.rows]

    def _add_history(
        self, name: str, shape: tuple[int, ...], sources: Sequence[Node], lag: int, dtype: str
    ) -> None:
        for age in range(lag + 1):
            key = Key("site", name, age)
            rows = self._add(key, shape, sources, dtype)
            before = self._layout.by_key.get(key)
            # Before the series starts there is no history: take what makes the layout final at once.
            if before is not None and before.shape == shape:
                sources = self._leaves(before)
            else:
                leaves = [self._trace.element(key, position) for position in range(len(rows))]
                self.stand_ins += map(Cell, sources, leaves)
                # A lag window in the state will hold the next age too, so share its row from the start.
                shifted = (self.cells[row].leaf for row in rows)
                sources = [
                    own if own in self._shared else new for own, new in zip(shifted, leaves, strict=True)
                ]

    def _add(
        self, key: Key, shape: tuple[int, ...], sources: Sequence[Node], dtype: str = "float64"
    ) -> list[int]:
        assert len(sources) == math.prod(shape)
        rows = []
        for position, source in enumerate(sources):
            rows.append(self._shared.get(source, len(self.cells)))
            if source not in self._shared:
                self.cells.append(Cell(source, self._trace.element(key, position)))
        self.entries.append(Entry(key, shape, dtype, tuple(rows)))
        return rows
