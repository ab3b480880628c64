"""The density of one step of a path, given the earlier steps, and its derivatives, as programs.

A path holds the values of the sampled sites. All other sites are integrated out along it by the filter's own
Kalman algebra, so the densities of its steps multiply to p(path, y). With no sampled site that is p(y).
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cache, cached_property
from itertools import count, islice

from ppl_bss.inference.backends.table import ROUNDING
from ppl_bss.inference.core.layout import ParticleLayout
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.gradients.adjoint import pull_back
from ppl_bss.inference.graph import ZERO, Graph, Node
from ppl_bss.inference.planning.blocks import lay_out
from ppl_bss.inference.planning.carry import Carry
from ppl_bss.inference.planning.fates import Analysis
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.planning.program import Program
from ppl_bss.inference.planning.window import Slot, Stepper
from ppl_bss.inference.tracing.trace import Site


def sampled_sites(plan: Plan) -> list[Site]:
    """The sites of the plan's call whose values the particles carry."""
    sites = plan.trace.sites
    return [site for site in sites if site.role == "latent" and not plan.fates[site.name].integrated]


def drawn_late(plan: Plan) -> set[str]:
    """Sites that an earlier call integrated out and this one draws, so that no row holds their values."""
    drawn = (
        names for names in plan.before.origins.values() if not any(plan.fates[n].integrated for n in names)
    )
    return set().union(*drawn)


class StepDensity:
    """Leads a path's rows from the layout `before` to `after`. Get one from `of`.

    Both programs read, in this order: the rows before, the call's arguments, its outside numbers, and the
    values of the sampled sites.
    """

    def __init__(self, plan: Plan, before: ParticleLayout, settings: Settings) -> None:
        trace = replace(plan.trace, sites=[site for site in plan.trace.sites if site.role != "deterministic"])
        self._sampled, self._trace = sampled_sites(plan), trace
        names = {site.name for site in self._sampled}
        carry = Carry(replace(trace, sites=[]), before, settings)
        analysis = Analysis(trace, before, carry, names, ())
        after = lay_out(analysis, before, carry)
        self.before, self.after = before, before if after == before else after
        self.num_values = sum(len(site.values) for site in self._sampled)
        self._graph, self._columns = Graph(), count()
        self._rows, self._data = self._read(before.zero_row), self._read(plan.num_data)
        values = {site.name: self._read(len(site.values)) for site in self._sampled}
        replay = Replay(self._graph, analysis, carry, before, [*self._rows, ZERO], self._data, ROUNDING)
        stepper = Stepper(self._graph, analysis, carry, self.after, ROUNDING, scored=names)
        self._log_density = self._graph.add(*stepper.visit(replay, Slot(ZERO, self._data, values)).values())
        self._outgoing = replay.outgoing(self.after)[:-1]
        self._adjoints, (self._weight,) = self._read(len(self._outgoing)), self._read(1)
        self._sums = self._read(plan.num_data)
        self.backward = cache(self._backward)

    @classmethod
    def of(cls, plan: Plan, before: ParticleLayout, settings: Settings) -> "StepDensity":
        key = ("density", before)
        if key not in plan.prepared:
            plan.prepared[key] = cls(plan, before, settings)
        return plan.prepared[key]

    @cached_property
    def forward(self) -> Program:
        """Outputs the rows after, and the log density."""
        return Program(self._graph, [*self._outgoing, self._log_density, ZERO])

    def _backward(self, arguments: int, with_arguments: bool) -> Program:
        """Also reads the adjoints of the rows after, the path's weight, and a sum for each outside number.

        Outputs the adjoints of the rows before, each sum with this step's adjoint added, and, if asked, the
        adjoints of the `arguments`.
        """
        graph, outside = self._graph, self._data[arguments:]
        given = self._data[:arguments] if with_arguments else []
        self._check_supports({*self._trace.parameters, *range(len(given))})
        seeds = [*zip(self._outgoing, self._adjoints, strict=True), (self._log_density, self._weight)]
        adjoints = iter(pull_back(graph, seeds, [*self._rows, *outside, *given]))
        rows = list(islice(adjoints, len(self._rows)))
        sums = [graph.add(total, next(adjoints)) for total in self._sums[: len(outside)]]
        return Program(graph, [*rows, *sums, *adjoints, ZERO])

    def _read(self, size: int) -> list[Node]:
        return [self._graph.leaf("data", column) for column in islice(self._columns, size)]

    def _check_supports(self, columns: Collection[int]) -> None:
        """Fisher's identity misses what is added by moving the end of a support across sampled values."""
        graph = self._trace.graph
        for site in self._trace.sites if self._sampled else ():
            for bound in _support_bounds(graph, site.log_prob):
                inputs = graph.ancestry([bound])
                moves = any(graph.ops[node] == "data" and graph.payloads[node] in columns for node in inputs)
                if moves and any(graph.ops[node] in ("value", "element") for node in inputs):
                    raise ValueError(
                        f"The gradient cannot pass through the {site.family} at {site.label!r}, whose "
                        "support depends on a parameter. Sample a standard one, and scale and shift its "
                        "value; or use sample_parameters, which needs no gradient."
                    )


def _support_bounds(graph: Graph, log_prob: Node) -> Iterator[Node]:
    """The factors of each condition that makes a density zero. A mere scale is a factor by itself."""
    pending = [
        graph.args[node][0]
        for node in graph.ancestry([log_prob])
        if graph.ops[node] == "where" and -math.inf in map(graph.constants.get, graph.args[node][1:])
    ]
    while pending:
        node = pending.pop()
        op, args = graph.ops[node], graph.args[node]
        if op in ("div", "pow", "sqrt"):
            pending.append(args[0])
        elif (op == "dot" and len(args) == 2) or (op in ("le", "lt") and ZERO in args):
            pending += args
        else:
            yield node
