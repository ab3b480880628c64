"""What goes into a back end and what comes out. A back end is a pure function of these."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.core.readout import Readout
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.planning.plan import Plan


class Inputs(NamedTuple):
    data: Tensor  # (steps, filters, numbers)
    noise: Tensor  # (steps, noise rows, filters, particles)
    resampling: Tensor  # (steps, filters, uniforms)
    snapshot_at: NDArray[np.bool_]  # (steps,)
    pick_offsets: Tensor  # (snapshots, filters)
    lineage_rows: NDArray[np.int64]  # to record for every particle, with its parent; none by default


class Record(NamedTuple):
    """Every field has time first and filters second. A step after all particles died holds no meaning."""

    log_evidence: Tensor  # (steps, filters): log p(y_k | earlier y), not finite if all particles died
    ess: Tensor  # (steps, filters), before resampling
    survivors: Tensor  # (steps, filters): particles with offspring, or 0 if the step did not resample
    mean: Tensor  # (steps, filters, summarised rows)
    variance: Tensor
    snapshots: Tensor  # (snapshots, filters, picks, snapshot rows)
    picks: Tensor  # (snapshots, filters, picks)
    extent: Tensor  # (steps, filters): the largest watched value of the heaviest particle, without its sign
    acceptance: Tensor  # (steps, filters, moves), NaN where a move did not run
    # (steps, filters, 1 + lineage rows, particles), as each step ends: a particle's parent, then those rows.
    lineage: Tensor


def empty_record(readout: Readout, settings: Settings, inputs: Inputs) -> Record:
    like, (steps, filters, _) = inputs.data, inputs.data.shape
    picks = (len(inputs.pick_offsets), filters, settings.picks)
    lineage = len(inputs.lineage_rows) + bool(len(inputs.lineage_rows))
    return Record(
        log_evidence=like.new_zeros(steps, filters),
        ess=like.new_zeros(steps, filters),
        survivors=like.new_zeros(steps, filters, dtype=torch.int64),
        mean=like.new_empty(steps, filters, len(readout.mean_rows)),
        variance=like.new_empty(steps, filters, len(readout.mean_rows)),
        snapshots=like.new_empty(*picks, len(readout.snapshot_rows)),
        picks=like.new_empty(picks, dtype=torch.int64),
        extent=like.new_zeros(steps, filters),
        acceptance=like.new_full((steps, filters, len(settings.moves)), torch.nan),
        lineage=like.new_empty(steps, filters, lineage, settings.num_particles),
    )


class Backend(Protocol):
    def __call__(
        self, plan: Plan, readout: Readout, settings: Settings, particles: Particles, inputs: Inputs
    ) -> tuple[Particles, Record]: ...
