"""The few vector and atomic instructions that the Numba loops need. Each takes the addresses of its operands.

A row is the numbers of one tile. Where a function takes its `width`, that is `WIDTH` or twice as much.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from ppl_bss.inference.backends.fused.codegen import SPACES
from ppl_bss.inference.backends.fused.vectors import DOUBLE, INT32, INT64, WIDE, WIDTH, Vectors

Typed = tuple[Any, Callable[..., Any]]
Array = Any
_POINTER, _COUNTER = DOUBLE.as_pointer(), INT64.as_pointer()

# For functions inside the loop. Counting references to arrays would cost more than a small filter's step.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner, summing = njit(**_OPTIONS), njit(fastmath={"reassoc"}, **_OPTIONS)
# A call copies every array's shape and strides, which for `Buffers` costs as much as a few tiles' step.
inlined = njit(forceinline=True, **_OPTIONS)
# Without reference counts a function cannot return a view, unless it is written out in its caller.
viewing = njit(inline="always", **_OPTIONS)


@inlined
def address(array: Array) -> Any:
    return np.int64(array.ctypes.data)


def _by_width(body: Callable[[Vectors, Any], None]) -> Callable[..., None]:
    """Emits `body` for both widths, of which the first argument chooses one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        with builder.if_else(builder.icmp_signed("==", args[0], INT64(WIDE))) as branches:
            for branch, width in zip(branches, (WIDE, WIDTH), strict=True):
                with branch:
                    body(Vectors(builder, width), args[1:])

    return emit


def _copy(vectors: Vectors, args: Any) -> None:
    builder, byte = vectors.builder, ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [byte, INT32, INT32, INT32])
    prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(prefetch, [builder.inttoptr(args[2], byte), INT32(0), INT32(2), INT32(1)])
    vectors.store(vectors.load(builder.inttoptr(args[1], _POINTER)), builder.inttoptr(args[0], _POINTER))


@intrinsic
def copy_row(_: Any, target: Any, source: Any, needed_soon: Any) -> Typed:
    """target = source, for `WIDTH` numbers, while the row at `needed_soon` is fetched into the cache."""
    return types.void(*[types.int64] * 3), lambda _, builder, __, args: _copy(Vectors(builder), args)


@intrinsic
def copy_tile_row(_: Any, width: Any, target: Any, source: Any, needed_soon: Any) -> Typed:
    return types.void(*[types.int64] * 4), _by_width(_copy)


@intrinsic
def call_kernel(_: Any, address: Any, spaces: Any) -> Typed:
    """Calls a compiled step on the addresses of its `SPACES`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_POINTER] * len(SPACES))
        pointers = [builder.inttoptr(builder.extract_value(args[1], i), _POINTER) for i in range(len(SPACES))]
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), pointers)

    return types.void(types.int64, types.UniTuple(types.int64, len(SPACES))), emit


@intrinsic
def exp_row(_: Any, width: Any, target: Any, source: Any, shift: Any) -> Typed:
    """target = exp(source - shift)"""

    def body(vectors: Vectors, args: Any) -> None:
        builder = vectors.builder
        shifted = builder.fsub(vectors.load(builder.inttoptr(args[1], _POINTER)), vectors.splat(args[2]))
        vectors.store(vectors.exp(shifted), builder.inttoptr(args[0], _POINTER))

    return types.void(*[types.int64] * 3, types.float64), _by_width(body)


@intrinsic
def accumulate(_: Any, width: Any, sums: Any, weights: Any, means: Any, variances: Any, pivot: Any) -> Typed:
    """Adds w d to the first row of `sums` and w (d^2 + variance) to the second, where d = mean - pivot."""

    def body(vectors: Vectors, args: Any) -> None:
        builder = vectors.builder
        first, *rows = (builder.inttoptr(address, _POINTER) for address in args[:4])
        weight, mean, variance = map(vectors.load, rows)
        deviation = builder.fsub(mean, vectors.splat(args[4]))
        spread = vectors.fma(deviation, deviation, variance)
        for pointer, term in ((first, deviation), (builder.gep(first, [INT64(vectors.width)]), spread)):
            term = vectors.select(">", weight, 0, term, vectors.constant(0))  # a dead particle may hold NaN
            vectors.store(vectors.fma(weight, term, vectors.load(pointer)), pointer)

    return types.void(*[types.int64] * 5, types.float64), _by_width(body)


@intrinsic
def rank(_: Any, value: Any) -> Typed:
    """An integer that orders as the number does. The compiler vectorises a maximum of these."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], INT64)
        return builder.xor(bits, builder.lshr(builder.ashr(bits, INT64(63)), INT64(1)))

    return types.int64(types.float64), emit


@intrinsic
def atomic_read(_: Any, counter: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(args[0], _COUNTER), "acquire", 8)

    return types.int64(types.int64), emit


@intrinsic
def atomic_add(_: Any, counter: Any, amount: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.atomic_rmw("add", builder.inttoptr(args[0], _COUNTER), args[1], "acq_rel")

    return types.void(types.int64, types.int64), emit


@intrinsic
def atomic_advance(_: Any, counter: Any, value: Any) -> Typed:
    """Raises the counter to `value` from one less. False if it stood anywhere else."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, earlier = builder.inttoptr(args[0], _COUNTER), builder.sub(args[1], INT64(1))
        return builder.extract_value(builder.cmpxchg(pointer, earlier, args[1], "acq_rel", "acquire"), 1)

    return types.boolean(types.int64, types.int64), emit


@intrinsic
def call_plain(_: Any, address: Any) -> Typed:
    """Calls a C function that takes nothing, and drops its result."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.call(builder.inttoptr(args[0], ir.FunctionType(INT32, []).as_pointer()), [])

    return types.void(types.int64), emit
