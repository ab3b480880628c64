"""Plays a tape under the tracer, which turns it into a `Trace` without calling the model again."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.runtime import apply_stack
from torch import Tensor

from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.layout import Key
from ppl_bss.inference.core.seeding import seeded_global_generator
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.graph import Graph
from ppl_bss.inference.tracing import tape as tags
from ppl_bss.inference.tracing.complex_sites import RealPairs, stored_form
from ppl_bss.inference.tracing.modes import EscapeWatch, Tracer
from ppl_bss.inference.tracing.promotion import Kind, kind_of, name_of, tensors_in
from ppl_bss.inference.tracing.recorder import Recorder
from ppl_bss.inference.tracing.setting import at_every_particle, call_isolated
from ppl_bss.inference.tracing.shadow import Shadows
from ppl_bss.inference.tracing.tape import Mask, Tape
from ppl_bss.inference.tracing.taping import ExampleState
from ppl_bss.inference.tracing.trace import Trace, Untraceable

_CPU = torch.device("cpu")


class Lifting(NamedTuple):
    """Which of a tape's numbers become inputs of the trace, in the `data` columns after the arguments'.

    `parameters` are those among them that do not change from step to step. See `tape.particle_axes`.
    """

    inputs: Mask
    parameters: Mask
    particle_axes: Mapping[int, tuple[int, ...]]


class Playback:
    """After `play`, `guards` lists the operands whose values the trace has built in, such as a mask."""

    def __init__(self, tape: Tape, names: Sequence[str], lifting: Lifting, settings: Settings) -> None:
        self.tape, self.lifting, self.settings = tape, lifting, settings
        self.trace = Trace(Graph(), tape.phase)
        self.shadows = Shadows(self.trace.graph, tape.width)
        self.tracer = Tracer(self.shadows)
        self.recorder = Recorder(
            self.tracer, self.trace, settings.max_plate_nesting, settings.scores_priors, settings.predictions
        )
        self.registers: list[Tensor] = []
        self.guards: list[Any] = []
        self._names = iter(zip(names, tape.labels, strict=True))
        self._used: list[tuple[Any, Tensor]] = []
        self._columns = np.cumsum(lifting.inputs) - 1

    def play(self, state: ExampleState, arguments: Arguments) -> Trace:
        trace, shadows = self.trace, self.shadows
        for key, example in state.values.items():
            shape = stored_form(example).shape
            leaves = [trace.element(Key("state", key), position) for position in range(shape[1:].numel())]
            self.registers.append(shadows.write(example.clone(), shadows.spread(leaves, shape)))
        first = 0
        for example in arguments.first_step(0, _CPU, torch.float64):
            shape = stored_form(example).shape
            self.registers.append(
                shadows.write(example, self._data(range(first, first + shape.numel())).reshape(shape))
            )
            first += shape.numel()
        self._columns += first
        trace.parameters = frozenset(self._columns[self.lifting.parameters].tolist())
        with seeded_global_generator(0, _CPU), torch.enable_grad():
            try:
                call_isolated(self._entries, [self.recorder, RealPairs()], self.tracer, _CPU, torch.float64)
            finally:
                if self.tracer.failure is not None:
                    raise Untraceable(str(self.tracer.failure))
        self.recorder.finish(self._decode(self.tape.outputs))
        if shadows.read_data:
            trace.stepwise = "Python code reads or branches on the step's arguments"
        return trace

    def dependence(self) -> tuple[frozenset[int], frozenset[int]]:
        """The registers that differ between particles, and those that differ between steps."""
        strided = {place: each for place, each in enumerate(self.registers) if each.layout == torch.strided}
        varying = frozenset(place for place, each in strided.items() if not self.shadows.is_constant(each))
        return frozenset(place for place in varying if self.shadows.per_particle(strided[place])), varying

    def _data(self, columns: Any) -> Any:
        leaves = [self.trace.graph.leaf("data", int(column)) for column in columns]
        return np.array(leaves, dtype=np.int64) * self.shadows.span

    def _entries(self) -> None:
        with EscapeWatch(self.tracer):
            for entry in self.tape.entries:
                self._used, reads = [], self.shadows.read_data
                if entry[0] is tags.SITE:
                    self._site(*entry[1:])
                elif entry[0] is tags.BUFFER:
                    self.registers.append(self._decode(entry[1]))
                elif entry[0] is not tags.WITNESS and not self._function(*entry):
                    continue  # what Python did with the numbers that it read is on the tape
                if self.shadows.read_data > reads:
                    self.guards += self._deciding()

    def _function(self, function: Any, args: Any, kwargs: Any) -> bool:
        args, kwargs = list(map(self._decode, args)), {key: self._decode(value) for key, value in kwargs}
        if name_of(function) == "__getitem__":
            args = self._selected(*args)
        results = tensors_in([function(*args, **kwargs)])
        self.registers += results
        return bool(results) or kind_of(function) is Kind.WRITE

    def _selected(self, table: Tensor, index: Any) -> list[Any]:
        """PyTorch reads a 0-d index as a Python number. Here it selects a row, so that it stays a tensor."""
        items = list(index) if isinstance(index, tuple) else [index]
        spans = [
            0 if item is None or item is ... else item.ndim if getattr(item, "dtype", 0) == torch.bool else 1
            for item in items
        ]
        for place, item in enumerate(items):
            scalar = isinstance(item, Tensor) and not item.ndim and item.dtype != torch.bool
            if scalar and not item.is_floating_point() and not self.shadows.is_constant(item):
                from_end = any(earlier is ... for earlier in items[:place])
                axis = table.ndim - sum(spans[place:]) if from_end else sum(spans[:place])
                table, items[place] = table[(*[slice(None)] * axis, item[None])], 0
        return [table, tuple(items) if isinstance(index, tuple) else items[0]]

    def _deciding(self) -> Iterator[Any]:
        """The operands of this entry that can have decided a shape or a place."""
        shadows = self.shadows
        shared = [
            (operand, tensor)
            for operand, tensor in self._used
            if not shadows.is_constant(tensor) and not shadows.per_particle(tensor)
        ]
        indices = [each for each in shared if not (each[1].is_floating_point() or each[1].is_complex())]
        return (operand for operand, _ in indices or shared)

    def _site(self, in_guide: bool, observed: bool, deterministic: bool, plates: Any, fields: Any) -> None:
        name, label = next(self._names)
        message = dict(
            zip(("fn", "value", "mask", "scale", "args", "kwargs"), map(self._decode, fields), strict=True)
        )
        message |= {"type": "sample", "name": name, "label": label, "is_observed": observed}
        message |= {
            "infer": {"_deterministic": deterministic},
            "done": False,
            "stop": False,
            "continuation": None,
        }
        message["cond_indep_stack"] = tuple(CondIndepStackFrame("", dim, size, 0) for dim, size in plates)
        message["fn"] = at_every_particle(message, self.tape.width, self.settings.max_plate_nesting)
        drawn, self.recorder.in_guide = message["value"] is None, in_guide
        apply_stack(message)
        if drawn:
            self.registers.append(message["value"])

    def _decode(self, operand: Any) -> Any:
        value = self.registers[operand] if type(operand) is int else self._built(*operand)
        if isinstance(value, Tensor):
            self._used.append((operand, value))
        return value

    def _built(self, tag: str, first: Any, *rest: Any) -> Any:
        if tag is tags.TENSOR:
            return self._outside(first, *rest)
        if tag is tags.NUMBER:
            start = self.tape.inputs[first].start
            if self.lifting.inputs[start]:
                return self._outside(first, (), (), torch.int64 if rest[0] is int else torch.float64)
            return rest[0](self.tape.numbers[start])
        if tag is tags.VIEW:
            return self.registers[first].as_strided(*rest)
        if tag is tags.SEQUENCE:
            return slice(*map(self._decode, rest)) if first is slice else first(map(self._decode, rest))
        if tag is tags.MAPPING:
            return dict(zip(first, map(self._decode, rest), strict=True))
        if tag is tags.INSTANCE:
            instance = object.__new__(first)
            vars(instance).update(self._decode(rest[0]))
            return instance
        return self.tape.objects[first] if tag is tags.OBJECT else first

    def _outside(self, index: int, stored: Any, shape: Any, dtype: torch.dtype) -> Tensor:
        start, stop, _ = self.tape.inputs[index]
        places = np.arange(start, stop).reshape((*stored, *[2] * dtype.is_complex))
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            tensor = torch.from_numpy(np.array(self.tape.numbers[places]))
            tensor = torch.view_as_complex(tensor) if dtype.is_complex else tensor
            tensor = tensor if dtype.is_floating_point or dtype.is_complex else tensor.to(dtype)
            if self.lifting.inputs[start:stop].any():
                for axis in self.lifting.particle_axes.get(index, ()):
                    places = np.broadcast_to(places.take([0], axis), places.shape)
                codes, lifted = np.array(self.shadows.read(tensor)), self.lifting.inputs[places]
                codes[lifted] = self._data(self._columns[places][lifted])
                self.shadows.write(tensor, codes)
            return tensor.expand(shape)


def guarded_values(tape: Tape, guards: Sequence[Any]) -> list[bytes]:
    """What a playback's `guards` are on this tape."""

    def contents(operand: Any) -> bytes:
        if type(operand) is int or operand[0] is tags.VIEW:
            register = tape.registers[operand if type(operand) is int else operand[1]]
            return repr(register.shape).encode() + register.numpy(force=True).tobytes()
        return tape.numbers[tape.inputs[operand[1]].start : tape.inputs[operand[1]].stop].tobytes()

    return list(map(contents, guards))
