"""Random numbers for a run, drawn apart from every global generator.

Each filter has its own stream for each purpose, consumed step by step. So a result depends neither on how
the series is cut into blocks nor on the back end or the number of threads.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

PURPOSES = ("normal", "uniform", "gamma", "resampling", "picks", "eager")
_GLOBAL_LOCK = threading.RLock()


def global_seed() -> int:
    """A seed drawn from PyTorch's global generator, so that it follows `pyro.set_rng_seed`."""
    with _GLOBAL_LOCK:
        return int(torch.randint(2**62, (), device="cpu"))


@contextmanager
def seeded_global_generator(seed: int, device: torch.device) -> Iterator[None]:
    """Pyro draws from PyTorch's global generator: lend it a seed, then put its state back."""
    on_gpu = [device] if device.type == "cuda" else []
    generators = [torch.default_generator]
    generators += [
        torch.cuda.default_generators[torch.cuda.current_device() if gpu.index is None else gpu.index]
        for gpu in on_gpu
    ]
    with _GLOBAL_LOCK:
        states = [generator.get_state() for generator in generators]
        try:
            for generator in generators:
                generator.manual_seed(seed)
            yield
        finally:
            for generator, state in zip(generators, states, strict=True):
                generator.set_state(state)


class Streams:
    def __init__(self, seed: Sequence[int], device: torch.device) -> None:
        self.seed, self.device = list(seed), device
        self._generators: dict[tuple[int, str], np.random.Generator] = {}

    def generator(self, index: int, purpose: str) -> np.random.Generator:
        if (index, purpose) not in self._generators:
            seed = np.random.SeedSequence(self.seed, spawn_key=(index, PURPOSES.index(purpose)))
            self._generators[index, purpose] = np.random.Generator(np.random.PCG64(seed))
        return self._generators[index, purpose]

    def fill(
        self, purpose: str, filters: range, draws: np.ndarray, gamma_shapes: Any = None, normal: Any = None
    ) -> None:
        """Fills (filters, steps, ...) on the CPU. All purposes but `normal` and `gamma` are uniform.

        `normal(generator, out)` may stand in for the generator's own method.
        """
        for index, out in zip(filters, draws, strict=True) if draws.size else ():
            generator = self.generator(index, purpose)
            if purpose == "normal" and normal:
                normal(generator, out)
            elif purpose == "normal":
                generator.standard_normal(out=out)
            elif purpose == "gamma":
                generator.standard_gamma(gamma_shapes, out=out)
            else:
                generator.random(out=out)

    def draw(
        self,
        purpose: str,
        filters: range,
        shape: tuple[int, ...],
        dtype: torch.dtype = torch.float64,
        gamma_shapes: Any = None,
    ) -> Tensor:
        """Draws on the device, (filters, *shape), whose first own axis is time."""
        if self.device.type == "cuda" and purpose in ("normal", "uniform"):
            return self._draw_on_gpu(purpose, filters, shape, dtype)
        numbers = np.empty((len(filters), *shape))
        self.fill(purpose, filters, numbers, gamma_shapes)
        return self._sent(numbers, purpose, dtype)

    def by_step(self, purpose: str, filters: range, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Uniform draws on the device, (steps, filters, *rest of the shape)."""
        numbers = np.empty((len(filters), *shape))
        self.fill(purpose, filters, numbers)
        return self._sent(np.ascontiguousarray(numbers.swapaxes(0, 1)), purpose, dtype)

    def _sent(self, numbers: np.ndarray, purpose: str, dtype: torch.dtype) -> Tensor:
        draws = torch.from_numpy(numbers)
        if dtype != torch.float64:  # rounding must not take a uniform number to 1
            largest = math.inf if purpose in ("normal", "gamma") else 1 - torch.finfo(dtype).eps / 2
            draws = draws.to(dtype).clamp(max=largest)
        return draws if self.device.type == "cpu" else draws.to(self.device)

    def _draw_on_gpu(
        self, purpose: str, filters: range, shape: tuple[int, ...], dtype: torch.dtype
    ) -> Tensor:
        draws = torch.empty(shape[0], len(filters), *shape[1:], dtype=dtype, device=self.device)
        generator = torch.Generator(self.device)
        for step in draws:
            generator.manual_seed(int(self.generator(filters.start, purpose).integers(2**63)))
            (step.normal_ if purpose == "normal" else step.uniform_)(generator=generator)
        return draws.transpose(0, 1)

    def to_json(self) -> list[Any]:
        return [[*key, generator.bit_generator.state] for key, generator in sorted(self._generators.items())]

    def restore(self, stored: list[Any]) -> None:
        for index, purpose, state in stored:
            self.generator(index, purpose).bit_generator.state = state
