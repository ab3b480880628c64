"""Hands particles and inputs to the native loop, on one thread or several, and takes the results back."""

from collections.abc import Iterator
from threading import Thread

import numpy as np
import torch

from ppl_bss.inference.backends.fused import cache
from ppl_bss.inference.backends.fused.routine import Routine
from ppl_bss.inference.backends.fused.vectors import WIDE, WIDTH
from ppl_bss.inference.backends.fused.workspace import FINISHED, NOISE_READY, Workspace
from ppl_bss.inference.backends.interface import Inputs, Record, empty_record
from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.core.readout import Readout
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.planning.plan import Plan

# Wide tiles pay when there are lanes to fill them and a tile's numbers stay well inside the level-2 cache.
_FEWEST_WIDE_LANES, _LARGEST_WIDE_PROGRAM = 32, 4096
# A workspace up to this size is kept with the plan, which makes short stretches cheap.
_KEPT_BYTES, _KEPT_WORKSPACES, _KEPT_CALLS = 2**20, 4, 16
_run_steps = Routine("loop", "run_steps")


def tile_width(plan: Plan, settings: Settings) -> int:
    small = plan.largest_program <= _LARGEST_WIDE_PROGRAM
    many = settings.filters * settings.num_particles >= _FEWEST_WIDE_LANES
    return WIDE if small and many and cache.has_wide_vectors() else WIDTH


def advance(
    plan: Plan,
    readout: Readout,
    settings: Settings,
    particles: Particles,
    inputs: Inputs,
    threads: int = 1,
    drawing: Iterator[int] | None = None,
) -> tuple[Particles, Record]:
    """Several `threads` share one large filter. One of them first runs through `drawing`, which fills
    `inputs.noise` and yields how many steps of it are ready."""
    num_rows, filters, count = particles.values.shape
    shape, width = (num_rows, filters, count, inputs.data.shape[-1]), tile_width(plan, settings)
    key = shape, width, threads, settings.resampling, settings.resample_below, readout
    kept = plan.prepared.setdefault("workspaces", {})
    space = kept.pop(key, None) or Workspace(plan, readout, settings, shape, width, threads)
    # Each particle's rows are adjacent outside the loop, so that it can move them tile by tile.
    values = np.array(particles.values.numpy().transpose(1, 2, 0), order="C")
    log_weights = np.array(particles.log_weights.numpy(), order="C")
    record = empty_record(readout, settings, inputs)
    ends = torch.from_numpy(values), torch.from_numpy(log_weights)
    tensors = [
        each.contiguous() for each in (inputs.data, inputs.noise, inputs.resampling, inputs.pick_offsets)
    ]
    shapes = inputs.snapshot_at.tobytes(), inputs.lineage_rows.tobytes()
    if shapes in space.bound:
        calls = space.bound[shapes][0]
        for call in calls:
            call.point_at([*ends, *tensors, *record])
    else:
        arrays = inputs.snapshot_at.copy(), inputs.lineage_rows.copy()
        given = Inputs(tensors[0], tensors[1], tensors[2], arrays[0], tensors[3], arrays[1])
        calls = [_run_steps.bind(space.shared, scratch, ends, given, record) for scratch in space.scratch]
        if len(space.bound) >= _KEPT_CALLS:
            space.bound.clear()
        space.bound[shapes] = calls, arrays
    space.board.fill(0)
    space.board[NOISE_READY, 0] = 0 if drawing else inputs.data.shape[0]
    if threads == 1:
        calls[0]()
    else:
        _run_together(calls, space.board, drawing or iter(()))
    if space.bytes <= _KEPT_BYTES and len(kept) < _KEPT_WORKSPACES:
        kept[key] = space
    return Particles(plan.after, ends[0].permute(2, 0, 1), ends[1]), record


def _run_together(calls: list, board: np.ndarray, drawing: Iterator[int]) -> None:
    failures: list[BaseException] = []

    def draw_then_help() -> None:
        try:
            for ready in drawing:
                board[NOISE_READY, 0] = ready
        except BaseException as failure:
            failures.append(failure)
            board[NOISE_READY, 0] = np.iinfo(np.int64).max
        calls[1]()

    helpers = [Thread(target=target) for target in (draw_then_help, *calls[2:])]
    try:
        for helper in helpers:
            helper.start()
        calls[0]()
    finally:
        board[FINISHED, 0] = 1
        for helper in filter(Thread.is_alive, helpers):
            helper.join()
    if failures:
        raise failures[0]
