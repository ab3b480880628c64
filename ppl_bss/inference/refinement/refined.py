"""What a refinement found."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppl_bss._errors import unknown
from ppl_bss.inference.layout import COMPLEX
from ppl_bss.inference.origin import Origin
from ppl_bss.inference.refinement.scan import Array, Table
from ppl_bss.inference.settings import Settings
from ppl_bss.inference.tracing.trace import Site


class Summary(NamedTuple):
    """Each has the chains first."""

    mean: Tensor
    variance: Tensor
    draws: Tensor


class Tally:
    """Running moments of one site's table, about its first value, and thinned copies of it."""

    def __init__(self, site: Site, table: Table, settings: Settings, draws: int) -> None:
        self._site, self._table, self._settings = site, table, settings
        self._values = table.values[..., : settings.filters]
        self._pivot, self._sum, self._squares = np.zeros((3, *self._values.shape))
        self._draws, self._count, self._kept = np.empty((draws, *self._values.shape)), 0, 0

    def add(self, keep: bool) -> None:
        if not self._count:
            self._pivot[:] = self._values
        distance = self._values - self._pivot
        self._sum += distance
        self._squares += np.square(distance, out=distance)
        self._count += 1
        if keep:
            self._draws[self._kept] = self._values
            self._kept += 1

    def summary(self) -> Summary:
        shift = self._sum / self._count
        moments = np.stack([self._pivot + shift, np.maximum(self._squares / self._count - shift**2, 0)])
        (mean, variance), draws = self._arranged(moments).unbind(1), self._arranged(self._draws)
        if self._site.dtype == COMPLEX:
            return Summary(
                torch.complex(*mean.unbind(-1)), variance.sum(-1), torch.complex(*draws.unbind(-1))
            )
        return Summary(mean, variance, draws)

    def _arranged(self, values: Array) -> Tensor:
        """From (count, steps, numbers, lanes) to (chains, count, [steps], [batch], *shape)."""
        settings = self._settings
        ordered = torch.from_numpy(values).unflatten(3, (settings.members, settings.chains))
        axes = [*[values.shape[1]] * self._table.varies, *[settings.members] * bool(settings.batch)]
        return ordered.permute(4, 0, 1, 3, 2).reshape(settings.chains, len(values), *axes, *self._site.shape)


@dataclass(eq=False, repr=False)
class Refined:
    """The result of `refine`: every site given the whole record.

    A site of `step` has time first, then the batch if there is one, then its own shape. A site of `init` has
    no time. `groups` lists the sites that were drawn together from their exact conditional law, and
    `acceptance` the share of proposals accepted for each of the others.
    """

    seed: int
    groups: list[list[str]]
    acceptance: dict[str, float]
    _summaries: dict[str, Summary]
    origin: Origin
    observations: Tensor
    static: set[str]
    batch: int | None

    def __repr__(self) -> str:
        return f"Refined(sites={self.sites})"

    @property
    def sites(self) -> list[str]:
        return list(self._summaries)

    def mean(self, site: str, *, by_chain: bool = False) -> Tensor:
        """Over all sweeps after the warm-up and all chains; or with the chains first."""
        mean = self._summary(site).mean
        return mean if by_chain else mean.mean(0)

    def variance(self, site: str, *, by_chain: bool = False) -> Tensor:
        """Like `mean`. Over chains it is the variance of their mixture."""
        mean, variance, _ = self._summary(site)
        return variance if by_chain else (variance + (mean - mean.mean(0)).abs().square()).mean(0)

    def draws(self, site: str) -> Tensor:
        """Whole paths from evenly spaced sweeps, with chains and draws first. All sites' draws are joint."""
        return self._summary(site).draws

    def to_arviz(self, **options: Any) -> Any:
        """The smoothed draws. Takes `sites`, `align`, `max_values` and `coords`, as `Posterior.to_arviz`."""
        from ppl_bss._arviz import to_arviz
        from ppl_bss.inference.export import export_paths

        return to_arviz(export_paths(self, **options))

    def _summary(self, site: str) -> Summary:
        if site not in self._summaries:
            raise KeyError(unknown("site", site, self._summaries))
        return self._summaries[site]
