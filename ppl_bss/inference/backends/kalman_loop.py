"""The loop for a dense plan that draws nothing: a plain Kalman filter, run once for all particles.

While the matrices stay the same the covariance converges. Once a step changes it by no more than rounding, it
is held, and only the means are updated. How the series is cut changes the result only by rounding.
"""

import numpy as np
import torch

from ppl_bss.inference.backends.dense import DenseKernels
from ppl_bss.inference.backends.interface import Inputs, Record, empty_record
from ppl_bss.inference.backends.torch_program import TorchProgram
from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.core.readout import Readout
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.planning.program import Program

# The change in a correlation that a step's rounding can cause.
_SETTLED = 16 * np.finfo(float).eps
# Rounding leaves a covariance slightly asymmetric, and no update damps that part.
_SYMMETRISED_EVERY = 8


def applies(plan: Plan, particles: Particles, inputs: Inputs) -> bool:
    values = particles.values
    if plan.dense is None or plan.program.num_noises or len(inputs.lineage_rows):
        return False
    if not values.is_cpu or values.dtype != torch.float64:
        return False
    alike = all(bool((each == each[..., :1]).all()) for each in (values, particles.log_weights))
    return alike and all(space != "state" for space, _ in plan.program.inputs.values())


def advance(
    plan: Plan, readout: Readout, settings: Settings, particles: Particles, inputs: Inputs
) -> tuple[Particles, Record]:
    assert plan.dense
    (steps, filters, _), num_rows = inputs.data.shape, plan.after.zero_row + 1
    values, (plain, numbers) = particles.values[..., 0].T.numpy(), _scalar_outputs(plan, inputs)
    kernels = plan.prepared.get("numpy") or plan.prepared.setdefault(
        "numpy", DenseKernels(plan.dense, values)
    )
    varying, weights = numbers[..., len(plain) : -1], numbers[..., -1]
    steering = [
        each.sources
        for stage in plan.dense.stages
        for each in (stage.slopes, stage.factor, stage.present)
        if each
    ]
    matrices = varying[..., np.concatenate(steering)]
    as_before = np.append(False, (matrices[1:] == matrices[:-1]).all((1, 2)))

    record = empty_record(readout, settings, inputs._replace(pick_offsets=inputs.pick_offsets[:0]))
    log_evidence, means, variances = (
        each.numpy() for each in (record.log_evidence, record.mean, record.variance)
    )
    snapshots = np.empty((len(inputs.pick_offsets), filters, 1, len(readout.snapshot_rows)))
    mean, covariance = kernels.unpack(values)
    log_densities, kept, held = np.empty((steps, filters)), list[np.ndarray](), False
    wanted = np.append(inputs.snapshot_at[:-1], True).tolist()
    stored, first, second = plan.dense.covariances_after
    flat = first * len(plan.dense.means_after) + second
    all_means, all_variances = np.empty((2, steps, filters, len(plan.dense.means_after)))
    with np.errstate(all="ignore"):
        for step in range(steps):
            if not (held and as_before[step]):
                following, gains = kernels.covariances(covariance, varying[step])
                if step % _SYMMETRISED_EVERY == 0:
                    following = (following + following.mT) / 2
                held = plan.steady and _is_settled(covariance, following)
                covariance, packed = covariance if held else following, None
            mean, log_densities[step] = kernels.means(mean, varying[step], gains)
            all_means[step], all_variances[step] = mean[..., 0], covariance.diagonal(0, 1, 2)
            if wanted[step]:
                packed = covariance.reshape(filters, -1).take(flat, 1) if packed is None else packed
                kept.append(packed)

    # Each step's rows, less the covariances off the diagonal. The last column is the row of zero.
    num_values = len(plan.after.owners)
    brief = np.zeros((steps, filters, num_values + all_variances.shape[-1] + 1))
    brief[..., plain], brief[..., plan.dense.means_after] = numbers[..., : len(plain)], all_means
    brief[..., num_values:-1] = all_variances
    if plan.dense.likelihood_row is not None:
        brief[..., plan.dense.likelihood_row] += log_densities
    columns = np.full(num_rows, -1)
    columns[stored[first == second]] = num_values + first[first == second]
    log_evidence[:] = weights + log_densities
    means[:], variances[:] = brief[..., readout.mean_rows], brief[..., columns[readout.variance_rows]]
    rows = np.zeros((filters, num_rows))
    for slot, step in enumerate(np.flatnonzero(wanted).tolist()):
        rows[:, :num_values], rows[:, num_values:-1] = brief[step, :, :num_values], kept[slot]
        if inputs.snapshot_at[step]:
            rows.take(readout.snapshot_rows, 1, snapshots[slot, :, 0], "clip")

    count, picks = settings.num_particles, settings.picks
    record.ess.fill_(count)
    record.survivors.fill_(count * (count < settings.resample_below))
    chosen = (
        (torch.arange(picks, device="cpu") + inputs.pick_offsets[..., None]) * (count / max(picks, 1))
    ).long()
    record = record._replace(snapshots=torch.from_numpy(snapshots).expand(-1, -1, picks, -1), picks=chosen)
    after = torch.from_numpy(rows).T[..., None].expand(-1, -1, count)
    return Particles(plan.after, after, particles.log_weights), record


def _scalar_outputs(plan: Plan, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The value rows that are not Gaussian; and (steps, filters, those rows + varying numbers + weight).

    The program reads only data, so all steps are evaluated at once.
    """
    assert plan.dense
    plain = np.setdiff1d(np.arange(len(plan.after.owners)), plan.dense.means_after)
    outputs, data = plan.program.outputs, inputs.data.permute(2, 0, 1)
    if "all steps" not in plan.prepared:
        wanted = [*(outputs[row] for row in plain), *outputs[plan.after.zero_row + 1 :]]
        plan.prepared["all steps"] = TorchProgram(Program(plan.program.graph, wanted), 0, len(data), 1, data)
    evaluate = plan.prepared["all steps"].bind(data.shape[1:].numel())
    return plain, evaluate(data[:0], data, data[:0]).permute(1, 2, 0).contiguous().numpy()


def _is_settled(covariance: np.ndarray, following: np.ndarray) -> bool:
    if abs(following.item(0) - covariance.item(0)) > _SETTLED * covariance.item(0):
        return False
    variances = covariance.diagonal(0, 1, 2)
    if (np.abs(following.diagonal(0, 1, 2) - variances) > _SETTLED * variances).any():
        return False
    return bool(
        (np.square(following - covariance) <= _SETTLED**2 * variances[:, None] * variances[..., None]).all()
    )
