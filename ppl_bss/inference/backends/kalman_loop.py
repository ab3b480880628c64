"""The loop for a dense plan that draws nothing: a plain Kalman filter, run once for all particles.

While the matrices stay the same the covariance converges. Once a step changes it by no more than rounding, it
is held, and only the means are updated. A held covariance passes the same test again, so the result does not
depend on how the series is cut.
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
    rows, slot, held = np.zeros((filters, num_rows)), 0, False
    mean, covariance = kernels.unpack(values)
    stored, first, second = plan.dense.covariances_after
    diagonal, own = stored[first == second], first[first == second]
    flat = first * len(plan.dense.means_after) + second
    with np.errstate(all="ignore"):
        for step in range(steps):
            if not (held and as_before[step]):
                following, gains = kernels.covariances(covariance, varying[step])
                held = plan.steady and _is_settled(covariance, following)
                covariance, packed = covariance if held else following, False
                rows[:, diagonal] = covariance.diagonal(0, 1, 2)[:, own]
            mean, log_density = kernels.means(mean, varying[step], gains)
            rows[:, plain], rows[:, plan.dense.means_after] = numbers[step, :, : len(plain)], mean[..., 0]
            if plan.dense.likelihood_row is not None:
                rows[:, plan.dense.likelihood_row] += log_density
            log_evidence[step] = weights[step] + log_density
            means[step], variances[step] = (
                rows.take(readout.mean_rows, 1),
                rows.take(readout.variance_rows, 1),
            )
            if not packed and (inputs.snapshot_at[step] or step == steps - 1):
                rows[:, stored], packed = covariance.reshape(filters, -1).take(flat, 1), True
            if inputs.snapshot_at[step]:
                snapshots[slot, :, 0], slot = rows.take(readout.snapshot_rows, 1), slot + 1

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
    variances = covariance.diagonal(0, 1, 2)
    if (np.abs(following.diagonal(0, 1, 2) - variances) > _SETTLED * variances).any():
        return False
    return bool(
        (np.square(following - covariance) <= _SETTLED**2 * variances[:, None] * variances[..., None]).all()
    )
