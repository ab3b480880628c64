"""Weighted least squares on graph nodes, kept in triangular form as equations arrive.

The equations so far are equivalent to `x[i] + sum(R[i][k] x[k] for k > i) = target[i]`, each with a weight.
A new one is rotated in without square roots (Gentleman, J. Inst. Maths Applics, 1973). Nothing is squared,
so weights may differ by many orders of magnitude or be zero, and a banded system stays banded.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ppl_bss.inference.graph import MINUS_ONE, ONE, ZERO, Graph, Node


class Equation(NamedTuple):
    """`sum(slopes[i] * x[i]) = target`, up to Gaussian noise of variance `1 / weight`."""

    slopes: dict[int, Node]
    target: Node
    weight: Node


class Triangle:
    """`rows[i]` leaves out its unit slope on x[i]. `residual` is the least weighted sum of squares."""

    def __init__(self, graph: Graph, equations: Iterable[Equation] = ()) -> None:
        self.graph = graph
        self.rows: dict[int, Equation] = {}
        self.residual = ZERO
        for equation in equations:
            self.add(equation)

    def add(self, equation: Equation) -> None:
        graph = self.graph
        slopes, target, weight = equation
        while slopes := {index: slope for index, slope in slopes.items() if slope != ZERO}:
            pivot = min(slopes)
            lead = slopes.pop(pivot)
            row = self.rows.get(pivot, Equation({}, ZERO, ZERO))
            pull = graph.mul(weight, lead)
            total = graph.dot([(ONE, row.weight), (pull, lead)])
            informed = graph.apply("lt", ZERO, total)
            inverse = graph.where(informed, graph.apply("div", ONE, total), ZERO)
            kept, taken = graph.where(informed, graph.mul(row.weight, inverse), ONE), graph.mul(pull, inverse)
            minus_lead = graph.mul(MINUS_ONE, lead)
            pairs = {
                k: (row.slopes.get(k, ZERO), slopes.get(k, ZERO)) for k in sorted({*row.slopes, *slopes})
            }
            self.rows[pivot] = Equation(
                {index: graph.dot([(kept, old), (taken, new)]) for index, (old, new) in pairs.items()},
                graph.dot([(kept, row.target), (taken, target)]),
                total,
            )
            slopes = {
                index: graph.dot([(ONE, new), (minus_lead, old)]) for index, (old, new) in pairs.items()
            }
            target, weight = graph.dot([(ONE, target), (minus_lead, row.target)]), graph.mul(kept, weight)
        self.residual = graph.dot([(ONE, self.residual), (graph.mul(weight, target), target)])

    def equations(self) -> list[Equation]:
        return [row._replace(slopes={index: ONE, **row.slopes}) for index, row in sorted(self.rows.items())]

    def given(self, known: Mapping[int, Node]) -> "Triangle":
        """The system for the other unknowns."""
        graph, reduced = self.graph, []
        for slopes, target, weight in self.equations():
            if free := {index: slope for index, slope in slopes.items() if index not in known}:
                fixed = graph.dot((slope, known[index]) for index, slope in slopes.items() if index in known)
                reduced.append(Equation(free, graph.sub(target, fixed), weight))
        return Triangle(graph, reduced)

    def solve(self, *, random: bool = False) -> dict[int, Node]:
        """The mean of the Gaussian that the equations define, or a draw from it."""
        graph, values = self.graph, dict[int, Node]()
        for index, row in sorted(self.rows.items(), reverse=True):
            values[index] = self._centre(row, values)
            if random:
                noise = graph.apply("div", graph.noise("normal"), graph.apply("sqrt", row.weight))
                values[index] = graph.add(values[index], noise)
        return values

    def log_densities(self, values: Mapping[int, Node]) -> dict[int, Node]:
        """The log density of each unknown's value, given those of the later ones."""
        graph, densities = self.graph, {}
        half, constant = graph.constant(0.5), graph.constant(-0.5 * math.log(2 * math.pi))
        for index, row in self.rows.items():
            error = graph.sub(values[index], self._centre(row, values))
            square = graph.mul(graph.mul(error, row.weight), error)
            densities[index] = graph.dot(
                [(half, graph.sub(graph.apply("log", row.weight), square)), (ONE, constant)]
            )
        return densities

    def _centre(self, row: Equation, values: Mapping[int, Node]) -> Node:
        return self.graph.sub(
            row.target, self.graph.dot((slope, values[k]) for k, slope in row.slopes.items())
        )
