"""Evaluates a program with a few PyTorch kernels for each level of its graph, whatever the level's width."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppl_bss.inference.graph import OPERATIONS, ZERO, Node
from ppl_bss.inference.planning.program import Program

# Shorter sums are padded with zeros to join longer ones, until the waste costs more than a kernel launch.
_PADDING_BUDGET = 20_000


def _dot(operands: Tensor, out: Tensor) -> None:
    if len(operands) == 2:
        torch.mul(operands[0], operands[1], out=out)
    else:
        torch.sum(operands[::2] * operands[1::2], 0, out=out)


def _call(call: Callable[[Tensor], Tensor], operands: Tensor, out: Tensor) -> None:
    out.copy_(call(operands[:, 0]))


def _kernel(op: str) -> Callable[[Tensor, Tensor], Any]:
    if op == "where":
        return lambda operands, out: torch.where(operands[0] != 0, operands[1], operands[2], out=out)
    function = getattr(torch, op)
    return lambda operands, out: function(*operands, out=out)


_KERNELS = {"dot": _dot, **{op: _kernel(op) for op in OPERATIONS}}


class _Stage(NamedTuple):
    kernel: Callable[[Tensor, Tensor], Any]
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
                kernel = _KERNELS.get(op) or partial(_call, call)
                self._stages.append(_Stage(kernel, torch.tensor(operands, device=like.device), rows))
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

    def bind(self) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
        """A function from state, data and noise, each (rows, filters, particles or 1), to the outputs."""
        registers = self._constants.new_empty(self._size, self._lanes)
        registers[self.spaces["constant"]] = self._constants[:, None]
        stages = [(kernel, operands, registers[rows]) for kernel, operands, rows in self._stages]

        def evaluate(state: Tensor, data: Tensor, noise: Tensor) -> Tensor:
            for space, values in (("state", state), ("data", data), ("noise", noise)):
                registers[self.spaces[space]].view(len(values), *state.shape[1:]).copy_(values)
            for kernel, operands, out in stages:
                kernel(torch.embedding(registers, operands), out)
            return registers.index_select(0, self._outputs).view(-1, *state.shape[1:])

        return evaluate
