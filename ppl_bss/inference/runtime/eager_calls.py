"""Calls of a model that cannot be traced, on the real particles of each chain in turn."""

from collections.abc import Hashable, Mapping
from copy import copy
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.layout import Key, Particles
from ppl_bss.inference.core.seeding import Streams
from ppl_bss.inference.runtime.calls import PlannedCall, is_spot_check
from ppl_bss.inference.runtime.planner import Planner
from ppl_bss.inference.runtime.state import model_state
from ppl_bss.inference.tracing.counters import without_step_numbers
from ppl_bss.inference.tracing.eager import EagerRun
from ppl_bss.inference.tracing.setting import ModelError, ModelState, check_state, escapes_resampling
from ppl_bss.inference.tracing.snapshot import Snapshot, WatchedVariable
from ppl_bss.inference.tracing.tape import Phase

_PARENT = "the parent particle"
# Of a state that grows, only so many entries at each end are watched for writes.
_ENTRIES_WATCHED = 32


class EagerCaller:
    """In a step the model's state stays in its own tensors, as in Pyro, and may grow at no cost.

    The particles carry only their own indices, which show after resampling which rows they follow.
    """

    def __init__(self, planner: Planner, reason: str, particles: Particles) -> None:
        settings = planner.settings
        if settings.batch:
            raise ModelError(f"batch= needs a model that can be traced, but {reason}.")
        self.planner, self.reason = planner, reason
        parts = {key: value.chunk(settings.chains) for key, value in model_state(particles).items()}
        self.states = [{key: part[chain] for key, part in parts.items()} for chain in range(settings.chains)]
        self._own_numbers = torch.arange(settings.num_particles, device=settings.device, dtype=settings.dtype)
        self._count, self._numbered, self._labels = 0, False, list[str]()
        self._counters: list[WatchedVariable] = []
        self._snapshot: Snapshot | None = None
        self._promoting = settings.chains > 1 or settings.device.type != "cpu"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_snapshot": None, "_counters": [], "_count": 0}

    def state(self) -> dict[Hashable, Tensor]:
        """Chain after chain."""
        return {key: torch.cat([state[key] for state in self.states]) for key in self.states[0]}

    def fork(self) -> "EagerCaller":
        other = copy(self)
        other._snapshot, other._count = None, 0
        other.states = [{key: value.clone() for key, value in state.items()} for state in self.states]
        return other

    def assign(self, changes: Mapping[Hashable, Tensor | None]) -> None:
        for key, value in changes.items():
            for chain, state in enumerate(self.states):
                if value is None:
                    del state[key]
                else:
                    state[key] = (
                        value.detach().chunk(len(self.states))[chain].to(self._own_numbers.device, copy=True)
                    )

    def follow(self, particles: Particles) -> None:
        """Repeats a resampling of the particles on the state's tensors."""
        (row,) = particles.layout.by_key[Key("state", _PARENT)].rows
        for state, parents in zip(self.states, particles.values[row].long(), strict=True):
            state.update(
                {key: value.index_select(0, parents.to(value.device)) for key, value in state.items()}
            )

    def call(self, phase: Phase, particles: Particles, arguments: Arguments, streams: Streams) -> PlannedCall:
        planner, chains = self.planner, len(self.states)
        watched = is_spot_check(self._count)
        snapshot = planner.snapshot() if watched or chains > 1 else None
        if snapshot and snapshot.iterator and chains > 1:
            raise ModelError(f"Several chains cannot share {snapshot.iterator}, which is an iterator.")
        runs: list[EagerRun] = []
        for chain in range(chains):
            if runs and snapshot:
                runs[-1].mode.undo()
                snapshot.restore()
            seed = int(streams.generator(chain, "eager").integers(2**63))
            if snapshot or self._promoting:
                run, given = self._run(phase, chain, arguments, seed, promoting=True)
                self._snapshot = snapshot
                self._promoting |= run.mode.converted
            else:
                run, given = self._run_unpromoted(phase, arguments, seed)
            runs.append(run)
            if chain and self._outline(chain, run) != self._outline(0, runs[0]):
                raise ModelError(
                    "The chains took different branches, with different sites. Run one chain at a time."
                )
        if snapshot and watched and (snapshot.changed() or run.mode.overwritten):
            self._check_kept(snapshot, given)
            self._numbered, self._counters = True, snapshot.counters()
        names = self._names(run.labels, arguments) if phase == "step" else tuple(run.labels)
        key = phase, self.reason, names, tuple(run.sites), tuple(run.state), arguments.size
        traced = planner.supplied(key, arguments.size, lambda: run.trace(phase, names, self.reason))
        rows = [torch.cat(each.supplied or [self._own_numbers.new_empty(0, run.width)]) for each in runs]
        supplied = torch.stack(rows, 1) if chains > 1 else rows[0].unsqueeze(1)
        labels = {name: label for name, label in zip(names, run.labels, strict=True) if name != label}
        self._count += 1
        plan = planner.plan(traced, particles.layout)
        return PlannedCall(
            plan, labels, changes=self.reason, stepwise=self.reason, uses=self._count, supplied=supplied
        )

    def _run_unpromoted(self, phase: Phase, arguments: Arguments, seed: int) -> tuple[EagerRun, list[Tensor]]:
        """For a model that has needed no conversion so far. If it now does, the call is made again."""
        assert self._snapshot
        self._snapshot.refresh()
        recent = list(islice(reversed(self.states[0].values()), _ENTRIES_WATCHED))
        tensors = [
            *islice(self.states[0].values(), _ENTRIES_WATCHED),
            *recent,
            *self._snapshot.tensors.values(),
        ]
        writes = _count_writes(tensors)
        try:
            return self._run(phase, 0, arguments, seed, promoting=False)
        except RuntimeError:
            if _count_writes(tensors) != writes:
                raise
        self._snapshot.restore()
        self._promoting = True
        return self._run(phase, 0, arguments, seed, promoting=True)

    def _run(
        self, phase: Phase, chain: int, arguments: Arguments, seed: int, *, promoting: bool
    ) -> tuple[EagerRun, list[Tensor]]:
        planner, settings = self.planner, self.planner.settings
        run = EagerRun(settings, promoting)
        given = [run.mode.own(tensor) for tensor in arguments.first_step(0, settings.device, settings.dtype)]
        state = ModelState(self.states[chain], run.width)
        run.mode.own(list(state.values()))
        missing = planner.pyro_guide is not None and any(
            np.isnan(each.numpy(force=True)).any() for each in arguments.tensors
        )
        run.run(planner.model, planner.pyro_guide, phase, state, arguments.assemble(given), seed, missing)
        before = self.states[chain]
        written = {key: value for key, value in state.items() if before.get(key) is not value}
        check_state(written, run.width)
        self.states[chain] = state | {
            key: value.detach() for key, value in written.items() if value.requires_grad
        }
        run.carry({_PARENT: self._own_numbers} if phase == "step" else state)
        return run, given

    def _outline(self, chain: int, run: EagerRun) -> Any:
        return run.labels, run.sites, [(key, value.shape) for key, value in self.states[chain].items()]

    def _names(self, labels: list[str], arguments: Arguments) -> tuple[str, ...]:
        given = [leaf for leaf in arguments.leaves if type(leaf) is int]
        self._numbered |= bool(given) or (len(labels) == len(self._labels) and labels != self._labels)
        self._labels = labels
        counts = [counter.read() - lag * counter.increment for counter in self._counters for lag in (0, 1)]
        return without_step_numbers(labels, [*counts, *given]) if self._numbered else tuple(labels)

    def _check_kept(self, snapshot: Snapshot, given: list[Tensor]) -> None:
        size, earlier = len(self._own_numbers), set(map(id, [*snapshot.tensors.values(), *given]))
        for path, tensor in self.planner.snapshot().tensors.items():
            if (
                id(tensor) not in earlier
                and size > 1
                and tensor.shape[:1] == (size,)
                and (tensor != tensor[0]).any()
            ):
                raise escapes_resampling(path)


def _count_writes(tensors: list[Tensor]) -> int:
    return (
        0
        if torch.is_inference_mode_enabled()
        else sum(each._version for each in tensors if not each.is_inference())
    )
