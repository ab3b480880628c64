"""A model's two traces, and the present value of each site along a record, in each chain."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ppl_bss.inference.backends.scan import Scan
from ppl_bss.inference.backends.table import ROUNDING, TILE, StepTable
from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.layout import ParticleLayout
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.graph import ONE, ZERO, Graph, Node
from ppl_bss.inference.planning.blocks import lay_out
from ppl_bss.inference.planning.carry import Carry
from ppl_bss.inference.planning.fates import Analysis
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.planning.window import Slot, Stepper, fingerprint
from ppl_bss.inference.runtime.calls import CALLS_TO_TRUST
from ppl_bss.inference.runtime.filtering import Filtering
from ppl_bss.inference.runtime.planner import Planner
from ppl_bss.inference.runtime.reporter import Thinning
from ppl_bss.inference.tracing.trace import Site, Trace


@dataclass(eq=False)
class Phase:
    """`init` or `step`: its trace, its data, and a table of values for each site that is not observed."""

    trace: Trace
    steps: range
    data: StepTable
    values: dict[str, StepTable]

    @property
    def latent(self) -> list[Site]:
        return [site for site in self.trace.sites if site.role == "latent"]


class View(NamedTuple):
    """A phase with some choice of integrated-out sites. It leads from `before` to the rows of `after`."""

    phase: Phase
    analysis: Analysis
    carry: Carry
    before: ParticleLayout
    after: ParticleLayout

    def replay(self, scan: Scan, state: StepTable) -> Replay:
        """A pass from the rows that `state` holds for the step before."""
        return self.replay_from(scan, scan.read(state, -1))

    def replay_from(self, scan: Scan, rows: list[Node]) -> Replay:
        rows = [*rows[: self.before.zero_row], ZERO]
        data = scan.read(self.phase.data)
        return Replay(scan.graph, self.analysis, self.carry, self.before, rows, data, ROUNDING)

    def hand_on(self, scan: Scan, replay: Replay, state: StepTable) -> None:
        scan.write(state, replay.outgoing(self.after)[:-1], -1 if self.phase.trace.phase == "init" else 0)

    def stepper(self, graph: Graph) -> Stepper:
        return Stepper(graph, self.analysis, self.carry, self.after, ROUNDING)

    def slot(self, scan: Scan, filled: Node = ONE, shift: int = 0) -> Slot:
        values = {site.name: scan.read(self.phase.values[site.name], shift) for site in self.phase.latent}
        return Slot(filled, scan.read(self.phase.data, shift), values)


class Trajectories:
    """Lane `member * chains + chain` of each table is one Markov chain. `known` integrates nothing out.

    If `differentiable`, the model's parameters are the last columns of each phase's data, and may be changed.
    """

    def __init__(
        self,
        model: Any,
        settings: Settings,
        seed: int,
        calls: tuple[Arguments, Arguments],
        differentiable: bool = False,
    ) -> None:
        self.settings, self.generator = settings, np.random.default_rng(seed)
        self.lanes = -(-settings.filters // TILE) * TILE
        self.source_lanes = np.minimum(np.arange(self.lanes), settings.filters - 1)
        self.length = calls[1].steps
        trial = replace(settings, chains=1, backend="torch", draws=0, check_track=False, scores_priors=True)
        self.planner = Planner(model, None, trial, differentiable=differentiable)
        traces, outside = _traces(self.planner, *calls)
        # A change reaches at most as many steps ahead as the state has numbers.
        self.margin = 1 + sum(len(value.nodes) for value in traces[1].state.values())
        self.init, self.step = map(self._phase, traces, calls, outside)
        self.names = {site.name for phase in (self.init, self.step) for site in phase.latent}
        self.known = self.views(self.names)

    def table(self, width: int, phase: Phase | None = None) -> StepTable:
        """With a line for each step if `phase` is the step, else with one line."""
        if phase is None or phase.trace.phase == "init":
            return StepTable(width, self.lanes)
        return StepTable(width, self.lanes, self.length, self.margin)

    def scan(self, phase: Phase, *, backwards: bool = False) -> Scan:
        steps = phase.steps[::-1] if backwards else phase.steps
        return Scan(steps, self.lanes, self.settings.backend, self.generator)

    def linear_groups(self) -> Iterator[set[str]]:
        """Sets of sites that are jointly linear and Gaussian given the rest, the engine's choice first."""
        done: set[str] = set()
        while True:
            first, layout = self._view(self.init, ParticleLayout(), done)
            fates = first.analysis.fates | self._view(self.step, layout, done)[0].analysis.fates
            if not (group := {name for name, fate in fates.items() if fate.integrated}):
                return
            done |= group
            yield group

    def views(self, sampled: Collection[str]) -> tuple[View, View]:
        """Both phases, with one layout that holds the Kalman filters of `init` and of every step."""
        first, layout = self._view(self.init, ParticleLayout(), sampled)
        while True:
            later, after = self._view(self.step, layout, sampled)
            merged = _merged(layout, after)
            if merged == layout and merged.origins == layout.origins:
                return first._replace(after=layout), later
            layout = merged

    def _view(
        self, phase: Phase, layout: ParticleLayout, sampled: Collection[str]
    ) -> tuple[View, ParticleLayout]:
        # What is only reported must not keep a site from being integrated out, and is not carried.
        trace = replace(phase.trace, sites=[s for s in phase.trace.sites if s.role != "deterministic"])
        carry = Carry(replace(trace, sites=[]), layout, self.settings)
        analysis = Analysis(trace, layout, carry, sampled, ())
        return View(phase, analysis, carry, layout, layout), lay_out(analysis, layout, carry)

    def _phase(self, trace: Trace, call: Arguments, outside: Any) -> Phase:
        settings = self.settings
        phase = Phase(trace, range(call.steps), self.table(0), {})
        phase.data = self.table(call.size + len(outside), phase)
        numbers = call.numbers(settings.members, settings.device, settings.dtype, outside).numpy()
        phase.data.values[:] = numbers[:, self.source_lanes // settings.chains].swapaxes(1, 2)
        phase.values = {s.name: self.table(len(s.values), phase) for s in trace.sites if s.role != "observed"}
        return phase


def _merged(first: ParticleLayout, second: ParticleLayout) -> ParticleLayout:
    coupled = DisjointSet(sorted(row for block in (*first.blocks, *second.blocks) for row in block))
    for block in (*first.blocks, *second.blocks):
        for row in block:
            coupled.merge(block[0], row)
    blocks = tuple(sorted(tuple(sorted(rows)) for rows in coupled.subsets()))
    empty = frozenset[str]()
    origins = {row: first.origins.get(row, empty) | second.origins.get(row, empty) for row in coupled}
    return ParticleLayout(second.entries, blocks, origins)


def _traces(planner: Planner, start: Arguments, series: Arguments) -> tuple[list[Trace], list[Any]]:
    """The traces of `init` and `step`, with the same entries in their states, and their outside numbers."""
    filtering, first = Filtering(planner, 0), series.between(0, 1)
    filtering.start(start)
    assert filtering.call
    init, outside = filtering.call.plan.trace, filtering.call.outside
    call = filtering.plan_call("step", first)
    step = call.plan.trace

    def shapes(trace: Trace) -> dict[Any, Any]:
        return {name: value[:2] for name, value in trace.state.items()}

    reason = init.stepwise if init.eager else step.stepwise if step.eager else None
    if not reason and (call.stepwise or shapes(init) != shapes(step)):  # a first call may only fill a cache
        filtering.run_stretch(call, first, Thinning())
        call = filtering.plan_call("step", first)
        earlier, step = step, call.plan.trace
        differs = (
            fingerprint(earlier) != fingerprint(step) or not shapes(init).items() <= shapes(step).items()
        )
        reason = call.stepwise or ("its first step differs from the later ones" if differs else None)
    for _ in range(0 if reason else min(CALLS_TO_TRUST, series.steps)):
        later = filtering.plan_call("step", first, next_in_series=True)
        reason = reason or later.stepwise
    if reason:
        raise ValueError(f"refine needs a model that computes the same in every step, but {reason}.")
    state = {
        name: init.state.get(name, value._replace(nodes=(ZERO,) * len(value.nodes)))
        for name, value in step.state.items()
    }
    return [replace(init, state=state), step], [outside, call.outside]
