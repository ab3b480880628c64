"""A filter in progress: its particles and random streams, and the steps that move them on."""

import math
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ppl_bss._errors import unknown
from ppl_bss.inference.backends.interface import Record
from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.estimates import in_double
from ppl_bss.inference.core.layout import ParticleLayout, Particles
from ppl_bss.inference.core.origin import Origin
from ppl_bss.inference.core.seeding import Streams
from ppl_bss.inference.planning.plan import Plan, make_plan
from ppl_bss.inference.posterior import Posterior
from ppl_bss.inference.runtime.calls import Caller, PlannedCall
from ppl_bss.inference.runtime.divergence import DivergenceMonitor, check_finite
from ppl_bss.inference.runtime.eager_calls import EagerCaller
from ppl_bss.inference.runtime.explanation import SiteFate, site_fates
from ppl_bss.inference.runtime.planner import Planner
from ppl_bss.inference.runtime.precision import Precision
from ppl_bss.inference.runtime.reporter import Filing, Reporter, Thinning
from ppl_bss.inference.runtime.runner import (
    ParticlesDied,
    StepRun,
    obstacle_to_fusing,
    readout_of,
    stretch_length,
)
from ppl_bss.inference.runtime.state import assignment, model_state
from ppl_bss.inference.tracing.tape import Phase
from ppl_bss.inference.tracing.trace import Untraceable

FORMAT_VERSION = 1
_MOST_CALLS_WAITING = 64


class Filtering:
    def __init__(self, planner: Planner, seed: int) -> None:
        self.planner, self.settings, self.seed = planner, planner.settings, seed
        settings = self.settings
        self.streams, self.reporter = Streams([seed], settings.device), Reporter(settings)
        zeros = torch.zeros(
            1, settings.filters, settings.num_particles, device=settings.device, dtype=settings.dtype
        )
        self.particles = Particles(ParticleLayout(), zeros, zeros[0] - math.log(settings.num_particles))
        self.unreported_log_evidence: Tensor | float = 0.0
        self.call: PlannedCall | None = None
        self.fates: dict[str, SiteFate] = {}
        self.caller, self.eager = Caller(planner), cast(EagerCaller | None, None)
        self.monitor = DivergenceMonitor.start(settings.filters)
        self.precision = Precision()
        self.observation_shape: tuple[int, ...] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"call": None, "_unsaved": self.unsaved}

    @property
    def plan(self) -> Plan | None:
        return self.call.plan if self.call else None

    @property
    def unsaved(self) -> str | None:
        """What the model changes outside its state, if anything."""
        return self.call.changes if self.call else vars(self).get("_unsaved")

    def fork(self) -> "Filtering":
        """A copy that can go on without moving this filter, though it calls the same model."""
        other = Filtering.__new__(Filtering)
        vars(other).update(vars(self))
        other.caller, other.eager = self.caller.fork(), self.eager and self.eager.fork()
        other.streams, other.monitor = deepcopy(self.streams), deepcopy(self.monitor)
        other.fates, other.reporter = dict(self.fates), self.reporter.fork()
        other.precision = copy(self.precision)
        return other

    def attach(self, planner: Planner) -> None:
        """Goes on with another model, guide or threshold."""
        self.planner, self.settings, self.caller = planner, planner.settings, Caller(planner)
        if self.eager:
            self.eager.planner = planner

    def start(self, arguments: Arguments) -> None:
        record = self.run_stretch(self.plan_call("init", arguments), arguments, Thinning())
        self.unreported_log_evidence = in_double(record.log_evidence[0])

    def new_posterior(self) -> Posterior:
        origin = Origin(self.planner.model, self.planner.guide, self.fates, self.reporter.step)
        return Posterior(
            self.settings, self.seed, None, origin, _initial_log_evidence=self.unreported_log_evidence
        )

    def advance(
        self, arguments: Arguments, thinning: Thinning, progress: Callable[[int], Any] | None = None
    ) -> Posterior:
        posterior, self.unreported_log_evidence = self.new_posterior(), 0.0
        self.observation_shape = arguments.tensors[0].shape[2:] if arguments.tensors else None
        waiting: list[PlannedCall] = []
        done = 0

        def run_waiting() -> None:
            if waiting:
                (first, *later), outside = waiting, np.stack([call.outside for call in waiting])[:, None]
                some = arguments.between(done - len(waiting), done)
                waiting.clear()
                self.run_stretch(replace(first, later=later, outside=outside), some, thinning, posterior)

        # A taped call does not depend on the particles, so the steps of many calls can be run together.
        for call, some in self.stretches(arguments, run_waiting):
            if waiting and (
                call.plan is not waiting[0].plan or call.labels.keys() != waiting[0].labels.keys()
            ):
                run_waiting()
            together = (
                call.stepwise and call.tape and call.plan.steady and not (progress or self.precision.extended)
            )
            if together and arguments.steps > 1:
                waiting.append(call)
                done += 1
                if len(waiting) >= min(_MOST_CALLS_WAITING, stretch_length(call.plan, self.settings)):
                    run_waiting()
                continue
            run_waiting()
            self.run_stretch(call, some, thinning, posterior)
            done += some.steps
            if progress:
                progress(some.steps)
        run_waiting()
        if arguments.steps > 1:
            posterior._settle()
        return posterior

    def stretches(
        self, arguments: Arguments, catch_up: Callable[[], Any] = tuple
    ) -> Iterator[tuple[PlannedCall, Arguments]]:
        """Cuts a series into stretches with one plan each.

        Each must be run before the next is asked for, or else by `catch_up`.
        """
        done = 0
        while done < arguments.steps:
            left = arguments.steps - done
            first = arguments.between(done, done + 1) if arguments.steps > 1 else arguments
            call = self.plan_call("step", first, more=left > 1, next_in_series=done > 0, catch_up=catch_up)
            self._check_backend(call)
            count = min(stretch_length(call.plan, self.settings), left) if call.repeats and left > 1 else 1
            count = min(count, self.precision.steps_until_review(self.reporter.step) or count)
            yield call, arguments.between(done, done + count) if count > 1 else first
            if count > 1:
                self.caller.skip(count - 1)
            done += count

    def calls(self, start: Arguments, series: Arguments) -> Iterator[tuple[PlannedCall, Arguments]]:
        """As `stretches`, with `init` first."""
        yield self.plan_call("init", start), start
        yield from self.stretches(series)

    def run_stretch(
        self,
        call: PlannedCall,
        arguments: Arguments,
        thinning: Thinning,
        posterior: Posterior | None = None,
        lineage_rows: Sequence[int] = (),
    ) -> Record:
        """Moves the particles on, and files the estimates in `posterior` if there is one."""
        settings, plan = self.settings, call.plan
        data = arguments.numbers(settings.members, settings.device, settings.dtype, call.outside)
        if settings.chains > 1:
            data = data[:, :, None].expand(-1, -1, settings.chains, -1).flatten(1, 2)
        start = self.reporter.step if plan.trace.phase == "step" else None
        snapshot_at = self.reporter.snapshot_steps(arguments.steps, thinning)
        precision, guide = self.precision, None if plan.trace.eager else self.planner.derived_guide
        stretch = StepRun(
            precision.plan_for(plan, guide, settings) if precision.extended else plan,
            settings,
            self.streams,
            data,
            start,
            snapshot_at,
            call.supplied,
            lineage_rows,
            compiling=call.worth_compiling or bool(call.later),
        )
        try:
            after, record = stretch.run(
                precision.joined(self.particles) if precision.extended else self.particles
            )
        except ParticlesDied as death:
            raise _relabelled(death, call, start) from None
        self.particles = precision.split(after, plan) if precision.extended else after
        if start is None:
            return record
        if self.eager and record.survivors.numpy(force=True).any():
            self.eager.follow(self.particles)
        readout = readout_of(plan, settings)
        if settings.check_track and not data.is_meta:
            self.monitor.check(plan, self.particles, data, record, start)
            check_finite(plan, readout, record, start)
        if posterior is not None:
            steps = range(call.skipped, call.skipped + arguments.steps)
            Filing.add(posterior, self.reporter, call, steps, readout, record, thinning)
        self.reporter.pass_over(plan.trace, arguments.steps)
        return record

    def tail(self, thinning: Thinning) -> Posterior:
        posterior = self.new_posterior()
        self.reporter.file_tail(posterior, self.particles, self._side_streams(), thinning)
        return posterior

    def plan_call(
        self,
        phase: Phase,
        arguments: Arguments,
        *,
        more: bool = True,
        next_in_series: bool = False,
        catch_up: Callable[[], Any] = tuple,
    ) -> PlannedCall:
        """Calls the model on one step's arguments. The options are those of `Caller.call`."""
        eager = self.eager
        if eager is None:
            try:
                call = self.caller.call(
                    phase, self.particles, arguments, more=more, next_in_series=next_in_series
                )
            except Untraceable as failure:
                catch_up()
                eager = self._become_eager(phase, str(failure))
        if eager is not None:
            call = eager.call(phase, self.particles, arguments, self.streams)
        if call.plan is not self.plan:
            catch_up()
            self.fates |= site_fates(call.plan, self.planner.derived_guide)
            self._check_names(call)
        self.call = call
        self.precision.review(call.plan, self.particles, self.reporter.step, self.settings)
        return call

    def state(self) -> dict[Hashable, Tensor]:
        """The model's state in every particle. Integrated-out parts are drawn."""
        return self.eager.state() if self.eager else model_state(self.realised())

    def assign(
        self,
        changes: Mapping[Hashable, Tensor | None],
        read: Collection[Hashable],
        log_weights: Tensor | None,
    ) -> None:
        """Sets the weights, and entries of the state, or deletes those given as None.

        The new values may follow from the `read` entries, so any that were drawn keep their draws.
        """
        layout = self.particles.layout
        if any(
            row in layout.origins
            for entry in layout.state_entries
            if entry.key.name in read
            for row in entry.rows
        ):
            self.particles = self.realised()
        if self.eager:
            self.eager.assign(changes)
        elif changes:
            trace, supplied = assignment(self.particles.layout, changes, self.particles.values)
            plan = make_plan(trace, self.particles.layout, 0, None, self.settings)
            self.particles = self._held(plan, self._side_streams(), supplied)
        if log_weights is not None:
            old = self.particles.log_weights
            self.particles = self.particles._replace(
                log_weights=log_weights.to(old).view(old.shape).log_softmax(-1)
            )

    def realised(self, streams: Streams | None = None) -> Particles:
        """The particles with their integrated-out state drawn; by default not from the run's streams."""
        if not self.particles.layout.origins:
            return self.particles
        return self._held(self.planner.holding_plan(self.particles.layout), streams or self._side_streams())

    def _held(self, plan: Plan, streams: Streams, supplied: Tensor | None = None) -> Particles:
        """The particles after a plan that takes no step. They keep their order and their weights."""
        settings = replace(self.settings, ess_threshold=0.0)
        data = self.particles.values.new_empty(1, settings.filters, 0)
        stretch = StepRun(plan, settings, streams, data, None, np.zeros(1, dtype=bool), supplied)
        return stretch.run(self.particles)[0]

    def _side_streams(self) -> Streams:
        return Streams([self.seed, self.reporter.step + 1], self.settings.device)

    def _become_eager(self, phase: Phase, reason: str) -> EagerCaller:
        guide, settings = self.planner.derived_guide, self.settings
        for method in (guide and guide.needs_analysis and guide, *settings.moves, settings.variances):
            if method and phase == "step":
                raise ValueError(f"{method!r} needs a model whose step can be analysed, but {reason}.")
        self.particles = self.realised(self.streams)
        needed = SiteFate("sampled", "the model needs its value")
        self.fates = {
            name: needed if fate.fate == "integrated out" else fate for name, fate in self.fates.items()
        }
        eager = EagerCaller(self.planner, reason, self.particles)
        self.eager = eager if phase == "step" else None
        return eager

    def _check_backend(self, call: PlannedCall) -> None:
        # A first call may only be filling a cache on the model, or starting a counter.
        settled = self.caller.calls > 2 or call.plan.trace.eager or not call.stepwise
        if self.settings.backend != "fused" or not settled:
            return
        stepwise = call.stepwise and f"the model cannot be traced once: {call.stepwise}"
        if obstacle := stepwise or obstacle_to_fusing(call.plan, self.settings):
            raise ValueError(f"backend='fused' is not possible, because {obstacle}. Use backend='auto'.")

    def _check_names(self, call: PlannedCall) -> None:
        plan = call.plan
        if plan.trace.phase != "step" or self.reporter.step:
            return
        known = {*self.fates, *(site.label for site in plan.trace.sites)}
        guide = self.planner.derived_guide
        for option, names in (self.settings.named_sites() | {"guide": guide.sites if guide else ()}).items():
            for name in names:
                if name not in known and not call.stepwise:
                    raise ValueError(unknown(f"site in {option}=:", name, known))
                if option == "integrate" and plan.trace.eager:
                    raise ValueError(
                        f"Site {name!r} cannot be integrated out, because {plan.trace.stepwise}."
                    )

    def _identity(self) -> dict[str, Any]:
        names = ("num_particles", "chains", "batch", "resampling", "ess_threshold")
        lag = self.settings.lag
        return {name: getattr(self.settings, name) for name in names} | {
            "lag": lag if isinstance(lag, int) else dict(lag)
        }

    def to_dict(self) -> dict[str, Any]:
        if self.unsaved and self.reporter.step:
            raise ValueError(f"The filter's state cannot be saved, because {self.unsaved}.")
        low = self.precision.low_parts(self.particles)
        return {
            "version": FORMAT_VERSION,
            "settings": self._identity(),
            "seed": self.seed,
            "step": self.reporter.step,
            "recent_sites": list(self.reporter.recent),
            "fates": {name: list(fate) for name, fate in self.fates.items()},
            "layout": self.particles.layout.to_json(),
            "streams": self.streams.to_json(),
            "watch": self.monitor.to_json(),
            "values": self.particles.values.cpu().numpy().copy(),
            "log_weights": self.particles.log_weights.cpu().numpy().copy(),
        } | ({} if low is None else {"low_parts": low.cpu().numpy().copy()})

    @classmethod
    def from_dict(cls, planner: Planner, stored: dict[str, Any]) -> "Filtering":
        if stored.get("version") != FORMAT_VERSION:
            raise ValueError(
                f"The saved filter has format version {stored.get('version')}; "
                f"this release reads {FORMAT_VERSION}."
            )
        filtering = cls(planner, stored["seed"])
        for name, value in filtering._identity().items():
            if stored["settings"][name] != value:
                raise ValueError(f"The filter was saved with {name}={stored['settings'][name]}, not {value}.")
        like = filtering.particles.values
        arrays = (torch.from_numpy(np.array(stored[name])).to(like) for name in ("values", "log_weights"))
        filtering.particles = Particles(ParticleLayout.from_json(stored["layout"]), *arrays)
        if "low_parts" in stored:
            filtering.precision = Precision(
                torch.from_numpy(np.array(stored["low_parts"])).to(like), filtering.particles
            )
        filtering.fates = {name: SiteFate(*fate) for name, fate in stored["fates"].items()}
        filtering.reporter.step = stored["step"]
        filtering.reporter.recent.extend(stored["recent_sites"])
        filtering.streams.restore(stored["streams"])
        filtering.monitor = DivergenceMonitor(*np.array(stored["watch"]))
        return filtering


def _relabelled(death: ParticlesDied, call: PlannedCall, start: int | None) -> ParticlesDied:
    """A trace serves many steps, but has the site names of its first."""
    names = {site.label: site.name for site in call.plan.trace.sites}
    if death.step is None or start is None or names.get(death.site or "") not in call.labels:
        return death
    label = call.labels_over(range(call.skipped, call.skipped + death.step - start + 1))[
        names[death.site or ""]
    ][-1]
    return ParticlesDied(str(death).replace(repr(death.site), repr(label)), death.step, label)
