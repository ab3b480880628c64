"""A graph of scalar operations: the one language that tracing, planning and both back ends share.

A node is an integer and stands for one number per particle. Equal expressions get the same node, and
products with zero vanish, so sparsity, symmetry and shifts cost nothing further down. Truth values are
0.0 and 1.0.

>>> graph = Graph()
>>> x = graph.leaf("data", 0)
>>> graph.dot([(ONE, x), (ZERO, graph.apply("exp", x))]) == x
True
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy import special

Node = int
Argument = TypeVar("Argument")
Product = tuple[Node, Node]

ZERO, ONE, MINUS_ONE = 0, 1, 2

# Every operation but `dot`, as constants are folded. Each back end has a table with the same keys.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "cos": np.cos,
    "cosh": np.cosh,
    "div": np.divide,
    "eq": np.equal,
    "erf": special.erf,
    "erfc": special.erfc,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "le": np.less_equal,
    "lgamma": special.gammaln,
    "log": np.log,
    "log1p": np.log1p,
    "lt": np.less,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "pow": np.power,
    "sin": np.sin,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
    "trunc": np.trunc,
    "where": np.where,
}


def curved_arguments(op: str, args: Sequence[Argument]) -> Sequence[Argument]:
    """Those in which the operation is not linear, the others given."""
    return {"dot": (), "div": args[1:], "where": args[:1]}.get(op, args)


class Graph:
    """Nodes in order of creation, so every node follows its arguments.

    A `dot` node is a sum of products, with its arguments listed pair after pair. A leaf has no arguments
    and is told apart by its payload. A `call` runs an operation that only PyTorch knows, and a `result`
    picks one number from it.
    """

    def __init__(self, extended: bool = False) -> None:
        # Whether covariances will get twice the digits. Then an `extended` node marks where each one starts.
        self.extended = extended
        self.ops: list[str] = []
        self.args: list[tuple[Node, ...]] = []
        self.payloads: list[Any] = []
        self.constants: dict[Node, float] = {}
        self._known: dict[Hashable, Node] = {}
        for value in (0.0, 1.0, -1.0):
            self.constant(value)

    def node(self, op: str, args: tuple[Node, ...] = (), payload: Hashable = None) -> Node:
        key = (op, args, payload)
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = len(self.ops)
            self.ops.append(op)
            self.args.append(args)
            self.payloads.append(payload)
        return node

    def leaf(self, op: str, payload: Hashable) -> Node:
        return self.node(op, (), payload)

    def constant(self, value: float) -> Node:
        value = float(value)
        node = self.leaf("constant", value if value == value else "nan")
        self.constants.setdefault(node, value)
        return node

    def noise(self, kind: str, shape: float = 0.0) -> Node:
        """A new independent standard draw: `normal`, `uniform`, or `gamma` with the given shape."""
        return self.leaf("noise", (kind, shape, len(self.ops)))

    def dot(self, products: Iterable[Product]) -> Node:
        constants = self.constants
        args: list[Node] = []
        offset = 0.0
        for left, right in products:
            if left == ZERO or right == ZERO:
                continue
            if right not in constants:
                args += (left, right)
            elif left not in constants:
                args += (right, left)
            else:
                offset += constants[left] * constants[right]
        if not args:
            return self.constant(offset)
        if offset:
            args += (ONE, self.constant(offset))
        if len(args) == 2:
            if args[0] == ONE:
                return args[1]
            if args[0] not in constants:
                args.sort()
        return self.node("dot", tuple(args))

    def products(self, node: Node) -> Iterable[Product]:
        args = self.args[node]
        return zip(args[::2], args[1::2], strict=True)

    def apply(self, op: str, *args: Node) -> Node:
        constants = self.constants
        if op == "where" and (args[0] in constants or args[1] == args[2]):
            return args[1] if constants.get(args[0]) else args[2]
        if op == "div" and args[1] == ONE:
            return args[0]
        if all(arg in constants for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(OPERATIONS[op](*(constants[arg] for arg in args)))
        return self.node(op, args)

    def add(self, *terms: Node) -> Node:
        return self.dot((ONE, term) for term in terms)

    def sub(self, left: Node, right: Node) -> Node:
        return self.dot([(ONE, left), (MINUS_ONE, right)])

    def mul(self, left: Node, right: Node) -> Node:
        return self.dot([(left, right)])

    def where(self, condition: Node, chosen: Node, otherwise: Node) -> Node:
        return self.apply("where", condition, chosen, otherwise)

    def every(self, conditions: Iterable[Node]) -> Node:
        result = ONE
        for condition in dict.fromkeys(conditions):
            result = self.mul(result, condition)
        return result

    def ancestry(self, sinks: Iterable[Node]) -> list[Node]:
        """The sinks and all that they are computed from, arguments first."""
        seen = set(sinks)
        pending = list(seen)
        while pending:
            fresh = set(self.args[pending.pop()]) - seen
            seen |= fresh
            pending += fresh
        return sorted(seen)
