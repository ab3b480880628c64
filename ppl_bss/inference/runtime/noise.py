"""Draws the random numbers that a stretch of steps needs, in the order of its programs' noise rows."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppl_bss.inference.backends import native
from ppl_bss.inference.core.seeding import Streams
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.planning.program import NOISE_KINDS

Array = NDArray[np.float64]
# Noise is drawn in pieces of about this many numbers, which stay in the cache and can be used at once.
_PIECE, _LEAST_DRAWN_NATIVELY = 2**16, 2**12
# Memory of this size or more is used again, since the system clears each new page at the cost of its draws.
_LEAST_REUSED, _MOST_REUSED = 2**14, 2**21
_spare: list[Array] = []


class NoiseRows:
    """Where the draws of each kind go among the noise rows of a plan's step and moves."""

    def __init__(self, plan: Plan) -> None:
        listed: list[Any] = [
            (kind, *row)
            for each in (plan.program, *plan.moves)
            for kind in NOISE_KINDS
            for row in each.noises[kind]
        ]
        self.size = len(listed)
        self.places = {
            kind: [place for place, row in enumerate(listed) if row[0] == kind] for kind in NOISE_KINDS
        }
        self.columns = [listed[place][2] for place in self.places.pop("supplied")]
        self.supplied_places = [place for place, row in enumerate(listed) if row[0] == "supplied"]
        self.places = {kind: places for kind, places in self.places.items() if places}
        self.gamma_shapes = np.array([listed[place][1] for place in self.places.get("gamma", ())])[:, None]
        self.spacings = {place: row[1] for place, row in enumerate(listed) if row[0] == "uniform" and row[1]}

    def fill(self, noise: Array, streams: Streams, filters: range, fused: bool) -> Iterator[int]:
        """Fills (steps, rows, filters, particles), but for supplied rows. Yields how many steps are ready."""
        steps, _, _, size = noise.shape
        length = max(_PIECE // max(self.size * size, 1), 1) if len(filters) == 1 else max(steps, 1)
        normal = _native_normal if fused and steps * self.size * size >= _LEAST_DRAWN_NATIVELY else None
        for start in range(0, steps, length):
            piece = noise[start : start + length]
            for kind, places in self.places.items():
                if len(filters) == 1 and len(places) == self.size:
                    streams.fill(kind, filters, piece[None, :, :, 0], self.gamma_shapes, normal)
                    continue
                draws = np.empty((len(filters), len(piece), len(places), size))
                streams.fill(kind, filters, draws, self.gamma_shapes, normal)
                piece[:, places] = draws.transpose(1, 2, 0, 3)
            for place, spacing in self.spacings.items():
                # Each is still uniform, but the share under `spacing` is now exactly that.
                piece[:, place] = (piece[:, place, :, :1] + spacing * np.arange(size)) % 1
            yield start + len(piece)

    def on_gpu(self, shape: tuple[int, ...], streams: Streams, filters: range, settings: Settings) -> Tensor:
        """As `fill`, but normal and uniform numbers are drawn on the device."""
        steps, _, _, size = shape
        noise = torch.empty(shape, device=settings.device, dtype=settings.dtype)
        for kind, places in self.places.items():
            draws = streams.draw(kind, filters, (steps, len(places), size), settings.dtype, self.gamma_shapes)
            noise[:, places] = draws.permute(1, 2, 0, 3)
        for place, spacing in self.spacings.items():
            offsets = spacing * torch.arange(size, device=settings.device, dtype=settings.dtype)
            noise[:, place] = (noise[:, place, :, :1] + offsets) % 1
        return noise

    def converted(self, noise: Array, settings: Settings) -> Tensor:
        """Filled noise on the run's device and in its precision."""
        tensor = torch.from_numpy(noise)
        if settings.dtype != torch.float64:
            tensor = tensor.to(settings.dtype)
            uniform = self.places.get("uniform", [])
            tensor[:, uniform] = tensor[:, uniform].clamp(max=1 - torch.finfo(settings.dtype).eps / 2)
        return tensor if settings.device.type == "cpu" else tensor.to(settings.device)


def _native_normal(generator: np.random.Generator, out: Array) -> None:
    from ppl_bss.inference.backends.fused.normals import standard_normal  # importing LLVM takes a moment

    try:
        standard_normal(generator, out)
    except native.NativeUnavailable:  # the loop will say so
        generator.standard_normal(out=out)


@contextmanager
def borrowed_memory(shape: tuple[int, ...]) -> Iterator[Array]:
    size = math.prod(shape)
    if not _LEAST_REUSED <= size <= _MOST_REUSED:
        yield np.empty(shape)
        return
    try:
        memory = _spare.pop()
    except IndexError:
        memory = np.empty(_MOST_REUSED)
    yield memory[:size].reshape(shape)
    _spare.append(memory)
