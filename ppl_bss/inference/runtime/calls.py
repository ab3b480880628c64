"""Gets a plan for each step of a run, and decides when steps can go by without a call of the model.

1. If successive calls give the same tape, and change nothing but a counter that names sites, the steps that
   follow are taken without calls: a stretch of a series, or all while a sealed model is unchanged.
2. Any other model is called at each step. The numbers that change become inputs, so one plan still serves,
   and it is still Rao-Blackwellised.
3. One that branches on sampled values or mixes particles is `Untraceable`: see `eager_calls`.
"""

import warnings
from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.layout import ParticleLayout, Particles
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.runtime.planner import Family, Planner, Traced
from ppl_bss.inference.tracing.counters import (
    Uses,
    following_labels,
    is_numbered_like,
    watching,
    without_step_numbers,
)
from ppl_bss.inference.tracing.seal import Contents
from ppl_bss.inference.tracing.setting import ModelError, escapes_resampling
from ppl_bss.inference.tracing.snapshot import Snapshot, WatchedVariable, global_generators
from ppl_bss.inference.tracing.tape import Mask, Phase, Tape
from ppl_bss.inference.tracing.trace import Untraceable

# So many calls in a row must agree before any step goes without one: at first, and if the model is sealed
# or its trace is trusted.
CALLS_TO_TRUST, _CALLS_TO_CONFIRM = 16, 2
# Every call at the start of a run is watched for what it changes; later, one in so many.
_CALLS_WATCHED, _WATCH_EVERY = 3, 256
# A number that has changed this often becomes an input; and after this many changes, its whole tensor.
_CHANGES_TO_LIFT, _CHANGES_TO_WIDEN = 2, 4
# A model that needs a new plan in so many steps in a row runs on the real particles: soon if that loses
# nothing, and later, with a warning and only with enough particles, if it loses the Kalman filters.
_NEW_PLANS_SAMPLED, _NEW_PLANS_INTEGRATED, _ENOUGH_PARTICLES = 4, 32, 100
_USES_TO_COMPILE = 4
_NOTHING = np.zeros(0)


def is_spot_check(calls: int) -> bool:
    """Whether to look at what the next call changes, in a model that is called at each step anyway."""
    return calls < _CALLS_WATCHED or calls in (16, 64) or not calls % _WATCH_EVERY


@dataclass(eq=False)
class PlannedCall:
    """One call of the model.

    Attributes:
        labels: the model's own name for each site that has a step number in it.
        outside: the values of the plan's inputs, which are the `lifted` numbers of the tape.
        changes: what the call leaves changed, which a saved filter would lack.
        stepwise: why the model must be called at each step, if it must.
        repeats: whether the following steps need no call.
        uses: how many calls of this run have had the plan.
        skipped: how many steps have followed it without a call.
        later: the calls of the following steps, if they are run with this one.
        supplied: the numbers of an eager call, (columns, filters, particles).
    """

    plan: Plan
    labels: dict[str, str]
    tape: Tape | None = None
    lifted: Mask | None = None
    outside: NDArray[np.float64] = field(default_factory=lambda: _NOTHING)
    changes: str | None = None
    stepwise: str | None = None
    repeats: bool = False
    uses: int = 0
    skipped: int = 0
    later: list["PlannedCall"] = field(default_factory=list)
    supplied: Tensor | None = None
    earlier_labels: dict[str, str] = field(default_factory=dict)

    @property
    def worth_compiling(self) -> bool:
        """A model that is called at each step may never need the plan again."""
        return not self.stepwise or self.uses > _USES_TO_COMPILE

    def outside_tensor(self) -> Tensor:
        """`outside` with its autograd history."""
        assert self.tape is not None and self.lifted is not None
        return self.tape.differentiable(self.lifted)

    def labels_over(self, steps: range) -> dict[str, list[str]]:
        """`labels` for the steps that come so many after the call."""
        if self.later:
            return {
                name: [call.labels[name] for call in (self, *self.later)[steps.start : steps.stop]]
                for name in self.labels
            }
        return {
            name: [label] if steps.stop == 1 else following_labels(self.earlier_labels[name], label, steps)
            for name, label in self.labels.items()
        }


class _Seen(NamedTuple):
    """The last tape of a family in this run, what is lifted from it, and how often the rest has changed."""

    contents: bytes
    lifted: Mask
    changes: int


class Caller:
    """The calls of one run. All that steers them is kept here, so a used planner acts as a new one."""

    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self._snapshot: Snapshot | None = None
        self._seen: dict[Family, _Seen] = {}
        self._uses: dict[Plan, int] = {}
        self._last: tuple[PlannedCall, Traced] | None = None
        self._counters: list[WatchedVariable] = []
        self._count = self._agreeing = self._differing = self._new_plans = 0
        self._unchanged: tuple[Hashable, Contents] | None = None
        self._numbered = False
        self._changes: str | None = None
        self._stepwise: str | None = None
        self._restless: str | None = None

    @property
    def calls(self) -> int:
        return self._count

    def __reduce__(self) -> tuple[Any, ...]:
        return Caller, (self.planner,)

    def fork(self) -> "Caller":
        other = Caller.__new__(Caller)
        vars(other).update(
            {name: copy(value) if type(value) is dict else value for name, value in vars(self).items()}
        )
        other._snapshot = other._unchanged = None
        other._last = self._last and (copy(self._last[0]), self._last[1])
        return other

    def call(
        self,
        phase: Phase,
        particles: Particles,
        arguments: Arguments,
        *,
        more: bool = True,
        next_in_series: bool = False,
    ) -> PlannedCall:
        """Calls the model on one step's arguments.

        Args:
            more: whether further steps are waiting, which might go without calls.
            next_in_series: whether the last call was for the same series, so that no user has acted since.

        Raises:
            Untraceable: with the model as it was, if the call must run on the real particles.
        """
        if repeated := self._again(particles, arguments):
            return repeated
        self._check_new_plans()
        settled = (self._stepwise or self._restless) and not is_spot_check(self._count)
        earlier = self._snapshot
        hopeful = more or (earlier is not None and earlier.sealed and self._differing < _CALLS_WATCHED)
        watched = phase == "init" or self._count < _CALLS_WATCHED or (hopeful and not settled)
        snapshot = self._ready(watched)
        contents = (
            Contents(list(snapshot.tensors.values()))
            if watched and snapshot.sealed and phase == "step"
            else None
        )
        generators = global_generators() if watched and phase == "step" else None
        tape, family, uses = self._record(phase, particles, arguments, snapshot, watched)
        changed = snapshot.changed() if watched else None
        counters = snapshot.counters() if changed else []
        names = self._names(tape, arguments, counters if watched else self._counters, changed)
        try:
            traced, lifted = self._traced(tape, family, names, particles, arguments)
        except Exception as error:
            tape.undo()
            snapshot.restore()
            if isinstance(error, ModelError | Untraceable):
                raise
            if not self.planner.use_all_particles():
                raise Untraceable(f"tracing it failed ({type(error).__name__}: {error})") from None
            return self.call(phase, particles, arguments, more=more)
        if (changed and not counters) or tape.overwritten:
            self._check_kept(tape, traced)
        labels = {name: label for name, label in zip(names, tape.labels, strict=True) if name != label}
        call = PlannedCall(self.planner.plan(traced, particles.layout), labels, tape, lifted)
        if traced.num_data > arguments.size:
            call.outside = tape.numbers[lifted]
        if self.planner.settings.batch and traced.trace.stepwise:
            raise _refused_in_batch()
        if phase == "step":
            if watched:
                self._judge(call, changed, counters, uses, generators != global_generators())
            # Only if the user has left a counter alone do two calls show how it numbers the sites.
            sealed = contents is not None and contents.unchanged()
            self._compare(
                call, traced, watched and (snapshot is earlier or not labels), sealed, next_in_series
            )
            if call.repeats and sealed and contents and (signature := arguments.signature()):
                self._unchanged = signature, contents
        for counter in counters:
            counter.remember(counter.read())
        return call

    def skip(self, steps: int) -> None:
        """Moves the model's counters over steps that were taken without calls."""
        values = [counter.read() + steps * counter.increment for counter in self._counters]
        for counter, value in zip(self._counters, values, strict=True):
            counter.write(value)
            counter.remember(value)
        assert self._last
        self._last[0].skipped += steps

    def _again(self, particles: Particles, arguments: Arguments) -> PlannedCall | None:
        """The last call, if the model is sealed and nothing that it can read has changed."""
        if not (self._unchanged and self._last and self._snapshot):
            return None
        (signature, contents), (call, traced) = self._unchanged, self._last
        if arguments.signature() != signature or self._snapshot.changed() or not contents.unchanged():
            return None
        if particles.layout is not call.plan.before:
            if _state_shapes(particles.layout) != _state_shapes(call.plan.before):
                return None
            call = replace(call, plan=self.planner.plan(traced, particles.layout))
            self._last = call, traced
        self.skip(1)
        return call

    def _ready(self, watched: bool) -> Snapshot:
        snapshot, self._unchanged = self._snapshot, None
        if snapshot is None or (watched and (not snapshot.complete or snapshot.changed())):
            snapshot = self._snapshot = self.planner.snapshot()
        elif not watched:
            snapshot.refresh()
        if snapshot.iterator:
            raise Untraceable(f"{snapshot.iterator} is an iterator, whose position cannot be seen")
        return snapshot

    def _record(
        self, phase: Phase, particles: Particles, arguments: Arguments, snapshot: Snapshot, watched: bool
    ) -> tuple[Tape, Family, Uses | None]:
        if watched and self._counters:
            with watching(self._counters) as uses:
                return *self.planner.record(phase, particles, arguments, snapshot.restore), uses
        return *self.planner.record(phase, particles, arguments, snapshot.restore), None

    def _names(
        self, tape: Tape, arguments: Arguments, counters: Sequence[WatchedVariable], changed: str | None
    ) -> tuple[str, ...]:
        if tape.phase == "init":
            return tuple(tape.labels)
        given = [leaf for leaf in arguments.leaves if type(leaf) is int]
        if not self._numbered:
            last = self._last and self._last[0].tape
            renamed = last and last.labels != tape.labels and last.structure == tape.structure
            self._numbered = bool(changed or tape.overwritten or given or renamed or tape.read_values)
        if not self._numbered:
            return tuple(tape.labels)
        counts = [counter.read() - lag * counter.increment for counter in counters for lag in (0, 1)]
        return without_step_numbers(tape.labels, [*counts, *given])

    def _traced(
        self, tape: Tape, family: Family, names: Sequence[str], particles: Particles, arguments: Arguments
    ) -> tuple[Traced, Mask]:
        lifted = self._lifted(tape, family)
        try:
            return self.planner.traced(tape, family, names, lifted, particles, arguments), lifted
        except Exception as error:
            if not lifted.any() or isinstance(error, ModelError):
                raise
            if family.parameters is not None and family.parameters.any():
                raise Untraceable(f"its parameters cannot be made inputs of the plan ({error})") from error
        family.liftable = False
        self._seen[family] = self._seen[family]._replace(lifted=np.zeros_like(lifted))
        return self._traced(tape, family, names, particles, arguments)

    def _lifted(self, tape: Tape, family: Family) -> Mask:
        seen = self._seen.get(family)
        if seen and seen.contents == tape.contents:
            return seen.lifted
        if seen is None:
            lifted, changes = self._parameters(tape, family), 0
        else:
            _, lifted, changes = seen
            fresh = (np.frombuffer(seen.contents, np.int64) != tape.numbers.view(np.int64)) & ~lifted
            if family.liftable and fresh.any() and (changes := changes + 1) >= _CHANGES_TO_LIFT:
                lifted = (
                    lifted | (tape.whole_inputs(fresh) if changes >= _CHANGES_TO_WIDEN else fresh)
                ) & tape.movable()
        self._seen[family] = _Seen(tape.contents, lifted, changes)
        return lifted

    def _parameters(self, tape: Tape, family: Family) -> Mask:
        if not self.planner.differentiable:
            return np.zeros(len(tape.numbers), dtype=bool)
        found = tape.depending_on_parameters()
        if (found & ~tape.movable()).any():
            raise ModelError(
                "A distribution class reads a parameter that is not one of its attributes, so the gradient "
                "cannot reach it. Pass the parameter to the distribution's constructor."
            )
        family.parameters = found if family.parameters is None else family.parameters | found
        return family.parameters

    def _check_kept(self, tape: Tape, traced: Traced) -> None:
        """Refuses sampled values that are kept on the model, and with a batch any argument."""
        if not is_spot_check(self._count):
            return
        batch, tensors = self.planner.settings.batch, self.planner.snapshot().tensors
        for path, place in tape.holders(tensors):
            if place in traced.sampled:
                raise escapes_resampling(path)
            if batch and place in traced.varying:
                raise _refused_in_batch()

    def _judge(
        self,
        call: PlannedCall,
        changed: str | None,
        counters: list[WatchedVariable],
        uses: Uses | None,
        drew: bool,
    ) -> None:
        """Finds whether what this call changed can bear on later ones."""
        assert call.tape and self._snapshot
        self._changes = changed and f"each call changes {changed}"
        if call.tape.overwritten:
            kept = {path: each for path, each in self._snapshot.tensors.items() if call.tape.wrote(each)}
            self._changes = f"each call changes {next(iter(kept), 'a tensor that outlives it')}"
        elif drew:
            self._changes = "each call draws from a global random generator"
        same = [(each.path, each.increment) for each in counters] == [
            (c.path, c.increment) for c in self._counters
        ]
        counting = (
            same and not (drew or call.tape.overwritten) and uses is not None and self._only_names(call, uses)
        )
        self._stepwise, self._counters = None if counting else self._changes, counters

    def _only_names(self, call: PlannedCall, uses: Uses) -> bool:
        assert call.tape and self._snapshot
        labels = [label for label in call.tape.labels if label in call.labels.values()]
        if not uses.only_name(labels) or (labels and call.tape.handled):
            return False
        # A table may be keyed by the names.
        texts = (*self._snapshot.texts(), *self.planner.named_sites) if labels else ()
        return not any(is_numbered_like(text, labels) for text in texts)

    def _compare(
        self, call: PlannedCall, traced: Traced, watched: bool, sealed: bool, next_in_series: bool
    ) -> None:
        """Holds the call against the last one."""
        assert call.tape
        agrees = False
        if self._last:
            last, earlier = self._last
            assert last.tape
            skipped = range(last.skipped, last.skipped + 1)
            call.earlier_labels = {name: label for name, (label,) in last.labels_over(skipped).items()}
            agrees = earlier is traced and last.tape.contents == call.tape.contents
            agrees &= bool(self._counters) or last.labels == call.labels
            # The first call may only fill a cache, or the state.
            if (
                not agrees
                and next_in_series
                and self._count > 1
                and last.tape.signature == call.tape.signature
            ):
                self._restless = "successive calls compute different things"
        if not self._counters:
            call.earlier_labels = call.labels
        self._agreeing, self._differing = (self._agreeing + 1, 0) if agrees else (1, self._differing + 1)
        call.uses = self._uses[call.plan] = self._uses.get(call.plan, 0) + 1
        self._new_plans = self._new_plans + 1 if call.uses == 1 else 0
        if len(self._uses) > 4 * _NEW_PLANS_INTEGRATED:  # an endless stream must not keep every plan
            self._uses, self._seen = {call.plan: call.uses}, dict([*self._seen.items()][-1:])
        call.changes = self._changes or self._restless
        call.stepwise = self._stepwise or traced.trace.stepwise or self._restless
        enough = _CALLS_TO_CONFIRM if sealed else CALLS_TO_TRUST
        traced.trusted |= self._agreeing >= enough and not call.stepwise
        confirmed = self._agreeing >= _CALLS_TO_CONFIRM and traced.trusted
        # A sealed model that has changed nothing can only do the same again.
        call.repeats = (
            watched and not call.stepwise and (confirmed or (traced.trusted and sealed and not self._changes))
        )
        self._last, self._count = (call, traced), self._count + 1

    def _check_new_plans(self) -> None:
        if self._new_plans < _NEW_PLANS_SAMPLED:
            return
        settings, guide = self.planner.settings, self.planner.derived_guide
        if guide or settings.batch or settings.moves or settings.variances or settings.integrate:
            return
        if settings.predictions or self.planner.differentiable:
            return
        assert self._last
        reason = "each step has other operations, sites or state than the last"
        if not any(fate.integrated for fate in self._last[0].plan.fates.values()):
            raise Untraceable(reason)
        if self._new_plans >= _NEW_PLANS_INTEGRATED and settings.num_particles >= _ENOUGH_PARTICLES:
            warnings.warn(
                f"From step {self._count} on every site is sampled, as in Pyro, because {reason}. To keep "
                "the Kalman filters, at the cost of a trace in each step, name their sites in integrate=.",
                stacklevel=2,
            )
            raise Untraceable(reason)


def _state_shapes(layout: ParticleLayout) -> list[Any]:
    return [(entry.key, entry.shape, entry.dtype) for entry in layout.state_entries]


def _refused_in_batch() -> ModelError:
    return ModelError("With batch=, the model may neither branch on its arguments nor keep them on itself.")
