"""Runs a graph once for each step of a record, on either back end. Chains are its vector lanes.

A scan reads tables at the current step or at a fixed shift from it, and writes others. Reading what the last
step wrote makes it a recursion, forwards or backwards.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch

from ppl_bss.inference.backends import native
from ppl_bss.inference.backends.table import Place, StepTable
from ppl_bss.inference.backends.torch_program import TorchProgram
from ppl_bss.inference.graph import ZERO, Graph, Node
from ppl_bss.inference.planning.program import Program


class Scan:
    """Build it with `read` and `write` on `graph`, then `run` it. Noise in the graph is new in each run."""

    def __init__(self, steps: range, lanes: int, backend: str, generator: np.random.Generator) -> None:
        self.graph, self.steps = Graph(), steps
        self._lanes, self._backend, self._generator = lanes, backend, generator
        self._reads: list[Place] = []
        self._writes: list[Place] = []
        self._outputs: list[Node] = []

    def read(self, table: StepTable, shift: int = 0) -> list[Node]:
        if (table, shift) not in self._reads:
            self._reads.append((table, shift))
        first = sum(other.width for other, _ in self._reads[: self._reads.index((table, shift))])
        return [self.graph.leaf("data", column) for column in range(first, first + table.width)]

    def write(self, table: StepTable, nodes: Sequence[Node], shift: int = 0) -> None:
        assert len(nodes) == table.width
        self._writes.append((table, shift))
        self._outputs += nodes

    def run(self) -> None:
        generator, (normal, uniform, gamma) = self._generator, self._noises
        if normal.width:
            generator.standard_normal(out=normal.memory)
        if uniform.width:
            generator.random(out=uniform.memory)
        if gamma.width:
            shapes = np.array([shape for shape, _ in self._program.noises["gamma"]])
            generator.standard_gamma(shapes[:, None], out=gamma.memory)
        self._loop()

    @cached_property
    def _program(self) -> Program:
        return Program(self.graph, [*self._outputs, ZERO])

    @cached_property
    def _noises(self) -> list[StepTable]:
        counts = (len(self._program.noises[kind]) for kind in ("normal", "uniform", "gamma"))
        return [StepTable(count, self._lanes, len(self.steps)) for count in counts]

    @cached_property
    def _loop(self) -> Callable[[], None]:
        noises = [(table, 0) for table in self._noises]
        return loop_of(
            self._program, self._reads, noises, self._writes, self.steps, self._lanes, self._backend
        )


def loop_of(
    program: Program,
    reads: Sequence[Place],
    noises: Sequence[Place],
    writes: Sequence[Place],
    steps: range,
    lanes: int,
    backend: str,
) -> Callable[[], None]:
    """Runs `program` at each step. Its data are the tables in `reads`. Its last output is dropped."""
    if program.calls and backend == "fused":
        raise ValueError(
            f"backend='fused' is not possible, because only PyTorch can run {', '.join(program.calls)}. "
            "Use backend='auto'."
        )
    if backend == "fused" or (backend == "auto" and not program.calls and not native.obstacle()):
        try:
            with native.attempt():  # importing LLVM takes a moment
                from ppl_bss.inference.backends.fused.scan_driver import NativeLoop
            return NativeLoop(program, reads, noises, writes, steps, lanes)
        except native.NativeUnavailable as error:
            native.give_up(error, backend)
    nothing = torch.empty(0, 1, lanes, dtype=torch.float64, device="cpu")
    width = sum(table.width for table, _ in reads)
    evaluate = TorchProgram(program, 0, width, lanes, nothing).bind()

    def gathered(places: Sequence[Place], step: int) -> torch.Tensor:
        parts = [table.at(step + shift) for table, shift in places]
        return torch.from_numpy(np.concatenate([np.empty((0, lanes)), *parts]))[:, None]

    def loop() -> None:
        for step in steps:
            outputs = evaluate(nothing, gathered(reads, step), gathered(noises, step)).numpy()[:, 0]
            for table, shift in writes:
                table.at(step + shift)[:], outputs = outputs[: table.width], outputs[table.width :]

    return loop
