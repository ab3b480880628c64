"""Hands particles and inputs to the native loop in its own memory layout, and takes the results back."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ppl_bss.inference.backends.fused.codegen import kernel_for
from ppl_bss.inference.backends.fused.routine import Routine
from ppl_bss.inference.backends.fused.vectors import WIDTH
from ppl_bss.inference.backends.interface import Inputs, Record, empty_record
from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.core.readout import Readout
from ppl_bss.inference.core.settings import SCHEMES, Settings
from ppl_bss.inference.planning.plan import Plan

_CACHE_LINE = 64
_run_steps = Routine("loop", "run_steps")


class Buffers(NamedTuple):
    state: Any  # (tiles, rows, WIDTH)
    log_weights: Any  # by lane, with a spare tile that vector loads may run into
    weights: Any
    increments: Any
    filter_of: Any
    incoming: Any  # one tile's inputs and working space, each (rows, WIDTH)
    data: Any
    noise: Any
    scratch: Any
    sums: Any
    due: Any  # (filters, 1): the datum of a move
    counts: Any  # by particle of one filter
    found: Any
    work: Any


class Rows(NamedTuple):
    current: Any  # (summarised, 2): the rows of a mean and its variance
    forecasts: Any
    snapshot: Any
    watched: Any


class Programs(NamedTuple):
    """The step, then the moves. The last three fields are the plan's."""

    kernels: Any
    constants: Any
    noise_edges: Any
    split_row: int
    separate_share: float


def _aligned(*shape: int) -> Any:
    size = math.prod(shape)
    memory = np.zeros(size + _CACHE_LINE // 8)
    start = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[start : start + size].reshape(shape)


def advance(
    plan: Plan, readout: Readout, settings: Settings, particles: Particles, inputs: Inputs
) -> tuple[Particles, Record]:
    programs = (plan.program, *plan.moves)
    kernels = list(map(kernel_for, programs))
    constants = np.zeros((len(programs), max(len(program.constants) for program in programs)))
    for row, program in zip(constants, programs, strict=True):
        row[: len(program.constants)] = program.constants
    addresses = np.array([kernel.address for kernel in kernels])
    num_rows, filters, count = particles.values.shape
    steps, lanes = len(inputs.data), filters * count
    tiles = -(-lanes // WIDTH)
    source_lanes = np.minimum(np.arange(tiles * WIDTH), lanes - 1)
    buffers = Buffers(
        state=_aligned(tiles, num_rows, WIDTH),
        log_weights=_aligned((tiles + 1) * WIDTH),
        weights=_aligned((tiles + 1) * WIDTH),
        increments=_aligned((tiles + 1) * WIDTH),
        filter_of=source_lanes // count,
        incoming=_aligned(num_rows, WIDTH),
        data=_aligned(max(inputs.data.shape[-1], 1), WIDTH),
        noise=_aligned(plan.noise_edges[-1], WIDTH),
        scratch=_aligned(max(kernel.scratch_rows for kernel in kernels), WIDTH),
        due=np.zeros((filters, 1)),
        sums=_aligned(2 * WIDTH * len(readout.mean_rows)),
        counts=np.zeros(count, dtype=np.int64),
        found=np.zeros(count, dtype=np.int64),
        work=np.zeros((2, count)),
    )
    values = particles.values.numpy().reshape(num_rows, lanes)
    buffers.state[:] = values.T[source_lanes].reshape(tiles, WIDTH, num_rows).swapaxes(1, 2)
    buffers.log_weights[:lanes] = particles.log_weights.numpy().ravel()
    pairs = np.stack([readout.mean_rows, readout.variance_rows], 1)
    split = len(pairs) - readout.num_forecasts
    record = empty_record(readout, settings, inputs)
    arrays = inputs._replace(noise=inputs.noise.reshape(steps, plan.noise_edges[-1], lanes))
    _run_steps(
        Programs(
            addresses, constants, np.array(plan.noise_edges), plan.split_row, float(plan.separate_share)
        ),
        SCHEMES.index(settings.resampling),
        float(settings.resample_below),
        buffers,
        Rows(pairs[:split], pairs[split:], readout.snapshot_rows, np.array([*plan.watched_rows], np.int64)),
        Inputs._make(map(np.ascontiguousarray, arrays)),
        Record._make(field.numpy() for field in record),
    )
    # Each particle's rows stay adjacent in memory, so that both transposes work within one tile.
    values = buffers.state.swapaxes(1, 2).reshape(-1, num_rows)[:lanes].T.reshape(num_rows, filters, count)
    log_weights = buffers.log_weights[:lanes].reshape(filters, count)
    return Particles(plan.after, torch.from_numpy(values), torch.from_numpy(log_weights)), record
