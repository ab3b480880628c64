"""Whole paths, from the parent and the values that a run recorded for each particle at each step."""

from collections import defaultdict

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppl_bss.inference.core.layout import COMPLEX, Entry, ParticleLayout

Array = NDArray[np.float64]
Indices = NDArray[np.int64]


def followed(lineage: Array, filters: Indices, particles: Indices) -> tuple[Array, Indices]:
    """Follows particles back from the end of a `Record.lineage`.

    Returns:
        Their rows at each step, (steps, rows, paths), and their ancestors from before the first.
    """
    places = np.empty((len(lineage), len(particles)), dtype=np.int64)
    if not lineage.shape[2]:  # nothing was recorded, since all particles are alike
        return np.empty((len(lineage), 0, len(particles))), particles
    numbers, (_, _, rows, size) = lineage.reshape(len(lineage), -1), lineage.shape
    firsts = filters * rows * size
    for step in range(len(lineage) - 1, -1, -1):
        places[step] = place = firsts + particles
        particles = numbers[step].take(place).astype(np.int64)
    columns = places[:, None] + size * np.arange(1, rows)[:, None]
    return numbers[np.arange(len(lineage))[:, None, None], columns], particles


class Paths:
    """Collects the lineage of every site and entry of the state that is not integrated out.

    For each stretch, have the back end record `rows(layout)`, and `add` what it recorded.
    """

    def __init__(self) -> None:
        self._stretches: list[tuple[ParticleLayout, Array]] = []
        self.ancestors: Tensor | None = None

    @staticmethod
    def rows(layout: ParticleLayout) -> list[int]:
        return sorted({row for entry in _known(layout).values() for row in entry.rows}) or [layout.zero_row]

    def add(self, layout: ParticleLayout, lineage: Tensor) -> None:
        self._stretches.append((layout, lineage.numpy(force=True)))

    def of(self, picks: Tensor) -> dict[str, Tensor]:
        """The paths of the last particles at `picks`, (filters, count), each (filters, count, steps, *shape).

        A site hides an entry of the state of the same name, and what some step lacks is left out. Afterwards
        `ancestors`, shaped like `picks`, holds the particles from before the first step.
        """
        filters, particles = np.arange(len(picks)).repeat(picks.shape[1]), picks.flatten().numpy(force=True)
        parts = defaultdict(list)
        for layout, lineage in reversed(self._stretches):
            values, particles = followed(lineage, filters, particles)
            rows = self.rows(layout)
            for name, entry in _known(layout).items():
                own = torch.from_numpy(values[:, np.searchsorted(rows, entry.rows)]).permute(2, 0, 1)
                own = own.reshape(*picks.shape, len(lineage), *entry.shape)
                parts[name].append(torch.complex(*own.unbind(-1)) if entry.dtype == COMPLEX else own)
        self.ancestors = torch.from_numpy(particles).view(picks.shape)
        return {
            name: torch.cat(own[::-1], 2)
            for name, own in parts.items()
            if len(own) == len(self._stretches) and len({each.shape[3:] for each in own}) == 1
        }


def _known(layout: ParticleLayout) -> dict[str, Entry]:
    return {
        str(entry.key.name): entry
        for kind in ("state", "init", "site")
        for entry in layout.entries
        if entry.key.kind == kind and not entry.key.age and layout.gaussian_rows.isdisjoint(entry.rows)
    }
