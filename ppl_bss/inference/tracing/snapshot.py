"""The Python state that a model can reach, so that a call's change to it is noticed and can be undone.

No number is taken from here: the tape has those. This only tells whether a model must be called at each step.
"""

import operator
import pickle
import random
import sys
import threading
import weakref
from argparse import Namespace
from array import array
from collections import ChainMap, UserDict, UserList, deque
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, partial
from io import IOBase
from queue import Queue
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

import numpy as np
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ppl_bss.inference.tracing import seal

_LIBRARIES = {"torch", "pyro", "numpy", "scipy", "pydantic", "ppl_bss", *sys.stdlib_module_names} - {
    "__main__"
}
_ATOMS = (int, float, complex, str, bytes, type(None))
_ABSENT = object()
_MAKERS = ("__init__", "__post_init__", "__new__")
# The standard library's classes that hold a user's values.
_HOLDERS = (SimpleNamespace, Namespace, UserDict, UserList, ChainMap, Queue, threading.local)
# Larger arrays and containers are data, and would cost more to copy at each step than the step itself.
_LARGEST_REFRESHED = 4096


class WatchedVariable(NamedTuple):
    """An integer that a call changed, and by how much."""

    path: str
    read: Callable[[], Any]
    write: Callable[[Any], Any]
    increment: int
    remember: Callable[[Any], Any]  # makes the snapshot take a value as the unchanged one


class _Watch(NamedTuple):
    path: str
    read: Callable[[], Any]
    write: Callable[[Any], Any] | None
    owner: Any


def _is_library(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).partition(".")[0] in _LIBRARIES


def _same(old: Any, new: Any) -> bool:
    return old is new or (isinstance(old, _ATOMS) and type(old) is type(new) and old == new)


def _differing(old: Any, new: Any) -> str | None:
    """None if the contents are the same; else the path suffix of what differs."""
    if old is new:
        return None
    if isinstance(old, dict) and isinstance(new, dict):
        if list(old) == list(new) and all(map(operator.is_, old.values(), new.values())):
            return None
        changed = (key for key in old | new if not _same(old.get(key, _ABSENT), new.get(key, _ABSENT)))
        return next((f".{key}" for key in changed), None)
    if isinstance(old, list) and isinstance(new, list):
        return None if len(old) == len(new) and all(map(_same, old, new)) else ""
    return None if _same(old, new) else ""


def _refill(container: Any, contents: Any) -> None:
    container.__delitem__(slice(None)) if isinstance(container, array) else container.clear()
    (container.update if isinstance(container, dict | set) else container.extend)(contents)


def _size(owner: Any) -> int:
    return owner.size if isinstance(owner, np.ndarray) else len(owner)


@lru_cache(maxsize=1024)
def _names_used(code: CodeType) -> set[str]:
    nested = (_names_used(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*nested)


@lru_cache(maxsize=1024)
def _texts_used(constant: Any) -> frozenset[str]:
    if isinstance(constant, CodeType | tuple | frozenset):
        return frozenset().union(
            *map(_texts_used, constant.co_consts if isinstance(constant, CodeType) else constant)
        )
    return frozenset([constant] if type(constant) is str else [])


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
        self._saved: list[Any] = []
        self._names: set[str] = set()
        self._texts: set[str] = set()
        self._modules: dict[str, ModuleType] = {}
        # False once `refresh` may have left some objects out.
        self.complete = True
        # Whether all that the model can read is watched here, but for the contents of `tensors`.
        self.sealed = True
        self._classes: list[type] = []
        self._seen: dict[int, Any] = {}
        self._pending = deque(roots.items())
        watched: set[tuple[str, str]] = set()
        while self._pending:
            while self._pending:
                self._visit(*self._pending.popleft())
            for title, module in self._modules.items():
                namespace = vars(module)
                for name in sorted(self._names & namespace.keys()):
                    if (title, name) not in watched:
                        watched.add((title, name))
                        self._watch_key(f"{title}.{name}", namespace, name)
            for cls in [cls for cls in self._classes if cls.__name__ in self._names]:  # a call may make one
                self._classes.remove(cls)
                self._pending += [
                    (cls.__name__, vars(base).get(name)) for base in cls.__mro__[:-1] for name in _MAKERS
                ]

    def changed(self) -> str | None:
        """The first thing that is no longer as it was."""
        return next((watch.path + suffix for watch, _, suffix in self._changes()), None)

    def counters(self) -> list[WatchedVariable]:
        """The integers that have changed, if nothing else has."""
        found = []
        for watch, saved, _ in self._changes():
            place = next(index for index, each in enumerate(self._watches) if each is watch)
            cells = [(watch.path, watch.read, watch.write, saved, partial(self._saved.__setitem__, place))]
            if isinstance(watch.owner, dict) and watch.owner.keys() == saved.keys():
                read, write = watch.owner.get, watch.owner.__setitem__
                cells = [
                    (
                        f"{watch.path}.{key}",
                        partial(read, key),
                        partial(write, key),
                        saved[key],
                        partial(saved.__setitem__, key),
                    )
                    for key in saved
                ]
            for path, current, assign, old, remember in cells:
                if not _same(old, new := current()):
                    if assign is None or type(old) is not int or type(new) is not int:
                        return []
                    found.append(WatchedVariable(path, current, assign, new - old, remember))
        return found

    def texts(self) -> Iterator[str]:
        """Every string in sight, be it a key, a value or a constant in the code."""
        yield from (thing for thing in self._texts if not thing.isalpha())

    def restore(self) -> None:
        for watch, saved, _ in self._changes():
            if watch.write:
                watch.write(saved)

    def refresh(self) -> None:
        """Takes the present values as the ones to restore. It is quick, since it looks for no new objects."""
        if self.complete:
            self.complete = False
            self._watches = [
                watch
                for watch in self._watches
                if watch.write and (watch.owner is None or _size(watch.owner) <= _LARGEST_REFRESHED)
            ]
        self._saved = [watch.read() for watch in self._watches]

    def _changes(self) -> Iterator[tuple[_Watch, Any, str]]:
        for watch, saved in zip(self._watches, self._saved, strict=True):
            if (now := watch.read()) is not saved and (suffix := _differing(saved, now)) is not None:
                yield watch, saved, suffix

    def _watch_key(self, path: str, namespace: dict[str, Any], name: str) -> None:
        self._watch(path, partial(namespace.get, name), partial(namespace.__setitem__, name))

    def _watch(
        self, path: str, read: Callable[[], Any], write: Callable[[Any], Any] | None = None, owner: Any = None
    ) -> None:
        saved = read()
        self._watches.append(_Watch(path, read, write, owner))
        self._saved.append(saved)
        if owner is None:
            self._pending.append((path, saved))
            return
        if isinstance(saved, dict):
            self._texts.update(key for key in saved if type(key) is str)
            self._pending += [(f"{path}.{key}", value) for key, value in saved.items()]
        elif isinstance(saved, list):
            self.sealed &= len(saved) <= _LARGEST_REFRESHED
            self._pending += [(path, value) for value in saved]

    def _visit(self, path: str, thing: Any) -> None:
        if type(thing) is str:
            self._texts.add(thing)
        if isinstance(thing, _ATOMS) or id(thing) in self._seen or seal.is_inert(thing):
            return
        self._seen[id(thing)] = thing
        if isinstance(thing, Messenger):
            self.sealed = False
        elif isinstance(thing, weakref.ref):
            self._pending.append((path, thing()))
        elif isinstance(thing, Tensor):
            self.tensors[path if path not in self.tensors else f"{path}[{len(self.tensors)}]"] = thing
            self._pending.append((path, vars(thing) or None))
        elif isinstance(thing, ModuleType):
            installed = "-packages" in str(vars(thing).get("__file__", "-packages"))
            if thing.__name__.partition(".")[0] not in _LIBRARIES and (
                not installed or thing.__spec__ is None
            ):
                self._modules[thing.__name__] = thing
            else:
                self.sealed &= seal.is_pure_module(thing.__name__)
        elif isinstance(thing, np.ndarray):
            self.sealed &= thing.dtype != object and thing.size <= 8 * _LARGEST_REFRESHED
            self._watch(
                path,
                thing.tobytes,
                lambda saved: np.copyto(thing, np.ndarray(thing.shape, thing.dtype, saved)),
                thing,
            )
        elif isinstance(thing, np.random.Generator):
            self._watch(path, lambda: str(thing.bit_generator.state))
        elif isinstance(thing, np.random.RandomState):
            self._watch(path, lambda: pickle.dumps(thing.get_state()))
        elif isinstance(thing, random.Random):
            self._watch(path, lambda: hash(thing.getstate()))
        elif isinstance(thing, dict):
            self._watch(path, partial(dict, thing), partial(_refill, thing), thing)
        elif isinstance(thing, list | set | deque | bytearray | array):
            self._watch(path, partial(list, thing), partial(_refill, thing), thing)
        elif isinstance(thing, tuple):
            self._pending += [(path, item) for item in thing]
        elif isinstance(thing, Iterator) and not isinstance(thing, IOBase):
            self.iterator = path
        elif isinstance(thing, BuiltinMethodType | MethodWrapperType):
            self._pending.append((path, thing.__self__))
        elif isinstance(thing, MethodType):
            self._pending += [(path, thing.__self__), (path, thing.__func__)]
        elif isinstance(thing, staticmethod | classmethod):
            self._pending.append((path, thing.__func__))
        elif isinstance(thing, property):
            self._pending.append((path, thing.fget))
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
        if _is_library(function):
            self.sealed &= seal.is_pure_module(function.__module__)
        else:
            self.sealed &= not seal.reaches_out(function.__code__)
            namespace = function.__globals__
            names = _names_used(function.__code__)
            self._names |= names
            self._texts |= _texts_used(function.__code__)
            for name in sorted(names & namespace.keys()):
                self._watch_key(name, namespace, name)
            extras = function.__defaults__, function.__kwdefaults__, vars(function) or None
            self._pending.append((function.__name__, extras))

    def _visit_class(self, cls: type) -> None:
        if _is_library(cls):
            self.sealed &= seal.is_pure_module(cls.__module__) or issubclass(cls, _HOLDERS)
        else:
            self._classes.append(cls)
            for name, value in vars(cls).items():
                special = name.startswith("__") or name == "_abc_impl"
                if not special or (isinstance(value, FunctionType) and name not in (*_MAKERS, "__repr__")):
                    self._watch(
                        f"{cls.__name__}.{name}", partial(vars(cls).get, name), partial(setattr, cls, name)
                    )
            self._pending.append((cls.__name__, cls.__bases__))

    def _visit_object(self, path: str, thing: Any) -> None:
        module = str(type(thing).__module__)
        plain = module.partition(".")[0] in _LIBRARIES & sys.stdlib_module_names
        if module.startswith("ppl_bss.inference") or (plain and not isinstance(thing, _HOLDERS)):
            self.sealed &= isinstance(thing, MemberDescriptorType | cached_property)
            if isinstance(thing, cached_property):
                self._pending.append((path, thing.func))
            elif not plain:  # the engine's own wrappers of a model
                self._pending.append((path, getattr(thing, "__wrapped__", None)))
            return
        self.sealed &= seal.is_transparent(thing)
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
