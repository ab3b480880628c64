"""The SMC loop in Numba. It mirrors `torch_loop`, and is compiled once for all models.

Particles are stored as (tiles, rows, WIDTH), so that a tile's whole state is one stretch of memory and
stays in cache while its step runs. Particle p of filter f is lane `f * particles + p`.
"""

import math
from typing import Any

import numpy as np

from ppl_bss.inference.backends.fused import selection, weighting
from ppl_bss.inference.backends.fused.intrinsics import (
    Array,
    address,
    call_kernel,
    copy_row,
    inner,
)
from ppl_bss.inference.backends.fused.vectors import ROW_BYTES, WIDTH


@inner
def _propagate(
    programs: Any, index: int, buffers: Any, first_tile: int, end_tile: int, data: Array, noises: Array
) -> None:
    """Runs a compiled program on each tile, in place. `noises` is (rows, lanes), `data` (filters, size)."""
    kernel, constants = programs.kernels[index], address(programs.constants[index])
    noise = noises[programs.noise_edges[index] : programs.noise_edges[index + 1]]
    lanes, loaded, tile_bytes = noise.shape[1], -1, buffers.state.strides[0]
    incoming = address(buffers.incoming)
    inputs = (incoming, address(buffers.data), address(buffers.noise), constants)
    for tile in range(first_tile, end_tile):
        for row in range(len(noise)):
            for offset in range(WIDTH):  # spare lanes repeat the last particle
                buffers.noise[row, offset] = noise[row, min(tile * WIDTH + offset, lanes - 1)]
        first, last = buffers.filter_of[tile * WIDTH], buffers.filter_of[tile * WIDTH + WIDTH - 1]
        if first != loaded or last != loaded:
            loaded = first if first == last else -1
            for offset in range(WIDTH):
                member = buffers.filter_of[tile * WIDTH + offset]
                for column in range(data.shape[1]):
                    buffers.data[column, offset] = data[member, column]
        state = address(buffers.state) + tile * tile_bytes
        ahead = 2 * tile_bytes if tile + 2 < end_tile else 0
        for place in range(0, tile_bytes, ROW_BYTES):
            copy_row(incoming + place, state + place, state + place + ahead)
        outputs = (address(buffers.scratch), state, address(buffers.increments) + tile * ROW_BYTES)
        call_kernel(kernel, inputs + outputs)


@inner
def _weigh(buffers: Any, rows: Any, record: Any, step: int, member: int) -> bool:
    """Updates one filter's weights and records its summaries. False if all its particles died."""
    state, log_weights, weights, sums = buffers.state, buffers.log_weights, buffers.weights, buffers.sums
    count, split = len(buffers.counts), len(rows.current)
    first, mean, variance = member * count, record.mean[step, member], record.variance[step, member]
    if len(rows.forecasts):
        pivot = first + weighting.heaviest(log_weights[first : first + count])
        weighting.exponentiate(weights, log_weights, first, count, 0.0)
        weighting.summarise(
            state, weights, first, count, pivot, rows.forecasts, sums, mean[split:], variance[split:]
        )
    log_evidence, ess, pivot = weighting.reweigh(log_weights, buffers.increments, weights, first, count)
    record.log_evidence[step, member], record.ess[step, member] = log_evidence, ess
    weighting.summarise(state, weights, first, count, pivot, rows.current, sums, mean, variance)
    extent = 0.0
    for row in rows.watched:
        extent = max(extent, abs(state[pivot // WIDTH, row, pivot % WIDTH]))
    record.extent[step, member] = extent
    return math.isfinite(log_evidence)


@inner
def _resample(buffers: Any, scheme: int, uniforms: Array, member: int) -> int:
    count = len(buffers.counts)
    first = member * count
    weights = buffers.weights[first : first + count]
    selection.offspring(scheme, weights, uniforms, buffers.counts, buffers.found, buffers.work)
    for lane in range(first, first + count):
        buffers.log_weights[lane] = -math.log(count)
    return selection.replace_childless(buffers.state, first, buffers.counts, buffers.found)


@inner
def _share_out(buffers: Any, uniforms: Array, share: float, member: int) -> None:
    """Gives the particles whose uniform is under `share` that share of the same total weight."""
    lanes = range(member * len(buffers.counts), (member + 1) * len(buffers.counts))
    own = other = -math.inf
    for lane in lanes:
        value = buffers.log_weights[lane] + buffers.increments[lane]
        if math.isfinite(value) and uniforms[lane] < share:
            own = np.logaddexp(own, value)
        elif math.isfinite(value):
            other = np.logaddexp(other, value)
    if math.isfinite(own + other):
        for lane in lanes:
            shift = math.log(share) - own if uniforms[lane] < share else math.log1p(-share) - other
            buffers.increments[lane] += np.logaddexp(own, other) + shift


@inner
def _move(programs: Any, buffers: Any, noise: Array, record: Any, step: int, begin: int, end: int) -> None:
    """Runs each move on the filters that have just resampled. It leaves others in their tiles as they are."""
    count, due = len(buffers.counts), buffers.due
    for member in range(begin, end):
        if record.survivors[step, member]:
            due[member, 0] = 1.0
            first_tile, end_tile = member * count // WIDTH, ((member + 1) * count - 1) // WIDTH + 1
            for index in range(1, len(programs.kernels)):
                _propagate(programs, index, buffers, first_tile, end_tile, due, noise)
                accepted = 0.0
                for lane in range(member * count, (member + 1) * count):
                    accepted += buffers.increments[lane]
                record.acceptance[step, member, index - 1] = accepted / count
            due[member, 0] = 0.0


@inner
def _record_lineage(buffers: Any, rows: Array, resampled: bool, member: int, out: Array) -> None:
    """`out` is (1 + rows, particles). If the filter has resampled, its first row is filled already."""
    count = len(buffers.counts)
    for particle in range(count):
        lane = member * count + particle
        if not resampled:
            out[0, particle] = particle
        for index in range(len(rows)):
            out[1 + index, particle] = buffers.state[lane // WIDTH, rows[index], lane % WIDTH]


@inner
def _run_filters(
    programs: Any,
    scheme: int,
    resample_below: float,
    buffers: Any,
    rows: Any,
    inputs: Any,
    record: Any,
    begin: int,
    end: int,
) -> None:
    """All steps of the filters from `begin` to `end`, which share no tile with others."""
    count, slot = len(buffers.counts), 0
    first_tile, end_tile = begin * count // WIDTH, (end * count - 1) // WIDTH + 1
    for step in range(len(inputs.data)):
        _propagate(programs, 0, buffers, first_tile, end_tile, inputs.data[step], inputs.noise[step])
        for member in range(begin, end):
            if programs.split_row >= 0:
                _share_out(buffers, inputs.noise[step, programs.split_row], programs.separate_share, member)
            if not _weigh(buffers, rows, record, step, member):
                return
            if inputs.snapshot_at[step]:
                first, offset = member * count, inputs.pick_offsets[slot, member]
                weights, out = buffers.weights[first : first + count], record.snapshots[slot, member]
                picks = record.picks[slot, member]
                selection.snapshot(
                    buffers.state, weights, first, offset, rows.snapshot, buffers.work, picks, out
                )
            if record.ess[step, member] < resample_below:
                record.survivors[step, member] = _resample(
                    buffers, scheme, inputs.resampling[step, member], member
                )
                for particle in range(count if len(inputs.lineage_rows) else 0):
                    record.lineage[step, member, 0, particle] = buffers.found[particle]
        if len(programs.kernels) > 1:
            _move(programs, buffers, inputs.noise[step], record, step, begin, end)
        for member in range(begin, end if len(inputs.lineage_rows) else begin):
            resampled = record.survivors[step, member] > 0
            _record_lineage(buffers, inputs.lineage_rows, resampled, member, record.lineage[step, member])
        slot += inputs.snapshot_at[step]


@inner
def run_steps(
    programs: Any, scheme: int, resample_below: float, buffers: Any, rows: Any, inputs: Any, record: Any
) -> None:
    # Filters are independent, so the fewest that fill whole tiles run to the end while they are in cache.
    filters, together = inputs.data.shape[1], WIDTH // math.gcd(len(buffers.counts), WIDTH)
    for begin in range(0, filters, together):
        end = min(begin + together, filters)
        _run_filters(programs, scheme, resample_below, buffers, rows, inputs, record, begin, end)
