"""The loop for a program that only PyTorch can run, where native code can still do the rest of each step.

Weighing, summarising and resampling a small filter in PyTorch costs more than its program does. So the
program's outputs are handed to the fused loop, as the noise of a program that only copies them.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate

import torch

from ppl_bss.inference.backends.interface import Inputs, Record
from ppl_bss.inference.backends.torch_loop import programs_of
from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.core.readout import Readout
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.graph import Graph
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.planning.program import Program


def applies(plan: Plan, settings: Settings) -> bool:
    plain = plan.steady and not (plan.moves or plan.dense or plan.split_row >= 0)
    native = settings.backend == "auto" and settings.device.type == "cpu" and settings.dtype == torch.float64
    return plain and native and bool(plan.program.calls)


def advance(
    fused: Callable[..., tuple[Particles, Record]],
    plan: Plan,
    readout: Readout,
    settings: Settings,
    particles: Particles,
    inputs: Inputs,
) -> tuple[Particles, Record]:
    """`fused` is the fused back end's `advance`."""
    if "copying" not in plan.prepared:
        graph = Graph()
        copies = Program(graph, [graph.noise("supplied") for _ in plan.program.outputs])
        plan.prepared["copying"] = replace(plan, program=copies, prepared={})
    evaluate, records = programs_of(plan, particles, inputs)[0].bind(), []
    slots = [0, *accumulate(inputs.snapshot_at.tolist())]
    steps = zip(
        inputs.data.split(1),
        inputs.data.transpose(1, 2)[..., None],
        inputs.noise,
        inputs.resampling.split(1),
        strict=True,
    )
    for step, (data, columns, noise, uniforms) in enumerate(steps):
        outputs, offsets = (
            evaluate(particles.values, columns, noise)[None],
            inputs.pick_offsets[slots[step] : slots[step + 1]],
        )
        one = Inputs(
            data, outputs, uniforms, inputs.snapshot_at[step : step + 1], offsets, inputs.lineage_rows
        )
        particles, record = fused(plan.prepared["copying"], readout, settings, particles, one)
        records.append(record)
    return particles, Record(*map(torch.cat, zip(*records, strict=True)))
