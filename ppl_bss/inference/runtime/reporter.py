"""Files what a back end recorded under the right site and step."""

from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppl_bss.inference.backends.interface import Record
from ppl_bss.inference.backends.torch_loop import Summariser
from ppl_bss.inference.core.estimates import Moments, Snapshots, Statistics
from ppl_bss.inference.core.layout import COMPLEX, Key, Particles
from ppl_bss.inference.core.readout import Readout, tail_readout
from ppl_bss.inference.core.seeding import Streams
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.posterior import Posterior
from ppl_bss.inference.runtime.calls import PlannedCall
from ppl_bss.inference.tracing.trace import Trace

_MOST_FILED_TOGETHER = 128


class Thinning(NamedTuple):
    """Draws are kept at the steps that leave remainder `phase` on division by `every`; at none if it is 0."""

    every: int = 0
    phase: int = 0

    def keeps(self, steps: Any) -> Any:
        return (steps >= 0) & (steps % max(self.every, 1) == self.phase) & (self.every > 0)


class Reporter:
    """`recent` lists the last steps' sites, since a lagged value counts only if its step had the site."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.step = 0
        self.recent: deque[list[str]] = deque(maxlen=max(settings.lags))

    def fork(self) -> "Reporter":
        other = Reporter.__new__(Reporter)
        other.settings, other.step, other.recent = self.settings, self.step, self.recent.copy()
        return other

    def snapshot_steps(self, count: int, thinning: Thinning) -> NDArray[np.bool_]:
        if not (thinning.every and self.settings.draws):
            return np.zeros(count, dtype=bool)
        if count == 1:
            return np.array([any(thinning.keeps(self.step - lag) for lag in self.settings.lags)])
        steps = np.arange(self.step, self.step + count)
        return np.any([thinning.keeps(steps - lag) for lag in self.settings.lags], 0)

    def file(
        self,
        posterior: Posterior,
        trace: Trace,
        readout: Readout,
        record: Record,
        thinning: Thinning,
        labels: Mapping[str, list[str]],
    ) -> None:
        """`labels` has the name at each step of every site that has a step number."""
        count = len(record.ess)
        steps = np.arange(self.step, self.step + count)
        sites = _reported_sites(trace)
        snapshot_steps = steps[self.snapshot_steps(count, thinning)]
        self._file_moments(posterior, readout, steps, record.mean, record.variance, sites)
        self._file_snapshots(
            posterior, readout, snapshot_steps, record.snapshots, record.picks, sites, thinning
        )
        posterior._statistics.append(Statistics(record.log_evidence, record.ess, record.survivors))
        for site in trace.sites:
            if site.name in labels and site.role != "observed":
                for step, label in enumerate(labels[site.name], self.step):
                    posterior._labels.setdefault(label, (site.name, []))[1].append(step)
        posterior._acceptance.append(record.acceptance)

    def pass_over(self, trace: Trace, count: int) -> None:
        if self.recent.maxlen:
            self.recent.extend([_reported_sites(trace)] * min(count, self.recent.maxlen))
        self.step += count

    def file_tail(
        self, posterior: Posterior, particles: Particles, streams: Streams, thinning: Thinning
    ) -> None:
        """Reports the last steps, which have not reached their lag, given all observations so far."""
        layout, settings = particles.layout, self.settings
        readout = tail_readout(layout, settings)
        if not readout.cohorts:
            return
        summariser, weights = Summariser.of(readout, settings.device), particles.log_weights.exp()
        last = np.array([self.step - 1])
        mean, variance = summariser.moments(particles.values, weights, weights)
        self._file_moments(posterior, readout, last, mean[None], variance[None], [])
        if thinning.every and settings.draws:
            offsets = streams.by_step("picks", range(settings.filters), (1,), settings.dtype)[0]
            values, picks = summariser.snapshot(particles.values, weights, offsets, settings.picks)
            self._file_snapshots(posterior, readout, last, values[None], picks[None], [], thinning)

    def _described(self, key: Key, steps: NDArray[np.int64], sites: list[str]) -> NDArray[np.bool_]:
        """Whether the entry, as it stood at each of `steps`, describes a step that had its site."""
        if key.kind != "site" or (not key.age and key.name in sites):
            return np.ones(len(steps), dtype=bool)
        back = self.step - (steps - key.age)
        history = np.array(
            [key.name in sites, *(key.name in names for names in reversed(self.recent)), False]
        )
        return history[back.clip(0, len(history) - 1)]

    def _file_moments(
        self,
        posterior: Posterior,
        readout: Readout,
        steps: NDArray[np.int64],
        mean: Tensor,
        variance: Tensor,
        sites: list[str],
    ) -> None:
        sizes = [len(entry.rows) for entry in readout.summarised]
        columns = zip(readout.summarised, mean.split(sizes, -1), variance.split(sizes, -1), strict=True)
        for entry, *moments in sorted(columns, key=lambda column: -column[0].key.age):
            rows = _selection(self._described(entry.key, steps, sites))
            means, variances = (values.reshape(*values.shape[:2], *entry.shape)[rows] for values in moments)
            if entry.dtype == COMPLEX:
                means, variances = torch.complex(*means.unbind(-1)), variances.sum(-1)
            kind = "site" if entry.key.kind == "init" else entry.key.kind
            posterior._moments[kind, str(entry.key.name)].append(
                Moments(steps[rows] - entry.key.age, means, variances)
            )

    def _file_snapshots(
        self,
        posterior: Posterior,
        readout: Readout,
        steps: NDArray[np.int64],
        values: Tensor,
        picks: Tensor,
        sites: list[str],
        thinning: Thinning,
    ) -> None:
        for age, cohort in sorted(readout.cohorts.items(), reverse=True) if len(steps) else ():
            for entry in cohort.entries:
                wanted = thinning.keeps(steps - age) & self._described(entry.key, steps, sites)
                if wanted.any():
                    rows = _selection(wanted)
                    part = Snapshots(steps[rows] - age, cohort, values[rows], picks[rows])
                    posterior._snapshots[str(entry.key.name)].append(part)


class Filing:
    """The records of successive stretches of one kind, which are filed together when they are first read."""

    def __init__(
        self, reporter: Reporter, call: PlannedCall, readout: Readout, thinning: Thinning, single: bool
    ) -> None:
        self.reporter, self.plan, self.readout, self.thinning = reporter.fork(), call.plan, readout, thinning
        self.numbered, self.open = call.labels.keys(), single  # a long record is not worth copying
        self.parts: list[tuple[Callable[[], dict[str, list[str]]], Record]] = []

    @classmethod
    def add(
        cls,
        posterior: Posterior,
        reporter: Reporter,
        call: PlannedCall,
        steps: range,
        readout: Readout,
        record: Record,
        thinning: Thinning,
    ) -> None:
        """`steps` are counted from the call, and `reporter` stands before the first of them."""
        last: Any = posterior._deferred[-1] if posterior._deferred else None
        if last is None or len(steps) > 1 or not last.takes(call, thinning):
            posterior._settle()
            posterior._deferred = (last := cls(reporter, call, readout, thinning, len(steps) == 1),)
        last.parts.append((partial(call.labels_over, steps), record))

    def takes(self, call: PlannedCall, thinning: Thinning) -> bool:
        own, other = self.plan, call.plan
        alike = own is other or (
            own.after == other.after and _reported_sites(own.trace) == _reported_sites(other.trace)
        )
        alike = alike and self.numbered == call.labels.keys() and thinning == self.thinning
        return alike and self.open and len(self.parts) < _MOST_FILED_TOGETHER

    def __call__(self, posterior: Posterior) -> None:
        namers, records = zip(*self.parts, strict=True)
        record = records[0] if len(records) == 1 else Record(*map(torch.cat, zip(*records, strict=True)))
        named = [namer() for namer in namers]
        labels = {name: [label for each in named for label in each[name]] for name in self.numbered}
        self.reporter.file(posterior, self.plan.trace, self.readout, record, self.thinning, labels)


def _reported_sites(trace: Trace) -> list[str]:
    return [site.replicates or site.name for site in trace.sites if site.role != "observed"]


def _selection(wanted: NDArray[np.bool_]) -> slice | list[int]:
    """Evenly spaced rows as a slice, which selects without copying."""
    if wanted.all():
        return slice(None)
    rows = np.flatnonzero(wanted)
    gaps = rows[1:] - rows[:-1]
    if not len(rows) or (gaps != gaps[:1]).any():
        return rows.tolist()
    return slice(int(rows[0]), int(rows[-1]) + 1, int(gaps[0]) if len(gaps) else 1)
