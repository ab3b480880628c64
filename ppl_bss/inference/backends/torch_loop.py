"""The SMC loop in PyTorch: the reference back end. Off the CPU it reads nothing back."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ppl_bss.inference.backends import resampling
from ppl_bss.inference.backends.dense import DenseKernels
from ppl_bss.inference.backends.interface import Inputs, Record, empty_record
from ppl_bss.inference.backends.torch_program import TorchProgram
from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.core.readout import Readout
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.planning.plan import Plan


class Summariser(NamedTuple):
    """A readout's rows on the particles' device. `values` is always (rows, filters, particles)."""

    mean_rows: Tensor
    variance_rows: Tensor
    snapshot_rows: Tensor
    num_forecasts: int

    @classmethod
    def of(cls, readout: Readout, device: torch.device) -> "Summariser":
        rows = (readout.mean_rows, readout.variance_rows, readout.snapshot_rows)
        mean_rows, variance_rows, snapshot_rows = (torch.from_numpy(table).to(device) for table in rows)
        return cls(mean_rows, variance_rows, snapshot_rows, readout.num_forecasts)

    def moments(self, values: Tensor, weights: Tensor, earlier_weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mixture's mean and variance, each (filters, rows). A particle of weight zero may hold NaN."""
        if self.num_forecasts:
            current = weights.expand(self.mean_rows.shape[0] - self.num_forecasts, -1, -1)
            weights = torch.cat([current, earlier_weights.expand(self.num_forecasts, -1, -1)])
        alive, means = weights > 0, values[self.mean_rows]
        mean = torch.where(alive, weights * means, 0).sum(-1, keepdim=True)
        spreads = (means - mean).square() + values[self.variance_rows]
        return mean[..., 0].T, torch.where(alive, weights * spreads, 0).sum(-1).T

    def snapshot(self, values: Tensor, weights: Tensor, offsets: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Particles picked by systematic resampling, (filters, count, rows), and their indices."""
        picks = resampling.locate(weights, resampling.evenly_spaced(offsets[:, None], count))
        rows = values[self.snapshot_rows]
        return rows.gather(2, picks.expand(len(rows), -1, -1)).permute(1, 2, 0), picks


def reweigh(log_weights: Tensor, increments: Tensor) -> tuple[Tensor, Tensor]:
    """New normalised log weights, and the step's log evidence. A NaN or infinite weight counts as zero."""
    log_weights = (log_weights + increments).nan_to_num(-math.inf, -math.inf, -math.inf)
    log_evidence = log_weights.logsumexp(-1)
    uniform = -math.log(log_weights.shape[-1])
    return (log_weights - log_evidence[:, None]).nan_to_num(uniform, uniform, -math.inf), log_evidence


def shared_out(log_weights: Tensor, increments: Tensor, first: Tensor, share: float) -> Tensor:
    """Increments that give the `first` particles their share of the same total weight, if both parts live."""
    logs = (log_weights + increments).nan_to_num(-math.inf, -math.inf, -math.inf)
    own, other = (logs.masked_fill(mask, -math.inf).logsumexp(-1, True) for mask in (~first, first))
    shifts = own.logaddexp(other) + torch.where(first, math.log(share) - own, math.log1p(-share) - other)
    return torch.where((own + other).isfinite(), increments + shifts, increments)


def resample(
    values: Tensor, log_weights: Tensor, weights: Tensor, due: Tensor, scheme: str, uniforms: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    counts = torch.where(due[:, None], resampling.offspring(scheme, weights, uniforms), 1)
    parents = resampling.ancestors(counts)
    values = values.gather(2, parents.expand(len(values), -1, -1))
    log_weights = torch.where(due[:, None], -math.log(weights.shape[-1]), log_weights)
    return values, log_weights, (counts > 0).sum(-1) * due, parents


def programs_of(plan: Plan, particles: Particles, inputs: Inputs) -> list[TorchProgram]:
    """The plan's step and moves, for this many particles."""
    values, lanes = particles.values, particles.log_weights.numel()
    if ("torch", lanes) not in plan.prepared:
        plan.prepared["torch", lanes] = [
            TorchProgram(plan.program, len(values), inputs.data.shape[-1], lanes, values),
            *(TorchProgram(move, len(values), 1, lanes, values) for move in plan.moves),
        ]
    return plan.prepared["torch", lanes]


def advance(
    plan: Plan, readout: Readout, settings: Settings, particles: Particles, inputs: Inputs
) -> tuple[Particles, Record]:
    _, values, log_weights = particles
    evaluate, *moves = (program.bind() for program in programs_of(plan, particles, inputs))
    if plan.dense and "matrices" not in plan.prepared:
        plan.prepared["matrices"] = DenseKernels(plan.dense, values[:0].clone())
    noise, *move_noises = inputs.noise.tensor_split(plan.noise_edges[1:-1], 1)
    watched = torch.tensor([*plan.watched_rows], dtype=torch.int64, device=values.device)
    summariser = Summariser.of(readout, values.device)
    lineage_rows = torch.from_numpy(inputs.lineage_rows).to(values.device)
    themselves = torch.arange(settings.num_particles, device=values.device)
    record, slots = empty_record(readout, settings, inputs), itertools.count()
    for step in range(len(inputs.data)):
        outputs = evaluate(values, inputs.data[step].T[..., None], noise[step])
        if plan.dense:
            outputs = plan.prepared["matrices"].complete(values, outputs)
        if plan.split_row >= 0:
            first = noise[step, plan.split_row] < plan.separate_share
            outputs[-1] = shared_out(log_weights, outputs[-1], first, plan.separate_share)
        values, earlier_weights = outputs[:-1], log_weights.exp()
        log_weights, record.log_evidence[step] = reweigh(log_weights, outputs[-1])
        weights = log_weights.exp()
        record.ess[step] = weights.square().sum(-1).reciprocal()
        record.mean[step], record.variance[step] = summariser.moments(values, weights, earlier_weights)
        if len(watched):
            sizes = values.index_select(0, watched).abs().amax(0)
            record.extent[step] = sizes.gather(1, weights.argmax(-1, True))[:, 0]
        if inputs.snapshot_at[step]:
            slot = next(slots)
            snapshot = summariser.snapshot(values, weights, inputs.pick_offsets[slot], settings.picks)
            record.snapshots[slot], record.picks[slot] = snapshot
        due, parents = record.ess[step] < settings.resample_below, themselves
        if settings.resample_below and (due.device.type != "cpu" or due.any()):
            outcome = resample(
                values, log_weights, weights, due, settings.resampling, inputs.resampling[step]
            )
            values, log_weights, record.survivors[step], parents = outcome
            for index, move in enumerate(moves):
                outputs = move(values, due[None, :, None], move_noises[index][step])
                values = outputs[:-1]
                record.acceptance[step, :, index] = torch.where(due, outputs[-1].mean(-1), math.nan)
        if len(lineage_rows):
            record.lineage[step, :, 0] = parents
            record.lineage[step, :, 1:] = values[lineage_rows].transpose(0, 1)
    return Particles(plan.after, values, log_weights), record
