"""Resampling in PyTorch, for all filters at once and with no host synchronisation.

A scheme turns weights and uniform numbers into offspring counts. Particles with offspring then stay where
they are, and the extra copies fill the places of the others, in order, so that the least data moves.
The fused loop follows the same definitions, and gets the same ancestors from the same numbers.
"""

import torch
from torch import Tensor

# The weights sum to one, so their products with up to 2^24 particles still fit in 64 bits.
_FIXED_POINT = 2.0**38


def uniforms_needed(scheme: str, num_particles: int) -> int:
    if num_particles == 1:
        return 0
    return 1 if scheme == "systematic" else num_particles


def _summable(weights: Tensor) -> Tensor:
    """Sums in float32 would drift, and a device may have no float64. So those weights become integers."""
    return (weights * _FIXED_POINT).long() if weights.dtype == torch.float32 else weights


def locate(weights: Tensor, positions: Tensor) -> Tensor:
    """The particle at each position in [0, 1) of the weights laid end to end; never one of weight zero."""
    cumulative = _summable(weights).cumsum(-1)
    total = cumulative[..., -1:]
    last = (cumulative < total).sum(-1, keepdim=True)
    return torch.minimum(
        torch.searchsorted(cumulative, (positions * total).to(total.dtype), right=True), last
    )


def evenly_spaced(offsets: Tensor, count: int) -> Tensor:
    return (torch.arange(count, device=offsets.device) + offsets) / count


def offspring(scheme: str, weights: Tensor, uniforms: Tensor) -> Tensor:
    """Counts that sum to the number of particles. `weights` is (filters, particles) and normalised."""
    size = weights.shape[-1]
    counts = torch.zeros_like(weights, dtype=torch.int64)
    wanted = torch.ones_like(counts)
    if scheme in ("systematic", "stratified"):
        uniforms = evenly_spaced(uniforms, size)
    elif scheme == "residual":
        weights = _summable(weights)
        total = weights.sum(-1, keepdim=True)
        expected, unit = (
            (weights * (size / total), 1) if weights.is_floating_point() else (weights * size, total)
        )
        counts = (expected // unit).long()
        weights = expected - counts * unit
        wanted = (torch.arange(size, device=weights.device) < size - counts.sum(-1, keepdim=True)).long()
    return counts.scatter_add(-1, locate(weights, uniforms), wanted)


def ancestors(counts: Tensor) -> Tensor:
    vacant = counts == 0
    donors = torch.searchsorted((counts - 1).clamp(min=0).cumsum(-1), vacant.cumsum(-1))
    return torch.where(vacant, donors, torch.arange(counts.shape[-1], device=counts.device))
