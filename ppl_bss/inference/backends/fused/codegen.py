"""Writes a program as one LLVM function on a tile of particles.

A small program becomes straight-line code. In a large one, each group of like operations becomes a loop
over a table of row offsets, so that code size and compile time stay bounded as Kalman filters grow.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from ppl_bss.inference.backends.fused import cache
from ppl_bss.inference.backends.fused.vectors import DOUBLE, INT32, INT64, WIDTH, Vector, Vectors
from ppl_bss.inference.graph import MINUS_ONE, ONE, ZERO, Node
from ppl_bss.inference.planning.program import Program

# The function's arguments. A row of each space but `constant` is as wide as a tile; `weight` is one row.
SPACES = ("state", "data", "noise", "constant", "scratch", "out", "weight")
_STRAIGHT_LINE_SIZE = 3000
_SHORTEST_LOOP = 4
_LITERALS = {ZERO: 0.0, ONE: 1.0, MINUS_ONE: -1.0}


class Place(NamedTuple):
    space: str
    offset: int


def kernel_for(program: Program, width: int = WIDTH) -> cache.Code:
    def generate() -> cache.ModuleText:
        generator = Generator(program, width)
        return cache.ModuleText(str(generator.module), generator.scratch_rows)

    return cache.load("kernels", f"{program.digest} {width}", "this model", generate)


class Generator:
    """After construction, `module` holds the function, which needs `scratch_rows` rows of scratch space."""

    def __init__(self, program: Program, width: int) -> None:
        self._graph = program.graph
        self.module = ir.Module()
        function = ir.Function(
            self.module, ir.FunctionType(ir.VoidType(), [DOUBLE.as_pointer()] * len(SPACES)), cache.ENTRY
        )
        for argument in function.args:
            argument.add_attribute("noalias")
        self._bases = dict(zip(SPACES, function.args, strict=True))
        self._builder = ir.IRBuilder(function.append_basic_block())
        self._vectors = Vectors(self._builder, width)
        self._places = {node: self._place(*place) for node, place in program.inputs.items()}
        self._live: dict[Node, Vector] = {}
        self._destinations: dict[Node, list[Place]] = defaultdict(list)
        for row, node in enumerate(program.outputs):
            self._destinations[node].append(
                self._place("out", row) if row + 1 < len(program.outputs) else Place("weight", 0)
            )
        self.scratch_rows = 0
        if program.size <= _STRAIGHT_LINE_SIZE:
            for node in program.computed:
                self._emit(node)
        else:
            for level in program.levels:
                self._emit_level(level)
        self._copy_remaining_outputs()
        self._builder.ret_void()

    def _place(self, space: str, row: int) -> Place:
        return Place(space, row if space == "constant" else row * self._vectors.width)

    def _pointer(self, space: str, offset: Any) -> Any:
        return self._builder.gep(
            self._bases[space], [INT64(offset) if isinstance(offset, int) else offset], inbounds=True
        )

    def _load(self, space: str, offset: Any) -> Vector:
        pointer = self._pointer(space, offset)
        return (
            self._vectors.splat(self._builder.load(pointer))
            if space == "constant"
            else self._vectors.load(pointer)
        )

    def _value(self, node: Node) -> Vector:
        if node in _LITERALS:
            return self._vectors.constant(_LITERALS[node])
        if node not in self._live:
            self._live[node] = self._load(self._places[node].space, self._places[node].offset)
        return self._live[node]

    def _emit(self, node: Node) -> None:
        self._live[node] = self._vectors.apply(
            self._graph.ops[node], [self._value(arg) for arg in self._graph.args[node]]
        )
        for place in self._destinations.pop(node, ()):
            self._store(node, place)

    def _store(self, node: Node, place: Place) -> None:
        self._vectors.store(self._value(node), self._pointer(place.space, place.offset))

    def _house(self, node: Node) -> Place:
        """Gives a computed node a row: its first output row if it has one."""
        if self._destinations.get(node):
            self._places[node] = self._destinations[node].pop(0)
        else:
            self._places[node] = self._place("scratch", self.scratch_rows)
            self.scratch_rows += 1
        return self._places[node]

    def _emit_level(self, level: list[Node]) -> None:
        graph, groups = self._graph, defaultdict(list)
        for node in level:
            spaces = tuple(self._places[arg].space for arg in graph.args[node])
            groups[graph.ops[node], self._house(node).space, spaces].append(node)
        for (op, _, _), nodes in groups.items():
            self._emit_group(
                op, [[self._places[item] for item in (node, *graph.args[node])] for node in nodes]
            )

    def _copy_remaining_outputs(self) -> None:
        groups = defaultdict(list)
        for node, places in self._destinations.items():
            for place in places:
                groups[place.space, self._places[node].space].append([place, self._places[node]])
        for rows in groups.values():
            self._emit_group("copy", rows)

    def _emit_group(self, op: str, rows: list[list[Place]]) -> None:
        """Each row is the place of a result, then those of its arguments; a column is all in one space."""
        spaces = [place.space for place in rows[0]]
        offsets = np.array([[place.offset for place in row] for row in rows], dtype=np.int32)
        for row in self._each_row(offsets):
            args = [self._load(space, offset) for space, offset in zip(spaces[1:], row[1:], strict=True)]
            result = args[0] if op == "copy" else self._vectors.apply(op, args)
            self._vectors.store(result, self._pointer(spaces[0], row[0]))

    def _each_row(self, offsets: np.ndarray) -> Iterator[list[Any]]:
        """Yields each row's offsets in turn or, inside a loop, those of the current row once."""
        if len(offsets) < _SHORTEST_LOOP:
            yield from offsets.tolist()
            return
        builder = self._builder
        steps = np.diff(offsets, axis=0)
        irregular = (steps != steps[0]).any(0)
        table = self._table(offsets[:, irregular])
        entry, body, done = builder.block, builder.append_basic_block(), builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        counter = builder.phi(INT64)
        line = builder.gep(table, [builder.mul(counter, INT64(int(irregular.sum())))], inbounds=True)
        columns = iter(range(offsets.shape[1]))
        yield [
            builder.zext(builder.load(builder.gep(line, [INT64(next(columns))], inbounds=True)), INT64)
            if looked_up
            else builder.add(builder.mul(counter, INT64(step)), INT64(first))
            for first, step, looked_up in zip(offsets[0].tolist(), steps[0].tolist(), irregular, strict=True)
        ]
        following = builder.add(counter, INT64(1))
        counter.add_incoming(INT64(0), entry)
        counter.add_incoming(following, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, INT64(len(offsets))), body, done)
        builder.position_at_end(done)

    def _table(self, offsets: np.ndarray) -> Any:
        contents = bytearray(offsets.tobytes())
        kind = ir.ArrayType(ir.IntType(8), len(contents))
        table = ir.GlobalVariable(self.module, kind, self.module.get_unique_name("offsets"))
        table.initializer, table.global_constant, table.linkage, table.align = (
            kind(contents),
            True,
            "private",
            4,
        )
        return table.bitcast(INT32.as_pointer())
