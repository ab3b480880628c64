"""Records calls of the model, and keeps the trace and the plan that each tape leads to.

They are kept under the tape's structure and under every outside number that they have built in. So a plan is
used only for a call that has just been seen to compute the same thing.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.layout import ParticleLayout, Particles
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.planning.plan import Plan, make_plan
from ppl_bss.inference.planning.proposal import DerivedGuide
from ppl_bss.inference.runtime.state import example_state
from ppl_bss.inference.tracing.playback import Lifting, Playback, guarded_values
from ppl_bss.inference.tracing.setting import ModelError
from ppl_bss.inference.tracing.snapshot import Snapshot
from ppl_bss.inference.tracing.tape import Mask, Phase, Tape, particle_axes
from ppl_bss.inference.tracing.taping import ExampleState, Subject, record
from ppl_bss.inference.tracing.trace import Trace, Untraceable, hold

# Particles in a trace: an unusual number, so that a shape error in the model does not pass by coincidence.
_TRACE_WIDTH, _OTHER_WIDTH = 13, 11
# Between these many traces are kept, as far as the nodes of their plans fit: some 300 bytes each.
_FEWEST_KEPT, _MOST_KEPT, _KEPT_NODES = 6, 256, 1_000_000


@dataclass(eq=False)
class Family:
    """What is known of all tapes of one structure. See `tape.particle_axes` and `Playback.guards`."""

    particle_axes: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    guards: list[Any] = field(default_factory=list)
    parameters: Mask | None = None
    liftable: bool = True


@dataclass(eq=False)
class Traced:
    """A trace with its plans. It is `trusted` once many calls in a row have been seen to give it.

    `sampled` and `varying` list the tape's registers that differ between particles, and between steps.
    """

    trace: Trace
    num_data: int
    sampled: frozenset[int] = frozenset()
    varying: frozenset[int] = frozenset()
    plans: dict[ParticleLayout, Plan] = field(default_factory=dict)
    trusted: bool = False

    @property
    def size(self) -> int:
        return sum(len(plan.program.graph.ops) for plan in self.plans.values()) + len(self.trace.graph.ops)


class Planner:
    """With `differentiable`, every outside number that requires a gradient is an input of the plans.

    With `matrices`, a large dense filter gets matrix kernels, and then its program is not the whole step.
    """

    def __init__(
        self,
        model: Any,
        guide: Any,
        settings: Settings,
        *,
        differentiable: bool = False,
        matrices: bool = False,
    ) -> None:
        self.model, self.settings, self.differentiable = model, settings, differentiable
        self.guide, self.matrices = guide, matrices and settings.backend != "fused"
        self.derived_guide = guide if isinstance(guide, DerivedGuide) else None
        self.pyro_guide = None if self.derived_guide else guide
        self.named_sites = {*settings.sample, *settings.integrate, *getattr(self.derived_guide, "sites", ())}
        self._subject = Subject(model, self.pyro_guide, settings.max_plate_nesting, differentiable, {})
        self._width = _OTHER_WIDTH if settings.num_particles == _TRACE_WIDTH else _TRACE_WIDTH
        self._families: dict[Hashable, Family] = {}
        self._traces: dict[Hashable, Traced] = {}
        self._examples: dict[tuple[ParticleLayout, int], ExampleState] = {}
        self._thorough = {"init": True, "step": True}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts with nothing kept, since plans point into native code."""
        return _new_planner, (self.model, self.guide, self.settings, self.differentiable, self.matrices)

    def snapshot(self) -> Snapshot:
        return Snapshot(model=self.model, guide=self.pyro_guide)

    def own_precision(self) -> torch.dtype:
        """float32 if the model holds vectors or matrices of that type and none of float64."""
        kinds = {each.dtype.to_real() for each in self.snapshot().tensors.values() if each.ndim}
        return torch.float32 if torch.float32 in kinds and torch.float64 not in kinds else torch.float64

    def record(
        self, phase: Phase, particles: Particles, arguments: Arguments, restore: Callable[[], None]
    ) -> tuple[Tape, Family]:
        """Calls the model: once, unless it fails or reads the number of particles. `restore` undoes a call.

        Raises:
            Untraceable: with the model as it was, if the call must run on the real particles.
        """
        count = self.settings.num_particles
        # The second try has new examples. The third suits a model with the number of particles in it.
        for width in (self._width, *dict.fromkeys([self._width, count])):
            try:
                tape = self._record(phase, particles, arguments, width)
                family = self._families.get(tape.structure)
                if family is None:
                    tape, family = self._new_family(tape, particles, arguments, restore)
                return tape, family
            except Exception as error:
                restore()
                if isinstance(error, ModelError | Untraceable):
                    raise
                self._subject.examples.clear()
                self._examples.clear()
                failure = error
        raise Untraceable(f"tracing it failed ({type(failure).__name__}: {failure})")

    def use_all_particles(self) -> bool:
        """Records with the real number of particles from now on. False if it already does."""
        changed, self._width = self._width != self.settings.num_particles, self.settings.num_particles
        return changed

    def traced(
        self,
        tape: Tape,
        family: Family,
        names: Sequence[str],
        lifted: Mask,
        particles: Particles,
        arguments: Arguments,
    ) -> Traced:
        """The trace of the tape, whose sites have these `names` and whose inputs are the `lifted` numbers."""
        named = tuple(label for label in tape.labels if label in self.named_sites) if self.named_sites else ()
        built_in = lifted.tobytes(), (tape.numbers[~lifted].tobytes() if lifted.any() else tape.contents)

        def key() -> Hashable:
            return family, names, named, built_in, *guarded_values(tape, family.guards)

        found = self._traces.get(key())
        if found is None:
            parameters = np.zeros_like(lifted) if family.parameters is None else family.parameters & lifted
            playback = Playback(tape, names, Lifting(lifted, parameters, family.particle_axes), self.settings)
            trace = playback.play(self._example(particles, tape.width), arguments)
            family.guards += [guard for guard in dict.fromkeys(playback.guards) if guard not in family.guards]
            found = self._keep(
                key(), Traced(trace, arguments.size + int(lifted.sum()), *playback.dependence())
            )
        return found

    def supplied(self, key: Hashable, num_data: int, make: Callable[[], Trace]) -> Traced:
        """The trace of a call whose numbers are all supplied."""
        return self._traces.get(key) or self._keep(key, Traced(make(), num_data))

    def plan(self, traced: Traced, layout: ParticleLayout) -> Plan:
        plan = traced.plans.get(layout)
        if plan is None:
            guide = None if traced.trace.eager or traced.trace.phase == "hold" else self.derived_guide
            plan = traced.plans[layout] = make_plan(
                traced.trace, layout, traced.num_data, guide, self.settings, matrices=self.matrices
            )
        return plan

    def holding_plan(self, layout: ParticleLayout) -> Plan:
        """Draws the integrated-out parts of the state, and takes no step."""
        return self.plan(self.supplied(("hold", layout), 0, lambda: hold(layout)), layout)

    def _record(self, phase: Phase, particles: Particles, arguments: Arguments, width: int) -> Tape:
        tape = record(self._subject, phase, self._example(particles, width), arguments, self._thorough[phase])
        self._thorough[phase] = tape.bypassed
        return tape

    def _new_family(
        self, tape: Tape, particles: Particles, arguments: Arguments, restore: Callable[[], None]
    ) -> tuple[Tape, Family]:
        family, count = Family(), self.settings.num_particles
        if tape.read_width and tape.width != count:
            tape.undo()
            restore()
            wide = self._record(tape.phase, particles, arguments, count)
            tape.overwritten = wide.overwritten
            if (axes := particle_axes(tape, wide)) is None:
                tape = wide
            else:
                family.particle_axes = axes
                del self._examples[particles.layout, count]
        self._width = tape.width
        _trim(self._families)
        return tape, self._families.setdefault(tape.structure, family)

    def _example(self, particles: Particles, width: int) -> ExampleState:
        key = particles.layout, width
        if key not in self._examples:
            _trim(self._examples)
            self._examples[key] = example_state(particles, width)
        return self._examples[key]

    def _keep(self, key: Hashable, traced: Traced) -> Traced:
        _trim(self._traces)
        while (
            len(self._traces) > _FEWEST_KEPT
            and sum(each.size for each in self._traces.values()) > _KEPT_NODES
        ):
            del self._traces[next(iter(self._traces))]
        self._traces[key] = traced
        return traced


def _trim(table: dict[Any, Any]) -> None:
    if len(table) >= _MOST_KEPT:
        del table[next(iter(table))]


def _new_planner(model: Any, guide: Any, settings: Settings, differentiable: bool, matrices: bool) -> Planner:
    return Planner(model, guide, settings, differentiable=differentiable, matrices=matrices)
