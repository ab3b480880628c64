"""What goes into a back end and what comes out. A back end is a pure function of these."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppl_bss.inference.core.readout import Readout
from ppl_bss.inference.core.settings import Settings

CHUNK = 512
"""The fused back end cuts a large filter into chunks of this many particles, which threads can share."""


def is_large(num_particles: int) -> bool:
    return num_particles >= 4 * CHUNK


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


_WHOLE = [name in ("survivors", "picks") for name in Record._fields]


def empty_record(readout: Readout, settings: Settings, inputs: Inputs) -> Record:
    like, (steps, filters, _) = inputs.data, inputs.data.shape
    picks, rows = (inputs.pick_offsets.shape[0], filters, settings.picks), len(readout.mean_rows)
    lineage = len(inputs.lineage_rows) + bool(len(inputs.lineage_rows))
    shapes = [
        *[(steps, filters)] * 3,
        *[(steps, filters, rows)] * 2,
        (*picks, len(readout.snapshot_rows)),
        picks,
        (steps, filters),
        (steps, filters, len(settings.moves)),
        (steps, filters, lineage, settings.num_particles),
    ]
    if like.is_cpu and like.dtype == torch.float64:  # NumPy makes small arrays three times as fast
        fields = [
            torch.from_numpy(np.zeros(shape, np.int64 if whole else float))
            for shape, whole in zip(shapes, _WHOLE, strict=True)
        ]
    else:
        fields = [
            like.new_zeros(shape, dtype=torch.int64 if whole else None)
            for shape, whole in zip(shapes, _WHOLE, strict=True)
        ]
    record = Record._make(fields)
    if settings.moves:
        record.acceptance.fill_(torch.nan)
    return record
