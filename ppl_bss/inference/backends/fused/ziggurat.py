"""NumPy's standard normal draws in Numba: the same numbers from the same generator, several times as fast.

NumPy uses the ziggurat method (Marsaglia and Tsang, J. Stat. Softw. 5, 2000) on the words of PCG64 (O'Neill,
2014). Here the generator's state stays in registers, and the sign is set without a branch.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ppl_bss.inference.backends.fused.intrinsics import Array, Typed, inlined, inner
from ppl_bss.inference.backends.fused.normals import LAYERS, MULTIPLIER
from ppl_bss.inference.backends.fused.vectors import INT64

_MAGNITUDE = 2**52 - 1


@intrinsic
def _stepped(_: Any, state: Any, increment: Any) -> Typed:
    """The generator's next state, as its high and low words, and its output there."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)

        def joined(pair: Any) -> Any:
            high, low = (builder.zext(builder.extract_value(pair, place), wide) for place in range(2))
            return builder.or_(builder.shl(high, wide(64)), low)

        following = builder.add(builder.mul(joined(args[0]), wide(MULTIPLIER)), joined(args[1]))
        high, low = builder.trunc(builder.lshr(following, wide(64)), INT64), builder.trunc(following, INT64)
        folded, turn = builder.xor(high, low), builder.lshr(high, INT64(58))
        word = builder.or_(
            builder.lshr(folded, turn), builder.shl(folded, builder.and_(builder.neg(turn), INT64(63)))
        )
        return context.make_tuple(builder, signature.return_type, [high, low, word])

    pair = types.UniTuple(types.int64, 2)
    return types.UniTuple(types.int64, 3)(pair, pair), emit


@inlined
def _uniform(word: int) -> float:
    return ((word >> 11) & (2**53 - 1)) * 2.0**-53


@inner
def fill_normal(words: Array, widths: Array, limits: Array, heights: Array, out: Array) -> None:
    """`words` holds the high and low words of the state, which moves on, and then of the increment."""
    high, low, increment, filled = words[0], words[1], (words[2], words[3]), 0
    edge = widths[LAYERS - 1] * 2.0**52
    while filled < len(out):
        high, low, word = _stepped((high, low), increment)
        layer, magnitude = word & (LAYERS - 1), (word >> 9) & _MAGNITUDE
        value = magnitude * widths[word & (2 * LAYERS - 1)]
        if magnitude >= limits[layer]:
            high, low, word = _stepped((high, low), increment)
            if layer:
                height = (heights[layer - 1] - heights[layer]) * _uniform(word) + heights[layer]
                if height >= math.exp(-0.5 * value * value):
                    continue
            else:
                while True:  # the tail
                    excess = -(1 / edge) * math.log1p(-_uniform(word))
                    high, low, word = _stepped((high, low), increment)
                    if -2 * math.log1p(-_uniform(word)) > excess * excess:
                        break
                    high, low, word = _stepped((high, low), increment)
                value = -(edge + excess) if magnitude & 256 else edge + excess
        out[np.uint64(filled)] = value
        filled += 1
    words[0], words[1] = high, low
