"""The loop of a refinement's scan, in Numba: it feeds a compiled program from tables."""

from typing import Any

from ppl_bss.inference.backends.fused.intrinsics import call_kernel, copy_row, inner
from ppl_bss.inference.backends.fused.vectors import ROW_BYTES


@inner
def run_scan(kernel: int, spaces: Any, reads: Any, writes: Any, steps: Any, tiles: int) -> None:
    """A line of `reads` or `writes` is a table's address, its bytes per step, and a buffer's address."""
    step, stop, stride = steps
    while step != stop:
        for offset in range(0, tiles * ROW_BYTES, ROW_BYTES):
            for line in range(len(reads)):
                source = reads[line, 0] + step * reads[line, 1] + offset
                copy_row(reads[line, 2], source, source + reads[line, 1] * stride)
            call_kernel(kernel, spaces)
            for line in range(len(writes)):
                target = writes[line, 0] + step * writes[line, 1] + offset
                copy_row(target, writes[line, 2], target)
        step += stride
