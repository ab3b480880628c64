"""Replays a trace site by site, with integrated-out values as forms, and writes the arithmetic as nodes."""

import math
from collections.abc import Collection, Iterable, Sequence
from copy import copy

from ppl_bss.inference.core.layout import ParticleLayout
from ppl_bss.inference.graph import MINUS_ONE, ONE, ZERO, Graph, Node
from ppl_bss.inference.planning.carry import Carry
from ppl_bss.inference.planning.fates import Analysis
from ppl_bss.inference.planning.gaussian import AffineForm, GaussianBelief, Value, as_form, choose, combine
from ppl_bss.inference.tracing.trace import Site


class Replay:
    """One pass over a trace, from a particle's `rows` and the step's `data`, all nodes of `graph`.

    The caller visits the sites in order and gives each to `integrate`, `draw`, `assign`, `score` or
    `observe`. `outgoing` then gives rows that a further pass can start from.
    """

    def __init__(
        self,
        graph: Graph,
        analysis: Analysis,
        carry: Carry,
        layout: ParticleLayout,
        rows: Sequence[Node],
        data: Sequence[Node],
        rounding: float,
    ) -> None:
        self.graph, self.analysis, self.trace, self.data = graph, analysis, analysis.trace, data
        self._carry = carry
        self._linearising = False
        prior = [*rows[:-1], ZERO]
        self.belief = GaussianBelief(
            graph, lambda row, other: prior[layout.covariance_row(row, other)], rounding
        )
        self._values: dict[Node, Value] = {}
        for leaf, row in carry.incoming.items():
            value: Value = AffineForm(rows[row], {row: ONE}) if row in layout.gaussian_rows else rows[row]
            if isinstance(value, AffineForm) and not analysis.is_linear(leaf):
                # Integrated out until now but needed as a number: a draw from its law is exact too.
                value, _ = self.belief.draw(value)
            self._values[leaf] = value

    def fork(self, *, linearising: bool = False) -> "Replay":
        """A separate pass from here. A linearising one expands a product of two forms to first order."""
        other = copy(self)
        other.belief, other._values, other._linearising = self.belief.fork(), dict(self._values), linearising
        return other

    def is_integrated(self, site: Site) -> bool:
        return self.analysis.fates[site.name].integrated

    def evaluate(self, nodes: Collection[Node]) -> list[Value]:
        args, values = self.trace.graph.args, self._values
        needed, pending = set(), [node for node in nodes if node not in values]
        while pending:
            node = pending.pop()
            if node not in needed:
                needed.add(node)
                pending += [arg for arg in args[node] if arg not in values]
        for node in sorted(needed):
            values[node] = self._compute(node)
        return [values[node] for node in nodes]

    def known(self, nodes: Collection[Node]) -> list[Node]:
        return _numbers(self.evaluate(nodes))

    def integrate(self, site: Site) -> list[AffineForm]:
        forms, _ = self.law(site)
        self.assign(site, forms)
        return forms

    def assign(self, site: Site, values: Iterable[Value]) -> None:
        self._values.update(zip(site.values, values, strict=True))

    def is_independent(self, site: Site) -> bool:
        """Whether the site's value says nothing about any form."""
        return not site.gaussian or not any(
            isinstance(loc, AffineForm) for loc in self.evaluate(site.gaussian.loc)
        )

    def draw(self, site: Site) -> tuple[list[Node], Node]:
        """Draws a site from its prior. Also gives its log density, which is zero if it `is_independent`."""
        graph, log_density = self.graph, ZERO
        if not site.gaussian:
            values = self.known(site.draw)
        elif self.is_independent(site):
            noises = [graph.noise("normal") for _ in site.values]
            values = [
                graph.dot([(ONE, loc), *((entry, noises[column]) for column, entry in row)])
                for loc, row in zip(self.known(site.gaussian.loc), self._factor(site), strict=True)
            ]
        else:
            draws = [self.belief.draw(form, least) for form, least in zip(*self.law(site), strict=True)]
            values, log_density = [value for value, _ in draws], graph.add(*(density for _, density in draws))
        self.assign(site, values)
        return values, log_density

    def score(self, site: Site, values: Sequence[Node]) -> Node:
        """Sets a latent site to `values`, and returns their log density."""
        self.assign(site, values)
        if not site.gaussian:
            return self.known([site.log_prob])[0]
        forms, least = self.law(site)
        return self.graph.add(*map(self.belief.observe, forms, values, least))

    def observe(self, site: Site) -> Node:
        """Conditions on an observed site, and returns its log density."""
        if not site.gaussian:
            return self.known([site.log_prob])[0]
        graph, terms, densities = self.graph, site.gaussian, []
        rows = zip(
            *self.law(site), self.evaluate(site.values), self.known(terms.present), terms.loc, strict=True
        )
        for (form, least, value, present, loc), node in zip(rows, site.values, strict=True):
            if present == ONE and self.analysis.reads_data(node):  # a residual, such as y - x
                offset = as_form(value).offset
                present = graph.apply("maximum", graph.apply("eq", offset, offset), self.is_complete())
            if self.analysis.reads_data(loc):  # a regressor may be NaN where the observation is missing
                form = as_form(choose(graph, present, form, ZERO))
            if isinstance(value, AffineForm):
                form, value = as_form(combine(graph, [(ONE, form), (MINUS_ONE, value)])), ZERO
            densities.append(self.belief.observe(form, value, least, present))
        return graph.add(*densities)

    def is_complete(self) -> Node:
        """Whether none of the step's data is missing."""
        given = (number for column, number in enumerate(self.data) if column not in self.trace.parameters)
        return self.graph.every(self.graph.apply("eq", number, number) for number in given)

    def penalty(self, site: Site) -> Node:
        """Minus infinity for a particle whose parameters at this site are out of range, else zero."""
        return self.graph.where(self.known([site.valid])[0], ZERO, self.graph.constant(-math.inf))

    def law(self, site: Site) -> tuple[list[AffineForm], list[Node]]:
        """A Gaussian site as forms with new noise, and each one's variance given all earlier values."""
        assert site.gaussian
        graph, factor = self.graph, self._factor(site)
        own = [graph.mul(row[-1][1], row[-1][1]) for row in factor]
        shared = {column for row in factor for column, _ in row[:-1]}
        # A noise that one row has to itself takes that row's variance, which saves a product in each use.
        noises = [self.belief.noise(ONE if row in shared else variance) for row, variance in enumerate(own)]
        forms = [
            combine(
                graph,
                [
                    (ONE, loc),
                    *((entry if column in shared else ONE, noises[column]) for column, entry in row),
                ],
            )
            for loc, row in zip(self.evaluate(site.gaussian.loc), factor, strict=True)
        ]
        return list(map(as_form, forms)), own

    def outgoing(self, layout: ParticleLayout, further: Sequence[Node] = ()) -> list[Node]:
        """The rows of the particle after this pass. `further` fills value rows past the carried ones."""
        belief = self.belief
        values = self.evaluate([cell.source for cell in self._carry.cells])
        _numbers(value for row, value in enumerate(values) if row not in layout.gaussian_rows)
        covariances = [
            belief.variance(values[row]) if row == other else belief.covariance(values[row], values[other])
            for row, other in layout.covariance_rows
        ]
        return [*map(belief.mean, values), *further, *covariances, ZERO]

    def _factor(self, site: Site) -> list[list[tuple[int, Node]]]:
        assert site.gaussian
        entries = iter(self.known([entry for row in site.gaussian.factor for _, entry in row]))
        return [[(column, next(entries)) for column, _ in row] for row in site.gaussian.factor]

    def _compute(self, node: Node) -> Value:
        graph, source = self.graph, self.trace.graph
        op, payload = source.ops[node], source.payloads[node]
        args = [self._values[arg] for arg in source.args[node]]
        if op == "constant":
            return graph.constant(source.constants[node])
        if op == "element":  # history from before the series began
            return ZERO
        if op == "data":
            return self.data[payload]
        if op == "estimate":  # the mean of a node, given all that this pass has seen
            return self.belief.mean(self.evaluate([payload])[0])
        if op == "noise":
            return graph.leaf(op, payload) if payload[0] == "supplied" else graph.noise(*payload[:2])
        if op == "dot":
            pairs = zip(args[::2], args[1::2], strict=True)
            return combine(graph, [term for left, right in pairs for term in self._product(left, right)])
        if op == "where":
            return choose(graph, _numbers(args[:1])[0], args[1], args[2])
        if op == "div" and isinstance(args[0], AffineForm):
            return combine(graph, [(graph.apply("div", ONE, *_numbers(args[1:])), args[0])])
        if op in ("call", "result"):
            return graph.node(op, tuple(_numbers(args)), payload)
        return graph.apply(op, *_numbers(args))

    def _product(self, left: Value, right: Value) -> list[tuple[Node, Value]]:
        if not isinstance(left, AffineForm):
            return [(left, right)]
        if not isinstance(right, AffineForm):
            return [(right, left)]
        if not self._linearising:
            raise AssertionError("Two integrated-out values multiply: the analysis is at fault.")
        left_mean, right_mean = self.belief.mean(left), self.belief.mean(right)
        centred = AffineForm(
            self.graph.sub(left.offset, left_mean) if left.offset != left_mean else ZERO,
            left.state,
            left.noise,
        )
        return [(left_mean, right), (right_mean, centred)]


def _numbers(values: Iterable[Value]) -> list[Node]:
    numbers = []
    for value in values:
        if isinstance(value, AffineForm):
            raise AssertionError("An integrated-out value is needed as a number: the analysis is at fault.")
        numbers.append(value)
    return numbers
