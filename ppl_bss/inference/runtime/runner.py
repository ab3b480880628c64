"""Runs a plan over a stretch of steps: picks the back end, draws the noise, and shares out the filters."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from pyro.infer.smcfilter import SMCFailed
from torch import Tensor

from ppl_bss._cores import usable_cores
from ppl_bss._memory import memory_limit
from ppl_bss.inference.backends import kalman_loop, mixed_loop, native, torch_loop
from ppl_bss.inference.backends.interface import CHUNK, Inputs, Record, is_large
from ppl_bss.inference.backends.resampling import uniforms_needed
from ppl_bss.inference.backends.torch_program import TorchProgram
from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.core.readout import Readout, step_readout
from ppl_bss.inference.core.seeding import Streams
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.planning.program import Program
from ppl_bss.inference.runtime.noise import NoiseRows, borrowed_memory

# A stretch is bounded in the numbers that it holds, and in work, so that Ctrl-C and progress stay prompt.
_STRETCH_NUMBERS, _STRETCH_OPERATIONS, _STRETCH_STEPS = 2**21, 2**31, 2**13
_OPERATIONS_WORTH_A_THREAD = 2**22
# Drawing, weighing and resampling a particle cost about as much as this many operations of its program.
_OPERATIONS_AROUND_A_STEP = 50
_BYTES_WORTH_CHECKING = 2**26


class ParticlesDied(SMCFailed):
    """No particle of some filter has a positive weight.

    Attributes:
        step: counted from 0; None in `init`.
        site: the name of the site at which the last particle died, if it is known.
    """

    def __init__(self, message: str, step: int | None = None, site: str | None = None) -> None:
        super().__init__(message)
        self.step, self.site = step, site


def obstacle_to_fusing(plan: Plan, settings: Settings) -> str | None:
    if plan.dense:
        return "its Kalman filter is large and dense, which suits batched matrix kernels"
    for program in (plan.program, *plan.moves):
        if program.calls:
            return f"only PyTorch can run {', '.join(program.calls)}"
    if settings.device.type != "cpu" or settings.dtype != torch.float64:
        return "the fused back end runs on the CPU in float64"
    return None if settings.backend == "fused" else native.obstacle()


@cache
def _driver() -> Any:
    with native.attempt():
        from ppl_bss.inference.backends.fused import driver  # importing LLVM takes a moment
    return driver


def is_fused(plan: Plan, settings: Settings) -> bool:
    return plan.steady and settings.backend != "torch" and obstacle_to_fusing(plan, settings) is None


def readout_of(plan: Plan, settings: Settings) -> Readout:
    if "readout" not in plan.prepared:
        plan.prepared["readout"] = step_readout(plan.after, settings)
    return plan.prepared["readout"]


def stretch_length(plan: Plan, settings: Settings) -> int:
    if not plan.steady:
        return 1
    lanes = settings.filters * settings.num_particles
    numbers = lanes * max(plan.noise_edges[-1], 1) + settings.filters * plan.num_data
    operations = lanes * sum(program.size for program in (plan.program, *plan.moves))
    if plan.dense:  # matrix kernels do some 16 operations in the time of a scalar one
        operations += (
            (lanes if plan.noise_edges[-1] else settings.filters) * len(plan.dense.means_after) ** 3 // 4
        )
    steps = min(_STRETCH_NUMBERS // numbers, _STRETCH_OPERATIONS // (operations + 1), _STRETCH_STEPS)
    return max(steps, 1)


def _threads() -> int:
    return min(usable_cores(), torch.get_num_threads())


@contextmanager
def _one_torch_thread(wanted: bool) -> Iterator[None]:
    """For the first steps of a run. PyTorch's threads gain little, then spin against the native loop's."""
    threads = torch.get_num_threads()
    if not wanted or threads == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _check_memory(plan: Plan, settings: Settings) -> None:
    """A step works on two more copies of the particles. The system would kill a run that has no room."""
    needed = 2 * plan.after.zero_row * settings.filters * settings.num_particles * settings.dtype.itemsize
    if needed > _BYTES_WORTH_CHECKING and settings.device.type == "cpu" and needed > (room := memory_limit()):
        raise MemoryError(
            f"a step of these particles needs {needed / 2**30:.1f} GiB more, and there is "
            f"{room / 2**30:.1f} GiB; the need grows with the particles, the chains and the lag"
        )


class StepRun:
    """Steps of one plan, from step `start` (None in `init`). `data` is (steps, filters, numbers)."""

    def __init__(
        self,
        plan: Plan,
        settings: Settings,
        streams: Streams,
        data: Tensor,
        start: int | None,
        snapshot_at: NDArray[np.bool_],
        supplied: Tensor | None = None,
        lineage_rows: Sequence[int] = (),
        compiling: bool = True,
    ) -> None:
        _check_memory(plan, settings)
        self.lineage_rows = np.array(lineage_rows, np.int64)
        self.plan, self.settings, self.streams = plan, settings, streams
        self.data, self.start, self.snapshot_at, self.supplied = data, start, snapshot_at, supplied
        self.steps = data.shape[0]
        self.readout = readout_of(plan, settings)
        self.compiling, self.fused = compiling, compiling and is_fused(plan, settings)
        try:
            self.width = _driver().tile_width(plan, settings) if self.fused else 1
        except native.NativeUnavailable as error:
            native.give_up(error, settings.backend)
            self.fused = False

    def run(self, particles: Particles) -> tuple[Particles, Record]:
        groups, workers, helped = self._share_out()
        if len(groups) == 1:
            return self._run_group(particles, groups[0], helped)
        with ThreadPoolExecutor(workers) as pool:
            each = pool.map if workers > 1 else map
            parts, records = zip(
                *each(lambda group: self._run_group(particles, group, helped), groups), strict=True
            )
        # NumPy joins them, since PyTorch would wake its own threads to compete with the next stretch.
        values = torch.from_numpy(np.concatenate([part.values for part in parts], 1))
        log_weights = torch.from_numpy(np.concatenate([part.log_weights for part in parts]))
        record = Record(
            *(torch.from_numpy(np.concatenate(fields, 1)) for fields in zip(*records, strict=True))
        )
        return Particles(self.plan.after, values, log_weights), record

    def _share_out(self) -> tuple[list[range], int, int]:
        """The groups of filters, how many run at once, and the threads that each has."""
        filters, size = self.settings.filters, self.settings.num_particles
        if not self.fused:
            return [range(filters)], 1, 1
        operations = self.steps * filters * size * (self.plan.program.size + _OPERATIONS_AROUND_A_STEP)
        threads = 1 + operations // _OPERATIONS_WORTH_A_THREAD
        threads = min(threads, _threads()) if threads > 1 else 1
        if is_large(size):
            workers = math.gcd(filters, threads) if filters < 4 * threads else threads
            helped = min(threads // workers, size // (2 * CHUNK))
            return [range(index, index + 1) for index in range(filters)], workers, helped
        # A group is whole tiles, so that no sum depends on the number of threads.
        together = self.width // math.gcd(size, self.width)
        units = -(-filters // together)
        workers = min(threads, units)
        edges = [min(units * group // workers * together, filters) for group in range(workers + 1)]
        return list(map(range, edges, edges[1:])), workers, 1

    def _run_group(self, particles: Particles, filters: range, threads: int) -> tuple[Particles, Record]:
        settings = self.settings
        if len(filters) < settings.filters:
            own = slice(filters.start, filters.stop)
            particles = Particles(particles.layout, particles.values[:, own], particles.log_weights[own])
        with borrowed_memory(
            (self.steps, self.plan.noise_edges[-1], len(filters), settings.num_particles)
        ) as memory:
            inputs, drawing = self._inputs(filters, memory, later=threads > 1 and self.supplied is None)
            after, record = self._advance(particles, inputs, threads, drawing)
            if not record.log_evidence.is_meta and not math.isfinite(
                np.add.reduce(logs := record.log_evidence.cpu().numpy(), None)
            ):
                for step, member in np.argwhere(~np.isfinite(logs)).tolist():
                    raise self._death(particles, inputs, step, member, filters[member])
        return after, record

    def _advance(
        self, particles: Particles, inputs: Inputs, threads: int = 1, drawing: Iterator[int] | None = None
    ) -> tuple[Particles, Record]:
        plan, settings = self.plan, self.settings
        one_piece = settings.filters == 1 or not is_large(settings.num_particles)
        if self.compiling and one_piece and mixed_loop.applies(plan, settings) and not native.obstacle():
            try:
                return mixed_loop.advance(_driver().advance, plan, self.readout, settings, particles, inputs)
            except native.NativeUnavailable as error:
                native.give_up(error, settings.backend)
        if self.fused:
            try:
                return _driver().advance(
                    self.plan, self.readout, self.settings, particles, inputs, threads, drawing
                )
            except native.NativeUnavailable as error:
                native.give_up(error, self.settings.backend)
        deque(drawing or (), 0)
        loop = kalman_loop if kalman_loop.applies(self.plan, particles, inputs) else torch_loop
        with _one_torch_thread(settings.backend != "torch" and not (plan.steady or plan.dense)):
            return loop.advance(plan, self.readout, settings, particles, inputs)

    def _inputs(
        self, filters: range, memory: NDArray[np.float64], later: bool
    ) -> tuple[Inputs, Iterator[int] | None]:
        """With `later`, the noise is there only once the returned iterator has been run through."""
        settings, streams, prepared = self.settings, self.streams, self.plan.prepared
        rows = prepared.get("noise") or prepared.setdefault("noise", NoiseRows(self.plan))
        drawing = rows.fill(memory, streams, filters, self.fused)
        if settings.device.type == "cuda":
            noise = rows.on_gpu(memory.shape, streams, filters, settings)
        else:
            deque(() if later or not rows.places else drawing, 0)
            noise = rows.converted(memory, settings)
        if self.supplied is not None:
            supplied = (
                self.supplied
                if len(filters) == settings.filters
                else self.supplied[:, filters.start : filters.stop]
            )
            if noise.is_cpu:
                noise.numpy()[:, rows.supplied_places] = supplied.numpy()[rows.columns]
            else:
                noise[:, rows.supplied_places] = supplied[None, rows.columns]
        uniforms = uniforms_needed(settings.resampling, settings.num_particles)
        resampling = streams.by_step("resampling", filters, (self.steps, uniforms), settings.dtype)
        picks = streams.by_step("picks", filters, (int(np.count_nonzero(self.snapshot_at)),), settings.dtype)
        data = self.data if len(filters) == settings.filters else self.data[:, filters.start : filters.stop]
        return Inputs(
            data, noise, resampling, self.snapshot_at, picks, self.lineage_rows
        ), drawing if later else None

    def _death(
        self, particles: Particles, inputs: Inputs, step: int, member: int, index: int
    ) -> ParticlesDied:
        """Goes over the fatal step again, site by site."""
        if step:
            earlier = Inputs(*(field[:step] for field in inputs[:4]), *inputs[4:])  # type: ignore[arg-type,call-arg]
            particles, _ = self._advance(particles, earlier)
        full, weights = self.plan.program, self.plan.site_weights
        # With the plan's own outputs in it, the program numbers its noise rows as the plan does.
        program = Program(full.graph, [*weights.values(), *full.outputs])
        values = particles.values
        evaluate = TorchProgram(program, len(values), inputs.data.shape[-1], values[0].numel(), values).bind()
        noise = inputs.noise[step, : full.num_noises]
        terms = evaluate(values, inputs.data[step].T[..., None], noise)[: len(weights), member]
        alive = (particles.log_weights[member] + terms.cumsum(0)).isfinite().any(-1).tolist()
        position = alive.index(False) if False in alive else len(alive) - 1
        site, number = list(weights)[position], None if self.start is None else self.start + step
        if bool(inputs.data[step, member].isinf().any()):
            cause = "An argument of this step is infinite; write NaN for a missing value."
        elif bool((terms[position] == -math.inf).any()):
            cause = "Its value is impossible under every particle, or a parameter is out of range."
        else:
            cause = "Its density is not a number: the state has diverged, or a NaN reached its parameters."
        place = "in init" if number is None else f"at step {number}"
        which = f" of filter {index}" if self.settings.filters > 1 else ""
        return ParticlesDied(f"Every particle{which} died {place}, at site {site!r}. {cause}", number, site)
