"""Has Numba compile a function to LLVM IR whose one argument is the block of words that `routine` packs."""

from collections.abc import Iterator
from itertools import accumulate, count
from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.extending import intrinsic
from torch import Tensor

from ppl_bss.inference.backends.fused import cache
from ppl_bss.inference.backends.fused.intrinsics import Typed, inner
from ppl_bss.inference.backends.fused.vectors import DOUBLE, INT64

_C_LIBRARY = {"exp", "log", "log1p", "memcpy", "memmove", "memset"}


def _type_of(value: Any) -> Any:
    if isinstance(value, tuple):
        named = type(value) if hasattr(value, "_fields") else None
        return types.BaseTuple.from_types(list(map(_type_of, value)), named)
    if isinstance(value, Tensor):
        value = value.numpy()
    if isinstance(value, np.ndarray):
        return types.Array(from_dtype(value.dtype), value.ndim, "C")
    return types.float64 if isinstance(value, float) else types.int64


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, item, words) for item in kind])
    if not isinstance(kind, types.Array):
        return builder.bitcast(next(words), DOUBLE) if kind == types.float64 else next(words)
    array = context.make_array(kind)(context, builder)
    data, shape = builder.inttoptr(next(words), array.data.type), [next(words) for _ in range(kind.ndim)]
    size = INT64(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = list(accumulate(shape[:0:-1], builder.mul, initial=size))[::-1]
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


def freeze(function: Any, example: tuple[Any, ...]) -> cache.ModuleText:
    """`function`, for arguments of the same types as `example`."""
    kind = _type_of(example)

    @intrinsic
    def unpack(_: Any, block: Any) -> Typed:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = builder.inttoptr(args[0], INT64.as_pointer())
            return _read(
                context, builder, kind, (builder.load(builder.gep(first, [INT64(i)])) for i in count())
            )

        return kind(types.int64), emit

    @inner
    def entry(block: int) -> None:
        function(*unpack(block))

    entry.compile((types.int64,))
    ((signature, compiled),) = entry.overloads.items()
    module = cache.parse(entry.inspect_llvm(signature))
    module.get_function(compiled.fndesc.llvm_func_name).name = cache.ENTRY
    needed = {each.name for each in (*module.functions, *module.global_variables) if each.is_declaration}
    return cache.ModuleText(str(module), 0, all(name.startswith("llvm.") for name in needed - _C_LIBRARY))
