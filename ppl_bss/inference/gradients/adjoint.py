"""Reverse-mode differentiation of a graph, written into the same graph.

A node's adjoint is the derivative of a weighted sum of outputs with respect to it. Going through the nodes
last to first, each passes its adjoint, times a partial derivative, to its arguments (Griewank and Walther,
Evaluating Derivatives, 2008). The result costs a few times the outputs, however many inputs there are.

>>> graph = Graph()
>>> x = graph.leaf("data", 0)
>>> pull_back(graph, [(graph.apply("log", x), ONE)], [x]) == [graph.apply("div", ONE, x)]
True
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ppl_bss.inference.graph import ONE, ZERO, Graph, Node, Product

_FLAT = ("eq", "floor", "le", "lt", "trunc")
# The digamma function is moved this far up by its recurrence, where these terms leave an error under 1e-13.
_DIGAMMA_SHIFT, _DIGAMMA_SERIES = 10, (-1 / 12, 1 / 120, -1 / 252, 1 / 240, -1 / 132)


@dataclass(frozen=True)
class _Term:
    """A node with arithmetic operators, so that a derivative reads as a formula."""

    graph: Graph
    node: Node

    def _of(self, other: "_Term | float") -> Node:
        return other.node if isinstance(other, _Term) else self.graph.constant(other)

    def __call__(self, op: str, *others: "_Term | float") -> "_Term":
        return _Term(self.graph, self.graph.apply(op, self.node, *map(self._of, others)))

    def __add__(self, other: "_Term | float") -> "_Term":
        return _Term(self.graph, self.graph.add(self.node, self._of(other)))

    def __sub__(self, other: "_Term | float") -> "_Term":
        return _Term(self.graph, self.graph.sub(self.node, self._of(other)))

    def __mul__(self, other: "_Term | float") -> "_Term":
        return _Term(self.graph, self.graph.mul(self.node, self._of(other)))

    def __neg__(self) -> "_Term":
        return self * -1

    def __rtruediv__(self, other: float) -> "_Term":
        return _Term(self.graph, self._of(other))("div", self)


def _digamma(x: _Term) -> _Term:
    far = x + _DIGAMMA_SHIFT
    square, series = (1 / far) * (1 / far), x * 0
    for coefficient in reversed(_DIGAMMA_SERIES):
        series = (series + coefficient) * square
    for shift in range(_DIGAMMA_SHIFT):
        series -= 1 / (x + shift)
    return far("log") - (1 / far) * 0.5 + series


def _erf_slope(x: _Term) -> _Term:
    return (-x * x)("exp") * (2 / math.sqrt(math.pi))


# From an operation's result and its arguments, the partial derivative in each argument.
_PARTIALS: dict[str, Callable[..., Sequence[_Term]]] = {
    "abs": lambda _, x: [(-x)("lt", 0) - x("lt", 0)],
    "acos": lambda _, x: [-1 / (-x * x + 1)("sqrt")],
    "asin": lambda _, x: [1 / (-x * x + 1)("sqrt")],
    "atan": lambda _, x: [1 / (x * x + 1)],
    "atan2": lambda _, y, x: [x("div", x * x + y * y), -y("div", x * x + y * y)],
    "cos": lambda _, x: [-x("sin")],
    "cosh": lambda _, x: [x("sinh")],
    "div": lambda ratio, _, y: [1 / y, -ratio * (1 / y)],
    "erf": lambda _, x: [_erf_slope(x)],
    "erfc": lambda _, x: [-_erf_slope(x)],
    "exp": lambda result, _: [result],
    "expm1": lambda result, _: [result + 1],
    "lgamma": lambda _, x: [_digamma(x)],
    "log": lambda _, x: [1 / x],
    "log1p": lambda _, x: [1 / (x + 1)],
    "pow": lambda result, x, y: [y * x("pow", y - 1), x("eq", 0)("where", 0, result * x("log"))],
    "sin": lambda _, x: [x("cos")],
    "sinh": lambda _, x: [x("cosh")],
    "sqrt": lambda root, _: [0.5 / root],
    "tan": lambda result, _: [result * result + 1],
    "tanh": lambda result, _: [-result * result + 1],
}


@dataclass(eq=False)
class _CallAdjoint:
    """An opaque call's vector-Jacobian product, by autograd: from its inputs and its outputs' adjoints."""

    call: Any
    size: int

    @property
    def name(self) -> str:
        return str(self.call.name)

    def __call__(self, numbers: Tensor) -> Tensor:
        with torch.enable_grad():
            inputs = numbers[: self.size].clone().requires_grad_()
            outputs = self.call(inputs)
            if not outputs.requires_grad:
                return torch.zeros_like(inputs)
            return torch.autograd.grad(outputs, inputs, numbers[self.size :])[0]


def pull_back(graph: Graph, seeds: Iterable[Product], inputs: Sequence[Node]) -> list[Node]:
    """The derivative in each of `inputs` of the sum of `output * adjoint` over `seeds`, adjoints held fixed.

    A branch that a `where` did not choose adds nothing, even if it holds NaN, as a missing observation does.
    """
    seeds = list(seeds)
    nodes, active = graph.ancestry(output for output, _ in seeds), set(inputs)
    for node in nodes:
        if graph.ops[node] not in _FLAT and not active.isdisjoint(graph.args[node]):
            active.add(node)
    # What each node is sent: always, or by way of a branch, so that it may add up to an exact zero.
    plain, branched = defaultdict[Node, list[Product]](list), defaultdict[Node, list[Product]](list)
    results = defaultdict[Node, dict[int, Node]](dict)
    for output, seed in seeds:
        plain[output].append((seed, ONE))

    for node in reversed(nodes):
        op, args = graph.ops[node], graph.args[node]
        adjoint = graph.dot(plain[node] + branched[node])
        if node not in active or not args or (adjoint == ZERO and not results[node]):
            continue
        if op == "result":
            results[args[0]][graph.payloads[node]] = adjoint
        elif op in ("where", "maximum", "minimum"):
            for arg, share in _branches(graph, op, args, adjoint):
                branched[arg].append((share, ONE))
        elif op == "call":
            for arg, share in zip(args, _through_call(graph, node, results[node]), strict=True):
                plain[arg].append((share, ONE))
        else:
            for arg, partial in _partials(graph, node, active):
                if plain[node] or partial in graph.constants:
                    (plain if plain[node] else branched)[arg].append((adjoint, partial))
                else:
                    unused = graph.apply("eq", adjoint, ZERO)
                    branched[arg].append((graph.where(unused, ZERO, graph.mul(adjoint, partial)), ONE))
    return [graph.dot(plain[node] + branched[node]) for node in inputs]


def _partials(graph: Graph, node: Node, active: set[Node]) -> Iterable[tuple[Node, Node]]:
    op, args = graph.ops[node], graph.args[node]
    if op == "dot":
        partials = [args[position ^ 1] for position in range(len(args))]
    else:
        partials = [term.node for term in _PARTIALS[op](*(_Term(graph, each) for each in (node, *args)))]
    return [(arg, partial) for arg, partial in zip(args, partials, strict=True) if arg in active]


def _branches(graph: Graph, op: str, args: Sequence[Node], adjoint: Node) -> list[tuple[Node, Node]]:
    """At a tie the first argument is the chosen one."""
    first, second = args[-2:]
    condition = args[0] if op == "where" else graph.apply("le", *(args[::-1] if op == "maximum" else args))
    return [(first, graph.where(condition, adjoint, ZERO)), (second, graph.where(condition, ZERO, adjoint))]


def _through_call(graph: Graph, node: Node, adjoints: dict[int, Node]) -> list[Node]:
    call, args = graph.payloads[node], graph.args[node]
    given = (adjoints.get(position, ZERO) for position in range(call.size))
    pulled = graph.node("call", (*args, *given), _CallAdjoint(call, len(args)))
    return [graph.node("result", (pulled,), position) for position in range(len(args))]
