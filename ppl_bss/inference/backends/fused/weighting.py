"""Weights and weighted moments in Numba. They act on one filter: `count` lanes from `first` on."""

import math

from ppl_bss.inference.backends.fused.intrinsics import (
    Array,
    accumulate,
    address,
    exp_row,
    inner,
    summing,
)
from ppl_bss.inference.backends.fused.vectors import ROW_BYTES, WIDTH


@inner
def exponentiate(weights: Array, log_weights: Array, first: int, count: int, shift: float) -> None:
    """Fills the filter's lanes of `weights`, and zeroes the other lanes of the tiles that it touches."""
    for lane in range(first, first + count, WIDTH):
        exp_row(address(weights) + 8 * lane, address(log_weights) + 8 * lane, shift)
    for lane in range(first - first % WIDTH, first):
        weights[lane] = 0.0
    for lane in range(first + count, first + count + WIDTH):
        weights[lane] = 0.0


@inner
def heaviest(log_weights: Array) -> int:
    peak, best = -math.inf, 0
    for particle in range(len(log_weights)):
        if log_weights[particle] > peak:
            peak, best = log_weights[particle], particle
    return best


@summing
def _sums(weights: Array) -> tuple[float, float]:
    total = squares = 0.0
    for particle in range(len(weights)):
        total += weights[particle]
        squares += weights[particle] * weights[particle]
    return total, squares


@inner
def reweigh(
    log_weights: Array, increments: Array, weights: Array, first: int, count: int
) -> tuple[float, float, int]:
    """Normalises the weights. Returns the step's log evidence, the ESS and the heaviest lane."""
    logs, gains, own = log_weights[first : first + count], increments[first:], weights[first : first + count]
    for particle in range(count):
        value = logs[particle] + gains[particle]
        logs[particle] = value if value < math.inf else -math.inf
    best = heaviest(logs)
    exponentiate(weights, log_weights, first, count, logs[best])
    total, squares = _sums(own)
    log_evidence, share = logs[best] + math.log(total), 1 / total
    for particle in range(count):
        logs[particle] -= log_evidence
    for particle in range(count):
        own[particle] *= share
    return log_evidence, total * total / squares, first + best


@inner
def summarise(
    state: Array,
    weights: Array,
    first: int,
    count: int,
    pivot: int,
    rows: Array,
    sums: Array,
    mean: Array,
    variance: Array,
) -> None:
    """The mixture's moments, taken about the `pivot` lane so that a large mean does not swamp a variance."""
    pivots = state[pivot // WIDTH, :, pivot % WIDTH]
    for index in range(len(rows)):
        mean[index], variance[index] = pivots[rows[index, 0]], pivots[rows[index, 1]]
    if count == 1:
        return
    for index in range(2 * WIDTH * len(rows)):
        sums[index] = 0.0
    for tile in range(first // WIDTH, (first + count - 1) // WIDTH + 1):
        base, tile_weights = address(state) + tile * state.strides[0], address(weights) + tile * ROW_BYTES
        for index in range(len(rows)):
            means, variances = base + rows[index, 0] * ROW_BYTES, base + rows[index, 1] * ROW_BYTES
            accumulate(address(sums) + 2 * index * ROW_BYTES, tile_weights, means, variances, mean[index])
    for index in range(len(rows)):
        shift = spread = 0.0
        for lane in range(2 * WIDTH * index, 2 * WIDTH * index + WIDTH):
            shift += sums[lane]
            spread += sums[lane + WIDTH]
        mean[index] += shift
        variance[index] = spread - shift * shift
