"""The arguments of some steps, split into numbers, which a plan reads, and the rest, which it is made for."""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

_NUMBERS = ...  # a marker that is still itself after pickling
_LEAVES = {Tensor, np.ndarray, np.float64, float, int, type(None)}


def _with_gaps_as_nan(value: Any) -> np.ndarray:
    """What a masked array hides is missing, as is pandas' NA."""
    if isinstance(value, np.ma.MaskedArray):
        if value.dtype.kind not in "biufc" or not np.ma.is_masked(value):
            return np.asarray(value)
        return np.ma.filled(value.astype(value.dtype if value.dtype.kind in "fc" else float), np.nan)
    array = np.asarray(value)
    if array.dtype == object and hasattr(value, "isna"):
        with suppress(TypeError, ValueError):
            return value.to_numpy(float, na_value=np.nan)
    return array


def as_tensor(value: Any) -> Tensor:
    """Numbers in any form as a tensor, with NaN for the missing ones."""
    if type(value) is Tensor:
        return value.detach() if value.requires_grad else value
    if isinstance(value, torch.masked.MaskedTensor):
        return torch.where(value.get_mask(), value.get_data().detach(), torch.nan)
    if isinstance(value, Tensor):
        return value.detach()
    if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
        return torch.stack(list(map(as_tensor, value)))
    if isinstance(value, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in value):
        value = [as_tensor(row).numpy() for row in value]
    array = _with_gaps_as_nan(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Observations must be numbers, with NaN for missing ones; got {array.dtype} values.")
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))


@dataclass(frozen=True)
class Arguments:
    """Each of `tensors` is (steps, batch, *shape); `leaves` has a marker in its place.

    With no `structure`, the leaves are the positional arguments.
    """

    structure: Any
    leaves: tuple[Any, ...]
    tensors: tuple[Tensor, ...]
    steps: int

    @classmethod
    def of_call(cls, args: Sequence[Any], kwargs: dict[str, Any], batch: int | None) -> "Arguments":
        flat = not kwargs and all(type(arg) in _LEAVES for arg in args)
        leaves, structure = (args, None) if flat else pytree.tree_flatten((tuple(args), kwargs))
        numeric = [isinstance(leaf, Tensor | np.ndarray | np.floating | float) for leaf in leaves]
        tensors = [
            as_tensor(leaf).unsqueeze(0) for leaf, chosen in zip(leaves, numeric, strict=True) if chosen
        ]
        marked = tuple(_NUMBERS if chosen else leaf for leaf, chosen in zip(leaves, numeric, strict=True))
        return cls(structure, marked, _batched(tensors, batch), 1)

    @classmethod
    def of_series(cls, series: Sequence[Any], batch: int | None) -> "Arguments":
        tensors = [as_tensor(values) for values in series]
        if any(tensor.ndim == 0 or len(tensor) != len(tensors[0]) for tensor in tensors):
            shapes = ", ".join(str(tuple(tensor.shape)) for tensor in tensors)
            raise ValueError(
                f"Observations and covariates need the same first dimension, time; got {shapes}."
            )
        return cls(None, (_NUMBERS,) * len(tensors), _batched(tensors, batch), len(tensors[0]))

    def signature(self) -> Hashable | None:
        """Equal for calls that differ only in their numbers; None if an argument may change unseen."""
        if not all(leaf is _NUMBERS or type(leaf) in (int, str, bool, type(None)) for leaf in self.leaves):
            return None
        return self.structure, self.leaves, *((tensor.shape, tensor.dtype) for tensor in self.tensors)

    @property
    def size(self) -> int:
        """How many real numbers one member of the batch is given in a step."""
        return sum(math.prod(tensor.shape[2:]) * (1 + tensor.is_complex()) for tensor in self.tensors)

    def between(self, start: int, stop: int) -> "Arguments":
        return Arguments(
            self.structure, self.leaves, tuple(each[start:stop] for each in self.tensors), stop - start
        )

    def first_step(self, member: int, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        """Copies of the tensors that one member of the batch is given in the first step."""
        return [
            tensor[0, member]
            .resolve_conj()
            .to(device, dtype if tensor.is_floating_point() else tensor.dtype, copy=True)
            .contiguous()
            for tensor in self.tensors
        ]

    def assemble(self, tensors: Sequence[Tensor]) -> tuple[Any, Any]:
        remaining = iter(tensors)
        leaves = [next(remaining) if leaf is _NUMBERS else leaf for leaf in self.leaves]
        return (leaves, {}) if self.structure is None else pytree.tree_unflatten(leaves, self.structure)

    def numbers(self, batch: int, device: torch.device, dtype: torch.dtype, outside: Any = ()) -> Tensor:
        """All tensors and then the `outside` numbers, (steps, batch, numbers): a trace's `data` leaves.

        `outside` is (numbers,), or (steps, 1, numbers).
        """
        columns = []
        for tensor in self.tensors:
            tensor = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
            columns.append(tensor.unsqueeze(2) if tensor.ndim == 2 else tensor.flatten(2))
        width = np.shape(outside)[-1]
        if device.type == "cpu" and dtype == torch.float64 and len(columns) > (not width):
            # NumPy converts and joins in one pass, and wakes no threads.
            joined = np.empty((self.steps, batch, self.size + width))
            floats = [each if each.dtype == torch.float32 else each.to(dtype) for each in columns]
            np.concatenate([each.numpy(force=True) for each in floats], -1, out=joined[..., : self.size])
            joined[..., self.size :] = outside
            return torch.from_numpy(joined)
        columns = [each.to(dtype).to(device) for each in columns]
        if width:
            columns.append(
                torch.tensor(outside, dtype=dtype, device="cpu").to(device).expand(self.steps, batch, -1)
            )
        if len(columns) == 1:
            return columns[0].contiguous()
        return torch.cat([torch.empty(self.steps, batch, 0, device=device, dtype=dtype), *columns], -1)


def _batched(tensors: list[Tensor], batch: int | None) -> tuple[Tensor, ...]:
    if batch is None:
        return tuple(tensor.unsqueeze(1) for tensor in tensors)
    for tensor in tensors:
        if tensor.ndim > 1 and tensor.shape[1] != batch:
            shape = tuple(tensor.shape[1:])
            raise ValueError(
                f"With batch={batch}, each step's arguments need that many rows; got shape {shape}."
            )
    return tuple(tensor if tensor.ndim > 1 else tensor[:, None].expand(-1, batch) for tensor in tensors)
