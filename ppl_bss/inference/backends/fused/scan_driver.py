"""A scan on the fused back end: one native loop that feeds a compiled program from tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl_bss.inference.backends.fused.codegen import kernel_for
from ppl_bss.inference.backends.fused.routine import Routine
from ppl_bss.inference.backends.fused.vectors import ROW_BYTES, WIDTH
from ppl_bss.inference.backends.table import Place
from ppl_bss.inference.planning.program import Program

_run_scan = Routine("scan_loop", "run_scan")


def _lines(places: Sequence[Place], buffer: Any) -> Any:
    lines, first = np.empty((len(buffer), 3), dtype=np.int64), 0
    for table, shift in places:
        own, first = lines[first : first + table.width], first + table.width
        own[:, 0] = table.at(shift).ctypes.data + table.memory.strides[1] * np.arange(table.width)
        own[:, 1] = table.memory.strides[0] * table.varies
    lines[:, 2] = buffer.ctypes.data + ROW_BYTES * np.arange(len(buffer))
    return lines


class NativeLoop:
    """`lanes` must fill whole tiles."""

    def __init__(
        self,
        program: Program,
        reads: Sequence[Place],
        noises: Sequence[Place],
        writes: Sequence[Place],
        steps: range,
        lanes: int,
    ) -> None:
        kernel = kernel_for(program)
        sizes = [sum(table.width for table, _ in places) for places in (reads, noises, writes)]
        data, noise, out, scratch, spare = (
            np.zeros((rows, WIDTH)) for rows in (*sizes, kernel.scratch_rows, 1)
        )
        # The loop knows these only by address, so they must live as long as it does.
        self._buffers = (spare, data, noise, np.array(program.constants), scratch, out, spare)
        live = [index for space, index in program.inputs.values() if space == "data"]
        self._arguments = (
            kernel.address,
            tuple(buffer.ctypes.data for buffer in self._buffers),
            np.concatenate([_lines(reads, data)[live], _lines(noises, noise)]),
            _lines(writes, out),
            (steps.start, steps.stop, steps.step),
            lanes // WIDTH,
        )
        self._call = _run_scan.bind(*self._arguments)

    def __call__(self) -> None:
        self._call()
