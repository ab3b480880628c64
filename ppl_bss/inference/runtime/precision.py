"""Decides when a filter's covariances need twice the digits, and keeps their low parts while they do.

An update loses as many digits as the largest variance exceeds the noise of the observation. After a vague
prior that lasts until the data have pinned the state down, which may be never.
"""

import math
import warnings

import torch
from torch import Tensor

from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.planning.extended import paired_rows, with_low_parts
from ppl_bss.inference.planning.plan import Plan, make_plan
from ppl_bss.inference.planning.proposal import DerivedGuide

# A variance from this size up is vague, and may cost half the digits. A smaller one may cost three quarters.
_VAGUE_VARIANCE, _VAGUE_LOSS, _ORDINARY_LOSS = 1e3, 0.5, 0.75
# A longer program would take minutes to rewrite and compile.
_LARGEST_EXTENDED = 30_000


class Precision:
    """`low` is (rows, filters, particles), and belongs to the particles in `of`."""

    def __init__(self, low: Tensor | None = None, of: Particles | None = None) -> None:
        self.extended, self.low, self.of = low is not None, low, of
        self._reviewed: Plan | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_reviewed": None}

    def review(self, plan: Plan, particles: Particles, step: int, settings: Settings) -> None:
        """Any new plan may start extended precision. It ends only at a step that is a power of two, or 0, so
        that the result does not depend on how the series is cut."""
        due = not step & (step - 1) or plan.trace.eager if self.extended else plan is not self._reviewed
        if not due or particles.values.is_meta:
            return
        self._reviewed = plan
        loss = _digits_lost(plan, particles, settings) if plan.after.blocks or plan.before.blocks else None
        # Past what twice the digits can hold, only the plain form's raised diagonal stays positive definite.
        helps = loss is not None and loss <= 2 * _ORDINARY_LOSS
        self.extended = helps and plan.dense is None and plan.largest_program <= _LARGEST_EXTENDED
        if loss is not None and loss > _ORDINARY_LOSS and not self.extended and plan.trace.phase == "step":
            warnings.warn(
                "The prior is so vague, beside the noise of the observations, that the Kalman filter's "
                "variances and the evidence may be inaccurate. Use a prior nearer to the scale of the data.",
                stacklevel=2,
            )

    def steps_until_review(self, step: int) -> int | None:
        return (1 << step.bit_length()) - step if self.extended else None

    def plan_for(self, plan: Plan, guide: DerivedGuide | None, settings: Settings) -> Plan:
        if "extended" not in plan.prepared:
            marked = make_plan(
                plan.given or plan.trace, plan.before, plan.num_data, guide, settings, extended=True
            )
            plan.prepared["extended"] = with_low_parts(marked, settings.dtype)
        return plan.prepared["extended"]

    def low_parts(self, particles: Particles) -> Tensor | None:
        return (
            self.low if self.extended and self.of is not None and self.of.values is particles.values else None
        )

    def joined(self, particles: Particles) -> Particles:
        low, values = self.low_parts(particles), particles.values
        low = values.new_zeros(len(paired_rows(particles.layout)), *values.shape[1:]) if low is None else low
        return particles._replace(values=torch.cat([values, low]))

    def split(self, joined: Particles, plan: Plan) -> Particles:
        values, self.low = joined.values.tensor_split([plan.after.zero_row + 1])
        self.of = Particles(plan.after, values, joined.log_weights)
        return self.of


def _digits_lost(plan: Plan, particles: Particles, settings: Settings) -> float | None:
    """As a share of the digits there are; None if that is harmless."""
    layout, largest, noises = particles.layout, 0.0, list[list[float]]([[], []])
    for site in plan.trace.sites:
        if site.gaussian and not site.replicates:
            integrated = site.role == "latent" and plan.fates[site.name].integrated
            noises[integrated] += [variance for variance in site.gaussian.variances if variance > 0]
    rows = [layout.covariance_row(row, row) for row in layout.gaussian_rows]
    if rows and layout.zero_row + 1 == len(particles.values):
        largest = float(particles.values[rows].nan_to_num(0.0, 0.0, 0.0).max())
    largest = max([largest, *noises[True]])
    if plan.trace.phase == "init":  # the noise of the steps is not known yet, and one call costs little
        return _VAGUE_LOSS if largest >= _VAGUE_VARIANCE else None
    least = min(noises[False] or noises[True], default=largest)
    if largest <= least:
        return None
    loss = math.log(largest / least) / -math.log(torch.finfo(settings.dtype).eps)
    return loss if loss > (_VAGUE_LOSS if largest >= _VAGUE_VARIANCE else _ORDINARY_LOSS) else None
