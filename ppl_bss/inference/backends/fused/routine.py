"""Calls a Numba function from the cache, without importing Numba, which takes most of a second.

The arguments are nested tuples of arrays and numbers. They cross as one block of 8-byte words: a number is
one word, and an array is its address and then its shape. `freezing` reads them back on the other side.
"""

import ctypes
import struct
from array import array
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ppl_bss.inference.backends import native
from ppl_bss.inference.backends.fused import cache

# Numba's convention: the places for a result and for an exception come first, and zero means success.
_Entry = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
_UNREAD = ctypes.pointer(ctypes.c_void_p())


def _flatten(values: tuple[Any, ...], words: list[int], kinds: list[Any], places: list[int]) -> None:
    """`places` gets the position of each tensor's address among the words."""
    for value in values:
        if type(value) is Tensor:
            shape = value.shape
            places.append(len(words))
            words.append(value.data_ptr())
            words += shape
            kinds += value.dtype, len(shape)
        elif isinstance(value, tuple):
            _flatten(value, words, kinds, places)
        elif isinstance(value, np.ndarray):
            assert value.flags.c_contiguous
            words += value.ctypes.data, *value.shape
            kinds += value.dtype.char, value.ndim
        elif isinstance(value, float):
            words += struct.unpack("q", struct.pack("d", value))
            kinds.append("float")
        else:
            words.append(value)
            kinds.append("int")


class BoundRoutine(NamedTuple):
    entry: Any
    words: array
    places: list[int]

    def __call__(self) -> None:
        if self.entry(_UNREAD, _UNREAD, self.words.tobytes()) > 0:
            raise RuntimeError("A compiled loop raised an exception.")

    def point_at(self, tensors: Sequence[Tensor]) -> None:
        """Replaces the tensors among the arguments, in order, by others of the same shapes and types."""
        for place, tensor in zip(self.places, tensors, strict=True):
            self.words[place] = tensor.data_ptr()


class Routine:
    """The function `name` of this package's `module`. It returns nothing, and runs without the GIL."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = f"{__package__}.{module}", name
        self._entries: dict[tuple[Any, ...], Any] = {}

    def bind(self, *arguments: Any) -> BoundRoutine:
        """The call, compiled and ready. Arrays and tensors must be contiguous, and must outlive it."""
        words, kinds, places = list[int](), list[Any](), list[int]()
        _flatten(arguments, words, kinds, places)
        if tuple(kinds) not in self._entries:
            self._entries[tuple(kinds)] = self._load(arguments, kinds)
        return BoundRoutine(self._entries[tuple(kinds)], array("q", words), places)

    def _load(self, arguments: tuple[Any, ...], kinds: list[Any]) -> Any:
        def generate() -> cache.ModuleText:
            from ppl_bss.inference.backends.fused.freezing import freeze

            return freeze(getattr(import_module(self._module), self._name), arguments)

        with native.attempt():
            key = f"{self._module}.{self._name} under Numba {version('numba')} {kinds}"
        code = cache.load("loops", key, "the engine, once for this machine", generate)
        entry: Any = _Entry(code.address)
        entry.owner = code
        return entry
