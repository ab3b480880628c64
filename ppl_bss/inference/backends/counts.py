"""Poisson and binomial draws from one uniform number each, in PyTorch.

The uniform is located among the probabilities of the mode m, then m + 1, m - 1, m + 2, ... (Kemp, Commun.
Statist. 15, 1986). Each follows from its neighbour, since p(k) / p(k - 1) = odds (top - slope k) / k in both
families, and the search takes about as many turns as the law's standard deviation. `fused/counts.py` searches
in the same order, so both back ends draw the same counts.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

NEGLIGIBLE = 1e-18
"""The search ends at the mode if rounding has left the uniform unlocated when the terms are this small."""

_TURNS_AT_ONCE = 16
# Seven standard deviations of the widest law that is searched, in blocks that bound the memory.
_FIXED_TURNS, _FIXED_BLOCK = 704, 64


def poisson_draw(uniform: Tensor, rate: Tensor) -> Tensor:
    """`rate` is positive. NaN gives NaN."""
    if not _may_wait(rate):
        return _search_everywhere(uniform, rate.floor(), rate, torch.ones_like(rate), 0.0)
    mode = rate.floor()
    log_peak = mode * rate.log() - rate - (mode + 1).lgamma()
    return _search(uniform, mode, log_peak, rate, torch.ones_like(rate), 0.0)


def binomial_draw(uniform: Tensor, count: Tensor, chance: Tensor) -> Tensor:
    """`count` is whole, and `chance` is positive and at most one half. NaN gives NaN."""
    top = count + 1
    mode = (top * chance).floor()
    if not _may_wait(chance):
        return _search_everywhere(uniform, mode, chance / (1 - chance), top, 1.0)
    log_ways = top.lgamma() - (mode + 1).lgamma() - (top - mode).lgamma()
    log_peak = log_ways + mode * chance.log() + (top - 1 - mode) * (-chance).log1p()
    return _search(uniform, mode, log_peak, chance / (1 - chance), top, 1.0)


DRAWS: dict[str, Callable[..., Tensor]] = {"poisson_draw": poisson_draw, "binomial_draw": binomial_draw}


def _search(
    uniform: Tensor, mode: Tensor, log_peak: Tensor, odds: Tensor, top: Tensor, slope: float
) -> Tensor:
    drawn, peak = mode.flatten().clone(), log_peak.exp().flatten()
    rest = uniform.flatten() - peak
    lanes = (rest >= 0).nonzero()[:, 0]
    rest, above, below, mode, odds, top = (
        each.flatten()[lanes, None] for each in (rest, peak, peak, mode, odds, top)
    )
    turns = torch.arange(1, _TURNS_AT_ONCE + 1, device=mode.device)
    while len(lanes):
        higher, lower = mode + turns, mode - turns
        above = above * (odds * (top - slope * higher) / higher).cumprod(1)
        below = below * ((lower + 1) / (odds * (top - slope * (lower + 1)))).clamp(min=0).cumprod(1)
        rest = rest - torch.stack([above, below], -1).flatten(1).cumsum(1)
        found, place = (rest < 0).max(1, True)
        counts = torch.stack([higher, lower], -1).flatten(1).gather(1, place)
        drawn[lanes] = torch.where(found, counts, mode)[:, 0]
        going = ~found[:, 0] & (above[:, -1] + below[:, -1] > NEGLIGIBLE)
        rest, above, below, mode, odds, top = (
            each[going, -1:] for each in (rest, above, below, mode, odds, top)
        )
        lanes, turns = lanes[going], turns + _TURNS_AT_ONCE
    return drawn.view(uniform.shape).to(uniform.dtype)


def _may_wait(values: Tensor) -> bool:
    return values.is_cpu and values.dtype == torch.float64


def _search_everywhere(uniform: Tensor, mode: Tensor, odds: Tensor, top: Tensor, slope: float) -> Tensor:
    """The same search with no early end, so that nothing is read from the device.

    The terms are scaled by their sum, since the mode's own probability needs float64.
    """
    centre, odds, top = mode[..., None], odds[..., None], top[..., None]

    def blocks() -> Iterator[Tensor]:
        above = below = torch.ones_like(centre)
        for first in range(1, _FIXED_TURNS, _FIXED_BLOCK):
            turns = torch.arange(first, first + _FIXED_BLOCK, device=mode.device, dtype=mode.dtype)
            higher, lower = centre + turns, centre - turns + 1
            above = above[..., -1:] * (odds * (top - slope * higher) / higher).clamp(min=0).cumprod(-1)
            below = below[..., -1:] * (lower / (odds * (top - slope * lower))).clamp(min=0).cumprod(-1)
            yield torch.stack([above, below], -1).flatten(-2).cumsum(-1)

    rest = uniform * (1 + sum(block[..., -1] for block in blocks())) - 1
    passed = (rest >= 0).to(mode.dtype)
    for block in blocks():
        passed, rest = passed + (block <= rest[..., None]).sum(-1), rest - block[..., -1]
    distance = ((passed + 1) / 2).floor() * (rest < 0)
    return mode + torch.where(passed % 2 == 1, distance, -distance)
