"""Calls a Numba function from the cache, without importing Numba, which takes most of a second.

The arguments are nested tuples of arrays and numbers. They cross as one block of 8-byte words: a number is
one word, and an array is its address and then its shape. `freezing` reads them back on the other side.
"""

import ctypes
import struct
from functools import cached_property
from importlib import import_module
from importlib.metadata import version
from typing import Any

import numpy as np

from ppl_bss.inference.backends.fused import cache

# Numba's convention: the places for a result and for an exception come first, and zero means success.
_Entry = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)


def _flatten(value: Any, words: list[Any], kinds: list[str]) -> None:
    if isinstance(value, tuple):
        for item in value:
            _flatten(item, words, kinds)
    elif isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        words += (value.ctypes.data, *value.shape)
        kinds.append(f"{value.dtype.char}{value.ndim}")
    else:
        words.append(value)
        kinds.append("float" if isinstance(value, float) else "int")


class Routine:
    """The function `name` of this package's `module`. It returns nothing, and runs without the GIL."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = f"{__package__}.{module}", name

    @cached_property
    def _identity(self) -> str:
        return f"{self._module}.{self._name} under Numba {version('numba')}"

    def __call__(self, *arguments: Any) -> None:
        words, kinds = list[Any](), list[str]()
        _flatten(arguments, words, kinds)

        def generate() -> cache.ModuleText:
            from ppl_bss.inference.backends.fused.freezing import freeze

            return freeze(getattr(import_module(self._module), self._name), arguments)

        key = " ".join([self._identity, *kinds])
        code = cache.load("loops", key, "the engine, once for this machine", generate)
        block = struct.pack("".join("d" if isinstance(word, float) else "q" for word in words), *words)
        result, exception = ctypes.c_void_p(), ctypes.c_void_p()
        status = _Entry(code.address)(ctypes.byref(result), ctypes.byref(exception), block)
        if status > 0:
            raise RuntimeError(f"The compiled {self._name} raised an exception.")
