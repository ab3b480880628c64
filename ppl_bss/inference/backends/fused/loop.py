"""The SMC loop in Numba. It mirrors `torch_loop`, and is compiled once for all models.

Particles are stored as (tiles, rows, WIDTH), so that a tile's whole state is one stretch of memory and
stays in cache while its step runs. Particle p of filter f is lane `f * particles + p`.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from ppl_bss.inference.backends.fused.intrinsics import accumulate, call_kernel, exponentiate
from ppl_bss.inference.backends.fused.vectors import WIDTH
from ppl_bss.inference.settings import SCHEMES

Array = Any
_SYSTEMATIC, _STRATIFIED, _RESIDUAL = map(SCHEMES.index, ("systematic", "stratified", "residual"))
_ROW_BYTES = 8 * WIDTH
native = njit(nogil=True, cache=True, error_model="numpy")
# Reference counting of array arguments would cost more than a small filter's arithmetic.
inner = njit(nogil=True, error_model="numpy", _nrt=False)


@inner
def _address(array: Array) -> Any:
    return np.int64(array.ctypes.data)


@inner
def _exponentiate(weights: Array, log_weights: Array, first: int, count: int, shift: float) -> None:
    """Fills one filter's lanes of `weights`, and zeroes the other lanes of the tiles that it touches."""
    for lane in range(first, first + count, WIDTH):
        exponentiate(_address(weights) + 8 * lane, _address(log_weights) + 8 * lane, shift)
    for lane in range(first - first % WIDTH, first):
        weights[lane] = 0.0
    for lane in range(first + count, first + count + WIDTH):
        weights[lane] = 0.0


@inner
def _reweigh(
    log_weights: Array, increments: Array, weights: Array, first: int, count: int
) -> tuple[float, float, int]:
    """Normalises one filter's weights. Returns the step's log evidence, the ESS and the heaviest lane."""
    peak, heaviest = -math.inf, first
    for lane in range(first, first + count):
        value = log_weights[lane] + increments[lane]
        log_weights[lane] = value = value if value < math.inf else -math.inf
        if value > peak:
            peak, heaviest = value, lane
    _exponentiate(weights, log_weights, first, count, peak)
    total = squares = 0.0
    for lane in range(first, first + count):
        total += weights[lane]
        squares += weights[lane] * weights[lane]
    log_evidence, share = peak + math.log(total), 1 / total
    for lane in range(first, first + count):
        log_weights[lane] -= log_evidence
        weights[lane] *= share
    return log_evidence, total * total / squares, heaviest


@inner
def _summarise(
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
        base, tile_weights = _address(state) + tile * state.strides[0], _address(weights) + tile * _ROW_BYTES
        for index in range(len(rows)):
            means, variances = base + rows[index, 0] * _ROW_BYTES, base + rows[index, 1] * _ROW_BYTES
            accumulate(_address(sums) + 2 * index * _ROW_BYTES, tile_weights, means, variances, mean[index])
    for index in range(len(rows)):
        shift = spread = 0.0
        for lane in range(2 * WIDTH * index, 2 * WIDTH * index + WIDTH):
            shift += sums[lane]
            spread += sums[lane + WIDTH]
        mean[index] += shift
        variance[index] = spread - shift * shift


@inner
def _locate(
    weights: Array, cumulative: Array, positions: Array, found: Array, count: int, ordered: bool
) -> None:
    """The particle at each of `count` positions in [0, 1); never one of weight zero."""
    total, last = 0.0, 0
    for particle in range(len(weights)):
        if total + weights[particle] > total:
            total, last = total + weights[particle], particle
        cumulative[particle] = total
    low = 0
    for index in range(count):
        target = positions[index] * total
        if not ordered:
            low, high = 0, last
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if cumulative[middle] <= target else (low, middle)
        while low < last and cumulative[low] <= target:
            low += 1
        found[index] = low


@inner
def _offspring(
    scheme: int, weights: Array, uniforms: Array, counts: Array, found: Array, work: Array
) -> None:
    """Fills `counts`. The residual scheme overwrites `weights`."""
    size = wanted = len(weights)
    cumulative, positions = work[0], work[1]
    ordered = scheme in (_SYSTEMATIC, _STRATIFIED)
    total = 0.0
    for particle in range(size):
        uniform = uniforms[0 if scheme == _SYSTEMATIC else particle]
        counts[particle], positions[particle] = 0, (particle + uniform) / size if ordered else uniform
        total += weights[particle]
    if scheme == _RESIDUAL:
        for particle in range(size):
            expected = weights[particle] * (size / total)
            counts[particle] = int(expected)
            weights[particle] = expected - counts[particle]
            wanted -= counts[particle]
    _locate(weights, cumulative, positions, found, wanted, ordered)
    for index in range(wanted):
        counts[found[index]] += 1


@inner
def _replace_childless(state: Array, first: int, counts: Array) -> int:
    """Copies particles with spare offspring over those with none. Returns how many had offspring."""
    donor, survivors = 0, len(counts)
    for particle in range(len(counts)):
        if counts[particle] == 0:
            while counts[donor] <= 1:
                donor += 1
            counts[donor] -= 1
            survivors -= 1
            source, target = first + donor, first + particle
            origin, copy = (
                state[source // WIDTH, :, source % WIDTH],
                state[target // WIDTH, :, target % WIDTH],
            )
            for row in range(len(origin)):
                copy[row] = origin[row]
    return survivors


@inner
def _snapshot(
    state: Array,
    weights: Array,
    first: int,
    offset: float,
    rows: Array,
    work: Array,
    picks: Array,
    snapshot: Array,
) -> None:
    for index in range(len(picks)):
        work[1, index] = (index + offset) / len(picks)
    _locate(weights, work[0], work[1], picks, len(picks), True)
    for index in range(len(picks)):
        lane = first + picks[index]
        for column in range(len(rows)):
            snapshot[index, column] = state[lane // WIDTH, rows[column], lane % WIDTH]


@inner
def _propagate(kernel: int, buffers: Any, state: Array, spare: Array, data: Array, noise: Array) -> None:
    """Runs the compiled step on each tile. `noise` is (rows, lanes), and `data` (filters, numbers)."""
    lanes, loaded = noise.shape[1], -1
    for tile in range(len(state)):
        for offset in range(WIDTH):
            lane = min(tile * WIDTH + offset, lanes - 1)  # spare lanes repeat the last particle
            for row in range(len(noise)):
                buffers.noise[row, offset] = noise[row, lane]
        first, last = buffers.filter_of[tile * WIDTH], buffers.filter_of[tile * WIDTH + WIDTH - 1]
        if first != loaded or last != loaded:
            loaded = first if first == last else -1
            for offset in range(WIDTH):
                member = buffers.filter_of[tile * WIDTH + offset]
                for column in range(data.shape[1]):
                    buffers.data[column, offset] = data[member, column]
        start = tile * state.strides[0]
        inputs = (
            _address(state) + start,
            _address(buffers.data),
            _address(buffers.noise),
            _address(buffers.constants),
        )
        outputs = (
            _address(buffers.scratch),
            _address(spare) + start,
            _address(buffers.increments) + tile * _ROW_BYTES,
        )
        call_kernel(kernel, inputs + outputs)


@native
def run_steps(
    kernel: int, scheme: int, resample_below: float, buffers: Any, rows: Any, inputs: Any, record: Any
) -> int:
    """Returns how many steps were propagated: after an odd number the particles are in `buffers.spare`."""
    state, spare, log_weights, weights = buffers.state, buffers.spare, buffers.log_weights, buffers.weights
    count, current = len(buffers.counts), len(rows.current)
    slot = 0
    for step in range(len(inputs.data)):
        _propagate(kernel, buffers, state, spare, inputs.data[step], inputs.noise[step])
        state, spare = spare, state
        for member in range(inputs.data.shape[1]):
            first = member * count
            mean, variance = record.mean[step, member], record.variance[step, member]
            if len(rows.forecasts):
                pivot = first + np.argmax(log_weights[first : first + count])
                _exponentiate(weights, log_weights, first, count, 0.0)
                _summarise(
                    state,
                    weights,
                    first,
                    count,
                    pivot,
                    rows.forecasts,
                    buffers.sums,
                    mean[current:],
                    variance[current:],
                )
            log_evidence, ess, pivot = _reweigh(log_weights, buffers.increments, weights, first, count)
            record.log_evidence[step, member], record.ess[step, member] = log_evidence, ess
            if not math.isfinite(log_evidence):
                return step + 1
            _summarise(state, weights, first, count, pivot, rows.current, buffers.sums, mean, variance)
            own = weights[first : first + count]
            if inputs.snapshot_at[step]:
                offset, picks = inputs.pick_offsets[slot, member], record.picks[slot, member]
                _snapshot(
                    state,
                    own,
                    first,
                    offset,
                    rows.snapshot,
                    buffers.work,
                    picks,
                    record.snapshots[slot, member],
                )
            if ess < resample_below:
                _offspring(
                    scheme, own, inputs.resampling[step, member], buffers.counts, buffers.found, buffers.work
                )
                record.survivors[step, member] = _replace_childless(state, first, buffers.counts)
                for lane in range(first, first + count):
                    log_weights[lane] = -math.log(count)
        slot += inputs.snapshot_at[step]
    return len(inputs.data)
