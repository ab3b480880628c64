"""Weights and weighted moments in Numba: first of each chunk of a filter, then of the whole."""

import math
from typing import Any

import numpy as np

from ppl_bss.inference.backends.fused.intrinsics import (
    Array,
    accumulate,
    address,
    exp_row,
    inlined,
    inner,
    rank,
    summing,
    viewing,
)
from ppl_bss.inference.backends.fused.workspace import EARLIER_TOTAL, MOMENTS, PEAK, PIVOT, SQUARES, TOTAL

_LOWEST_RANK = -(2**63)


@inlined
def _heaviest(log_weights: Array) -> int:
    peak = _LOWEST_RANK
    for particle in range(len(log_weights)):
        peak = max(peak, rank(log_weights[particle]))
    for particle in range(len(log_weights) if len(log_weights) > 1 else 0):
        if rank(log_weights[particle]) == peak:
            return particle
    return 0


@summing
def _sums(weights: Array) -> tuple[float, float]:
    total = squares = 0.0
    for particle in range(len(weights)):
        total += weights[particle]
        squares += weights[particle] * weights[particle]
    return total, squares


@inlined
def _exponentiate(buffers: Any, first: int, end: int, shift: float) -> tuple[float, float]:
    """Fills these lanes of `weights`, and zeroes the rest of their tiles. Returns `_sums` of them."""
    weights, width = buffers.weights, buffers.state.shape[2]
    lane = first
    while lane < end:
        exp_row(width, address(weights) + 8 * lane, address(buffers.log_weights) + 8 * lane, shift)
        lane += width
    for lane in range(first & -width, first):
        weights[lane] = 0.0
    for lane in range(end, (end + width - 1) & -width):
        weights[lane] = 0.0
    return _sums(weights[first:end])


@inlined
def _summarise(
    buffers: Any, sums: Array, first: int, end: int, pivot: int, total: float, rows: Array, moments: Array
) -> None:
    """The mixture's mean and variance of each row in turn.

    They are taken about the `pivot` lane, so that a large mean does not swamp a variance.
    """
    state, width = buffers.state, buffers.state.shape[2]
    pivots, row_bytes = state[pivot // width, :, pivot % width], 8 * width
    for index in range(len(rows)):
        moments[2 * index], moments[2 * index + 1] = pivots[rows[index, 0]], pivots[rows[index, 1]]
    if end - first == 1:
        return
    for index in range(2 * len(rows)):
        for lane in range(width):
            sums[index, lane] = 0.0
    for tile in range(first // width, (end - 1) // width + 1):
        base, weights = address(state) + tile * state.strides[0], address(buffers.weights) + tile * row_bytes
        for index in range(len(rows)):
            means, variances = base + rows[index, 0] * row_bytes, base + rows[index, 1] * row_bytes
            accumulate(
                width, address(sums) + 2 * index * row_bytes, weights, means, variances, moments[2 * index]
            )
    share = 1 / total
    for index in range(len(rows)):
        shift = spread = 0.0
        for lane in range(width):
            shift += sums[2 * index, lane]
            spread += sums[2 * index + 1, lane]
        shift *= share
        moments[2 * index] += shift
        moments[2 * index + 1] = spread * share - shift * shift


@inlined
def weigh_chunk(buffers: Any, rows: Any, sums: Array, member: int, chunk: int) -> None:
    """Adds the increments to the chunk's log weights, and fills its line of `partials`."""
    count, partial = len(buffers.counts), buffers.partials[chunk]
    first = member * count + chunk * buffers.chunk
    end, offset = min(first + buffers.chunk, (member + 1) * count), buffers.offsets[member]
    logs, gains = buffers.log_weights[first:end], buffers.increments[first:end]
    if len(rows.forecasts):
        for particle in range(len(logs)):
            logs[particle] -= offset
        offset, total = 0.0, _exponentiate(buffers, first, end, 0.0)[0]
        forecasts, partial[EARLIER_TOTAL] = partial[MOMENTS + 2 * len(rows.current) :], total
        _summarise(buffers, sums, first, end, first + _heaviest(logs), total, rows.forecasts, forecasts)
    for particle in range(len(logs)):
        value = logs[particle] - offset + gains[particle]
        logs[particle] = value if value < math.inf else -math.inf
    best = _heaviest(logs)
    total, squares = _exponentiate(buffers, first, end, logs[best] if logs[best] > -math.inf else 0.0)
    partial[PEAK], partial[TOTAL], partial[SQUARES], partial[PIVOT] = logs[best], total, squares, first + best
    _summarise(buffers, sums, first, end, first + best, total, rows.current, partial[MOMENTS:])


@inlined
def _pool(partials: Array, column: int, index: int) -> tuple[float, float]:
    """The mean and variance of one row, over chunks whose weights are in `column`."""
    place, total, shift, spread = MOMENTS + 2 * index, 0.0, 0.0, 0.0
    if len(partials) == 1:
        return partials[0, place], partials[0, place + 1]
    pivot = partials[_heaviest(partials[:, column]), place]
    for chunk in range(len(partials)):
        weight, distance = partials[chunk, column], partials[chunk, place] - pivot
        if weight > 0:
            total, shift = total + weight, shift + weight * distance
            spread += weight * (distance * distance + partials[chunk, place + 1])
    return pivot + shift / total, spread / total - (shift / total) ** 2


@inlined
def join_chunks(buffers: Any, rows: Any, record: Any, step: int, member: int) -> bool:
    """Records the filter's summaries, and leaves each chunk's scale in its PEAK. False if all have died."""
    partials, width = buffers.partials, buffers.state.shape[2]
    best = _heaviest(partials[:, PEAK])
    peak, pivot, total, squares = partials[best, PEAK], np.int64(partials[best, PIVOT]), 0.0, 0.0
    for chunk in range(len(partials)):
        scale = partials[chunk, PEAK] = 1.0 if chunk == best else math.exp(partials[chunk, PEAK] - peak)
        partials[chunk, TOTAL] *= scale
        total, squares = total + partials[chunk, TOTAL], squares + scale * scale * partials[chunk, SQUARES]
    log_evidence = buffers.offsets[member] = peak + math.log(total)
    record.log_evidence[step, member], record.ess[step, member] = log_evidence, total * total / squares
    for index in range(len(rows.current) + len(rows.forecasts)):
        mean, variance = _pool(partials, TOTAL if index < len(rows.current) else EARLIER_TOTAL, index)
        record.mean[step, member, index], record.variance[step, member, index] = mean, variance
    extent = 0.0
    for row in rows.watched:
        extent = max(extent, abs(buffers.state[pivot // width, row, pivot % width]))
    record.extent[step, member] = extent
    return math.isfinite(log_evidence)


@inlined
def _rescale(buffers: Any, member: int) -> None:
    count = len(buffers.counts)
    weights = buffers.weights[member * count : (member + 1) * count]
    for chunk in range(len(buffers.partials)):
        scale, own = (
            buffers.partials[chunk, PEAK],
            weights[chunk * buffers.chunk : (chunk + 1) * buffers.chunk],
        )
        for particle in range(len(own) if scale != 1.0 else 0):
            own[particle] *= scale
        buffers.partials[chunk, PEAK] = 1.0


@viewing
def weights_of(buffers: Any, member: int) -> Array:
    """The filter's weights on one scale, after `join_chunks`."""
    _rescale(buffers, member)
    return buffers.weights[member * len(buffers.counts) : (member + 1) * len(buffers.counts)]


@inner
def share_out(buffers: Any, uniforms: Array, share: float, member: int) -> None:
    """Gives the particles whose uniform is under `share` that share of the same total weight."""
    count = len(buffers.counts)
    own = other = -math.inf
    for particle in range(count):
        lane = member * count + particle
        value = buffers.log_weights[lane] - buffers.offsets[member] + buffers.increments[lane]
        if math.isfinite(value) and uniforms[particle] < share:
            own = np.logaddexp(own, value)
        elif math.isfinite(value):
            other = np.logaddexp(other, value)
    if math.isfinite(own + other):
        total = np.logaddexp(own, other)
        for particle in range(count):
            shift = math.log(share) - own if uniforms[particle] < share else math.log1p(-share) - other
            buffers.increments[member * count + particle] += total + shift
