"""Whether independent runs found the same posterior: the potential scale reduction factor, R-hat.

A filter's draws hold copies, so the variance between the chains is first reduced by the Monte Carlo error
that their effective number explains.
"""

from typing import NamedTuple

import numpy as np

from ppl_bss._archive import Archive, Variable


class Agreement(NamedTuple):
    """Both are medians over the later half of the kept steps.

    `r_hat` is the pooled standard deviation over that within a chain, less what few distinct draws explain.
    `gap` is the distance between the chains' means, as a share of the site's own size.
    """

    r_hat: float
    gap: float


def later_half(variable: Variable) -> np.ndarray:
    """The draws as (chains, draws, steps, numbers), without the steps at which a filter is still settling."""
    values = variable.values if "time" in variable.dims else variable.values[:, :, None]
    return values.reshape(*values.shape[:3], -1)[:, :, values.shape[2] // 2 :].astype(float, copy=False)


def by_site(archive: Archive, statistic: str) -> dict[str, np.ndarray]:
    """`ancestors` or `effective_draws` of each site, (chains, steps, *batch). A static site has one step."""
    statistics, sites = archive.groups["sample_stats"], archive.variables("posterior")
    if statistic not in statistics:
        return {}
    columns = zip(statistics["site"].values, np.moveaxis(statistics[statistic].values, -1, 0), strict=True)
    return {
        str(site): values if "time" in sites[site].dims else values[:, -1:]
        for site, values in columns
        if site in sites
    }


def agreement(archive: Archive) -> dict[str, Agreement]:
    """For each site that is not a constant. The chains have been aligned on export."""
    found, sites = {}, archive.variables("posterior")
    for site, effective in by_site(archive, "effective_draws").items():
        draws = later_half(sites[site])
        draws = draws[:, :, np.isfinite(draws).all((0, 1, 3))]
        if not draws.size or np.isnan(effective).all():
            continue
        means = draws.mean(1)
        between, within = means.var(0, ddof=1).sum(-1), draws.var(1).mean(0).sum(-1)
        size = (means**2).mean((0, 1)).sum() + within.mean() + 1e-300
        # Of n distinct draws, the mean has 1/n of the variance and their spread shows the rest.
        noise = min(float(np.nanmedian(1 / effective[:, effective.shape[1] // 2 :])), 0.9)
        ratio = np.median(between / np.maximum(within, 1e-12 * size)) * (1 - noise) - noise
        found[site] = Agreement(float(np.sqrt(1 + max(ratio, 0))), float(np.sqrt(np.median(between) / size)))
    return found
