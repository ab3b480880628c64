"""ATen operators on complex tensors, written with real ones, so that graphs and back ends stay real.

A complex tensor shares its storage with its real and imaginary parts, and so its shadow too. Each lowering
runs under the tracer, and returns None for a form that it does not know.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ppl_bss.inference.tracing.trace import Untraceable

aten = torch.ops.aten


def involves_complex(name: str, args: Any, kwargs: Any) -> bool:
    return name in ("complex", "polar") or any(
        isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", leaf), "is_complex", False)
        for leaf in pytree.tree_leaves((args, kwargs))
    )


def _parts(value: Any) -> tuple[Any, Any]:
    if isinstance(value, list | tuple):
        reals, imaginaries = zip(*map(_parts, value), strict=True)
        return list(reals), list(imaginaries)
    if not isinstance(value, Tensor):
        return float(value.real), float(value.imag)
    if not value.is_complex():
        value = value.to(torch.float64)
        return value, torch.zeros_like(value)
    if value.is_conj():
        real, imaginary = _parts(value.conj())
        return real, -imaginary
    pairs = torch.view_as_real(value)
    return pairs[..., 0], pairs[..., 1]


def _join(real: Tensor, imaginary: Tensor) -> Tensor:
    # Under a dispatch mode, `torch.broadcast_tensors` would spend half a second importing SymPy.
    shape = np.broadcast_shapes(real.shape, imaginary.shape)
    return torch.view_as_complex(torch.stack([real.expand(shape), imaginary.expand(shape)], -1))


def _linear(op: Any, positions: Sequence[int], *args: Any, **kwargs: Any) -> Tensor | None:
    """An operator that treats both parts alike. The arguments at `positions` hold the numbers."""
    if involves_complex("", [arg for at, arg in enumerate(args) if at not in positions], kwargs):
        return None
    split = [_parts(arg) if at in positions else (arg, arg) for at, arg in enumerate(args)]
    return _join(*(op(*part, **kwargs) for part in zip(*split, strict=True)))


def _bilinear(op: Any, left: Any, right: Any) -> Tensor:
    (a, b), (c, d) = _parts(left), _parts(right)
    return _join(op(a, c) - op(b, d), op(a, d) + op(b, c))


def _squared_modulus(value: Any) -> Any:
    real, imaginary = _parts(value)
    return real * real + imaginary * imaginary


def _conjugate(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value.conjugate()
    real, imaginary = _parts(value)
    return _join(real, -imaginary)


def _div(left: Any, right: Any) -> Tensor | None:
    if involves_complex("", right, {}):
        left, right = left * _conjugate(right), _squared_modulus(right)
    return _linear(torch.div, [0], left, right)


def _polar(modulus: Tensor, angle: Tensor) -> Tensor:
    return _join(modulus * angle.cos(), modulus * angle.sin())


def _pow(base: Any, exponent: Any) -> Tensor | None:
    if isinstance(exponent, Tensor | complex):
        return None
    if exponent in (1, 2, 3, 4):
        return reduce(torch.mul, [base] * int(exponent))
    return _polar(base.abs() ** exponent, base.angle() * exponent)


def _eq(left: Any, right: Any) -> Tensor:
    (a, b), (c, d) = _parts(left), _parts(right)
    return (a == c) & (b == d)


def _to_copy(value: Tensor, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
    dtype = dtype or value.dtype
    if dtype.is_complex:
        return _join(*_parts(value))
    return value != 0 if dtype == torch.bool else _parts(value)[0].to(dtype)


def _copy_into(target: Tensor, value: Any) -> Tensor | None:
    if not target.is_complex():
        return target.copy_(value.to(target.dtype))
    if target.is_conj():
        return None
    torch.view_as_real(target).copy_(torch.stack([torch.as_tensor(part) for part in _parts(value)], -1))
    return target


_LINEAR = {
    (0,): ("cat", "clone", "cumsum", "diag_embed", "flip", "gather", "index", "index_select", "mean", "neg",
           "repeat", "roll", "stack", "sum", "tril", "triu"),
    (0, 1): ("add", "diagonal_scatter", "rsub", "select_scatter", "slice_scatter", "sub"),
    (0, 2): ("constant_pad_nd", "index_put", "masked_fill"),
    (1, 2): ("where",),
}  # fmt: skip

_LOWERINGS: dict[str, Callable[..., Any]] = {
    **{name: partial(_linear, getattr(aten, name), at) for at, names in _LINEAR.items() for name in names},
    **{name: partial(_bilinear, getattr(torch, name)) for name in ("bmm", "dot", "mm", "mul", "mv")},
    "_conj_physical": _conjugate,
    "_to_copy": _to_copy,
    "abs": lambda z: _squared_modulus(z).sqrt(),
    "angle": lambda z: torch.atan2(*_parts(z)[::-1]),
    "complex": _join,
    "conj_physical": _conjugate,
    "copy": lambda target, value, non_blocking=False: value,
    "div": _div,
    "eq": _eq,
    "exp": lambda z: _polar(_parts(z)[0].exp(), _parts(z)[1]),
    "fill": lambda target, value: value,
    "isnan": lambda z: ~_eq(z, z),
    "log": lambda z: _join(_squared_modulus(z).log() / 2, z.angle()),
    "ne": lambda left, right: ~_eq(left, right),
    "polar": _polar,
    "pow": _pow,
    "reciprocal": lambda z: _div(1.0, z),
    "sqrt": lambda z: _pow(z, 0.5),
    "vdot": lambda left, right: torch.dot(_conjugate(left), right),
    "zero": lambda target: 0j,
}


def lower(operator: Any, args: Any, kwargs: Any, target: Tensor | None) -> Any:
    """The operator's result, computed on real tensors. `target` is the tensor that it writes, if any."""
    name = operator.overloadpacket.__name__
    if lowering := _LOWERINGS.get(name.removesuffix("_")):
        result = lowering(*args, **{key: value for key, value in kwargs.items() if key != "out"})
        if result is not None and target is not None:
            result = _copy_into(target, result)
    else:
        result = operator.decompose(*args, **kwargs)
    if result is None or result is NotImplemented:
        raise Untraceable(f"it applies {name} to complex numbers")
    return result
