"""The SMC loop in Numba. It mirrors `torch_loop`, and is compiled once for all models."""

import math
from typing import Any

import numpy as np

from ppl_bss.inference.backends.fused import selection, weighting
from ppl_bss.inference.backends.fused.chunks import (
    COPY,
    PROPAGATE,
    WEIGH,
    help_out,
    propagate,
    run_job,
    wait_for,
)
from ppl_bss.inference.backends.fused.intrinsics import Array, inlined, inner
from ppl_bss.inference.backends.fused.workspace import NOISE_READY

# Plain integers to Numba, which would otherwise compile `run_job` again for each literal.
_STEP, _PROPAGATE, _WEIGH, _COPY = map(np.int64, (PROPAGATE | WEIGH, PROPAGATE, WEIGH, COPY))
_NO_MOVE = _FIRST = np.int64(0)


@inlined
def _resample(shared: Any, scratch: Any, inputs: Any, record: Any, step: int, member: int) -> None:
    programs, _, buffers, _ = shared
    weights, uniforms = weighting.weights_of(buffers, member), inputs.resampling[step, member]
    selection.offspring(programs.scheme, weights, uniforms, buffers.counts, buffers.work)
    record.survivors[step, member], buffers.offsets[member] = selection.pair_up(buffers), 0.0
    if len(buffers.partials) == 1:
        selection.copy_into_chunk(buffers, member * len(weights), _FIRST)
    else:
        run_job(shared, scratch, inputs, _COPY, step, member, _NO_MOVE)
    for index in range(buffers.edges[-1] if len(inputs.lineage_rows) else 0):
        record.lineage[step, member, 0, buffers.targets[index]] = buffers.sources[index]


@inner
def _move(shared: Any, scratch: Any, inputs: Any, record: Any, step: int, member: int) -> None:
    """Runs each move on a filter that has just resampled. It leaves others in its tiles as they are."""
    programs, _, buffers, _ = shared
    count = len(buffers.counts)
    buffers.due[member, 0] = 1.0
    for index in range(1, len(programs.kernels)):
        run_job(shared, scratch, inputs, _PROPAGATE, step, member, index)
        accepted = 0.0
        for lane in range(member * count, (member + 1) * count):
            accepted += buffers.increments[lane]
        record.acceptance[step, member, index - 1] = accepted / count
    buffers.due[member, 0] = 0.0


@inner
def _record_rows(buffers: Any, rows: Array, member: int, out: Array) -> None:
    for particle in range(len(buffers.counts)):
        own = selection.rows_of(buffers.state, member * len(buffers.counts) + particle)
        for index in range(len(rows)):
            out[1 + index, particle] = own[rows[index]]


@inner
def _run_filters(shared: Any, scratch: Any, inputs: Any, record: Any, begin: int, end: int) -> None:
    """All steps of the filters from `begin` to `end`, which share no tile with others."""
    programs, rows, buffers, team = shared
    count, slot, tracked = len(buffers.counts), 0, len(inputs.lineage_rows) > 0
    for step in range(len(inputs.data)):
        if team.size > 1:
            wait_for(team, NOISE_READY, step + 1)
        noise, job = inputs.noise[step], _WEIGH
        if len(buffers.partials) == 1:
            propagate(
                programs, _NO_MOVE, buffers, scratch, begin * count, end * count, inputs.data[step], noise
            )
        elif programs.split_row >= 0:
            run_job(shared, scratch, inputs, _PROPAGATE, step, begin, _NO_MOVE)
        else:
            job = _STEP
        for member in range(begin, end):
            if programs.split_row >= 0:
                weighting.share_out(
                    buffers, noise[programs.split_row, member], programs.separate_share, member
                )
            if len(buffers.partials) == 1:
                weighting.weigh_chunk(buffers, rows, scratch.sums, member, _FIRST)
            else:
                run_job(shared, scratch, inputs, job, step, member, _NO_MOVE)
            if not weighting.join_chunks(buffers, rows, record, step, member):
                return
            if inputs.snapshot_at[step]:
                weights, offset = weighting.weights_of(buffers, member), inputs.pick_offsets[slot, member]
                picks, out = record.picks[slot, member], record.snapshots[slot, member]
                selection.snapshot(
                    buffers.state, weights, member * count, offset, rows.snapshot, buffers.work, picks, out
                )
            for particle in range(count if tracked else 0):
                record.lineage[step, member, 0, particle] = particle
            if record.ess[step, member] < programs.resample_below:
                _resample(shared, scratch, inputs, record, step, member)
        for member in range(begin, end):
            if record.survivors[step, member] and len(programs.kernels) > 1:
                _move(shared, scratch, inputs, record, step, member)
            if tracked:
                _record_rows(buffers, inputs.lineage_rows, member, record.lineage[step, member])
        slot += inputs.snapshot_at[step]


@inner
def _exchange(buffers: Any, values: Array, log_weights: Array, loading: bool) -> None:
    """Moves the particles, (filters, particles, rows), into their tiles or out of them."""
    filters, count, num_rows = values.shape
    for member in range(filters):
        for particle in range(count):
            lane = member * count + particle
            own = selection.rows_of(buffers.state, lane)
            if loading:
                buffers.log_weights[lane] = log_weights[member, particle]
                for row in range(num_rows):
                    own[row] = values[member, particle, row]
            else:
                log_weights[member, particle] = buffers.log_weights[lane] - buffers.offsets[member]
                for row in range(num_rows):
                    values[member, particle, row] = own[row]
        buffers.offsets[member] = 0.0
    for lane in range(filters * count, len(buffers.filter_of) if loading else 0):
        own = selection.rows_of(buffers.state, lane)
        for row in range(num_rows):
            own[row] = values[-1, -1, row]


@inner
def run_steps(shared: Any, own: Any, particles: Any, inputs: Any, record: Any) -> None:
    """`shared` is the programs, rows, buffers and team of a `Workspace`, and `own` a thread's part of it."""
    (scratch, thread), (values, log_weights), buffers = own, particles, shared[2]
    if thread:
        help_out(shared, scratch, thread, inputs)
        return
    _exchange(buffers, values, log_weights, thread == 0)
    # Filters are independent, so the fewest that fill whole tiles run to the end while they are in cache.
    filters, width = len(values), buffers.state.shape[2]
    together = width // math.gcd(len(buffers.counts), width)
    for begin in range(0, filters, together):
        _run_filters(shared, scratch, inputs, record, begin, min(begin + together, filters))
    _exchange(buffers, values, log_weights, thread != 0)
