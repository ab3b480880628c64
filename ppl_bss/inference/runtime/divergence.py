"""Notices a filter that has lost track, before its numbers are taken for a result.

Particles that carry a site can run away from it, for instance along the unstable inverse of a channel. Size
alone does not show that, since a trend or a random walk grows too, and nor does a poor fit, which may be the
model's. So a filter is lost when both last together: in an unbroken run of steps that it predicts clearly
worse than it once did, its heaviest particle grows far faster than the data, and than any quadratic trend.
"""

import math
from dataclasses import dataclass, fields

import numpy as np
import torch
from numpy.typing import NDArray
from pyro.infer.smcfilter import SMCFailed
from torch import Tensor

from ppl_bss.inference.backends.interface import Record
from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.core.readout import Readout
from ppl_bss.inference.planning.plan import Plan

Array = NDArray[np.float64]

# A step is surprising if it is this much worse than the best so far, in nats for each observed number.
_MARGIN = 0.7
_SHORTEST_RUN, _MOST_WAITING = 8, 128
# Fewer values than this may all be near zero by chance, and say nothing of the usual size.
_SHORTEST_PAST = 4
# The excess growth that is too much, for values that have overtaken the data and for any values.
_GROWTH, _GROSS_GROWTH = 5.0, 500.0


class LostTrack(SMCFailed):
    """A filter's values ran away or overflowed.

    Attributes:
        step: where that began to show, counted from 0; None in `init`.
        site: the name of the site.
    """

    def __init__(self, message: str, step: int | None = None, site: str | None = None) -> None:
        super().__init__(message)
        self.step, self.site = step, site


@dataclass
class DivergenceMonitor:
    """Each field is (filters,). The last three describe the run of surprising steps, if one is going on."""

    data_range: Array
    least_surprise: Array
    extent: Array
    length: Array
    earlier_extent: Array
    earlier_range: Array

    def __post_init__(self) -> None:
        self.waiting: list[tuple[Array, Tensor, Tensor]] = []
        self.first_waiting, self.safe_steps, self.safe_extent = 0, 0.0, 0.0

    @classmethod
    def start(cls, filters: int) -> "DivergenceMonitor":
        monitor = cls(*np.zeros((len(fields(cls)), filters)))
        monitor.least_surprise += np.finfo(float).max
        return monitor

    def to_json(self) -> list[list[float]]:
        self.catch_up()
        return [getattr(self, field.name).tolist() for field in fields(self)]

    def check(self, plan: Plan, particles: Particles, data: Tensor, record: Record, start: int) -> None:
        """Raises `LostTrack` if the steps from `start` on, which left these particles, lost a filter."""
        if not plan.watched_rows:
            self.catch_up()
            return
        observed = data.cpu().numpy().take(_observed_columns(plan), -1)
        if self.waiting and self.waiting[0][0].shape[1:] != observed.shape[1:]:
            self.catch_up()
        if not self.waiting:
            self.first_waiting, self.safe_steps = start, _SHORTEST_RUN - self.length.max()
            self.safe_extent = _GROWTH * np.where(self.length > 0, self.earlier_extent, self.extent).min()
        self.waiting.append((observed, record.log_evidence, record.extent))
        waited = start - self.first_waiting
        # Single steps are taken in together, while no run can be long enough or no value large enough.
        total = waited + data.shape[0]
        if total < self.safe_steps or (
            total < _MOST_WAITING and record.extent.cpu().numpy().max() <= self.safe_extent
        ):
            return
        lost, start = self.catch_up(), self.first_waiting
        if lost:
            member, shown, began = lost
            rows = list(plan.watched_rows)
            sizes = particles.values[rows, member, particles.log_weights[member].argmax()].abs()
            site, which = plan.watched_rows[rows[int(sizes.argmax())]], f" {member}" * (data.shape[1] > 1)
            raise LostTrack(
                f"The filter{which} lost track of {site!r} at step {start + began}. From there on it "
                f"predicted the observations badly, and by step {start + shown} its values had run away "
                f"to {float(record.extent[shown - waited, member]):.3g}. Try BlockGuide, more particles, or "
                f"integrate={site!r}. check_track=False turns this check off.",
                start + began,
                site,
            )

    def catch_up(self) -> tuple[int, int, int] | None:
        """Follows the steps that are waiting."""
        if not self.waiting:
            return None
        (observed, *records), self.waiting = zip(*self.waiting, strict=True), []
        log_evidence, extent = (torch.cat(parts).numpy(force=True) for parts in records)
        return self.follow(np.concatenate(observed), log_evidence, extent, self.first_waiting)

    def follow(
        self, observed: Array, log_evidence: Array, extent: Array, start: int
    ) -> tuple[int, int, int] | None:
        """Takes in (steps, filters, numbers) observations and two (steps, filters) records.

        If a filter is lost, returns it, the step that showed it, and the step at which its run began.
        """
        sizes = np.abs(observed).T.copy()
        count = (sizes == sizes).sum(0).T
        ranges = _running(np.fmax, self.data_range, np.fmax.reduce(sizes, 0, initial=0.0).T)
        extents = _running(np.fmax, self.extent, extent)
        with np.errstate(divide="ignore", invalid="ignore"):
            surprise = np.where(count > 0, -log_evidence / count, np.nan)
            least = _running(np.fmin, self.least_surprise, surprise)
            surprising = surprise > least[1:] + _MARGIN
        surprising[: max(_SHORTEST_PAST - start, 0)] = False
        self.data_range, self.extent, self.least_surprise = ranges[-1], extents[-1], least[-1]
        if not self.length.any() and not surprising.any():
            return None

        def latest(marked: NDArray[np.bool_], before: np.ndarray, values: np.ndarray) -> Array:
            """At each step, the value at the last marked step so far."""
            last = np.maximum.accumulate(marked * np.arange(1, len(marked) + 1)[:, None])
            return np.take_along_axis(np.vstack([before, values]), last, 0)

        steps = np.broadcast_to(np.arange(len(count), dtype=float)[:, None], count.shape)
        running = latest(count > 0, self.length > 0, surprising).astype(bool)  # a gap does not end a run
        begins = running & ~np.vstack([self.length > 0, running[:-1]])
        began = latest(begins, -self.length, steps)
        earlier_extent = latest(begins, self.earlier_extent, extents[:-1])
        earlier_range = latest(begins, self.earlier_range, ranges[:-1])
        self.length = np.where(running[-1], len(count) - began[-1], 0.0)
        self.earlier_extent, self.earlier_range = earlier_extent[-1], earlier_range[-1]
        with np.errstate(divide="ignore", invalid="ignore"):
            trend = ((start + steps + 1) / (start + began)) ** 2
            growth = extent / earlier_extent / np.maximum(ranges[1:] / earlier_range, trend)
        outgrown = (growth > np.where(extent > ranges[1:], _GROWTH, _GROSS_GROWTH)) & (earlier_extent > 0)
        lost = surprising & outgrown & (steps - began + 1 >= _SHORTEST_RUN)
        for step, member in np.argwhere(lost)[:1].tolist():
            return member, step, int(began[step, member])
        return None


def check_finite(plan: Plan, readout: Readout, record: Record, start: int) -> None:
    """A site that no observation bears on can overflow while every weight stays sound."""
    if math.isfinite(np.add.reduce((record.variance + record.mean).cpu().numpy(), None)):
        return
    keys = [entry.key for entry in readout.summarised for _ in entry.rows]
    latent = np.array([key.kind == "site" and key.name in plan.fates for key in keys])
    broken = ~(record.mean.isfinite() & record.variance.isfinite()).numpy(force=True) & latent
    for step, _, column in np.argwhere(broken)[:1].tolist():
        site, number = str(keys[column].name), max(start + step - keys[column].age, 0)
        raise LostTrack(
            f"The estimate of {site!r} is not finite at step {number}: it has overflowed, or a NaN reached "
            "its parameters. check_track=False turns this check off.",
            number,
            site,
        )


def _observed_columns(plan: Plan) -> NDArray[np.intp]:
    if "observed columns" not in plan.prepared:
        graph, sites = plan.trace.graph, [site for site in plan.trace.sites if site.role == "observed"]
        nodes = graph.ancestry(node for site in sites for node in site.values or [site.log_prob])
        columns = (graph.payloads[node] for node in nodes if graph.ops[node] == "data")
        plan.prepared["observed columns"] = np.array(
            [each for each in columns if each not in plan.trace.parameters], np.intp
        )
    return plan.prepared["observed columns"]


def _running(combine: np.ufunc, before: Array, values: Array) -> Array:
    return combine.accumulate(np.vstack([before, values]), 0)
