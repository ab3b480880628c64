"""Decides which sites are integrated out.

Each node is marked with the set of sites that it depends on, through the state too, so that a use in a
later step counts. A Gaussian site stays a candidate while every path from it is made of sums, products
with other values, division by other values and choices made by other values, and ends in the mean of a
Gaussian or in the state. Of two candidates that multiply, at most one is integrated out: a site named in
`integrate` comes first, then sites of `step` before those of `init`, then the larger, then the earlier.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from ppl_bss.inference.core.layout import ParticleLayout
from ppl_bss.inference.graph import Node, curved_arguments
from ppl_bss.inference.planning.carry import Carry
from ppl_bss.inference.tracing.trace import Site, Trace

# Two marks beside those of sites: a Gaussian that is only reported, and a step's arguments.
_REPORTED, _DATA = 1, 2
_COMPARISONS = dict.fromkeys(("lt", "le", "eq"), "a comparison") | {
    "div": "a denominator",
    "where": "a condition",
}


class Fate(NamedTuple):
    integrated: bool
    reason: str


def site_inputs(site: Site) -> list[Node]:
    nodes = [*site.values, *site.draw, site.log_prob, site.valid]
    if site.gaussian:
        nodes += [*site.gaussian.loc, *site.gaussian.present, *_scales(site)]
    return nodes


def _scales(site: Site) -> list[Node]:
    return [entry for row in site.gaussian.factor for _, entry in row] if site.gaussian else []


class Analysis:
    """`fates` covers the latent sites of the trace and any earlier ones still integrated out."""

    def __init__(
        self,
        trace: Trace,
        layout: ParticleLayout,
        carry: Carry,
        sample: Collection[str],
        integrate: Collection[str],
    ) -> None:
        self.trace, self._graph = trace, trace.graph
        self._latent = {site.name: site for site in trace.sites if site.role == "latent"}
        earlier = Counter(name for row in sorted(layout.origins) for name in sorted(layout.origins[row]))
        self._sizes = {name: len(site.values) for name, site in self._latent.items()}
        self._sizes |= {name: size for name, size in earlier.items() if name not in self._latent}
        self._bits = {name: 4 << position for position, name in enumerate(self._sizes)}
        self._guide_nodes = [
            trace.guide_log_prob,
            *(node for site in trace.sites for node in site.guide_draw or ()),
        ]
        self._site_nodes = [node for site in trace.sites for node in site_inputs(site)]
        self.nodes = self._graph.ancestry(
            [*self._site_nodes, *self._guide_nodes, *(c.source for c in carry.cells)]
        )
        self._marks = self._mark(self._carried_marks(layout, carry), carry)
        self.fates = self._decide(sample, integrate)
        self._linear = _REPORTED | sum(
            self._bits[name] for name, fate in self.fates.items() if fate.integrated
        )

    def is_linear(self, node: Node) -> bool:
        """Whether the node is a linear function of integrated-out values, rather than a known number."""
        return bool(self._marks[node] & self._linear)

    def reads_data(self, node: Node) -> bool:
        return bool(self._marks[node] & _DATA)

    def sites_in(self, nodes: Iterable[Node]) -> set[str]:
        return set(self._names(self._union(self._marks, nodes)))

    def linear_within_step(self) -> list[str]:
        """The Gaussian sites that, the incoming state given, reach this step's other sites only linearly."""
        marks = self._mark({}, None)
        parameters = [
            node for site in self.trace.sites if site.role != "deterministic" for node in site_inputs(site)
        ]
        excluded = 0
        for mark, _ in self._nonlinear_uses(marks, self._graph.ancestry(parameters)):
            excluded |= mark
        return [
            name for name, site in self._latent.items() if site.gaussian and not self._bits[name] & excluded
        ]

    def _carried_marks(self, layout: ParticleLayout, carry: Carry) -> dict[Node, int]:
        return {
            leaf: sum(self._bits[name] for name in layout.origins[row])
            if row in layout.origins
            else _REPORTED
            for leaf, row in carry.incoming.items()
            if row in layout.gaussian_rows
        }

    def _mark(self, carried: dict[Node, int], carry: Carry | None) -> list[int]:
        graph = self._graph
        marks = [0] * len(graph.ops)
        for leaf, mark in carried.items():
            marks[leaf] = mark
        for node in self.nodes:
            if graph.ops[node] == "value":
                marks[node] = self._bits[graph.payloads[node][0]]
            elif graph.ops[node] == "data" and graph.payloads[node] not in self.trace.parameters:
                marks[node] = _DATA
        computed = [node for node in self.nodes if graph.args[node]]
        settled = False
        while not settled:
            for node in computed:
                marks[node] = self._union(marks, graph.args[node])
            settled = True
            for source, leaf in (
                (*carry.cells, *carry.stand_ins) if carry and self.trace.phase == "step" else ()
            ):
                if marks[source] & ~marks[leaf]:
                    marks[leaf] |= marks[source]
                    settled = False
        return marks

    @staticmethod
    def _union(marks: list[int], nodes: Iterable[Node]) -> int:
        mark = 0
        for node in nodes:
            mark |= marks[node]
        return mark

    def _names(self, mark: int) -> list[str]:
        return [name for name, bit in self._bits.items() if mark & bit]

    def _nonlinear_uses(self, marks: list[int], nodes: list[Node]) -> Iterator[tuple[int, str]]:
        graph = self._graph
        for site in self.trace.sites:
            yield self._union(marks, _scales(site)), f"sets the scale of {site.name}"
            others = [
                *site.draw,
                site.log_prob,
                site.valid,
                *(site.gaussian.present if site.gaussian else ()),
            ]
            yield self._union(marks, others), f"is a parameter of the {site.family} at {site.name}"
        yield self._union(marks, self._guide_nodes), "is read by the guide"
        for node in nodes:
            op, args = graph.ops[node], graph.args[node]
            if op == "dot":
                for left, right in graph.products(node):
                    if marks[left] & marks[right]:
                        yield marks[left] & marks[right], "multiplies itself"
            elif op == "call":
                yield (
                    marks[node],
                    f"passes through {graph.payloads[node].name}, which the analysis does not know",
                )
            elif args:
                inputs = curved_arguments(op, args)
                yield self._union(marks, inputs), f"is used non-linearly, in {_COMPARISONS.get(op, op)}"

    def _forced_reasons(self, sample: Collection[str]) -> dict[str, str]:
        reasons = {}
        for name in self._sizes:
            site = self._latent.get(name)
            if site and site.guide_draw is not None:
                reasons[name] = "the guide proposes it"
            elif site and not site.gaussian:
                reasons[name] = f"its distribution is {site.family}, not a plain Gaussian"
            elif name in sample or (site and site.label in sample):
                reasons[name] = "asked for"
            elif self.trace.draws_all:
                reasons[name] = "the model needs its value"
        seen = 0
        for mark, reason in self._nonlinear_uses(self._marks, self.nodes):
            for name in self._names(mark & ~seen) if mark & ~seen else ():
                reasons.setdefault(name, reason)
            seen |= mark
        return reasons

    def _decide(self, sample: Collection[str], integrate: Collection[str]) -> dict[str, Fate]:
        graph, marks = self._graph, self._marks
        reasons = self._forced_reasons(sample)
        dots = (node for node in self.nodes if graph.ops[node] == "dot")
        products = {(marks[left], marks[right]) for node in dots for left, right in graph.products(node)}
        products |= {(right, left) for left, right in products}
        asked = {name for name in self._sizes if name in integrate}
        asked |= {name for name, site in self._latent.items() if site.label in integrate}
        chosen = 0
        for name in sorted(
            self._sizes, key=lambda n: (n not in asked, n not in self._latent, -self._sizes[n])
        ):
            rivals = 0
            for left, right in products:
                rivals |= right & chosen if left & self._bits[name] else 0
            if rivals:
                reasons.setdefault(name, f"multiplies {' and '.join(self._names(rivals))}")
            if name not in reasons:
                chosen |= self._bits[name]
            elif name in asked:
                raise ValueError(
                    f"Site {name!r} is named in integrate= but cannot be integrated out: {reasons[name]}."
                )
        linear = "Gaussian, and only used linearly"
        return {name: Fate(name not in reasons, reasons.get(name, linear)) for name in self._sizes}
