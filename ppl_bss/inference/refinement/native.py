"""A scan on the fused back end: one Numba loop that feeds a compiled program from tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import njit

from ppl_bss.inference.backends.fused.compiler import kernel_for, source_digest
from ppl_bss.inference.backends.fused.intrinsics import ROW_BYTES, call_kernel, copy_row
from ppl_bss.inference.backends.fused.vectors import WIDTH
from ppl_bss.inference.planning.program import Program
from ppl_bss.inference.refinement.scan import Place


def _entry_point(version: str) -> Any:
    @njit(nogil=True, cache=True)
    def run_scan(kernel: int, spaces: Any, reads: Any, writes: Any, steps: Any, tiles: int) -> None:
        """A line of `reads` or `writes` is a table's address, its bytes per step, and a buffer's address."""
        _ = version  # Numba's cache watches a function's closure, but not the files that it calls into
        for step in range(*steps):
            for offset in range(0, tiles * ROW_BYTES, ROW_BYTES):
                for line in range(len(reads)):
                    source = reads[line, 0] + step * reads[line, 1] + offset
                    copy_row(reads[line, 2], source, source + reads[line, 1] * steps[2])
                call_kernel(kernel, spaces)
                for line in range(len(writes)):
                    target = writes[line, 0] + step * writes[line, 1] + offset
                    copy_row(target, writes[line, 2], target)

    return run_scan


_run_scan = _entry_point(source_digest())


def _lines(places: Sequence[Place], buffer: Any) -> Any:
    cells = [
        (row.ctypes.data, table.memory.strides[0] * table.varies)
        for table, shift in places
        for row in table.at(shift)
    ]
    lines = [(*cell, buffer.ctypes.data + index * ROW_BYTES) for index, cell in enumerate(cells)]
    return np.array(lines, dtype=np.int64).reshape(-1, 3)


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

    def __call__(self) -> None:
        _run_scan(*self._arguments)
