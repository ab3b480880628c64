"""The Python state that a model can reach, so that a change in it is noticed and can be undone.

A trace may be reused only while this state stands still. A step counter on `self` is the usual change.
"""

import operator
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pyro
from pyro.poutine.messenger import Messenger
from torch import Tensor

_LIBRARIES = {"torch", "pyro", "numpy", "scipy", "pydantic", "ppl_bss", *sys.stdlib_module_names} - {
    "__main__"
}
_ATOMS = (int, float, complex, str, bytes, type(None))
_ABSENT = object()


class _Watch(NamedTuple):
    path: str
    read: Callable[[], Any]
    write: Callable[[Any], Any] | None
    saved: Any


def _is_library(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).partition(".")[0] in _LIBRARIES


def _same(old: Any, new: Any) -> bool:
    return old is new or (isinstance(old, _ATOMS) and type(old) is type(new) and old == new)


def _differing(old: Any, new: Any) -> str | None:
    """None if the contents are the same; else the path suffix of what differs."""
    if isinstance(old, dict):
        if list(old) == list(new) and all(map(operator.is_, old.values(), new.values())):
            return None
        changed = (key for key in old | new if not _same(old.get(key, _ABSENT), new.get(key, _ABSENT)))
        return next((f".{key}" for key in changed), None)
    if isinstance(old, list):
        return None if len(old) == len(new) and all(map(_same, old, new)) else ""
    return None if _same(old, new) else ""


def _refill(container: Any, contents: Any) -> None:
    container.clear()
    (container.update if isinstance(container, dict | set) else container.extend)(contents)


def _names_used(code: CodeType) -> set[str]:
    nested = (_names_used(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*nested)


def _cell_contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _ABSENT


class Snapshot:
    def __init__(self, **roots: Any) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.iterator: str | None = None
        self._watches: list[_Watch] = []
        self._seen: dict[int, Any] = {}
        self._pending = deque([*roots.items(), ("a Pyro parameter", pyro.get_param_store()._params)])
        while self._pending:
            self._visit(*self._pending.popleft())

    def changed(self) -> str | None:
        """The first thing that is no longer as it was."""
        for watch in self._watches:
            suffix = _differing(watch.saved, watch.read())
            if suffix is not None:
                return watch.path + suffix
        return None

    def restore(self) -> None:
        for watch in self._watches:
            if watch.write and _differing(watch.saved, watch.read()) is not None:
                watch.write(watch.saved)

    def _watch(self, path: str, read: Callable[[], Any], write: Callable[[Any], Any] | None = None) -> None:
        saved = read()
        self._watches.append(_Watch(path, read, write, saved))
        if isinstance(saved, dict):
            self._pending += [(f"{path}.{key}", value) for key, value in saved.items()]
        else:
            self._pending += [(path, value) for value in (saved if isinstance(saved, list) else [saved])]

    def _visit(self, path: str, thing: Any) -> None:
        if isinstance(thing, (*_ATOMS, ModuleType, Messenger)) or id(thing) in self._seen:
            return
        self._seen[id(thing)] = thing
        if isinstance(thing, Tensor):
            self.tensors[path] = thing
            self._watch(path, lambda: None if thing.is_inference() else thing._version)
        elif isinstance(thing, np.ndarray):
            self._watch(
                path,
                thing.tobytes,
                lambda saved: np.copyto(thing, np.ndarray(thing.shape, thing.dtype, saved)),
            )
        elif isinstance(thing, np.random.Generator):
            self._watch(path, lambda: str(thing.bit_generator.state))
        elif isinstance(thing, random.Random):
            self._watch(path, lambda: hash(thing.getstate()))
        elif isinstance(thing, dict):
            self._watch(path, partial(dict, thing), partial(_refill, thing))
        elif isinstance(thing, list | set | deque):
            self._watch(path, partial(list, thing), partial(_refill, thing))
        elif isinstance(thing, tuple):
            self._pending += [(path, item) for item in thing]
        elif isinstance(thing, Iterator):
            self.iterator = path
        elif isinstance(thing, MethodType):
            self._pending += [(path, thing.__self__), (path, thing.__func__)]
        elif isinstance(thing, partial):
            self._pending += [(path, thing.func), (path, thing.args), (path, thing.keywords)]
        elif isinstance(thing, FunctionType):
            self._visit_function(thing)
        elif isinstance(thing, type):
            self._visit_class(thing)
        else:
            self._visit_object(path, thing)

    def _visit_function(self, function: FunctionType) -> None:
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            self._watch(name, partial(_cell_contents, cell), partial(setattr, cell, "cell_contents"))
        if not _is_library(function):
            namespace = function.__globals__
            for name in sorted(_names_used(function.__code__) & namespace.keys()):
                self._watch(name, partial(namespace.get, name), partial(namespace.__setitem__, name))
            self._pending.append((function.__name__, function.__defaults__))

    def _visit_class(self, cls: type) -> None:
        if not _is_library(cls):
            for name in vars(cls):
                if name == "__call__" or not name.startswith("__"):
                    self._watch(
                        f"{cls.__name__}.{name}", partial(vars(cls).get, name), partial(setattr, cls, name)
                    )
            self._pending.append((cls.__name__, cls.__bases__))

    def _visit_object(self, path: str, thing: Any) -> None:
        module = str(type(thing).__module__)
        plain = module.partition(".")[0] in _LIBRARIES & sys.stdlib_module_names
        if module.startswith("ppl_bss.inference") or (plain and not isinstance(thing, SimpleNamespace)):
            return
        self._pending.append((path, type(thing)))
        if isinstance(getattr(thing, "__dict__", None), dict):
            self._pending.append((path, vars(thing)))
        for cls in type(thing).__mro__:
            slots = vars(cls).get("__slots__", ())
            for name in [slots] if isinstance(slots, str) else slots:
                if not name.startswith("__"):
                    self._watch(
                        f"{path}.{name}", partial(getattr, thing, name, None), partial(setattr, thing, name)
                    )


def global_generators() -> tuple[Any, ...]:
    """A fingerprint of Python's and NumPy's global generators."""
    numpy_state: Any = np.random.get_state()
    return random.getstate(), numpy_state[1].tobytes(), numpy_state[2:]
