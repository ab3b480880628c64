"""What the filter recorded at every step, cut down to a bounded size."""

import math

import numpy as np

from ppl_bss._archive import Group, Variable
from ppl_bss.inference.core.estimates import Estimates
from ppl_bss.inference.export.axes import Axes

_MOST_ROWS, _MOST_VALUES = 4096, 2**16
_MOST_TRANSFORMS, _STRETCHES = 2**18, 8
_COLLAPSED = 1.5
"""Under this effective sample size, one particle has about four fifths of the weight or more."""


def step_statistics(posterior: Estimates, axes: Axes) -> tuple[Group, np.ndarray]:
    """Variables on the axis "step", and its coordinates. In a long run each row pools several steps."""
    ess = posterior.ess.cpu().double().numpy()
    steps = ess.shape[1]
    width = math.ceil(steps / min(_MOST_ROWS, max(_MOST_VALUES // posterior.settings.filters, 16)))
    starts, dims = np.arange(0, steps, width), ("chain", "step", *axes.batch)

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, 1, float)

    counts = total(np.ones_like(ess))
    pooled = {
        "ess": total(ess) / counts,
        "min_ess": np.minimum.reduceat(ess, starts, 1),
        "collapsed": total(ess < _COLLAPSED) / counts,
        "resampled": total(posterior.resampled.cpu().numpy()) / counts,
        "survivors": total(posterior.survivors.cpu().numpy()) / counts,
        "log_evidence_by_step": total(posterior.log_evidence_by_step.cpu().numpy()),
    }
    group = {name: Variable(dims, values, {"steps_per_row": width}) for name, values in pooled.items()}
    group["log_evidence"] = Variable(
        ("chain", *axes.batch), posterior.log_evidence_by_chain.cpu().numpy(), {}
    )
    if posterior.acceptance:
        shares = np.stack([each.cpu().numpy() for each in posterior.acceptance.values()], -1)
        tried = total(np.isfinite(shares))
        rates = total(np.nan_to_num(shares)) / np.where(tried, tried, np.nan)
        group["acceptance"] = Variable((*dims, "move"), rates, {"steps_per_row": width})
    return group, posterior.origin.first_step + starts


def transforms(posterior: Estimates, axes: Axes) -> tuple[Group, np.ndarray]:
    """Each observation's place in its one-step forecast, and the steps. A long run gives a few stretches."""
    group: Group = {}
    steps, whole = np.zeros(0, np.int64), 0
    sites = [site for kind, site in posterior._moments if kind == "pit"]
    for site in sites:
        series = posterior._series("pit", site)
        count, size = len(series.steps), series.mean[0].numel() // posterior.settings.chains
        if not group:
            rows, length = np.arange(count), max(_MOST_TRANSFORMS // (size * _STRETCHES), 32)
            if count > _STRETCHES * length:
                rows = (
                    np.linspace(0, count - length, _STRETCHES, dtype=int)[:, None] + rows[:length]
                ).ravel()
            steps, whole = series.steps[rows], count
        if count == whole:
            values = posterior._transforms(site)[rows].cpu().numpy()
            group[site] = axes.variable(site, ("step",), values)
    return group, steps
