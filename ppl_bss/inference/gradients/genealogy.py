"""The paths of the particles that a filter ends with, found by following their parents back in time.

Resampling makes those paths merge, so they form a tree of about T + N log N nodes (Jacob, Murray and
Rubenthaler, Statistics and Computing 25, 2015). It is cut into branches that double in length from the end
backwards, and each holds only the distinct paths that leave it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ppl_bss.inference.core.lineage import Array, Indices, followed

_SHORTEST_BRANCHES = 4


class Branches(NamedTuple):
    """Some paths, over the `steps` of one stretch.

    Attributes:
        stretch: the place of that stretch's lineage in the list.
        filters: (paths,), the filter of each.
        weights: (paths,), the total weight of each one's descendants at the end.
        values: (steps, rows, paths).
        parents: (paths,), the path of the branches before these that each continues.
    """

    stretch: int
    steps: range
    filters: Indices
    weights: Array
    values: Array
    parents: Indices


def surviving(lineages: Sequence[Array], weights: Array) -> list[Branches]:
    """The tree behind the particles of positive weight, earliest branches first.

    Args:
        lineages: each stretch's `Record.lineage`.
        weights: (filters, particles) at the end.
    """
    filters, particles = np.nonzero(weights > 0)
    tree, size = [], weights.shape[1]
    shares: Any = weights[filters, particles]
    for stretch, steps in _cuts([len(lineage) for lineage in lineages], doubling=size > 1):
        values, particles = followed(lineages[stretch][steps.start : steps.stop], filters, particles)
        distinct, parents = np.unique(filters * size + particles, return_inverse=True)
        tree.append(Branches(stretch, steps, filters, shares, values, parents))
        (filters, particles), shares = np.divmod(distinct, size), np.bincount(parents, shares)
    return tree[::-1]


def _cuts(lengths: Sequence[int], *, doubling: bool) -> Iterator[tuple[int, range]]:
    done = 0
    for stretch, stop in reversed(list(enumerate(lengths))):
        while stop:
            start = max(stop - max(done, _SHORTEST_BRANCHES), 0) if doubling else 0
            yield stretch, range(start, stop)
            done, stop = done + stop - start, start


def settled(lineages: Sequence[Array], recent: Array) -> list[Array]:
    """The lineages of a filter that rewrites its last steps, with each value as it finally stood.

    Args:
        lineages: those of the stretches of `step`, which recorded the values of `lag` steps before.
        recent: (lag, filters, rows, particles), the particles' last values, oldest first.
    """
    lag, whole = len(recent), np.concatenate(lineages)
    themselves = np.broadcast_to(np.arange(whole.shape[-1]), recent[:, :, :1].shape)
    whole = np.concatenate([whole, np.concatenate([themselves, recent], 2)])
    for step in reversed(range(lag)):
        whole[lag, :, 0] = np.take_along_axis(whole[step, :, 0], whole[lag, :, 0].astype(np.int64), -1)
    return np.split(whole[lag:], np.cumsum([len(lineage) for lineage in lineages])[:-1])
