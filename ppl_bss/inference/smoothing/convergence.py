"""Whether the chains of a refinement have converged, site by site."""

import numpy as np
import torch
from torch import Tensor

from ppl_bss.inference.core.mixing import mixing

R_HAT_LIMIT, FEWEST_EFFECTIVE = 1.1, 20
# With fewer draws from each chain, R-hat exceeds its limit by chance.
FEWEST_DRAWS = 20
_STUCK = 99.0  # the R-hat of chains that never move, which JSON could not hold as infinity
# A path has so many numbers that its worst is poor by chance. It is judged by this quantile, on a sample.
_QUANTILE, _MOST_NUMBERS = 0.9, 1000


def site_mixing(draws: Tensor, *, must_move: bool) -> tuple[float, float] | None:
    """R-hat and the effective sample size of (chains, draws, ...); None if nothing in it is random."""
    numbers = (
        (torch.view_as_real(draws) if draws.is_complex() else draws).reshape(*draws.shape[:2], -1).numpy()
    )
    numbers = numbers[..., :: max(numbers.shape[-1] // _MOST_NUMBERS, 1)]
    moving = np.ptp(numbers, axis=(0, 1)) > 0
    if not moving.any():
        return (_STUCK, 1.0) if must_move and moving.size else None
    r_hat, ess = mixing(numbers[..., moving])
    return float(np.quantile(np.minimum(r_hat, _STUCK), _QUANTILE, method="higher")), float(
        np.quantile(ess, 1 - _QUANTILE, method="lower")
    )


def complaint(figures: dict[str, tuple[float, float]]) -> str | None:
    poor = {
        site: each for site, each in figures.items() if each[0] > R_HAT_LIMIT or each[1] < FEWEST_EFFECTIVE
    }
    if not poor:
        return None
    site = max(poor, key=poor.__getitem__)
    return (
        f"The chains have not converged: R-hat is {poor[site][0]:.2f} for {site!r}, whose draws are worth "
        f"{poor[site][1]:.0f} independent ones. Run more sweeps, or start from a filter's posterior."
    )
