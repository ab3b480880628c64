"""Operators that the graph has no rule for. PyTorch runs them, and their inputs are never integrated out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ppl_bss.inference.core.seeding import seeded_global_generator
from ppl_bss.inference.graph import Node
from ppl_bss.inference.tracing.shadow import MIXES, Shadows
from ppl_bss.inference.tracing.trace import Untraceable


class _Slot(NamedTuple):
    position: int
    shape: tuple[int, ...]
    dtype: torch.dtype


@dataclass(eq=False)
class Call:
    """One operator on the numbers of one particle. A random one takes a uniform seed as its last input."""

    operator: Any
    leaves: list[Any]
    structure: Any
    slots: list[_Slot]
    random: bool
    size: int = 0

    @property
    def name(self) -> str:
        return self.operator.overloadpacket.__name__

    @cached_property
    def _pointwise(self) -> bool:
        """Whether it can take all particles at once as it is."""
        same = len({slot.shape for slot in self.slots}) == 1
        return same and not self.random and torch.Tag.pointwise in self.operator.tags

    def outputs(self, inputs: list[Tensor]) -> list[Tensor]:
        leaves = list(self.leaves)
        for slot, value in zip(self.slots, inputs, strict=True):
            leaves[slot.position] = value
        args, kwargs = pytree.tree_unflatten(leaves, self.structure)
        return pytree.tree_leaves(self.operator(*args, **kwargs))

    def _one_particle(self, numbers: Tensor) -> Tensor:
        sizes = [math.prod(slot.shape) for slot in self.slots]
        inputs = [
            part.reshape(slot.shape).to(numbers.dtype if slot.dtype.is_floating_point else slot.dtype)
            for slot, part in zip(self.slots, numbers[: sum(sizes)].split(sizes), strict=True)
        ]
        return torch.cat([output.reshape(-1).to(numbers.dtype) for output in self.outputs(inputs)])

    def __call__(self, numbers: Tensor) -> Tensor:
        """Maps (inputs, particles) to (outputs, particles)."""
        if self._pointwise:
            inputs = [
                each.to(numbers.dtype if slot.dtype.is_floating_point else slot.dtype)
                for slot, each in zip(self.slots, numbers.tensor_split(len(self.slots)), strict=True)
            ]
            return torch.cat(self.outputs(inputs)).to(numbers.dtype)
        batched = torch.vmap(self._one_particle, in_dims=1, out_dims=1, randomness="different")
        if not self.random:
            return batched(numbers)
        with seeded_global_generator(int(numbers[-1, 0].item() * 2**53), numbers.device):
            return batched(numbers)


def _particle_axis(shadows: Shadows, tensor: Tensor) -> int | None:
    lanes = shadows.read(tensor) % shadows.span
    if not lanes.any():
        return None
    for axis in range(tensor.ndim):
        if tensor.shape[axis] == shadows.width and (np.moveaxis(lanes, axis, 0)[1:] != 1).all():
            return axis
    raise Untraceable("an unknown operation is applied to a tensor whose particle dimension was merged")


def record_call(shadows: Shadows, operator: Any, args: Any, kwargs: Any, result: Any, random: bool) -> None:
    """Shadows `result` with the outputs of a call node."""
    graph = shadows.graph
    leaves, structure = pytree.tree_flatten((args, kwargs))
    named = dict(zip((argument.name for argument in operator._schema.arguments), args, strict=False)) | kwargs
    along = pytree.tree_leaves([named.get("dim"), named.get("dims")])
    call = Call(operator, leaves, structure, [], random)
    nodes: list[Node] = []
    examples = []
    per_particle = False
    for position, tensor in enumerate(leaves):
        if not isinstance(tensor, Tensor):
            continue
        axis = _particle_axis(shadows, tensor)
        codes = shadows.read(tensor)
        if axis is None and random and tensor.shape[:1] == (shadows.width,):
            axis = 0
        if axis is None:
            nodes += (codes // shadows.span).ravel().tolist()
        elif axis in along or axis - tensor.ndim in along:
            raise Untraceable(MIXES)
        else:
            nodes += shadows.nodes(np.moveaxis(codes, axis, 0))
            tensor, per_particle = tensor.narrow(axis, 0, 1), True
        call.slots.append(_Slot(position, tuple(tensor.shape), tensor.dtype))
        examples.append(tensor.clone())
    if random:
        nodes.append(graph.noise("uniform"))
    node = graph.node("call", tuple(nodes), call)
    for output, single in zip(pytree.tree_leaves(result), call.outputs(examples), strict=True):
        picks = [graph.node("result", (node,), call.size + position) for position in range(single.numel())]
        call.size += len(picks)
        axes = [axis for axis in range(output.ndim) if output.shape[axis] != single.shape[axis]]
        if not (per_particle or random):
            shadows.write(output, np.array(picks, dtype=np.int64).reshape(output.shape) * shadows.span)
        elif len(axes) == 1 and (output.shape[axes[0]], single.shape[axes[0]]) == (shadows.width, 1):
            moved = output.movedim(axes[0], 0)
            shadows.write(moved, shadows.spread(picks, moved.shape))
        elif output.numel():
            raise Untraceable(MIXES)
