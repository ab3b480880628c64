"""Splits the integrated-out values into independent Kalman filters, and lays out the outgoing particle."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

from scipy.cluster.hierarchy import DisjointSet

from ppl_bss.inference.core.layout import Entry, ParticleLayout
from ppl_bss.inference.graph import Node
from ppl_bss.inference.planning.carry import Carry
from ppl_bss.inference.planning.fates import Analysis


def _couplings(analysis: Analysis, layout: ParticleLayout, carry: Carry) -> DisjointSet:
    """Values that are summed, follow from one another, or have correlated noises share a filter."""
    graph, coupled = analysis.trace.graph, DisjointSet()

    def join(nodes: Sequence[Node], *others: Hashable) -> None:
        members = [*filter(analysis.is_linear, nodes), *others]
        for member in members:
            coupled.add(member)
            coupled.merge(members[0], member)

    for node in filter(analysis.is_linear, analysis.nodes):
        join([node, *graph.args[node]])
    for site in analysis.trace.sites:
        for row, noises in enumerate(site.gaussian.factor if site.gaussian else ()):
            assert site.gaussian
            join([site.values[row], site.gaussian.loc[row]], *((site.name, column) for column, _ in noises))
    for cell in (*carry.cells, *carry.stand_ins):
        join(cell)
    leaves = {row: leaf for leaf, row in carry.incoming.items()}
    for block in layout.blocks:
        join([leaves[row] for row in block])
    return coupled


def lay_out(
    analysis: Analysis, layout: ParticleLayout, carry: Carry, known: Sequence[Entry] = ()
) -> ParticleLayout:
    """The outgoing layout: the carried entries, then further `known` ones."""
    coupled = _couplings(analysis, layout, carry)
    integrated = {name for name, fate in analysis.fates.items() if fate.integrated}
    state = {entry.key.name: entry.rows for entry in carry.entries if entry.key.kind == "state"}
    num_state_rows = sum(map(len, state.values()))
    blocks, origins = defaultdict(list), {}
    for row, cell in enumerate(carry.cells):
        if analysis.is_linear(cell.source):
            blocks[coupled[cell.source]].append(row)
            if row < num_state_rows:
                origins[row] = frozenset(analysis.sites_in([cell.source]) & integrated)
    holders = layout.holders
    if analysis.trace.phase == "init" and not analysis.trace.eager:
        feeding = {
            name: analysis.sites_in(carry.cells[row].source for row in rows) for name, rows in state.items()
        }
        holders = {
            site.name: tuple(name for name in state if feeding[name] & analysis.sites_in(site.values))
            for site in analysis.trace.sites
        }
    return ParticleLayout((*carry.entries, *known), tuple(map(tuple, blocks.values())), origins, holders)
