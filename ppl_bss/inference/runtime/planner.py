"""Gets a plan for each call of the model, by the fastest route that is right.

1. A call that leaves Python's state alone and reads no values is traced once, and its plan reused.
2. One that counts steps or branches on its arguments is traced again each time. It is still
   Rao-Blackwellised.
3. One that branches on sampled values or mixes particles runs on the real particles, all sites sampled.
"""

import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal

import torch
from pyro.infer.smcfilter import SMCState
from torch import Tensor

from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.layout import COMPLEX, Key, ParticleLayout, Particles
from ppl_bss.inference.core.seeding import Streams
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.graph import Graph
from ppl_bss.inference.planning.plan import Plan, make_plan
from ppl_bss.inference.planning.proposal import DerivedGuide
from ppl_bss.inference.tracing.eager import EagerRun
from ppl_bss.inference.tracing.modes import Tracer, Unified
from ppl_bss.inference.tracing.recorder import ModelError, Recorder
from ppl_bss.inference.tracing.shadow import Shadows
from ppl_bss.inference.tracing.snapshot import Snapshot, global_generators
from ppl_bss.inference.tracing.trace import Trace, Untraceable, hold

Phase = Literal["init", "step"]
# Particles in a trace: an unusual number, so that a shape error in the model does not pass by coincidence.
_TRACE_WIDTH = 13
_KEPT_PLANS = 8
_STEP_NUMBER = re.compile(r"[_\-\[(/. ]*\d+[\])]?$")


def model_state(particles: Particles) -> dict[Hashable, Tensor]:
    """The state as the model sees it, (filters * particles, *shape); integrated-out parts are means."""
    state = {}
    for entry in particles.layout.state_entries:
        value = (
            particles.values[list(entry.rows)]
            .flatten(1)
            .T.reshape(particles.log_weights.numel(), *entry.shape)
        )
        if entry.dtype == COMPLEX:
            value = torch.complex(*value.unbind(-1))
        elif entry.dtype != "float64":
            value = value.to(getattr(torch, entry.dtype))
        state[entry.key.name] = value
    return state


def as_smc_state(values: dict[Hashable, Tensor], size: int) -> SMCState:
    with torch.device("cpu"):
        state = SMCState(size)
    state.update(values)
    return state


class Planner:
    def __init__(self, model: Any, guide: Any, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.derived_guide = guide if isinstance(guide, DerivedGuide) else None
        self.pyro_guide = None if self.derived_guide else guide
        self._plans: dict[tuple[Hashable, ParticleLayout], Plan] = {}
        self._snapshot: Snapshot | None = None
        self._holding: Plan | None = None
        self._width = _TRACE_WIDTH

    def snapshot(self) -> Snapshot:
        return Snapshot(model=self.model, guide=self.pyro_guide)

    def plan(self, phase: Phase, particles: Particles, arguments: Arguments) -> Plan:
        """Raises `Untraceable`, with the model as it was, if the call must run eagerly."""
        if self._snapshot is None or self._snapshot.changed():
            self._snapshot = self.snapshot()
            self._plans.clear()
        signature = arguments.signature()
        key = ((phase, signature), particles.layout)
        if key in self._plans:
            return self._plans[key]
        trace = self._trace(phase, particles, arguments, self._snapshot)
        if phase == "step" and (trace.stepwise or any(isinstance(leaf, int) for leaf in arguments.leaves)):
            trace = _without_step_numbers(trace)
        plan = make_plan(trace, particles.layout, arguments.size, self.derived_guide, self.settings)
        if trace.stepwise is None and signature is not None:
            self._plans = dict([*self._plans.items(), (key, plan)][-_KEPT_PLANS:])
        return plan

    def holding_plan(self, layout: ParticleLayout) -> Plan:
        """Draws the integrated-out parts of the state, and takes no step."""
        if self._holding is None or self._holding.before != layout:
            self._holding = make_plan(hold(layout), layout, 0, None, self.settings)
        return self._holding

    def _trace(self, phase: Phase, particles: Particles, arguments: Arguments, snapshot: Snapshot) -> Trace:
        if snapshot.iterator:
            raise Untraceable(f"{snapshot.iterator} is an iterator, whose position cannot be seen")
        # A model may have the number of particles written into it.
        for width in dict.fromkeys([self._width, self.settings.num_particles]):
            trace = Trace(Graph(), phase)
            tracer = Tracer(Shadows(trace.graph, width))
            recorder, generators = (
                Recorder(
                    tracer,
                    trace,
                    self.settings.max_plate_nesting,
                    self.settings.scores_priors,
                    self.settings.predictions,
                ),
                global_generators(),
            )
            try:
                recorder.record(self.model, self.pyro_guide, _examples(particles, width), arguments)
                recorder.raise_failure()
            except Exception as error:
                tracer.undo()
                snapshot.restore()
                if isinstance(error, ModelError):
                    raise
                if isinstance(error, Untraceable) or tracer.failure:
                    raise Untraceable(str(tracer.failure or error)) from None
                failure = error
                continue
            self._width = width
            trace.stepwise = self._stepwise_reason(tracer, snapshot, generators)
            return trace
        raise Untraceable(f"tracing it failed ({type(failure).__name__}: {failure})")

    def _stepwise_reason(self, tracer: Tracer, snapshot: Snapshot, generators: Any) -> str | None:
        changed = snapshot.changed()
        kept = {
            path: tensor
            for path, tensor in self.snapshot().tensors.items()
            if changed and tracer.shadows.has(tensor)
        }
        for path, tensor in kept.items():
            if tracer.shadows.per_particle(tensor):
                raise _escapes_resampling(path)
        if self.settings.batch and (
            tracer.shadows.read_data or not all(map(tracer.shadows.is_constant, kept.values()))
        ):
            raise ModelError(
                "With batch=, the model may neither branch on its arguments nor keep them on itself."
            )
        if changed:
            return f"each call changes {changed}"
        if tracer.overwritten:
            return "each call writes into a tensor that outlives it"
        if generators != global_generators():
            return "each call draws from a global random generator"
        return "Python code reads or branches on the step's arguments" if tracer.shadows.read_data else None

    def run_eagerly(
        self, phase: Phase, particles: Particles, arguments: Arguments, reason: str, streams: Streams
    ) -> tuple[Plan, Tensor]:
        """Calls the model on each chain. Returns a plan and its inputs, (columns, filters, particles)."""
        settings, size = self.settings, self.settings.num_particles
        if settings.batch:
            raise ModelError(f"batch= needs a model that can be traced, but {reason}.")
        snapshot, state = self.snapshot(), model_state(particles)
        runs: list[EagerRun] = []
        if snapshot.iterator and settings.chains > 1:
            raise ModelError(f"Several chains cannot share {snapshot.iterator}, which is an iterator.")
        for chain in range(settings.chains):
            if runs:
                runs[-1].mode.undo()
                snapshot.restore()
            trace = Trace(Graph(), phase, stepwise=reason, eager=True)
            run = EagerRun(Unified(settings.device, settings.dtype), trace, size, settings.max_plate_nesting)
            tensors = [
                run.mode.own(tensor) for tensor in arguments.first_step(0, settings.device, settings.dtype)
            ]
            own = {
                name: value[chain * size : (chain + 1) * size].contiguous() for name, value in state.items()
            }
            seed = int(streams.generator(chain, "eager").integers(2**63))
            missing = any(tensor.isnan().any() for tensor in tensors)
            run.run(
                self.model,
                self.pyro_guide,
                as_smc_state(own, size),
                *arguments.assemble(tensors),
                seed,
                missing,
            )
            runs.append(run)
            if (trace.sites, trace.state) != (runs[0].trace.sites, runs[0].trace.state):
                raise ModelError(
                    "The chains took different branches, with different sites. Run one chain at a time."
                )
        earlier = set(map(id, [*snapshot.tensors.values(), *tensors]))
        for path, tensor in self.snapshot().tensors.items() if snapshot.changed() else ():
            if (
                id(tensor) not in earlier
                and size > 1
                and tensor.shape[:1] == (size,)
                and (tensor != tensor[0]).any()
            ):
                raise _escapes_resampling(path)
        empty = particles.values.new_empty(size, 0)
        supplied = torch.stack([torch.cat([empty, *run.supplied], 1) for run in runs]).permute(2, 0, 1)
        trace = _without_step_numbers(trace) if phase == "step" and snapshot.changed() else trace
        return make_plan(trace, particles.layout, arguments.size, None, settings), supplied


def _escapes_resampling(path: str) -> ModelError:
    return ModelError(
        f"{path} holds sampled values, which resampling would not follow. Keep them in `state`."
    )


def _examples(particles: Particles, width: int) -> dict[Key, Tensor]:
    """The heaviest particles, for a traced model to compute on.

    Integrated-out values are spread about their means, so that a number which slipped out of the trace
    would differ between particles and be caught.
    """
    layout = particles.layout
    if particles.values.is_meta:
        values = torch.ones(len(particles.values), 1, width, dtype=torch.float64, device="cpu")
    else:
        alive = particles.log_weights[0].argsort(descending=True)[: particles.log_weights[0].isfinite().sum()]
        values = particles.values[:, :1, alive.repeat(width)[:width] if len(alive) < width else alive[:width]]
        values = values.to("cpu", torch.float64)
    spreads = values[[layout.covariance_row(row, row) for row in range(len(values))]].abs().sqrt()
    values = values + spreads * torch.linspace(0.01, 0.1, width, device="cpu")
    examples = model_state(Particles(layout, values, values.new_empty(1, width)))
    return {Key("state", name): value.contiguous() for name, value in examples.items()}


def _without_step_numbers(trace: Trace) -> Trace:
    """Sites named like z_1, z_2, ... in successive steps are one site, z."""
    stems = {site.name: _STEP_NUMBER.sub("", site.name) or site.name for site in trace.sites}
    uses = Counter(stems.values())
    names = {name: stem if uses[stem] == 1 else name for name, stem in stems.items()}
    for node, op in enumerate(trace.graph.ops):
        if op == "value":
            name, position = trace.graph.payloads[node]
            trace.graph.payloads[node] = (names[name], position)
    return replace(trace, sites=[replace(site, name=names[site.name]) for site in trace.sites])
