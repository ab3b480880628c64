"""What a refinement found."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppl_bss._archive import Archive
from ppl_bss._arviz import to_arviz
from ppl_bss._errors import unknown
from ppl_bss.inference.backends.table import Array, StepTable
from ppl_bss.inference.core.layout import COMPLEX
from ppl_bss.inference.core.origin import Origin, describe
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.export.assembly import MAX_VALUES, align_chains, chosen, new_archive
from ppl_bss.inference.export.axes import Axes
from ppl_bss.inference.export.lineage import is_discrete
from ppl_bss.inference.smoothing.convergence import FEWEST_DRAWS, FEWEST_EFFECTIVE, R_HAT_LIMIT, site_mixing
from ppl_bss.inference.tracing.trace import Site


class SiteSummary(NamedTuple):
    """Each has the chains first."""

    mean: Tensor
    variance: Tensor
    draws: Tensor


class RunningMoments:
    """Running moments of one site's table, about its first value, and thinned copies of it."""

    def __init__(self, site: Site, table: StepTable, settings: Settings, draws: int) -> None:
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

    def summary(self) -> SiteSummary:
        shift = self._sum / self._count
        moments = np.stack([self._pivot + shift, np.maximum(self._squares / self._count - shift**2, 0)])
        (mean, variance), draws = self._arranged(moments).unbind(1), self._arranged(self._draws)
        if self._site.dtype == COMPLEX:
            return SiteSummary(
                torch.complex(*mean.unbind(-1)), variance.sum(-1), torch.complex(*draws.unbind(-1))
            )
        return SiteSummary(mean, variance, draws)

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
    _summaries: dict[str, SiteSummary]
    origin: Origin
    observations: Tensor
    static: set[str]
    batch: int | None

    def __repr__(self) -> str:
        return f"Refined(sites={self.sites})"

    @property
    def sites(self) -> list[str]:
        """The names of the latent and deterministic sites of `init` and `step`."""
        return list(self._summaries)

    def mean(self, site: str, *, by_chain: bool = False) -> Tensor:
        """The smoothed mean, over all chains and all sweeps after the warm-up.

        Args:
            site: The name of a site.
            by_chain: Keep the chains apart, on a new first axis.

        Returns:
            (steps, *shape) for a site of `step`, and the site's own shape for one of `init`.

        Raises:
            KeyError: If there is no such site.
        """
        mean = self._summary(site).mean
        return mean if by_chain else mean.mean(0)

    def variance(self, site: str, *, by_chain: bool = False) -> Tensor:
        """The smoothed variance: over chains, that of their mixture. All else is as for `mean`."""
        mean, variance, _ = self._summary(site)
        return variance if by_chain else (variance + (mean - mean.mean(0)).abs().square()).mean(0)

    def draws(self, site: str) -> Tensor:
        """Whole paths from evenly spaced sweeps. All sites' draws are joint.

        Args:
            site: The name of a site.

        Returns:
            (chains, draws, steps, *shape). A site of `init` has no steps.

        Raises:
            KeyError: If there is no such site.
        """
        return self._summary(site).draws

    def to_arviz(self, **options: Any) -> Any:
        """The smoothed draws, as `InferenceData` under ArviZ 0.x or a `DataTree` under 1.x.

        Args:
            **options: `sites`, `align`, `max_values` and `coords`, as for `Posterior.to_arviz`.
        """
        return to_arviz(export_paths(self, **options))

    @property
    def _exact(self) -> bool:
        return len(self.groups) <= 1 and not self.acceptance

    @cached_property
    def _mixing(self) -> dict[str, tuple[float, float]]:
        """R-hat and the effective sample size of each latent site, unless there is no need or no means."""
        latent = {*self.acceptance, *(site for group in self.groups for site in group)}
        figures = {
            site: site_mixing(draws, must_move=site in self.acceptance and not is_discrete(draws.numpy()))
            for site in self.sites
            if site in latent and not self._exact and (draws := self.draws(site)).shape[1] >= FEWEST_DRAWS
        }
        return {site: each for site, each in figures.items() if each}

    def _summary(self, site: str) -> SiteSummary:
        if site not in self._summaries:
            raise KeyError(unknown("site", site, self._summaries))
        return self._summaries[site]


def export_paths(
    refined: Refined,
    *,
    sites: str | Collection[str] | None = None,
    align: bool = True,
    max_values: int | None = MAX_VALUES,
    coords: Mapping[str, Sequence[Any]] | None = None,
) -> Archive:
    """The whole paths as an archive. The options are those of `Posterior.to_arviz`."""
    sites, model, total = chosen(sites, refined.sites), refined.origin.model, len(refined.observations)
    size = sum(refined.draws(site).numel() for site in sites if site not in refined.static)
    steps = np.arange(total)[:: -max(math.ceil(size / (max_values or math.inf)), 1)][::-1]
    draws = {
        site: refined.draws(site).numpy()[:, :, None].copy()
        if site in refined.static
        else refined.draws(site).numpy()[:, :, steps]
        for site in refined.sites
    }
    archive, axes = new_archive(), Axes(model, refined.batch, coords or {})
    archive.attrs |= {
        "seed": str(refined.seed),
        "steps": total,
        "thinning": f"draws at {len(steps)} of {total} steps; each draw is one path",
    }
    archive.note(model=describe(model), acceptance=refined.acceptance)
    limits = R_HAT_LIMIT, FEWEST_EFFECTIVE, FEWEST_DRAWS
    archive.note(refinement={"exact": refined._exact, "mixing": refined._mixing, "limits": limits})
    if align and hasattr(model, "align_chains") and len(next(iter(draws.values()))) > 1:
        archive.note(alignment=align_chains(model, draws, refined.batch))
    posterior = {
        site: axes.variable(site, ("chain", "draw"), draws[site][:, :, 0], estimate="smoothed")
        if site in refined.static
        else axes.variable(site, ("chain", "draw", "time"), draws[site], estimate="smoothed")
        for site in sites
    }
    observed = {"y": axes.variable("y", ("time",), refined.observations.cpu().numpy()[steps])}
    archive.groups = {
        "posterior": axes.group(posterior, time=steps),
        "observed_data": axes.group(observed, time=steps),
    }
    return archive
