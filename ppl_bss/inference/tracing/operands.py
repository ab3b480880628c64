"""Writes a function's arguments, or a site's distribution, as the operands of a tape."""

import struct
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

from ppl_bss.inference.tracing.complex_sites import stored_form
from ppl_bss.inference.tracing.shadow import storage_id
from ppl_bss.inference.tracing.tape import (
    BUFFER,
    INSTANCE,
    LITERAL,
    MAPPING,
    NUMBER,
    OBJECT,
    SEQUENCE,
    TENSOR,
    VIEW,
    Input,
    Tape,
)

_LITERALS = {bool, int, str, complex, type(None), type(...), torch.Size, torch.dtype, torch.device}
_LITERALS |= {torch.layout, torch.memory_format, type, np.dtype}
_FLOATS, _SEQUENCES = (float, np.floating), (list, tuple)
_pack = struct.Struct("d").pack


def is_stock(cls: type) -> bool:
    """Whether the class is a library's, whose methods read nothing but the instance's own attributes."""
    stock = cls.__module__.startswith(("torch.", "pyro.", "ppl_bss.inference."))
    return stock and not issubclass(cls, torch.nn.Module)


class Operands:
    """`foreign` is set by any object whose methods may read more than its operand shows."""

    def __init__(self, tape: Tape, differentiable: bool) -> None:
        self.tape, self.differentiable = tape, differentiable
        self.places: dict[int, int] = {}
        self.buffers: dict[int, int] = {}
        self.chunks: list[bytes] = []
        self.foreign = False
        self.outside_tensors: list[Tensor] = []
        self._size = 0

    def register(self, tensor: Tensor) -> Tensor:
        self.places[id(tensor)] = len(self.tape.registers)
        self.tape.registers.append(tensor)
        return tensor

    def is_dependent(self, tensor: Tensor) -> bool:
        """Whether the tensor follows from the state, the arguments or a site."""
        return id(tensor) in self.places or (bool(self.buffers) and storage_id(tensor) in self.buffers)

    def adopt(self, target: Tensor) -> None:
        """Makes a register of the whole memory of an outside tensor, which may have other views."""
        whole = target.as_strided((target.untyped_storage().nbytes() // target.element_size(),), (1,), 0)
        self.tape.entries.append((BUFFER, self._outside(whole)))
        self.buffers[storage_id(target)] = len(self.tape.registers)
        self.register(whole)

    def encode(self, value: Any) -> Any:
        kind = type(value)
        if kind in _LITERALS:
            return LITERAL, value
        if isinstance(value, Tensor):
            place = self.places.get(id(value))
            if place is not None:
                return place
            if self.buffers and (place := self.buffers.get(storage_id(value))) is not None:
                return VIEW, place, value.shape, value.stride(), value.storage_offset()
            return self._outside(value)
        if kind is tuple and not value:
            return SEQUENCE, tuple
        if isinstance(value, _FLOATS):
            return self.number(float(value))
        if isinstance(value, _SEQUENCES):
            return SEQUENCE, list if kind is list else tuple, *map(self.encode, value)
        if kind is dict:
            return MAPPING, tuple(value), *map(self.encode, value.values())
        if kind is slice:
            return SEQUENCE, slice, *map(self.encode, (value.start, value.stop, value.step))
        return self._object(value)

    def number(self, value: float) -> Any:
        return NUMBER, self._input(_pack(value), None), type(value)

    def _object(self, value: Any) -> Any:
        if isinstance(value, Distribution | Transform | Constraint) and not isinstance(
            value, torch.nn.Module
        ):
            self.foreign |= not is_stock(type(value))
            return INSTANCE, type(value), self.encode(vars(value))
        if isinstance(value, int):
            return LITERAL, int(value)
        if isinstance(value, np.generic):
            return self.encode(value.item())
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            return self._outside(torch.tensor(value.copy(), device="cpu"))
        if isinstance(value, range):
            return self.encode(list(value))
        if isinstance(value, weakref.ref):  # a transform's memory of its inverse
            return LITERAL, None
        self.foreign = True
        self.tape.objects.append(value)
        return OBJECT, len(self.tape.objects) - 1, type(value)

    def _outside(self, tensor: Tensor) -> Any:
        self.outside_tensors.append(tensor)
        shape, dtype = tensor.shape, tensor.dtype
        if shape and 0 in (strides := tensor.stride()):
            tensor = tensor[tuple(slice(None if stride else 1) for stride in strides)]
        if tensor.ndim or dtype.is_complex or tensor.requires_grad:
            contents = stored_form(tensor).to(torch.float64).numpy(force=True).tobytes()
        else:
            contents = _pack(tensor.item())
        source = tensor.clone() if self.differentiable and tensor.requires_grad else None
        return TENSOR, self._input(contents, source), tensor.shape, shape, dtype

    def _input(self, contents: bytes, source: Tensor | None) -> int:
        start, self._size = self._size, self._size + len(contents) // 8
        self.chunks.append(contents)
        self.tape.inputs.append(Input(start, self._size, source))
        return len(self.chunks) - 1
