"""Calls the guide and the model once, on a few example particles, and records the call on a tape."""

import sys
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.poutine import runtime
from pyro.poutine.indep_messenger import IndepMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.scale_messenger import ScaleMessenger
from pyro.poutine.subsample_messenger import _Subsample
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.seeding import seeded_global_generator
from ppl_bss.inference.tracing.operands import Operands
from ppl_bss.inference.tracing.promotion import Kind, Promotion, kind_of, name_of, tensors_in, written_by
from ppl_bss.inference.tracing.setting import ModelState, at_every_particle, call_isolated
from ppl_bss.inference.tracing.shadow import storage_id
from ppl_bss.inference.tracing.tape import SITE, WITNESS, Phase, Tape
from ppl_bss.inference.tracing.trace import Untraceable

_CPU = torch.device("cpu")
# Here an integer is a quantity, which may change from step to step, and not an axis or a size.
_OPERATORS = (
    "add",
    "sub",
    "mul",
    "div",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
)
_ARITHMETIC = {form.format(op) for op in _OPERATORS for form in ("{}", "{}_", "__{}__", "__r{}__", "__i{}__")}
_ARITHMETIC |= {"clamp", "clamp_", "clamp_min", "clamp_max", "clip", "where", "remainder", "fmod", "fill_"}
_SHAPED_LIKE_SECOND = ("expand_as", "view_as", "reshape_as", "type_as")
_BLIND_TO_NAMES = (IndepMessenger, MaskMessenger, ScaleMessenger)
_KEPT_EXAMPLES = 1024


class Subject(NamedTuple):
    """What is called. `examples` keeps a value for each kind of site, so that none is drawn twice."""

    model: Any
    guide: Any
    max_plate_nesting: int
    differentiable: bool
    examples: dict[Hashable, Tensor]


class _Taping(Promotion):
    """Records each function that is given a register. While `paused`, it only converts."""

    def __init__(self, operands: Operands) -> None:
        super().__init__(_CPU, torch.float64)
        self.operands, self.tape = operands, operands.tape
        self.paused = False
        # True or False inside a function, by whether it was seen to use a register.
        self.inside: bool | None = None

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kind = kind_of(function)
        if kind is Kind.ATTRIBUTE or kind is Kind.SIZE:
            if kind is Kind.SIZE and not self.paused and _called_by_user():
                self.tape.read_width |= self.tape.width in args[0].shape
            return function(*args, **kwargs) if kwargs else function(*args)
        kwargs = kwargs or {}
        if function is torch.tensor and args and type(args[0]) is float:  # as every distribution does
            return self.own(function(*args, **kwargs))
        tensors = tensors_in((*args, *kwargs.values()) if kwargs else args)
        dependent = [] if self.paused else list(filter(self.operands.is_dependent, tensors))
        self.inside = self.paused or bool(dependent)
        try:
            if not dependent or self._only_shapes(function, kind, args, dependent):
                return self.run(function, kind, args, kwargs, tensors)
            return self._record(function, kind, args, kwargs, tensors)
        finally:
            self.inside = None

    def _only_shapes(self, function: Any, kind: Kind, args: Any, dependent: list[Tensor]) -> bool:
        """Whether the result is an outside tensor, such as `ones_like(x)`, whose sum counts the particles."""
        position = (
            0 if kind is Kind.TEMPLATE else 1 if name_of(function) in _SHAPED_LIKE_SECOND else len(args)
        )
        if len(dependent) > 1 or position >= len(args) or args[position] is not dependent[0]:
            return False
        self.tape.read_width |= self.tape.width in dependent[0].shape and "new_" not in name_of(function)
        return True

    def _record(self, function: Any, kind: Kind, args: Any, kwargs: Any, tensors: list[Tensor]) -> Any:
        operands = self.operands
        target = written_by(kind, args, kwargs) if kwargs or kind is Kind.WRITE else None
        if target is not None and not operands.is_dependent(target):
            operands.adopt(target)
        encode = self._quantity if name_of(function) in _ARITHMETIC else operands.encode
        known = len(self.tape.objects)
        entry = function, tuple(map(encode, args)), tuple((key, encode(kwargs[key])) for key in kwargs)
        if len(self.tape.objects) > known:
            raise Untraceable(f"it passes a {type(self.tape.objects[-1]).__name__} to {name_of(function)}")
        result = self.run(function, kind, args, kwargs, tensors)
        self.tape.entries.append(entry)
        results = tensors_in([result])
        self.tape.read_values |= not results and result is not None
        for tensor in results:
            operands.register(tensor)
        return result

    def _quantity(self, value: Any) -> Any:
        return self.operands.number(value) if type(value) is int else self.operands.encode(value)

    @contextmanager
    def pause(self) -> Iterator[None]:
        self.paused = True
        try:
            yield
        finally:
            self.paused = False


def _called_by_user() -> bool:
    frame: Any = sys._getframe(2)
    while (module := frame.f_globals.get("__name__", "")) in ("torch.overrides", "torch._tensor"):
        frame = frame.f_back
    return not module.startswith(("torch.", "pyro.", "ppl_bss.inference."))


class _Bypasses(TorchDispatchMode):
    """Catches the operators that reach a register by some other way than a Python function."""

    def __init__(self, taping: _Taping) -> None:
        super().__init__()
        self.taping = taping

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # PyTorch would otherwise import its compiler, which takes seconds

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        taping, kwargs = self.taping, kwargs or {}
        with torch._C.DisableTorchFunction():
            if taping.inside or taping.paused:
                return operator(*args, **kwargs)
            operands, tensors = taping.operands, tensors_in((*args, *kwargs.values()))
            if taping.inside is None and any(map(operands.is_dependent, tensors)):
                taping.tape.bypassed = True
                return taping.__torch_function__(operator, (), args, kwargs)
            if self._storages(tensors) & self._storages(taping.tape.registers) - self._storages(
                operands.outside_tensors
            ):
                raise Untraceable("it wraps its tensors in a way that cannot be followed")
            return operator(*args, **kwargs)

    @staticmethod
    def _storages(tensors: list[Tensor]) -> set[int]:
        return {storage_id(tensor) for tensor in tensors if tensor.layout == torch.strided}


class _Sites(Messenger):
    """Records each site, and gives a latent one an example of its value."""

    def __init__(self, subject: Subject, taping: _Taping) -> None:
        super().__init__()
        self.subject, self.taping, self.tape, self.operands = subject, taping, taping.tape, taping.operands
        self.in_guide, self.guided = True, set[str]()
        self._depth = len(runtime._PYRO_STACK) + 1

    def _process_message(self, message: dict[str, Any]) -> None:
        # An outer Pyro algorithm must see the parameters that it is to learn.
        message["stop"] = not (self.subject.differentiable and message["type"] == "param")
        if message["type"] == "sample" and not isinstance(message["fn"], _Subsample):
            self._site(message)

    def _postprocess_message(self, message: dict[str, Any]) -> None:
        pass

    def _site(self, message: dict[str, Any]) -> None:
        tape, operands, name = self.tape, self.operands, message["name"]
        handled = not all(isinstance(h, _BLIND_TO_NAMES) for h in runtime._PYRO_STACK[self._depth :])
        tape.handled |= handled
        if self.in_guide:
            self.guided.add(name)
        elif name in self.guided and not message["is_observed"]:
            message["value"] = None  # as under Pyro's replay, the guide's value comes before a handler's
        if message["value"] is not None and not isinstance(message["value"], Tensor):
            message["value"] = torch.as_tensor(message["value"])
        operands.foreign, first_tensor, scale = False, len(operands.outside_tensors), message["scale"]
        self.taping.inside = True
        with torch._C.DisableTorchFunction():
            law = operands.encode(message["fn"])
            fields = (
                law,
                operands.encode(message["value"]),
                operands.encode(message["mask"]),
                operands.encode(1 if type(scale) is float and scale == 1 else scale),
                operands.encode(message["args"]),
                operands.encode(message["kwargs"]),
            )
        self.taping.inside = None
        plates = tuple((frame.dim, frame.size) for frame in message["cond_indep_stack"] if frame.dim)
        flags = message["is_observed"], bool(message["infer"].get("_deterministic"))
        tape.entries.append((SITE, self.in_guide, *flags, plates, fields))
        tape.labels.append(name)
        drawn = message["value"] is None
        if drawn:
            message["value"] = operands.register(self.taping.own(self._example(message, law)))
        if operands.foreign:
            self._witness(message, drawn, operands.outside_tensors[first_tensor:])
        if handled and not drawn:  # a handler may expand the value to the site's shape, as under a plate
            message["fn"] = at_every_particle(message, tape.width, self.subject.max_plate_nesting)

    def _example(self, message: dict[str, Any], law: Any) -> Tensor:
        known, given = self.subject.examples, message["fn"]
        key = law, given.batch_shape, given.event_shape, self.tape.width
        if key in known:
            self.taping.inside = True
            with torch._C.DisableTorchFunction():
                example = known[key].clone()
            self.taping.inside = None
            return example
        with self.taping.pause(), seeded_global_generator(len(self.tape.labels), _CPU), torch.no_grad():
            expanded = at_every_particle(message, self.tape.width, self.subject.max_plate_nesting)
            example = torch.zeros(expanded.batch_shape + expanded.event_shape)
            with suppress(RuntimeError):  # playing the tape will name the parameter that is out of range
                example = expanded(*message["args"], **message["kwargs"])
            example = (
                example.to(_CPU, torch.promote_types(example.dtype, torch.float64))
                if (example.is_floating_point() or example.is_complex())
                else example
            )
            if len(known) > _KEPT_EXAMPLES:
                known.clear()
            if not _is_delta(given):  # whose value Python may read
                known[key] = example
            return example.clone(memory_format=torch.contiguous_format)

    def _witness(self, message: dict[str, Any], drawn: bool, attributes: list[Tensor]) -> None:
        """Runs the methods of a user's own distribution, to see what else they read."""
        tape, operands, law = self.tape, self.operands, message["fn"]
        entries, inputs, registers = len(tape.entries), len(tape.inputs), len(tape.registers)
        places, buffers = dict(operands.places), dict(operands.buffers)
        operands.places |= dict.fromkeys(map(id, attributes), -1)
        with seeded_global_generator(0, _CPU):
            for use in (lambda: law.log_prob(message["value"]), *[law.sample] * drawn):
                with suppress(Exception):  # a method may be missing, or refuse a missing value
                    result = use()
                    with self.taping.pause():
                        tape.entries.append((operands.encode(result),))
        tape.entries[entries:] = [(WITNESS, *tape.entries[entries:])]
        tape.fixed += range(inputs, len(tape.inputs))
        del tape.registers[registers:]
        operands.places, operands.buffers = places, buffers


def _is_delta(law: Any) -> bool:
    return isinstance(law, dist.Delta) or (hasattr(law, "base_dist") and _is_delta(law.base_dist))


class ExampleState(NamedTuple):
    """Some particles' state, for a model to compute on."""

    values: Mapping[Hashable, Tensor]
    width: int
    signature: Hashable

    @classmethod
    def of(cls, values: Mapping[Hashable, Tensor], width: int) -> "ExampleState":
        return cls(values, width, tuple((key, value.shape, value.dtype) for key, value in values.items()))


def record(subject: Subject, phase: Phase, state: ExampleState, arguments: Arguments, thorough: bool) -> Tape:
    """Calls the model once. If that fails, what it wrote into older tensors is undone.

    A `thorough` recording, which is slower, also watches PyTorch's dispatcher.
    """
    tensors = arguments.first_step(0, _CPU, torch.float64)
    tape = Tape(phase, state.width, (state.signature, *((each.shape, each.dtype) for each in tensors)))
    operands = Operands(tape, subject.differentiable)
    taping = _Taping(operands)
    sites, own = _Sites(subject, taping), ModelState({}, state.width)
    for key, value in state.values.items():
        own[key] = operands.register(taping.own(value.clone()))
    args, kwargs = arguments.assemble([operands.register(taping.own(tensor)) for tensor in tensors])

    def call() -> None:
        if subject.guide is not None:
            own._locked = True
            getattr(subject.guide, phase)(own, *args, **kwargs)
        own._locked = sites.in_guide = False
        getattr(subject.model, phase)(own, *args, **kwargs)

    def call_thoroughly() -> None:
        with _Bypasses(taping):
            call()

    generator = torch.default_generator
    before = generator.get_state()
    try:
        call_isolated(call_thoroughly if thorough else call, [sites], taping, _CPU, torch.float64)
        if generator.get_state().numpy().tobytes() != before.numpy().tobytes():
            raise Untraceable("it draws random numbers outside pyro.sample")
        tape.outputs = operands.encode(dict(own))
    except Exception:
        generator.set_state(before)
        taping.undo()
        raise
    tape.contents, tape.overwritten = b"".join(operands.chunks), taping.overwritten
    tape.read_width |= own.counted
    return tape
