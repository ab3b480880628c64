"""Evaluates a program with a few PyTorch kernels for each level of its graph, whatever the level's width."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ppl_bss.inference.backends.counts import DRAWS
from ppl_bss.inference.graph import ZERO, Node
from ppl_bss.inference.planning.program import Program

# Shorter sums are padded with zeros to join longer ones, until the waste costs more than a kernel launch.
_PADDING_BUDGET = 20_000


# Registers up to this many numbers are kept between calls, which makes single steps cheap.
_KEPT_NUMBERS = 2**20

Evaluator = Callable[[Tensor, Tensor, Tensor], Tensor]


def _kernels(op: str, call: Any, operands: Tensor, out: Tensor) -> list[Callable[[], Any]]:
    """What computes `out`, (nodes, lanes), from `operands`, (arity, nodes, lanes), which it may overwrite."""
    if op == "call":
        return [lambda: out.copy_(call(operands[:, 0]))]
    if op in DRAWS:
        return [lambda: out.copy_(DRAWS[op](*operands))]
    if op == "where":
        condition, chosen, otherwise = operands
        return [lambda: torch.where(condition != 0, chosen, otherwise, out=out)]
    if op != "dot" or len(operands) == 2:
        return [partial(torch.mul if op == "dot" else getattr(torch, op), *operands, out=out)]
    return [partial(operands[::2].mul_, operands[1::2]), partial(torch.sum, operands[::2], 0, out=out)]


class _Stage(NamedTuple):
    op: str
    call: Any
    operands: Tensor  # (arity, nodes) register numbers
    rows: slice


class TorchProgram:
    """Registers are rows of one (registers, lanes) tensor: state, data, noise, constants, then results."""

    def __init__(self, program: Program, num_state: int, num_data: int, lanes: int, like: Tensor) -> None:
        graph, self._program, self._lanes = program.graph, program, lanes
        sizes = {
            "state": num_state,
            "data": num_data,
            "noise": program.num_noises,
            "constant": len(program.constants),
        }
        self.spaces, self._size = {}, 0
        for space, size in sizes.items():
            self.spaces[space] = self._allocate(size)
        register = {node: self.spaces[space].start + index for node, (space, index) in program.inputs.items()}
        self._stages = []
        self._kept: Evaluator | None = None
        for level in program.levels:
            for node in level:
                if graph.ops[node] == "result":
                    register[node] = register[graph.args[node][0]] + graph.payloads[node]
            for nodes in self._groups(level):
                op, arity, call = graph.ops[nodes[0]], len(graph.args[nodes[0]]), graph.payloads[nodes[0]]
                padded = [graph.args[node] + (ZERO,) * (arity - len(graph.args[node])) for node in nodes]
                operands = [[register[args[position]] for args in padded] for position in range(arity)]
                rows = self._allocate(call.size if op == "call" else len(nodes))
                register |= dict(zip(nodes, range(rows.start, rows.stop), strict=False))
                self._stages.append(_Stage(op, call, torch.tensor(operands, device=like.device), rows))
        self._outputs = torch.tensor([register[node] for node in program.outputs], device=like.device)
        self._constants = torch.tensor(program.constants, dtype=torch.float64, device="cpu").to(like)

    def _allocate(self, size: int) -> slice:
        self._size += size
        return slice(self._size - size, self._size)

    def _groups(self, level: list[Node]) -> Iterator[list[Node]]:
        graph = self._program.graph
        by_op = defaultdict(list)
        for node in sorted(level, key=lambda node: -len(graph.args[node])):
            if graph.ops[node] != "result":
                by_op[graph.ops[node], graph.payloads[node]].append(node)
        for nodes in by_op.values():
            group, waste = [nodes[0]], 0
            for node in nodes[1:]:
                waste += (len(graph.args[group[0]]) - len(graph.args[node])) * self._lanes
                if waste > _PADDING_BUDGET:
                    yield group
                    group, waste = [], 0
                group.append(node)
            yield group

    def bind(self, lanes: int | None = None) -> Evaluator:
        """A function from state, data and noise, each (rows, filters, particles or 1), to the outputs."""
        if lanes not in (None, self._lanes):
            self._lanes, self._kept = cast(int, lanes), None
        if self._kept:
            return self._kept
        lanes, widest = self._lanes, max((stage.operands.numel() for stage in self._stages), default=0)
        registers, gathered = self._constants.new_empty(self._size + widest, lanes).split(
            [self._size, widest]
        )
        registers[self.spaces["constant"]] = self._constants[:, None]
        inputs = [registers[self.spaces[space]] for space in ("state", "data", "noise")]
        outputs = self._outputs
        kernels: list[Callable[[], Any]] = []
        for op, call, operands, rows in self._stages:
            into = gathered[: operands.numel()]
            kernels.append(partial(torch.index_select, registers, 0, operands.flatten(), out=into))
            kernels += _kernels(op, call, into.view(*operands.shape, lanes), registers[rows])

        def evaluate(state: Tensor, data: Tensor, noise: Tensor) -> Tensor:
            _, filters, particles = state.shape
            for rows, values in zip(inputs, (state, data, noise), strict=True):
                rows.view(values.shape[0], filters, particles).copy_(values)
            for kernel in kernels:
                kernel()
            return registers.index_select(0, outputs).view(-1, filters, particles)

        self._kept = evaluate if (self._size + widest) * lanes <= _KEPT_NUMBERS else None
        return evaluate
