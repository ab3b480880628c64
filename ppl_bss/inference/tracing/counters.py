"""Step counters, and the sites that they number, as in Pyro's `self.t += 1; pyro.sample(f"x_{self.t}", ...)`.

To learn whether a counter does anything but count and name sites, it is replaced for one call by a stand-in,
which notes every other use. If there is none, the model need not be called at each step.
"""

import dis
import operator
import re
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from ppl_bss.inference.tracing.snapshot import WatchedVariable

_LAST_NUMBER = re.compile(r"[_\-\[(/. ]*\d+[\])]?$")
_INNER_NUMBER = re.compile(r"^(\d+)[_\-/. ]|[_\-\[(/. ]t?(\d+)[\])]?(?![0-9A-Za-z])")
_DIGITS = re.compile(r"(\d+)")
_REMAINDER = bytes([dis.opmap["BINARY_OP"], 6])


@lru_cache(maxsize=256)
def _stem(label: str) -> str:
    return _LAST_NUMBER.sub("", label) or label


def _without(label: str, numbers: Collection[int]) -> str:
    stem = label.rstrip("0123456789")
    if stem != label and stem[-1:] == "_" and stem[:-1].isalpha():  # the usual case, without the patterns
        return stem[:-1]
    for match in _INNER_NUMBER.finditer(label):
        if int(match[1] or match[2]) in numbers:
            return label[: match.start()] + label[match.end() :] or label
    return _stem(label)


def without_step_numbers(labels: Sequence[str], counts: Collection[int]) -> tuple[str, ...]:
    """Sites named like z_1, z_2, ... in successive steps are one site, z.

    The step's number is the one in `counts`, or else the one that ends the name.
    """
    stems = {label: _without(label, counts) for label in labels}
    if len(set(stems.values())) < len(stems):
        uses = Counter(stems.values())
        stems = {label: stem if uses[stem] == 1 else label for label, stem in stems.items()}
    return tuple(map(stems.__getitem__, labels))


def is_numbered_like(text: str, labels: Collection[str]) -> bool:
    """Whether `text` may be compared with a count, or with one of the labels at some step."""
    return text.isdigit() or any(_DIGITS.split(text)[::2] == _DIGITS.split(label)[::2] for label in labels)


def following_labels(earlier: str, label: str, steps: range) -> list[str]:
    """The labels so many `steps` after `label`, if its numbers go on as they did since `earlier`."""
    parts, old = _DIGITS.split(label), _DIGITS.split(earlier)
    columns = [
        [part] * len(steps)
        if part == before
        else [
            str(int(part) + step * (int(part) - int(before))).zfill(len(part) * (part[0] == "0"))
            for step in steps
        ]
        for part, before in zip(parts, old, strict=True)
    ]
    return list(map("".join, zip(*columns, strict=True)))


@dataclass
class Uses:
    """What became of the counters in one call: the texts made of them, and any other use."""

    texts: list[str] = field(default_factory=list)
    read: bool = False

    def only_name(self, numbered: Sequence[str]) -> bool:
        """Whether each text went into one of the `numbered` labels, and so into nothing else."""
        found = all(any(text in label for label in numbered) for text in self.texts)
        return found and not self.read and len(self.texts) <= len(numbered)


class _StandIn:
    """Behaves as its integer. It is no subclass of `int`, whose value C code could read unseen."""

    def __init__(self, value: int, uses: Uses) -> None:
        self._value, self._uses = value, uses

    def _read(self) -> int:
        self._uses.read = True
        return self._value

    def __add__(self, other: Any) -> Any:
        return _StandIn(self._value + other, self._uses) if type(other) is int else self._read() + other

    def __sub__(self, other: Any) -> Any:
        return self + -other if type(other) is int else self._read() - other

    def __format__(self, specification: str) -> str:
        self._uses.texts.append(format(self._value, specification))
        return self._uses.texts[-1]

    def __str__(self) -> str:
        return format(self)

    def __index__(self) -> int:
        caller = sys._getframe(1)
        formatting = caller.f_code.co_code[caller.f_lasti : caller.f_lasti + 2] == _REMAINDER  # "x_%d" % t
        return int(format(self)) if formatting else self._read()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._read(), name)

    __radd__, __repr__, __int__ = __add__, __str__, __index__
    __class__ = property(lambda self: type(self._read()))  # type: ignore[assignment]


def _reading(function: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    return lambda self, *rest: function(*rest, self._read()) if reflected else function(self._read(), *rest)


for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"):
    setattr(_StandIn, f"__{_name}__", _reading(getattr(operator, f"__{_name}__")))
for _name in ("mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor", "lshift", "rshift"):
    setattr(_StandIn, f"__{_name}__", _reading(getattr(operator, f"__{_name}__")))
for _name in ("sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor", "lshift", "rshift"):
    setattr(_StandIn, f"__r{_name}__", _reading(getattr(operator, f"__{_name}__"), reflected=True))
for _function in (bool, float, hash, round, divmod):
    setattr(_StandIn, f"__{_function.__name__}__", _reading(_function))


@contextmanager
def watching(counters: Sequence[WatchedVariable]) -> Iterator[Uses]:
    """Puts a stand-in in the place of each counter, and the integer back afterwards."""
    uses = Uses()
    for counter in counters:
        if type(counter.read()) is int:
            counter.write(_StandIn(counter.read(), uses))
    try:
        yield uses
    finally:
        values = [counter.read() for counter in counters]
        for counter, value in zip(counters, values, strict=True):
            if type(value) is _StandIn:
                counter.write(value._value)
            else:
                uses.read = True
