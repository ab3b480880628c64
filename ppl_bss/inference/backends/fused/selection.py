"""Resampling and snapshots in Numba, by the same definitions as `resampling`. They act on one filter.

`state` is (tiles, rows, width), and the filter's particles are in the lanes from `first` on. The loops over
particles avoid branches that depend on the weights, which the processor could not predict.
"""

import math
from typing import Any

from ppl_bss.inference.backends.fused.intrinsics import Array, inlined, inner, viewing
from ppl_bss.inference.backends.fused.vectors import WIDE
from ppl_bss.inference.core.settings import SCHEMES

_SYSTEMATIC, _STRATIFIED, _RESIDUAL = map(SCHEMES.index, ("systematic", "stratified", "residual"))


@viewing
def rows_of(state: Array, lane: int) -> Array:
    return state[lane >> (2 + (state.shape[2] == WIDE)), :, lane & (state.shape[2] - 1)]


@inner
def _cumulate(weights: Array, cumulative: Array) -> int:
    """Returns the last particle that adds to the sum."""
    total, last = 0.0, len(weights) - 1
    for particle in range(len(weights)):
        total += weights[particle]
        cumulative[particle] = total
    while last and cumulative[last - 1] == total:
        last -= 1
    return last


@inner
def _locate(cumulative: Array, last: int, position: float) -> int:
    """The particle at a position in [0, 1); never one of weight zero."""
    target, low, high = position * cumulative[last], 0, last
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if cumulative[middle] <= target else (low, middle)
    return low


@inner
def _count_evenly_spaced(weights: Array, uniforms: Array, counts: Array, work: Array) -> None:
    """For one uniform in all, or one for each particle."""
    size, cumulative, targets = len(weights), work[0], work[1]
    last = _cumulate(weights, cumulative)
    total, stride, before = cumulative[last], int(len(uniforms) > 1), 0
    for index in range(size):
        targets[index] = (index + uniforms[index * stride]) / size * total
    scale, offset = size / total, 1 - uniforms[0]
    for particle in range(size):
        # How many targets lie below the particle's end: an estimate, which is nearly always right.
        below = min(int(cumulative[particle] * scale + offset), size)
        while below > 0 and targets[below - 1] >= cumulative[particle]:
            below -= 1
        while below < size and targets[below] < cumulative[particle]:
            below += 1
        below = size if particle >= last else below
        counts[particle], before = below - before, below


@inner
def offspring(scheme: int, weights: Array, uniforms: Array, counts: Array, work: Array) -> None:
    """Fills `counts`. The residual scheme overwrites `weights`."""
    size = wanted = len(weights)
    if scheme in (_SYSTEMATIC, _STRATIFIED):
        _count_evenly_spaced(weights, uniforms, counts, work)
        return
    scale = size / work[0, _cumulate(weights, work[0])] if scheme == _RESIDUAL else 0.0
    for particle in range(size):
        expected = weights[particle] * scale
        counts[particle] = int(expected)
        weights[particle] = expected - counts[particle] if scheme == _RESIDUAL else weights[particle]
        wanted -= counts[particle]
    last = _cumulate(weights, work[0])
    for index in range(wanted):
        counts[_locate(work[0], last, uniforms[index])] += 1


@inlined
def pair_up(buffers: Any) -> int:
    """Gives the place of each particle with no offspring to a spare one. Returns how many had some."""
    counts, sources, targets = buffers.counts, buffers.sources, buffers.targets
    for particle in range(len(sources)):
        sources[particle] = 0
    vacant = spare = donor = 0
    for chunk in range(len(buffers.edges) - 1):
        for particle in range(chunk * buffers.chunk, min((chunk + 1) * buffers.chunk, len(counts))):
            targets[vacant] = sources[spare] = particle  # the next one overwrites it, unless it counts
            vacant += counts[particle] == 0
            spare += max(counts[particle] - 1, 0)
        buffers.edges[chunk + 1] = vacant
    for index in range(vacant):
        donor = sources[index] = max(donor, sources[index])
    return len(counts) - vacant


@inlined
def copy_into_chunk(buffers: Any, first: int, chunk: int) -> None:
    """Makes the copies whose places are in the chunk, and evens its weights."""
    for index in range(buffers.edges[chunk], buffers.edges[chunk + 1]):
        origin = rows_of(buffers.state, first + buffers.sources[index])
        copy = rows_of(buffers.state, first + buffers.targets[index])
        for row in range(len(origin)):
            copy[row] = origin[row]
    count, even = len(buffers.counts), -math.log(len(buffers.counts))
    logs = buffers.log_weights[
        first + chunk * buffers.chunk : first + min((chunk + 1) * buffers.chunk, count)
    ]
    for particle in range(len(logs)):
        logs[particle] = even


@inner
def snapshot(
    state: Array,
    weights: Array,
    first: int,
    offset: float,
    rows: Array,
    work: Array,
    picks: Array,
    out: Array,
) -> None:
    last = _cumulate(weights, work[0])
    for index in range(len(picks)):
        picks[index] = _locate(work[0], last, (index + offset) / len(picks))
        own = rows_of(state, first + picks[index])
        for column in range(len(rows)):
            out[index, column] = own[rows[column]]
