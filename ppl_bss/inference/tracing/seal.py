"""Shows that a model is as it was, without calling it, so that single steps can be cheap.

That is possible only for a *sealed* model: one whose code can reach nothing but plain objects, tensors,
arrays and numerical libraries, all of which a snapshot holds. Any other is called again.
"""

import dis
from enum import Enum
from functools import lru_cache
from types import CodeType, SimpleNamespace
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

_PURE_MODULES = {"torch", "pyro", "numpy", "scipy", "pydantic", "ppl_bss", "math", "cmath", "operator"}
_PURE_MODULES |= {
    "_operator",
    "builtins",
    "abc",
    "collections",
    "contextlib",
    "dataclasses",
    "functools",
    "typing",
}
_OUTWARD_NAMES = {
    "open",
    "input",
    "eval",
    "exec",
    "globals",
    "__import__",
    "load",
    "loadtxt",
    "genfromtxt",
    "fromfile",
}
_INERT = (torch.dtype, torch.device, np.generic, np.dtype, np.ufunc, range, slice, Enum, frozenset, type(...))
# Comparing more than this would cost as much as calling the model.
_MOST_TENSORS, _MOST_BYTES = 64, 2**18


def is_pure_module(name: Any) -> bool:
    return str(name).partition(".")[0] in _PURE_MODULES


@lru_cache(maxsize=1024)
def reaches_out(code: CodeType) -> bool:
    """Whether the code imports, or reads files."""
    if dis.opmap["IMPORT_NAME"] in code.co_code[::2] or _OUTWARD_NAMES.intersection(code.co_names):
        return True
    return any(reaches_out(constant) for constant in code.co_consts if isinstance(constant, CodeType))


def is_inert(thing: Any) -> bool:
    return isinstance(thing, _INERT) or type(thing) is object


def is_transparent(thing: Any) -> bool:
    """Whether the object's attributes are all of its state."""
    return type(thing).__new__ is object.__new__ or isinstance(thing, SimpleNamespace)


class Contents:
    """The numbers in some tensors and in Pyro's parameters. `checkable` is False if they are too many."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self._tensors = tensors
        every = [*tensors, *pyro.get_param_store()._params.values()]
        plain = all(
            each.is_cpu and each.layout == torch.strided and each.dtype != torch.bfloat16 for each in every
        )
        self.checkable = (
            plain and len(every) <= _MOST_TENSORS and sum(each.nbytes for each in every) <= _MOST_BYTES
        )
        self._saved = self._read() if self.checkable else None

    def unchanged(self) -> bool:
        return self.checkable and self._read() == self._saved

    def _read(self) -> list[Any]:
        store = pyro.get_param_store()
        arrays = (each.numpy(force=True) for each in (*self._tensors, *store._params.values()))
        return [*store._constraints.items(), *((each.shape, each.tobytes()) for each in arrays)]
