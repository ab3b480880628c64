"""Runs a plan over a stretch of steps: picks the back end, draws the noise, and shares out the filters."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from numpy.typing import NDArray
from pyro.infer.smcfilter import SMCFailed
from torch import Tensor

from ppl_bss._cores import usable_cores
from ppl_bss._memory import memory_limit
from ppl_bss.inference.backends import torch_loop
from ppl_bss.inference.backends.interface import Backend, Inputs, Record
from ppl_bss.inference.backends.resampling import uniforms_needed
from ppl_bss.inference.backends.torch_program import TorchProgram
from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.core.readout import Readout, step_readout
from ppl_bss.inference.core.seeding import Streams
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.planning.program import NOISE_KINDS, Program

# A stretch is bounded in the numbers that it holds, and in work, so that Ctrl-C and progress stay prompt.
_STRETCH_NUMBERS, _STRETCH_OPERATIONS, _STRETCH_STEPS = 2**21, 2**31, 2**13
_OPERATIONS_WORTH_A_THREAD = 2**22
_BYTES_WORTH_CHECKING = 2**26


class ParticlesDied(SMCFailed):
    """No particle of some filter has a positive weight. `step` is None in `init`."""

    def __init__(self, message: str, step: int | None = None, site: str | None = None) -> None:
        super().__init__(message)
        self.step, self.site = step, site


def obstacle_to_fusing(plan: Plan, settings: Settings) -> str | None:
    for program in (plan.program, *plan.moves):
        if program.calls:
            return f"only PyTorch can run {', '.join(program.calls)}"
    if settings.device.type != "cpu" or settings.dtype != torch.float64:
        return "the fused back end runs on the CPU in float64"
    return None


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
    steps = min(_STRETCH_NUMBERS // numbers, _STRETCH_OPERATIONS // (operations + 1), _STRETCH_STEPS)
    return max(steps, 1)


def _threads() -> int:
    return min(usable_cores(), torch.get_num_threads())


def _check_memory(plan: Plan, settings: Settings) -> None:
    """A step works on two more copies of the particles. The system would kill a run that has no room."""
    needed = 2 * plan.after.zero_row * settings.filters * settings.num_particles * settings.dtype.itemsize
    if needed > _BYTES_WORTH_CHECKING and settings.device.type == "cpu" and needed > (room := memory_limit()):
        raise MemoryError(
            f"a step of these particles needs {needed / 2**30:.1f} GiB more, and there is "
            f"{room / 2**30:.1f} GiB; the need grows with the particles, the chains and the lag"
        )


class Stretch:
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
        self.lineage_rows = np.array(lineage_rows, dtype=np.int64)
        self.plan, self.settings, self.streams = plan, settings, streams
        self.data, self.start, self.snapshot_at, self.supplied = data, start, snapshot_at, supplied
        self.readout = readout_of(plan, settings)
        self.backend: Backend = torch_loop.advance
        self.groups = 1
        if compiling and is_fused(plan, settings):
            from ppl_bss.inference.backends.fused import driver  # importing LLVM takes a moment

            self.backend = driver.advance
            lanes = settings.filters * settings.num_particles
            worthwhile = 1 + len(data) * lanes * plan.program.size // _OPERATIONS_WORTH_A_THREAD
            self.groups = min(_threads(), settings.filters, -(-lanes // driver.WIDTH), worthwhile)

    def run(self, particles: Particles) -> tuple[Particles, Record]:
        edges = [self.settings.filters * group // self.groups for group in range(self.groups + 1)]
        groups = list(map(range, edges, edges[1:]))
        if len(groups) == 1:
            return self._run_group(particles, groups[0])
        with ThreadPoolExecutor(len(groups)) as pool:
            parts, records = zip(
                *pool.map(lambda group: self._run_group(particles, group), groups), strict=True
            )
        # NumPy joins them, since PyTorch would wake its own threads to compete with the next stretch.
        values = torch.from_numpy(np.concatenate([part.values for part in parts], 1))
        log_weights = torch.from_numpy(np.concatenate([part.log_weights for part in parts]))
        record = Record(
            *(torch.from_numpy(np.concatenate(fields, 1)) for fields in zip(*records, strict=True))
        )
        return Particles(self.plan.after, values, log_weights), record

    def _run_group(self, particles: Particles, filters: range) -> tuple[Particles, Record]:
        own = slice(filters.start, filters.stop)
        before = Particles(particles.layout, particles.values[:, own], particles.log_weights[own])
        inputs = self._inputs(filters)
        after, record = self.backend(self.plan, self.readout, self.settings, before, inputs)
        if not record.log_evidence.is_meta:
            for step, member in np.argwhere(~np.isfinite(record.log_evidence.cpu().numpy())).tolist():
                raise self._death(before, inputs, step, member, filters[member])
        return after, record

    def _inputs(self, filters: range) -> Inputs:
        settings, steps, draw = self.settings, len(self.data), self.streams.draw
        size, programs = settings.num_particles, (self.plan.program, *self.plan.moves)
        noises = {kind: [row for each in programs for row in each.noises[kind]] for kind in NOISE_KINDS}
        gamma_shapes = np.array([shape for shape, _ in noises["gamma"]])[:, None]
        parts = [
            draw(kind, filters, (steps, len(noises[kind]), size), gamma_shapes)
            .permute(1, 2, 0, 3)
            .to(settings.dtype)
            for kind in ("normal", "uniform", "gamma")
        ]
        for row, (spacing, _) in enumerate(noises["uniform"]):
            if spacing:  # each is still uniform, but the share under `spacing` is now exactly that
                offsets = spacing * torch.arange(size, device=settings.device, dtype=settings.dtype)
                parts[1][:, row] = (parts[1][:, row, :, :1] + offsets) % 1
        if noises["uniform"] and settings.dtype == torch.float32:  # rounding must not reach 1
            parts[1] = parts[1].clamp(max=1 - 2**-24)
        if self.supplied is not None:
            parts.append(self.supplied[None, [column for _, column in noises["supplied"]]])
        if len(programs) > 1:
            kinds = zip(parts, NOISE_KINDS, strict=False)
            split = [part.split([len(each.noises[kind]) for each in programs], 1) for part, kind in kinds]
            parts = [part for own in zip(*split, strict=True) for part in own]
        used = [part for part in parts if part.shape[1]] or parts[:1]
        return Inputs(
            data=self.data[:, filters.start : filters.stop],
            noise=used[0] if len(used) == 1 else torch.cat(used, 1),
            resampling=draw(
                "resampling", filters, (steps, uniforms_needed(settings.resampling, size))
            ).transpose(0, 1),
            snapshot_at=self.snapshot_at,
            pick_offsets=draw("picks", filters, (int(self.snapshot_at.sum()),)).T,
            lineage_rows=self.lineage_rows,
        )

    def _death(
        self, particles: Particles, inputs: Inputs, step: int, member: int, index: int
    ) -> ParticlesDied:
        """Goes over the fatal step again, site by site."""
        if step:
            earlier = Inputs(*(field[:step] for field in inputs[:4]), *inputs[4:])  # type: ignore[arg-type,call-arg]
            particles, _ = self.backend(self.plan, self.readout, self.settings, particles, earlier)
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
