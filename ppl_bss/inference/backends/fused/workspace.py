"""The memory that the native loop works in.

Particles are stored as (tiles, rows, width), so that a tile's whole state is one stretch of memory and stays
in cache while its step runs. Particle p of filter f is lane `f * particles + p`.

A large filter runs alone, in chunks of `CHUNK` particles that any thread may take. Each chunk is summed by
itself and the sums are joined in order, so the result does not depend on who took which.
"""

import ctypes
import math
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ppl_bss.inference.backends.fused.codegen import kernel_for
from ppl_bss.inference.backends.fused.routine import BoundRoutine
from ppl_bss.inference.backends.interface import CHUNK, is_large
from ppl_bss.inference.core.readout import Readout
from ppl_bss.inference.core.settings import SCHEMES, Settings
from ppl_bss.inference.planning.plan import Plan

_CACHE_LINE = 64
_LEAST_PATIENCE = 2**21  # about a millisecond
# The lines of `Team.board`, each a cache line of its own; then one for each chunk, with the last job taken.
JOB, DONE, NOISE_READY, FINISHED, CLAIMS = range(5)
# The columns of `Buffers.partials`; then the chunk's means and its variances.
PEAK, TOTAL, SQUARES, PIVOT, EARLIER_TOTAL, MOMENTS = range(6)


class Programs(NamedTuple):
    """The step, then the moves. The rest is the plan's and the settings'."""

    kernels: Any
    constants: Any
    noise_edges: Any
    split_row: int
    separate_share: float
    scheme: int
    resample_below: float


class Rows(NamedTuple):
    current: Any  # (summarised, 2): the rows of a mean and its variance
    forecasts: Any
    snapshot: Any
    watched: Any


class Buffers(NamedTuple):
    state: Any  # (tiles, rows, width)
    log_weights: Any  # by lane, with a spare tile that vector loads may run into
    offsets: Any  # by filter: what is yet to be taken from its log weights, to normalise them
    weights: Any  # by lane, relative to the heaviest of the chunk
    increments: Any
    filter_of: Any
    partials: Any  # by chunk
    due: Any  # (filters, 1): the datum of a move
    counts: Any  # by particle of one filter
    sources: Any  # the copies that a resampling calls for
    targets: Any
    edges: Any  # by chunk: its first copy
    work: Any
    chunk: int


class Scratch(NamedTuple):
    """One thread's space for one tile, each (rows, width)."""

    incoming: Any
    data: Any
    noise: Any
    temporaries: Any
    sums: Any


class Team(NamedTuple):
    board: Any
    size: int
    pause: int  # the address of a function that gives up the processor, or 0
    patience: int  # the turns of a waiting loop, well over the time of one chunk


def _aligned(*shape: int, dtype: type = np.float64) -> Any:
    size = math.prod(shape)
    memory: Any = np.zeros(size + _CACHE_LINE // 8, dtype)
    start = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[start : start + size].reshape(shape)


@cache
def _pause_address() -> int:
    with suppress(OSError, AttributeError, TypeError):
        return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value or 0
    return 0


class Workspace:
    """`shared` and one of `scratch` for each thread are the first arguments of `loop.run_steps`."""

    def __init__(
        self,
        plan: Plan,
        readout: Readout,
        settings: Settings,
        shape: tuple[int, ...],
        width: int,
        threads: int,
    ) -> None:
        """`shape` is the rows, filters, particles and data columns."""
        num_rows, filters, count, num_data = shape
        programs = (plan.program, *plan.moves)
        kernels = self._kernels = [kernel_for(program, width) for program in programs]
        constants = np.zeros((len(programs), max(len(program.constants) for program in programs)))
        for row, program in zip(constants, programs, strict=True):
            row[: len(program.constants)] = program.constants
        lanes, chunk = filters * count, CHUNK if is_large(count) else count
        assert filters == 1 or chunk == count
        tiles, chunks, summarised = -(-lanes // width), -(-count // chunk), len(readout.mean_rows)
        pairs, split = (
            np.stack([readout.mean_rows, readout.variance_rows], 1),
            summarised - readout.num_forecasts,
        )
        buffers = Buffers(
            state=_aligned(tiles, num_rows, width),
            log_weights=_aligned((tiles + 1) * width),
            offsets=np.zeros(filters),
            weights=_aligned((tiles + 1) * width),
            increments=_aligned((tiles + 1) * width),
            filter_of=np.minimum(np.arange(tiles * width), lanes - 1) // count,
            partials=_aligned(chunks, -(-(MOMENTS + 2 * summarised) // 8) * 8),
            due=np.zeros((filters, 1)),
            counts=np.zeros(count, dtype=np.int64),
            sources=np.zeros(count + 1, dtype=np.int64),
            targets=np.zeros(count + 1, dtype=np.int64),
            edges=np.zeros(chunks + 1, dtype=np.int64),
            work=np.zeros((2, count)),
            chunk=chunk,
        )
        self.board, self.bytes = (
            _aligned(CLAIMS + chunks, _CACHE_LINE // 8, dtype=np.int64),
            buffers.state.nbytes,
        )
        self.shared = (
            Programs(
                np.array([kernel.address for kernel in kernels]),
                constants,
                np.array(plan.noise_edges),
                plan.split_row,
                float(plan.separate_share),
                SCHEMES.index(settings.resampling),
                float(settings.resample_below),
            ),
            Rows(
                pairs[:split], pairs[split:], readout.snapshot_rows, np.array([*plan.watched_rows], np.int64)
            ),
            buffers,
            Team(self.board, threads, _pause_address(), _LEAST_PATIENCE + 4 * CHUNK * plan.largest_program),
        )
        sizes = (
            num_rows,
            num_data,
            plan.noise_edges[-1],
            max(each.scratch_rows for each in kernels),
            2 * summarised,
        )
        # By the steps that keep snapshots: a call for each thread, and its arrays that are not tensors.
        self.bound: dict[Any, tuple[list[BoundRoutine], Any]] = {}
        self.scratch = [
            (Scratch(*(_aligned(max(size, 1), width) for size in sizes)), thread) for thread in range(threads)
        ]
