"""How PyTorch's basic operators turn the shadows of their arguments into the shadow of their result.

A rule has the name and arguments of an ATen operator. It returns None for a form that it does not know,
which then runs as an opaque call. Operators that can be written with these are in `rewrites`.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppl_bss.inference.graph import MINUS_ONE, ONE, OPERATIONS, ZERO, Graph, Node
from ppl_bss.inference.tracing.shadow import Codes, Shadows

Rule = Callable[..., Codes | None]
aten = torch.ops.aten

# Longer tables are left to PyTorch, if looked up by a sampled index or by one among the step's arguments.
LONGEST_LOOKUP, LONGEST_LOOKUP_BY_ARGUMENT = 64, 1024


def _pointwise(op: str, shadows: Shadows, *operands: Any) -> Codes:
    return shadows.map(partial(shadows.graph.apply, op), *map(shadows.read, operands))


def _add(sign: int, shadows: Shadows, left: Any, right: Any, alpha: float = 1) -> Codes:
    graph = shadows.graph
    weight = graph.constant(sign * alpha)
    return shadows.map(
        lambda x, y: graph.dot([(ONE, x), (weight, y)]), shadows.read(left), shadows.read(right)
    )


def _mul(shadows: Shadows, left: Any, right: Any) -> Codes:
    return shadows.map(shadows.graph.mul, shadows.read(left), shadows.read(right))


def _div(shadows: Shadows, left: Any, right: Any, rounding_mode: str | None = None) -> Codes:
    ratio = _pointwise("div", shadows, left, right)
    return shadows.map(partial(shadows.graph.apply, rounding_mode), ratio) if rounding_mode else ratio


def _power(graph: Graph, base: Node, exponent: Node) -> Node:
    value = graph.constants.get(exponent)
    if value in (0, 1, 2, 3, 4):
        return reduce(graph.mul, [base] * int(value), ONE)
    return graph.apply("sqrt", base) if value == 0.5 else graph.apply("pow", base, exponent)


def _pow(shadows: Shadows, base: Any, exponent: Any) -> Codes:
    return shadows.map(partial(_power, shadows.graph), shadows.read(base), shadows.read(exponent))


def cast(shadows: Shadows, codes: Codes, source: torch.dtype, target: torch.dtype) -> Codes:
    graph = shadows.graph
    if target == torch.bool != source:
        return shadows.map(lambda x: graph.apply("eq", graph.apply("eq", x, ZERO), ZERO), codes)
    if source.is_floating_point and not target.is_floating_point:
        return shadows.map(partial(graph.apply, "trunc"), codes)
    return codes


def _to_copy(shadows: Shadows, value: Tensor, dtype: torch.dtype | None = None, **_: Any) -> Codes:
    return cast(shadows, shadows.read(value), value.dtype, dtype or value.dtype)


def _copy(shadows: Shadows, target: Tensor, value: Any, non_blocking: bool = False) -> Codes:
    source = value.dtype if isinstance(value, Tensor) else torch.float64
    return cast(shadows, shadows.read(value), source, target.dtype)


def _reduction(
    rule: Callable[[Graph, Sequence[Node]], Node],
    shadows: Shadows,
    value: Tensor,
    dim: Any = None,
    keepdim: bool = False,
    dtype: torch.dtype | None = None,
) -> Codes:
    codes = np.atleast_1d(cast(shadows, shadows.read(value), value.dtype, dtype or value.dtype))
    dims = [dim] if isinstance(dim, int) else list(dim or range(codes.ndim))
    moved = np.moveaxis(codes, dims, range(-len(dims), 0))
    kept = moved.shape[: -len(dims)]
    flat = moved.reshape(*kept, int(np.prod(moved.shape[len(kept) :])))
    result = shadows.reduce(lambda *nodes: rule(shadows.graph, nodes), flat)
    return np.expand_dims(result, tuple(dims)) if keepdim and value.ndim else result


def _fold(op: str, graph: Graph, nodes: Sequence[Node]) -> Node:
    return reduce(partial(graph.apply, op), nodes)


def _matmul(shadows: Shadows, left: Tensor, right: Tensor) -> Codes:
    rows, columns = shadows.read(left)[..., :, None, :], shadows.read(right).swapaxes(-1, -2)[..., None, :, :]
    pairs = np.stack(np.broadcast_arrays(rows, columns), -1)
    return shadows.reduce(
        lambda *nodes: shadows.graph.dot(zip(nodes[::2], nodes[1::2], strict=True)),
        pairs.reshape(*pairs.shape[:-2], 2 * left.shape[-1]),
    )


def _as_tensor(shadows: Shadows, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_tensor(shadows, item) for item in value]
    return torch.from_numpy(np.array(shadows.read(value)))


def _move(op: Any, moved: Sequence[int], shadows: Shadows, *args: Any, **kwargs: Any) -> Codes:
    """An operator that only moves numbers moves their codes the same way; code 0 is the constant zero.

    The arguments at the positions in `moved` hold the numbers. Any other tensor is an index.
    """
    for position, arg in enumerate(args):
        for index in arg if isinstance(arg, list | tuple) else [arg]:
            if position not in moved and isinstance(index, Tensor):
                shadows.inspect(index)
    coded = [_as_tensor(shadows, arg) if position in moved else arg for position, arg in enumerate(args)]
    return op(*coded, **kwargs).numpy()


def _pad(shadows: Shadows, value: Tensor, pad: Sequence[int], fill: float = 0) -> Codes:
    return aten.constant_pad_nd(_as_tensor(shadows, value), pad, int(shadows.read(fill))).numpy()


def _look_up(shadows: Shadows, index: Codes, size: int, pick: Callable[[int], Codes]) -> Codes:
    """Chooses among `pick(0)`, `pick(1)`, ... by an index that varies; one out of range gives NaN."""
    graph = shadows.graph

    def choose(chosen: Node, *options: Node) -> Node:
        chosen = graph.dot([(ONE, chosen), (graph.constant(size), graph.apply("lt", chosen, ZERO))])
        result = graph.constant(np.nan)
        for position, option in enumerate(options):
            result = graph.where(graph.apply("eq", chosen, graph.constant(position)), option, result)
        return result

    return shadows.map(choose, index, *map(pick, range(size)))


def _gather(shadows: Shadows, value: Tensor, dim: int, index: Tensor, sparse_grad: bool = False) -> Any:
    def pick(position: int) -> Codes:
        return _move(aten.gather, [0], shadows, value, dim, torch.full_like(index, position))

    if shadows.is_constant(index):
        return _move(aten.gather, [0], shadows, value, dim, index)
    return (
        _look_up(shadows, shadows.read(index), value.shape[dim], pick)
        if _short(shadows, value.shape[dim], index)
        else None
    )


def _short(shadows: Shadows, size: int, index: Tensor) -> bool:
    return size <= (LONGEST_LOOKUP if shadows.per_particle(index) else LONGEST_LOOKUP_BY_ARGUMENT)


def _index(shadows: Shadows, value: Tensor, indices: Sequence[Tensor | None]) -> Any:
    given = {dim: index for dim, index in enumerate(indices) if index is not None}
    varying = [dim for dim, index in given.items() if not shadows.is_constant(index)]
    if not varying or any(index.dtype == torch.bool for index in given.values()):
        return _move(aten.index, [0], shadows, value, indices)
    if not all(_short(shadows, value.shape[dim], given[dim]) for dim in varying):
        return None
    dim = varying[0]

    def pick(position: int) -> Codes:
        fixed = torch.full_like(given[dim], position)
        return _index(shadows, value, [*indices[:dim], fixed, *indices[dim + 1 :]])

    # Adjacent indices put their common shape in their own place, and separated ones put it first.
    adjacent = max(given) - min(given) + 1 == len(given)
    trailing = value.ndim - (max(given) + 1 if adjacent else len(given))
    codes = shadows.read(given[dim])
    return _look_up(shadows, codes.reshape(codes.shape + (1,) * trailing), value.shape[dim], pick)


def _index_put(
    shadows: Shadows, target: Tensor, indices: Any, values: Tensor, accumulate: bool = False
) -> Any:
    return None if accumulate else _move(aten.index_put, [0, 2], shadows, target, indices, values)


def _scatter(shadows: Shadows, target: Tensor, dim: int, index: Tensor, source: Any, **options: Any) -> Any:
    if options or not shadows.is_constant(index):
        return None
    coded = _as_tensor(shadows, source)
    coded = coded if coded.ndim else coded.expand(index.shape)
    return aten.scatter.src(_as_tensor(shadows, target), dim, index, coded).numpy()


RULES: dict[str, Rule] = {
    **{op: partial(_pointwise, op) for op in OPERATIONS},
    **{
        op: partial(_move, getattr(aten, op), [0])
        for op in (
            "cat",
            "stack",
            "clone",
            "flip",
            "roll",
            "repeat",
            "tril",
            "triu",
            "diag_embed",
            "block_diag",
        )
    },
    **{
        op: partial(_move, getattr(aten, op), [0, 1])
        for op in ("slice_scatter", "select_scatter", "diagonal_scatter")
    },
    "_to_copy": _to_copy,
    "add": partial(_add, 1),
    "amax": partial(_reduction, partial(_fold, "maximum")),
    "amin": partial(_reduction, partial(_fold, "minimum")),
    "bmm": _matmul,
    "constant_pad_nd": _pad,
    "copy": _copy,
    "div": _div,
    "fill": _copy,
    "gather": _gather,
    "index": _index,
    "index_put": _index_put,
    "masked_select": partial(_move, aten.masked_select, [0]),
    "mm": _matmul,
    "mul": _mul,
    "neg": lambda shadows, value: shadows.map(partial(shadows.graph.mul, MINUS_ONE), shadows.read(value)),
    "pow": _pow,
    "prod": partial(_reduction, lambda graph, nodes: reduce(graph.mul, nodes, ONE)),
    "scatter": _scatter,
    "sub": partial(_add, -1),
    "sum": partial(_reduction, lambda graph, nodes: graph.add(*nodes)),
    "zero": lambda shadows, target: shadows.read(0.0),
}
