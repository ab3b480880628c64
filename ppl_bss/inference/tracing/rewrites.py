"""ATen operators written in terms of the basic ones in `rules`.

Each runs under the tracer, so it is ordinary PyTorch code. It returns None for a form that it does not
know, which then runs as an opaque call. To teach the engine an operator, add it here.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Larger factorisations of a matrix that varies are left to PyTorch.
LARGEST_FACTORISATION = 12


def _like(value: Tensor, number: Any) -> Tensor:
    return (
        number
        if isinstance(number, Tensor)
        else torch.full((), number, dtype=torch.result_type(value, number))
    )


def _ge(left: Tensor, right: Any) -> Tensor:
    return torch.le(_like(left, right), left)


def _gt(left: Tensor, right: Any) -> Tensor:
    return torch.lt(_like(left, right), left)


def _clamp(value: Tensor, low: Any = None, high: Any = None) -> Tensor:
    value = value if low is None else torch.maximum(value, _like(value, low))
    return value if high is None else torch.minimum(value, _like(value, high))


def _truths(rewrite: Callable[..., Tensor]) -> Callable[..., Tensor | None]:
    return lambda *args: (
        rewrite(*args) if all(getattr(x, "dtype", None) == torch.bool for x in args) else None
    )


def _mean(value: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = value.sum(dim, keepdim, dtype=dtype)
    return total / (value.numel() / max(total.numel(), 1))


def _logsumexp(value: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    peak = value.amax(dim, True)
    peak = torch.where(peak.abs() == math.inf, 0.0, peak)
    result = (value - peak).exp().sum(dim, True).log() + peak
    return result if keepdim else result.squeeze(dim)


def _softplus(value: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    return torch.where(value * beta > threshold, value, (value * beta).exp().log1p() / beta)


def _log_sigmoid(value: Tensor) -> Tensor:
    return value.clamp(max=0) - (-value.abs()).exp().log1p()


def _cross_entropy(
    logits: Tensor, target: Tensor, weight: Any = None, pos: Any = None, reduction: int = 1
) -> Any:
    plain = weight is None and pos is None and reduction == 0
    return (1 - target) * logits - _log_sigmoid(logits) if plain else None


def _times_log(log: Callable[[Tensor], Tensor], factor: Any, value: Any) -> Tensor:
    factor, value = torch.as_tensor(factor), torch.as_tensor(value)
    return torch.where((factor == 0) & (value == value), 0.0, factor * log(value))


def _cumsum(value: Tensor, dim: int, dtype: Any = None) -> Tensor:
    parts = [value.narrow(dim, 0, end + 1).sum(dim, dtype=dtype) for end in range(value.shape[dim])]
    return torch.stack(parts, dim)


def _norm(value: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
    return (value * value).sum(dim, keepdim).sqrt() if order == 2 else None


def _nan_to_num(value: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Tensor:
    largest = torch.finfo(value.dtype).max
    value = torch.where(value == math.inf, largest if posinf is None else posinf, value)
    value = torch.where(value == -math.inf, -largest if neginf is None else neginf, value)
    return torch.where(value == value, value, nan or 0.0)


def _add_product(offset: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    return beta * offset + alpha * (left @ right)


def _cholesky(matrix: Tensor, upper: bool = False, check_errors: bool = False) -> Any:
    size = matrix.shape[-1]
    if size > LARGEST_FACTORISATION:
        return None
    matrix = matrix.mT if upper else matrix
    factor = torch.zeros(matrix.shape, dtype=matrix.dtype)
    for j in range(size):
        column = matrix[..., j:, j] - (factor[..., j:, :j] * factor[..., j : j + 1, :j]).sum(-1)
        pivot = column[..., :1].sqrt()
        factor[..., j:, j] = torch.cat([pivot, column[..., 1:] * pivot.reciprocal()], -1)
    return factor.mT if upper else factor, torch.zeros(matrix.shape[:-2], dtype=torch.int32)


def _solve_triangular(
    matrix: Tensor, sides: Tensor, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    if not left:
        return _solve_triangular(matrix.mT, sides.mT, not upper, True, unitriangular).mT
    if upper:
        return _solve_triangular(matrix.flip(-1, -2), sides.flip(-2), False, True, unitriangular).flip(-2)
    batch = np.broadcast_shapes(matrix.shape[:-2], sides.shape[:-2])
    solution = torch.zeros(*batch, *sides.shape[-2:], dtype=sides.dtype)
    for i in range(matrix.shape[-1]):
        rest = sides[..., i, :] - (matrix[..., i, :i, None] * solution[..., :i, :]).sum(-2)
        solution[..., i, :] = rest if unitriangular else rest / matrix[..., i, i, None]
    return solution


def _index_select(value: Tensor, dim: int, index: Tensor) -> Tensor:
    return torch.ops.aten.index(value, [None] * (dim % value.ndim) + [index.reshape(-1)])


def _masked_put(target: Tensor, indices: Any, values: Tensor, accumulate: bool = False) -> Tensor | None:
    mask = indices[0]
    if len(indices) > 1 or mask.dtype != torch.bool or values.ndim or accumulate:
        return None
    return torch.where(mask.reshape(mask.shape + (1,) * (target.ndim - mask.ndim)), values, target)


def _extreme(reduction: Callable[[Tensor], Tensor], pairwise: Callable[..., Tensor]) -> Callable[..., Any]:
    def rewrite(value: Tensor, *rest: Any) -> Tensor | None:
        if not rest:
            return reduction(value)
        return pairwise(value, rest[0]) if isinstance(rest[0], Tensor) else None

    return rewrite


REWRITES: dict[str, Callable[..., Any]] = {
    "_is_all_true": lambda x: torch.ones((), dtype=torch.bool),  # argument checks; sites have their own
    "_log_softmax": lambda x, dim, _: x - x.logsumexp(dim, True),
    "_softmax": lambda x, dim, _: (x - x.logsumexp(dim, True)).exp(),
    "addcdiv": lambda x, y, z, value=1: x + value * y / z,
    "addcmul": lambda x, y, z, value=1: x + value * y * z,
    "addmm": _add_product,
    "addmv": _add_product,
    "all": lambda x, dim=None, keepdim=False: (x == 0).sum(dim, keepdim) == 0,
    "any": lambda x, dim=None, keepdim=False: (x != 0).sum(dim, keepdim) > 0,
    "baddbmm": _add_product,
    "binary_cross_entropy_with_logits": _cross_entropy,
    "bitwise_and": _truths(torch.mul),
    "bitwise_not": _truths(torch.logical_not),
    "bitwise_or": _truths(torch.maximum),
    "bitwise_xor": _truths(torch.ne),
    "ceil": lambda x: -(-x).floor(),
    "clamp": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "clamp_min": _clamp,
    "cumsum": _cumsum,
    "dot": lambda x, y: torch.mm(x[None], y[:, None])[0, 0],
    "embedding": lambda table, index, *_: torch.ops.aten.index(table, [index]),
    "floor_divide": lambda x, y: torch.div(x, y, rounding_mode="floor"),
    "fmod": lambda x, y: x - y * torch.div(x, y, rounding_mode="trunc"),
    "ge": _ge,
    "gt": _gt,
    "hypot": lambda x, y: (x * x + y * y).sqrt(),
    "index_put": _masked_put,
    "index_select": _index_select,
    "isinf": lambda x: x.abs() == math.inf,
    "isnan": lambda x: x != x,
    "lerp": lambda x, y, weight: x + weight * (y - x),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "linalg_vector_norm": _norm,
    "log10": lambda x: x.log() / math.log(10),
    "log2": lambda x: x.log() / math.log(2),
    "log_sigmoid_forward": lambda x: (_log_sigmoid(x), torch.zeros(x.shape)),
    "logaddexp": lambda x, y: torch.stack(torch.broadcast_tensors(x, y), -1).logsumexp(-1),
    "logical_and": lambda x, y: x.bool() * y.bool(),
    "logical_not": lambda x: x == 0,
    "logical_or": lambda x, y: torch.maximum(x.bool(), y.bool()),
    "logsumexp": _logsumexp,
    "masked_fill": lambda x, mask, fill: torch.where(mask, _like(x, fill).to(x.dtype), x),
    "max": _extreme(torch.amax, torch.maximum),
    "mean": _mean,
    "min": _extreme(torch.amin, torch.minimum),
    "mv": lambda matrix, vector: torch.mm(matrix, vector[:, None])[:, 0],
    "nan_to_num": _nan_to_num,
    "ne": lambda x, y: (x == y) == 0,
    "reciprocal": lambda x: torch.div(torch.ones(()), x),
    "relu": lambda x: x.clamp(min=0),
    "remainder": lambda x, y: x - y * torch.div(x, y, rounding_mode="floor"),
    "rsqrt": lambda x: x.sqrt().reciprocal(),
    "rsub": lambda x, y, alpha=1: torch.add(_like(x, y), x, alpha=-alpha),
    "sigmoid": lambda x: (1 + (-x).exp()).reciprocal(),
    "sign": lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype),
    "softplus": _softplus,
    "special_xlog1py": lambda x, y: _times_log(torch.log1p, x, y),
    "xlogy": lambda x, y: _times_log(torch.log, x, y),
}
