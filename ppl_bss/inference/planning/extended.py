"""Rewrites a plan so that its covariances are held and updated with twice the digits.

A Kalman update subtracts nearly equal numbers when a variance falls by many orders of magnitude, as it does
after a vague prior. Here each covariance is a pair, high + low, and sums and products keep their rounding
errors (Dekker, Numer. Math. 18, 1971). The result is an ordinary program, about ten times as long, so it
serves both back ends and every guide and move. The low parts are further rows, after all those of the layout.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from ppl_bss.inference.core.layout import ParticleLayout
from ppl_bss.inference.graph import MINUS_ONE, ONE, ZERO, Graph, Node
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.planning.program import Program

Pair = tuple[Node, Node]


def paired_rows(layout: ParticleLayout) -> range:
    """The rows that have a low part."""
    return range(len(layout.owners), layout.zero_row)


class _Pairs:
    """No sum of two terms here depends on whether a back end fuses its product with its addition."""

    def __init__(self, graph: Graph, dtype: torch.dtype) -> None:
        self.graph, self.dtype = graph, dtype
        self.half_digits = math.ceil((1 - math.log2(torch.finfo(dtype).eps)) / 2)

    def sum(self, left: Node, right: Node) -> Pair:
        graph = self.graph
        if ZERO in (left, right):
            return left or right, ZERO
        total = graph.add(left, right)
        taken = graph.sub(total, left)
        return total, graph.add(graph.sub(left, graph.sub(total, taken)), graph.sub(right, taken))

    def halves(self, value: Node) -> Pair:
        graph = self.graph
        if value in graph.constants:
            number = torch.tensor(graph.constants[value], dtype=self.dtype, device="cpu").item()
            fraction, exponent = math.frexp(number)
            digits = self.half_digits - 1
            high = (
                math.ldexp(round(fraction * 2**digits), exponent - digits)
                if math.isfinite(number)
                else number
            )
            return graph.constant(high), graph.constant(number - high)
        scaled = graph.mul(graph.constant(2**self.half_digits + 1), value)
        high = graph.sub(scaled, graph.sub(scaled, value))
        return high, graph.sub(value, high)

    def product(self, left: Node, right: Node) -> Pair:
        graph = self.graph
        product = graph.mul(left, right)
        if {left, right} & {ZERO, ONE, MINUS_ONE} or product in graph.constants:
            return product, ZERO
        error = graph.mul(MINUS_ONE, product)
        for first in self.halves(left):
            for second in self.halves(right):
                error = graph.dot([(ONE, error), (first, second)])
        return product, error

    def dot(self, factors: Sequence[Pair]) -> Pair:
        total, small = ZERO, []
        for (left, left_low), (right, right_low) in zip(factors[::2], factors[1::2], strict=True):
            product, error = self.product(left, right)
            total, lost = self.sum(total, product)
            small += [(ONE, error), (ONE, lost), (left, right_low), (left_low, right)]
        low = self.graph.dot(small)
        # Beside an infinite term, such as the weight of an impossible particle, the errors are not numbers.
        return self.sum(total, self.graph.where(self.graph.apply("eq", low, low), low, ZERO))

    def apply(self, op: str, args: Sequence[Pair], payload: object) -> Pair:
        graph, highs = self.graph, [high for high, _ in args]
        if op == "extended":
            # Made as a node, so that the graph will not fold a constant, in plain precision, with others.
            return graph.node("abs", (highs[0],)), ZERO
        if op == "dot":
            return self.dot(args)
        if op == "div":
            ratio = graph.apply("div", *highs)
            rest = self.dot([(ONE, ZERO), args[0], (graph.mul(MINUS_ONE, ratio), ZERO), args[1]])[0]
            return ratio, graph.apply("div", rest, highs[1])
        if op == "maximum":
            return graph.apply(op, *highs), graph.where(graph.apply("lt", *highs), args[1][1], args[0][1])
        if op == "where":
            return graph.where(*highs), graph.where(highs[0], args[1][1], args[2][1])
        return graph.node(op, tuple(highs), payload), ZERO


def _rewritten(
    program: Program,
    before: ParticleLayout,
    after: ParticleLayout,
    dtype: torch.dtype,
    also: Sequence[Node] = (),
) -> tuple[Program, list[Node]]:
    """The program with low parts, and the new nodes for `also`."""
    graph, pairs = program.graph, dict[Node, Pair]()
    arithmetic = _Pairs(graph, dtype)
    for place, row in enumerate(paired_rows(before), before.zero_row + 1):
        pairs[graph.leaf("state", row)] = graph.leaf("state", row), graph.leaf("state", place)

    def pair(node: Node) -> Pair:
        return pairs.get(node, (node, ZERO))

    for node in graph.ancestry([*program.outputs, *also]):
        op, args = graph.ops[node], graph.args[node]
        if op == "extended" or any(arg in pairs for arg in args):
            pairs[node] = arithmetic.apply(op, list(map(pair, args)), graph.payloads[node])
    *rows, last = program.outputs
    outputs = [
        *(pair(node)[0] for node in rows),
        *(pair(rows[row])[1] for row in paired_rows(after)),
        pair(last)[0],
    ]
    return Program(graph, outputs), [pair(node)[0] for node in also]


def with_low_parts(plan: Plan, dtype: torch.dtype) -> Plan:
    """`plan` must have been made with `extended=True`."""
    program, weights = _rewritten(plan.program, plan.before, plan.after, dtype, [*plan.site_weights.values()])
    moves = tuple(_rewritten(move, plan.after, plan.after, dtype)[0] for move in plan.moves)
    site_weights = dict(zip(plan.site_weights, weights, strict=True))
    return replace(plan, program=program, moves=moves, site_weights=site_weights, prepared={})
