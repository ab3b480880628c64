"""Resampling and snapshots in Numba, by the same definitions as `resampling`. They act on one filter.

`state` is (tiles, rows, WIDTH), and the filter's particles are in the lanes from `first` on.
"""

from ppl_bss.inference.backends.fused.intrinsics import Array, inner
from ppl_bss.inference.backends.fused.vectors import WIDTH
from ppl_bss.inference.core.settings import SCHEMES

_SYSTEMATIC, _STRATIFIED, _RESIDUAL = map(SCHEMES.index, ("systematic", "stratified", "residual"))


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
def offspring(scheme: int, weights: Array, uniforms: Array, counts: Array, found: Array, work: Array) -> None:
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
def replace_childless(state: Array, first: int, counts: Array, parents: Array) -> int:
    """Copies particles with spare offspring over those with none. Returns how many had offspring."""
    donor, survivors = 0, len(counts)
    for particle in range(len(counts)):
        parents[particle] = particle
        if counts[particle] == 0:
            while counts[donor] <= 1:
                donor += 1
            counts[donor] -= 1
            survivors -= 1
            parents[particle] = donor
            source, target = first + donor, first + particle
            origin, copy = (
                state[source // WIDTH, :, source % WIDTH],
                state[target // WIDTH, :, target % WIDTH],
            )
            for row in range(len(origin)):
                copy[row] = origin[row]
    return survivors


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
    for index in range(len(picks)):
        work[1, index] = (index + offset) / len(picks)
    _locate(weights, work[0], work[1], picks, len(picks), True)
    for index in range(len(picks)):
        lane = first + picks[index]
        for column in range(len(rows)):
            out[index, column] = state[lane // WIDTH, rows[column], lane % WIDTH]
