"""Draws a NumPy generator's normal numbers by the faster code in `ziggurat`, if that agrees with NumPy."""

from functools import cache
from typing import Any

import numpy as np

from ppl_bss.inference.backends.fused.routine import Routine

LAYERS, MULTIPLIER = 256, 0x2360ED051FC65DA44385DF649FCCF645
# Enough draws to reach every layer's edge, and the tail.
_CHECKED_DRAWS = 100_000
_fill = Routine("ziggurat", "fill_normal")


@cache
def _tables() -> tuple[Any, ...]:
    """Each layer's signed width, inner limit and height. The widths are NumPy's answers to chosen words."""
    generator, widths = np.random.Generator(np.random.PCG64(0)), np.empty(LAYERS)
    state, inverse = dict(generator.bit_generator.state), pow(MULTIPLIER, -1, 2**128)
    for layer in range(LAYERS):
        # The next word has this layer and magnitude 1. The one after it is 0, so that the draw is accepted.
        word = layer | 1 << 9
        increment = ((2**64 + 1) * (1 - word % 2) - word * MULTIPLIER) % 2**128
        state["state"] = {"state": (word - increment) * inverse % 2**128, "inc": increment}
        generator.bit_generator.state = state
        widths[layer] = generator.standard_normal()
    limits = (2.0**52 * np.roll(widths, 1) / widths).astype(np.int64)
    heights = np.exp(-0.5 * (2.0**52 * widths) ** 2)
    limits[1], heights[0] = 0, 1.0
    return np.concatenate([widths, -widths]), limits, heights


def _draw(generator: np.random.Generator, out: Any) -> None:
    state: Any = generator.bit_generator.state
    halves = (*divmod(state["state"]["state"], 2**64), *divmod(state["state"]["inc"], 2**64))
    words = np.array(halves, np.uint64)
    _fill.bind(words.view(np.int64), *_tables(), out.reshape(-1))()
    state["state"]["state"] = int(words[0]) << 64 | int(words[1])
    generator.bit_generator.state = state


@cache
def agrees_with_numpy() -> bool:
    ours = np.empty(_CHECKED_DRAWS)
    _draw(np.random.Generator(np.random.PCG64(0)), ours)
    return np.array_equal(ours, np.random.Generator(np.random.PCG64(0)).standard_normal(_CHECKED_DRAWS))


def standard_normal(generator: np.random.Generator, out: Any) -> None:
    """As `generator.standard_normal(out=out)`."""
    if agrees_with_numpy():
        _draw(generator, out)
    else:
        generator.standard_normal(out=out)
