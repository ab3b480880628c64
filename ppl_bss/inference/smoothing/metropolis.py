"""Metropolis-Hastings updates for the sites that no Kalman smoother can draw, such as variances.

`WholePath` changes a static site, or a Gaussian site at every step at once, which suits whatever moves
slowly. `StepByStep` changes a site at one step at a time, which suits whatever moves fast.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyro.distributions as dist
from torch.distributions import constraints

from ppl_bss.inference.backends.scan import Scan
from ppl_bss.inference.backends.table import Array, StepTable
from ppl_bss.inference.graph import MINUS_ONE, ONE, ZERO, Node
from ppl_bss.inference.planning.fates import site_inputs
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.planning.move import accepted
from ppl_bss.inference.planning.window import chosen
from ppl_bss.inference.smoothing.trajectories import Phase, Trajectories, View
from ppl_bss.inference.tracing.trace import Site

_TARGET_ACCEPTANCE, _FIRST_STRIDE = 0.35, 0.1
# Each part of a site costs a pass over the record.
_MOST_PARTS = 8
_FROM_PRIOR = ("integer", "other")


def support_of(site: Site) -> str:
    """`positive`, `real` or `integer` if each entry has such a range to itself, else `other`."""
    support = (
        constraints.real if site.gaussian else getattr(getattr(dist, site.family, None), "support", None)
    )
    try:
        if support is None or support.event_dim:
            return "other"
        if support.is_discrete:
            return "integer"
    except (AttributeError, NotImplementedError):  # it depends on the parameters
        return "other"
    return "positive" if support in (constraints.positive, constraints.nonnegative) else "real"


@dataclass
class _Part:
    """Entries of a site that move together. Each chain has its own stride."""

    name: str
    strides: StepTable
    entries: Sequence[int]
    longest: float
    stride: Array
    accepted: Array = field(default_factory=lambda: np.zeros(1))


class WholePath:
    """Moves the Gaussian `sites` of both phases, and the other `sites` of `init`.

    A Gaussian site is held as its standardised innovations, so that it follows when its parents move. Those
    take a Crank-Nicolson step, which keeps their prior. Another site takes a random-walk step, on the log
    scale if it is positive, or else is proposed from its prior.
    """

    def __init__(self, paths: Trajectories, sites: Collection[tuple[str, str]]) -> None:
        self._generator, self._parts, self._tries = paths.generator, list[_Part](), 0
        self._candidates: list[tuple[StepTable, StepTable]] = []
        self._totals = paths.table(2)
        moved = [
            [
                s
                for s in view.phase.latent
                if (view.phase.trace.phase, s.name) in sites and _is_whole(view.phase, s)
            ]
            for view in paths.known
        ]
        # A walk would hold its start in place, and the other way round, unless they could move together.
        locs = {node for site in moved[1] if site.gaussian for node in site.gaussian.loc}
        moved[0] += [
            site
            for site in paths.init.latent
            if site not in moved[0] and locs & _changed_nodes(paths.known, [[site], []])[paths.step]
        ]
        self._changed = _changed_nodes(paths.known, moved)
        self._states = [paths.table(paths.known[1].after.zero_row) for _ in range(2)]
        self._scans = [self._scan(paths, view, own) for view, own in zip(paths.known, moved, strict=True)]

    def __call__(self, adaptation: float) -> None:
        self._tries += not adaptation
        for part in self._parts:
            part.strides.at(0)[part.entries] = part.stride
            self._totals.memory[:] = 0
            for scan in self._scans:
                scan.run()
            part.strides.memory[:] = 0
            old, new = self._totals.at(0)
            threshold = old - self._generator.standard_exponential(len(old))
            accept = np.isfinite(new) & ~(new <= threshold)
            for values, candidate in self._candidates:
                np.copyto(values.values, candidate.values, where=accept)
            if adaptation:
                change = np.exp(adaptation * (accept - _TARGET_ACCEPTANCE))
                part.stride = np.minimum(part.stride * change, part.longest)
            else:
                part.accepted = part.accepted + accept

    def acceptance(self) -> dict[str, Array]:
        names = dict.fromkeys(part.name for part in self._parts)
        return {n: np.mean([p.accepted for p in self._parts if p.name == n], 0) / self._tries for n in names}

    def _scan(self, paths: Trajectories, view: View, moved: list[Site]) -> Scan:
        scan, changed = paths.scan(view.phase), self._changed[view.phase]
        graph, (old, new) = scan.graph, (view.replay(scan, state) for state in self._states)
        losses, gains = ([total] for total in scan.read(self._totals))
        for site in old.trace.sites:
            values = scan.read(view.phase.values[site.name]) if site.role == "latent" else []
            proposed, scored = values, not changed.isdisjoint(site_inputs(site))
            if site in moved:
                strides, candidate = paths.table(len(values)), paths.table(len(values), view.phase)
                self._candidates.append((view.phase.values[site.name], candidate))
                self._add_parts(site, strides, paths.lanes)
                proposed, log_factor = _propose(old, new, site, values, scan.read(strides))
                scan.write(candidate, proposed)
                gains.append(log_factor)
                scored = not site.gaussian
            for replay, numbers, terms in ((old, values, losses), (new, proposed, gains)):
                if site.role == "latent":
                    replay.assign(site, numbers)
                if scored:
                    terms.append(
                        replay.score(site, numbers) if site.role == "latent" else replay.observe(site)
                    )
                if scored or site in moved:
                    terms.append(replay.penalty(site))
        for replay, state in zip((old, new), self._states, strict=True):
            view.hand_on(scan, replay, state)
        scan.write(self._totals, [graph.add(*losses), graph.add(*gains)])
        return scan

    def _add_parts(self, site: Site, strides: StepTable, lanes: int) -> None:
        count = 1 if support_of(site) in _FROM_PRIOR else min(strides.width, _MOST_PARTS)
        for entries in np.array_split(np.arange(strides.width), count):
            longest = 1.0 if site.gaussian else 1e100
            self._parts.append(
                _Part(site.name, strides, entries.tolist(), longest, np.full(lanes, _FIRST_STRIDE))
            )


def _is_whole(phase: Phase, site: Site) -> bool:
    return site.gaussian is not None or phase.trace.phase == "init"


def _changed_nodes(views: Sequence[View], moved: Sequence[list[Site]]) -> dict[Phase, set[Node]]:
    """The nodes of each trace that depend on the moved sites, through the state too."""
    rows: set[int] = set()
    changed = {}
    for view, sites in zip(views, moved, strict=True):
        args, settled = view.analysis.trace.graph.args, False
        while not settled:
            nodes = {node for site in sites for node in site.values}
            nodes |= {leaf for leaf, row in view.carry.incoming.items() if row in rows}
            for node in view.analysis.nodes:
                if not nodes.isdisjoint(args[node]):
                    nodes.add(node)
            reached = {row for row, cell in enumerate(view.carry.cells) if cell.source in nodes}
            settled, rows = reached <= rows, rows | reached
        changed[view.phase] = nodes
    return changed


def _propose(
    old: Replay, new: Replay, site: Site, values: list[Node], strides: list[Node]
) -> tuple[list[Node], Node]:
    """New values, and the log of q(old | new) / q(new | old) unless the site is Gaussian."""
    graph, support = old.graph, support_of(site)
    if site.gaussian:
        return _crank_nicolson(old, new, site, values, strides), ZERO
    if support in _FROM_PRIOR:
        drawn, moving = new.fork().draw(site)[0], graph.apply("lt", ZERO, strides[0])
        log_factor = graph.sub(new.fork().score(site, values), new.fork().score(site, drawn))
        return chosen(graph, moving, drawn, values), graph.where(moving, log_factor, ZERO)
    steps = [graph.mul(stride, graph.noise("normal")) for stride in strides]
    if support == "positive":
        return list(map(graph.mul, values, (graph.apply("exp", step) for step in steps))), graph.add(*steps)
    return list(map(graph.add, values, steps)), ZERO


def _crank_nicolson(
    old: Replay, new: Replay, site: Site, values: list[Node], strides: list[Node]
) -> list[Node]:
    assert site.gaussian
    graph, before, after, proposed = old.graph, list[Node](), list[Node](), []
    laws = (zip(each.known(site.gaussian.loc), each._factor(site), strict=True) for each in (old, new))
    for (loc, row), (new_loc, new_row), value, stride in zip(*laws, values, strides, strict=True):
        explained = graph.dot([(ONE, loc), *((entry, before[column]) for column, entry in row[:-1])])
        innovation = graph.apply("div", graph.sub(value, explained), row[-1][1])
        before.append(graph.where(graph.apply("eq", row[-1][1], ZERO), ZERO, innovation))
        kept = graph.apply("sqrt", graph.dot([(ONE, ONE), (graph.mul(MINUS_ONE, stride), stride)]))
        after.append(graph.dot([(kept, before[-1]), (stride, graph.noise("normal"))]))
        proposed.append(graph.dot([(ONE, new_loc), *((entry, after[column]) for column, entry in new_row)]))
    return proposed


class StepByStep:
    """Proposes one site from its prior at each step in turn, judged by the steps that it reaches."""

    def __init__(self, paths: Trajectories, name: str, reach: int) -> None:
        self.name, self._tries, self._length = name, 0, paths.length
        first, view = paths.known
        state, filled = paths.table(view.after.zero_row), paths.table(1, paths.step)
        filled.values[:] = 1
        self._accepted = paths.table(1)
        start, scan = paths.scan(paths.init), paths.scan(paths.step)
        replay = first.replay(start, state)
        for site in paths.init.latent:
            replay.assign(site, start.read(paths.init.values[site.name]))
        first.hand_on(start, replay, state)

        graph, stepper, rows = scan.graph, view.stepper(scan.graph), [*scan.read(state), ZERO]
        stepper.scored = {name, *(site.name for site in stepper.sampled if stepper.depends(site, [name]))}
        now = view.slot(scan)
        later = [view.slot(scan, scan.read(filled, shift)[0], shift) for shift in range(1, reach + 1)]
        outcomes = []
        for values in ({other: nodes for other, nodes in now.values.items() if other != name}, now.values):
            after, slot, terms = stepper.take(rows, now._replace(values=values))
            densities = [term for other, term in terms.items() if other != name]
            densities += [each.log_density for each in stepper.take_all(after, later)[1]]
            outcomes.append((after[:-1], slot.values[name], densities))
        (new_rows, new_values, gains), (old_rows, old_values, losses) = outcomes
        accept = accepted(graph, gains, losses)
        scan.write(paths.step.values[name], chosen(graph, accept, new_values, old_values))
        scan.write(state, chosen(graph, accept, new_rows, old_rows))
        scan.write(self._accepted, [graph.add(*scan.read(self._accepted), accept)])
        self._scans = [start, scan]

    def __call__(self, adaptation: float) -> None:
        for scan in self._scans:
            scan.run()
        self._tries += not adaptation
        if adaptation:
            self._accepted.memory[:] = 0

    def acceptance(self) -> dict[str, Array]:
        return {f"{self.name} (step by step)": self._accepted.at(0)[0] / (self._tries * self._length)}


def updates_for(paths: Trajectories, sites: Collection[tuple[str, str]]) -> list[WholePath | StepByStep]:
    """Updates that together move all the `sites`, each given as its phase and name."""
    if not sites:
        return []
    updates: list[WholePath | StepByStep] = [WholePath(paths, sites)]
    stepper = paths.known[1].stepper(paths.step.trace.graph)
    for site in (site for site in paths.step.latent if ("step", site.name) in sites):
        reach = stepper.reach([site.name])
        if reach < math.inf:
            updates.append(StepByStep(paths, site.name, int(reach)))
        elif not site.gaussian:
            raise ValueError(
                f"refine cannot update {site.label!r}: it is a {site.family} that the state never forgets, "
                "so each change would need a pass over the rest of the record. Use SMC with a lag."
            )
    return updates
