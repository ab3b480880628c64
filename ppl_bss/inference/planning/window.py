"""The last few steps of a particle, kept so that they can be taken again with other values.

A particle's memory holds an anchor, which is a copy of its rows from before those steps, and a slot for
each step. While a series is shorter than the window its oldest slots are empty, and taking one changes
nothing, so that one program serves from the second step on.
"""

import hashlib
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from ppl_bss.inference.core.layout import ParticleLayout
from ppl_bss.inference.graph import ONE, ZERO, Graph, Node
from ppl_bss.inference.planning.carry import Carry
from ppl_bss.inference.planning.expansion import Expansion
from ppl_bss.inference.planning.fates import Analysis, site_inputs
from ppl_bss.inference.planning.gaussian import Value
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.tracing.trace import Site, Trace


class Slot(NamedTuple):
    """A step's data and sampled values, and their log density given all earlier ones (zero if empty)."""

    filled: Node
    data: Sequence[Node]
    values: Mapping[str, Sequence[Node]]
    log_density: Node = ZERO

    def numbers(self) -> list[Node]:
        values = (node for name in sorted(self.values) for node in self.values[name])
        return [self.filled, *self.data, *values, self.log_density]

    def like(self, numbers: Iterable[Node]) -> "Slot":
        """A slot of this shape, from the next `numbers`."""
        rest = iter(numbers)
        filled, data = next(rest), list(islice(rest, len(self.data)))
        values = {name: list(islice(rest, len(self.values[name]))) for name in sorted(self.values)}
        return Slot(filled, data, values, next(rest))


def law_inputs(site: Site) -> list[Node]:
    """The nodes that a latent site's distribution is made of."""
    return [node for node in site_inputs(replace(site, log_prob=ZERO)) if node not in site.values]


@dataclass
class Stepper:
    """Takes steps of one trace.

    The variances of the `estimated` sites depend on the whole past. Sampled sites outside `scored` cancel
    from every ratio that is needed, so their densities are left out.
    """

    graph: Graph
    analysis: Analysis
    carry: Carry
    layout: ParticleLayout
    rounding: float
    estimated: Collection[str] = ()
    scored: Collection[str] = ()

    @property
    def sampled(self) -> list[Site]:
        fates = self.analysis.fates
        return [s for s in self.analysis.trace.sites if s.role == "latent" and not fates[s.name].integrated]

    def depends(self, site: Site, names: Collection[str]) -> bool:
        """Whether a sampled site's law, given the past, may change with the named sites."""
        inputs = law_inputs(site)
        return (
            not self.analysis.sites_in(inputs).isdisjoint(names)
            or any(map(self.analysis.is_linear, inputs))
            or site.name in self.estimated
        )

    def reach(self, names: Collection[str]) -> float:
        """For how many later steps the sampled part of the state holds a trace of the named sites."""
        trace, graph = self.analysis.trace, self.analysis.trace.graph
        rows = {row for entry in self.layout.state_entries for row in entry.rows}
        cells = [cell for row, cell in enumerate(self.carry.cells) if row in rows]
        inputs = {leaf: graph.ancestry([node]) for node, leaf in cells if not self.analysis.is_linear(node)}
        changed = {node for site in trace.sites if site.name in names for node in site.values}
        for steps in range(0 if self.estimated else len(inputs) + 1):
            changed = {leaf for leaf, nodes in inputs.items() if not changed.isdisjoint(nodes)}
            if not changed:
                return steps
        return math.inf

    def replay(self, rows: Sequence[Node], slot: Slot) -> Replay:
        return Replay(self.graph, self.analysis, self.carry, self.layout, rows, slot.data, self.rounding)

    def expansion(self, rows: Sequence[Value], slot: Slot, *, quadratic: bool = True) -> Expansion:
        arguments = (self.graph, self.analysis, self.carry, self.layout, rows, slot.data, self.rounding)
        return Expansion(*arguments, quadratic=quadratic)

    def visit(self, replay: Replay, slot: Slot) -> dict[str, Node]:
        """Each site's log density. A sampled site that the slot lacks is drawn from its prior."""
        terms = {}
        for site in replay.trace.sites:
            term = ZERO
            if site.role != "latent":
                term = replay.observe(site)
            elif replay.is_integrated(site):
                replay.integrate(site)
            elif site.name in self.scored:
                assert site.gaussian or site.log_prob != ZERO, "the trace lacks the densities of its priors"
                given = slot.values.get(site.name)
                term = replay.score(site, replay.fork().draw(site)[0] if given is None else given)
            else:
                replay.assign(site, slot.values[site.name])
            terms[site.name] = self.graph.add(term, replay.penalty(site))
        return terms

    def outgoing(self, replay: Replay) -> list[Node]:
        return replay.outgoing(self.layout, [ZERO] * (len(self.layout.owners) - len(self.carry.cells)))

    def take(self, rows: Sequence[Node], slot: Slot) -> tuple[list[Node], Slot, dict[str, Node]]:
        """The rows after the slot, the slot with all its values and their log density, and each term."""
        graph, replay = self.graph, self.replay(rows, slot)
        terms = self.visit(replay, slot)
        values = {site.name: replay.known(site.values) for site in self.sampled}
        log_density = graph.where(slot.filled, graph.add(*terms.values()), ZERO)
        after = chosen(graph, slot.filled, self.outgoing(replay), rows)
        return after, Slot(slot.filled, slot.data, values, log_density), terms

    def take_all(self, rows: Sequence[Node], slots: Iterable[Slot]) -> tuple[list[Node], list[Slot]]:
        taken = []
        for slot in slots:
            rows, slot, _ = self.take(rows, slot)
            taken.append(slot)
        return list(rows), taken


class Window(NamedTuple):
    """`rows` is the particle now: the result of taking `slots`, oldest first, from `anchor`."""

    anchor: list[Node]
    slots: list[Slot]
    rows: list[Node]

    @classmethod
    def read(cls, numbers: Sequence[Node], num_rows: int, example: Slot, depth: int) -> "Window":
        """`num_rows` is a particle's without its memory. Each list of rows ends in the row of zero."""
        rest = iter(numbers)
        rows, anchor = ([*islice(rest, num_rows), ZERO] for _ in range(2))
        return cls(anchor, [example.like(rest) for _ in range(depth)], rows)

    def numbers(self) -> list[Node]:
        return [*self.rows[:-1], *self.anchor[:-1], *(node for slot in self.slots for node in slot.numbers())]

    def split(self, stepper: Stepper, count: int) -> tuple[list[Node], list[Slot]]:
        """The rows from `count` steps ago, and the slots since."""
        older = len(self.slots) - count
        rows = stepper.take_all(self.anchor, self.slots[:older])[0] if count else self.rows
        return rows, self.slots[older:]

    def rewritten(self, slots: Sequence[Slot], rows: list[Node]) -> "Window":
        """With other values in the newest slots, which lead to `rows`."""
        return Window(self.anchor, [*self.slots[: len(self.slots) - len(slots)], *slots], rows)

    def newest_filled(self) -> "Window":
        return self.rewritten([self.slots[-1]._replace(filled=ONE)], self.rows)


def chosen(graph: Graph, condition: Node, first: Iterable[Node], second: Iterable[Node]) -> list[Node]:
    return [graph.where(condition, *pair) for pair in zip(first, second, strict=True)]


def fingerprint(trace: Trace) -> str:
    """Equal for traces that compute the same, however their nodes are numbered."""
    graph, marks = trace.graph, dict[Node, bytes]()
    outputs = [node for site in trace.sites for node in site_inputs(site)]
    outputs += [node for name in sorted(trace.state, key=repr) for node in trace.state[name].nodes]
    for node in graph.ancestry(outputs):
        op, payload, args = graph.ops[node], graph.payloads[node], [marks[arg] for arg in graph.args[node]]
        if op == "dot":
            args = sorted(b"".join(sorted(pair)) for pair in zip(args[::2], args[1::2], strict=True))
        label = payload.name if op == "call" else None if op in ("noise", "estimate") else payload
        marks[node] = hashlib.blake2s(repr((op, label)).encode() + b"".join(args), digest_size=8).digest()
    return hashlib.blake2s(b"".join(map(marks.__getitem__, outputs)), digest_size=8).hexdigest()
