"""The few vector instructions that the Numba loop needs. Each takes the addresses of float64 rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from ppl_bss.inference.backends.fused.codegen import SPACES
from ppl_bss.inference.backends.fused.vectors import DOUBLE, INT32, INT64, WIDTH, Vectors, constant

Typed = tuple[Any, Callable[..., None]]
Array = Any
_POINTER = DOUBLE.as_pointer()

# For functions inside the loop. Counting references to arrays would cost more than a small filter's step.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner, summing = njit(**_OPTIONS), njit(fastmath={"reassoc"}, **_OPTIONS)


@inner
def address(array: Array) -> Any:
    return np.int64(array.ctypes.data)


@intrinsic
def copy_row(_: Any, target: Any, source: Any, needed_soon: Any) -> Typed:
    """target = source, while the row at `needed_soon` is fetched into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vectors, byte = Vectors(builder), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, INT32, INT32, INT32])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [builder.inttoptr(args[2], byte), INT32(0), INT32(2), INT32(1)])
        vectors.store(vectors.load(builder.inttoptr(args[1], _POINTER)), builder.inttoptr(args[0], _POINTER))

    return types.void(types.int64, types.int64, types.int64), emit


@intrinsic
def call_kernel(_: Any, address: Any, spaces: Any) -> Typed:
    """Calls a compiled step on the addresses of its `SPACES`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_POINTER] * len(SPACES))
        pointers = [builder.inttoptr(builder.extract_value(args[1], i), _POINTER) for i in range(len(SPACES))]
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), pointers)

    return types.void(types.int64, types.UniTuple(types.int64, len(SPACES))), emit


@intrinsic
def exp_row(_: Any, target: Any, source: Any, shift: Any) -> Typed:
    """target = exp(source - shift)"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vectors = Vectors(builder)
        shifted = builder.fsub(vectors.load(builder.inttoptr(args[1], _POINTER)), vectors.splat(args[2]))
        vectors.store(vectors.exp(shifted), builder.inttoptr(args[0], _POINTER))

    return types.void(types.int64, types.int64, types.float64), emit


@intrinsic
def accumulate(_: Any, sums: Any, weights: Any, means: Any, variances: Any, pivot: Any) -> Typed:
    """Adds w d to the first row of `sums` and w (d^2 + variance) to the second, where d = mean - pivot."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vectors = Vectors(builder)
        first, *rows = (builder.inttoptr(address, _POINTER) for address in args[:4])
        weight, mean, variance = map(vectors.load, rows)
        deviation = builder.fsub(mean, vectors.splat(args[4]))
        spread = vectors.fma(deviation, deviation, variance)
        for pointer, term in ((first, deviation), (builder.gep(first, [INT64(WIDTH)]), spread)):
            term = vectors.select(">", weight, 0, term, constant(0))  # a dead particle may hold NaN
            vectors.store(vectors.fma(weight, term, vectors.load(pointer)), pointer)

    return types.void(*[types.int64] * 4, types.float64), emit
