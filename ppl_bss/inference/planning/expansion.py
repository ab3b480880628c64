"""A pass over a step in which some values are unknowns. It yields the linear equations that they obey.

An unknown is a variable of an `AffineForm` with a negative key: its distance from a chosen point.
It has no variance, so the Kalman algebra works as if it were at that point, and each innovation is linear
in it. What is not linear in the model is expanded to first order.
"""

from collections.abc import Collection, Sequence

from ppl_bss.inference.core.layout import ParticleLayout
from ppl_bss.inference.graph import MINUS_ONE, ONE, ZERO, Graph, Node, curved_arguments
from ppl_bss.inference.planning.carry import Carry
from ppl_bss.inference.planning.fates import Analysis
from ppl_bss.inference.planning.gaussian import AffineForm, GaussianBelief, Value, as_form, combine
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.planning.triangle import Equation

_JUMPS = ("eq", "floor", "le", "lt", "trunc", "call", "result")


def unknown(index: int, point: Node) -> AffineForm:
    return AffineForm(point, {-1 - index: ONE})


def slopes_of(value: Value) -> dict[int, Node]:
    """The value's slope on each unknown."""
    return {-1 - key: slope for key, slope in as_form(value).state.items() if key < 0}


def with_slopes(offset: Node, slopes: dict[int, Node]) -> Value:
    return AffineForm(offset, {-1 - index: slope for index, slope in slopes.items()}) if slopes else offset


class _Whitening(GaussianBelief):
    """Keeps each update as an equation for the distances of the unknowns, with independent noise."""

    equations: tuple[Equation, ...] = ()
    quadratic, folds = True, False

    def slopes(self, value: Value) -> dict[int, Node]:
        """The slopes of the value's mean, given the updates so far."""
        graph, terms = self.graph, [(ONE, with_slopes(ZERO, slopes_of(value)))]
        gains = self._gains(value) if isinstance(value, AffineForm) else []
        for gain, update, earlier in zip(gains, self._updates, self.equations, strict=False):
            terms.append((graph.mul(gain, update.minus_precision), with_slopes(ZERO, earlier.slopes)))
        return slopes_of(combine(graph, terms))

    def _update(self, form: AffineForm, precision: Node, innovation: Node) -> Node:
        self.equations += (Equation(self.slopes(form), innovation, precision),)
        return super()._update(form, precision, innovation)

    def _log_density(self, variance: Node, innovation: Node, pull: Node) -> Node:
        return super()._log_density(variance, innovation if self.quadratic else ZERO, pull)


class Expansion(Replay):
    """A `Replay` whose `rows` may depend on unknowns.

    Without `quadratic`, its Gaussian log densities leave out the squared errors, which `equations` holds.
    """

    belief: _Whitening
    _uninformed: _Whitening

    def __init__(
        self,
        graph: Graph,
        analysis: Analysis,
        carry: Carry,
        layout: ParticleLayout,
        rows: Sequence[Value],
        data: Sequence[Node],
        rounding: float,
        *,
        quadratic: bool = True,
    ) -> None:
        super().__init__(
            graph, analysis, carry, layout, [as_form(row).offset for row in rows], data, rounding
        )
        self.belief = _Whitening(graph, self.belief._prior, rounding)
        self.belief.quadratic, self._linearising = quadratic, True
        self._uninformed, self._difference = self.belief.fork(), graph.constant(rounding ** (1 / 3))
        for leaf, row in carry.incoming.items():
            if slopes := slopes_of(rows[row]):
                self._values[leaf] = combine(
                    graph, [(ONE, self._values[leaf]), (ONE, with_slopes(ZERO, slopes))]
                )

    @property
    def equations(self) -> tuple[Equation, ...]:
        return self.belief.equations

    def known(self, nodes: Collection[Node]) -> list[Node]:
        return list(map(self.belief.mean, self.evaluate(nodes)))

    def state_after(self, layout: ParticleLayout, *, learning: bool) -> list[Value]:
        """The outgoing state. Without `learning`, integrated-out values take nothing from this step."""
        belief = self.belief if learning else self._uninformed
        rows: list[Value] = [ZERO] * (layout.zero_row + 1)
        state = sorted({row for entry in layout.state_entries for row in entry.rows})
        values = dict(
            zip(state, self.evaluate([self._carry.cells[row].source for row in state]), strict=True)
        )
        for row, value in values.items():
            rows[row] = with_slopes(belief.mean(value), belief.slopes(value))
        for (row, other), place in layout.covariance_rows.items():
            if row in values and other in values:
                pair = values[row], values[other]
                rows[place] = belief.variance(pair[0]) if row == other else belief.covariance(*pair)
        return rows

    def _compute(self, node: Node) -> Value:
        graph, source = self.graph, self.trace.graph
        op, args = source.ops[node], [self._values[arg] for arg in source.args[node]]
        if not any(isinstance(arg, AffineForm) for arg in curved_arguments(op, args)):
            return super()._compute(node)
        points = list(map(self.belief.mean, args))
        value = graph.node(op, tuple(points), source.payloads[node])
        terms: list[tuple[Node, Value]] = [(ONE, value)]
        for position, arg in enumerate(args):
            if isinstance(arg, AffineForm) and op not in _JUMPS:
                distance = combine(graph, [(ONE, arg), (MINUS_ONE, points[position])])
                terms.append((self._slope(op, points, position), distance))
        return combine(graph, terms)

    def _slope(self, op: str, points: list[Node], position: int) -> Node:
        """A central difference. It shapes only a proposal, so its error costs no accuracy."""
        graph, point = self.graph, points[position]
        step = graph.mul(self._difference, graph.add(graph.apply("abs", point), self._difference))
        above, below = (
            graph.apply(op, *points[:position], end, *points[position + 1 :])
            for end in (graph.add(point, step), graph.sub(point, step))
        )
        slope = graph.apply("div", graph.sub(above, below), graph.add(step, step))
        return graph.where(graph.apply("eq", slope, slope), slope, ZERO)
