"""A tape: all that one call of a model did with its state and arguments, kept apart from the numbers it read.

Recording one costs little more than the call. Whatever the model computes without its state and arguments,
from parameters, attributes or globals, is not on the tape: only the result is, as an *outside* number, at the
point where it meets them or a distribution. So two calls with equal tapes computed the same function, by
whatever route their numbers came, and a trace made by playing one tape serves both.

An operand is a register (an `int`, which counts the state, the arguments and then each result), or a tuple
that starts with one of the tags below.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppl_bss.inference.tracing.complex_sites import stored_form
from ppl_bss.inference.tracing.shadow import storage_id

Phase = Literal["init", "step"]
Mask = NDArray[np.bool_]

TENSOR = "tensor"  # (TENSOR, input, shape without its broadcast axes, shape, dtype)
NUMBER = "number"  # (NUMBER, input, type)
LITERAL = "literal"  # (LITERAL, value)
SEQUENCE = "sequence"  # (SEQUENCE, type, *items), also for a slice
MAPPING = "mapping"  # (MAPPING, keys, *values)
INSTANCE = "instance"  # (INSTANCE, class, its attributes): a distribution or a part of one
OBJECT = "object"  # (OBJECT, place in `objects`, class): anything else
VIEW = "view"  # (VIEW, register, shape, strides, offset)

# An entry is (function, args, kwargs), or starts with one of these.
SITE = "site"  # (SITE, in the guide, observed, deterministic, plates, fields of the message)
BUFFER = "buffer"  # (BUFFER, storage): outside memory that the call writes into becomes a register
WITNESS = "witness"  # (WITNESS, *entries): what a user's own distribution class did. It is not played.


class Input(NamedTuple):
    """Where an outside value lies in the tape's `numbers`. `source` is kept if it requires a gradient."""

    start: int
    stop: int
    source: Tensor | None


@dataclass(eq=False)
class Tape:
    """`signature` describes the incoming state and arguments, and `outputs` the outgoing state.

    `labels` names each SITE entry. `fixed` lists the inputs that cannot be given other values in playing.
    """

    phase: Phase
    width: int
    signature: Hashable
    entries: list[tuple[Any, ...]] = field(default_factory=list)
    outputs: tuple[Any, ...] = ()
    labels: list[str] = field(default_factory=list)
    inputs: list[Input] = field(default_factory=list)
    contents: bytes = b""
    objects: list[Any] = field(default_factory=list)
    registers: list[Tensor] = field(default_factory=list)
    fixed: list[int] = field(default_factory=list)
    # The old contents of tensors that outlive the call and that it wrote into.
    overwritten: list[tuple[Tensor, Tensor]] = field(default_factory=list)
    # Whether the model's own code saw the number of particles or a register's values, used a handler that may
    # go by a site's name, or ran operators with no Python function, as TorchScript does.
    read_width: bool = False
    read_values: bool = False
    handled: bool = False
    bypassed: bool = False

    @cached_property
    def structure(self) -> Hashable:
        return self.phase, self.width, self.signature, tuple(self.entries), self.outputs

    @cached_property
    def numbers(self) -> NDArray[np.float64]:
        return np.frombuffer(self.contents)

    def undo(self) -> None:
        with torch.no_grad():
            for tensor, contents in reversed(self.overwritten):
                tensor.copy_(contents)

    def wrote(self, tensor: Tensor) -> bool:
        return any(storage_id(tensor) == storage_id(written) for written, _ in self.overwritten)

    def holders(self, tensors: Mapping[str, Tensor]) -> Iterator[tuple[str, int]]:
        """Each of the named tensors that is a register or has been written from one, with its place."""
        for path, tensor in tensors.items():
            for place, register in enumerate(self.registers):
                if register is tensor or (self.wrote(tensor) and storage_id(register) == storage_id(tensor)):
                    yield path, place

    def whole_inputs(self, mask: Mask) -> Mask:
        """`mask`, widened to every number of each input that it touches."""
        sizes = [stop - start for start, stop, _ in self.inputs]
        return np.repeat([mask[start:stop].any() for start, stop, _ in self.inputs], sizes)

    def movable(self) -> Mask:
        mask = np.ones(len(self.numbers), dtype=bool)
        for index in self.fixed:
            mask[self.inputs[index].start : self.inputs[index].stop] = False
        return mask

    def differentiable(self, mask: Mask) -> Tensor:
        """The chosen numbers as a float64 vector on the CPU, with their autograd history."""
        parts = [
            torch.tensor(self.numbers[start:stop], device="cpu")
            if source is None
            else stored_form(source).to("cpu", torch.float64).flatten()
            for start, stop, source in self.inputs
            if mask[start:stop].any()
        ]
        if not parts:
            return torch.zeros(0, dtype=torch.float64, device="cpu")
        return torch.cat(parts)[torch.from_numpy(mask[self.whole_inputs(mask)])]

    def depending_on_parameters(self) -> Mask:
        """The numbers that have a gradient. The zeros of a matrix built from a few parameters have none."""
        mask = np.zeros(len(self.numbers), dtype=bool)
        for start, stop, source in self.inputs:
            mask[start:stop] = source is not None
        if any(source is not None and stop - start > 1 for start, stop, source in self.inputs):
            mask[mask] = _has_slope(self.differentiable(mask))
        return mask


def leaves_of(tensor: Tensor) -> Iterator[Tensor]:
    """The leaves of the tensor's autograd history."""
    seen, pending = set(), [tensor.grad_fn]
    while pending:
        node: Any = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
            if hasattr(node, "variable"):
                yield node.variable


def _has_slope(values: Tensor) -> Mask:
    """Which values move along a random direction of the leaves: a Jacobian product by two backward passes."""
    generator, cotangent = np.random.default_rng(0), torch.zeros_like(values, requires_grad=True)
    try:
        pulled = torch.autograd.grad(values, list(leaves_of(values)), cotangent, create_graph=True)
        direction = [torch.as_tensor(generator.uniform(1, 2, each.shape)).to(each) for each in pulled]
        (slopes,) = torch.autograd.grad(pulled, cotangent, direction, retain_graph=True)
    except (RuntimeError, NotImplementedError):  # an operation with no second derivative
        return np.ones(len(values), dtype=bool)
    return (slopes != 0).numpy()


def particle_axes(narrow: Tape, wide: Tape) -> dict[int, tuple[int, ...]] | None:
    """Compares two tapes of one call, made with different numbers of particles.

    Returns:
        None if the call's result depends on that number. Otherwise, for each input that was made once for
        each particle, the axes along which it only repeats itself.
    """
    axes: dict[int, tuple[int, ...]] = {}

    def numbers(tape: Tape, index: int) -> NDArray[np.float64]:
        return tape.numbers[tape.inputs[index].start : tape.inputs[index].stop]

    def same_tensor(first: Any, second: Any) -> bool:
        if len(first[2]) != len(second[2]) or not same(first[3], second[3]):
            return False
        blocks = [
            numbers(tape, each[1]).reshape(*each[2], -1 if math.prod(each[2]) else 0)
            for tape, each in ((narrow, first), (wide, second))
        ]
        repeated = tuple(axis for axis, size in enumerate(first[2]) if size != second[2][axis])
        axes[first[1]] = repeated
        one = blocks[0][tuple(slice(1 if axis in repeated else None) for axis in range(len(first[2])))]
        return all(((block == one) | (np.isnan(block) & np.isnan(one))).all() for block in blocks)

    def same(first: Any, second: Any) -> bool:
        if type(first) is int and type(second) is int:
            return first == second or first * wide.width == second * narrow.width
        if not (isinstance(first, tuple) and isinstance(second, tuple)) or not first:
            return bool(first == second)
        if len(first) != len(second):
            return False
        if first[0] is TENSOR and second[0] is TENSOR:
            return same_tensor(first, second)
        if first[0] is NUMBER and second[0] is NUMBER:
            return numbers(narrow, first[1]).tobytes() == numbers(wide, second[1]).tobytes()
        return first[0] is WITNESS or all(map(same, first, second))

    return axes if same((*narrow.entries, narrow.outputs), (*wide.entries, wide.outputs)) else None
