"""Every site's draws on one time axis, within a size limit, with copies of a particle side by side."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ppl_bss.inference.core.estimates import Estimates, Snapshots
from ppl_bss.inference.core.layout import COMPLEX, LIKELIHOOD, Entry
from ppl_bss.inference.export import lineage

_LEAST_STEPS = 4
_KNOWN = 1e-6
"""A site whose spread never reaches this share of its size is a constant."""


@dataclass
class SiteDraws:
    """`values` is (chains, draws, time, *batch, *shape), NaN at a step that lacks the site.

    `families` is (chains, draws, time, *batch). `ancestors` and `effective` are (chains, time, *batch).
    """

    values: np.ndarray
    families: np.ndarray
    ancestors: np.ndarray
    effective: np.ndarray
    static: bool
    lag: int
    discrete: bool


def _entry(site: str, part: Snapshots) -> tuple[Entry, slice]:
    """The site's entry, and its places among the cohort's numbers."""
    start = 0
    for entry in part.cohort.entries:
        if entry.key.name == site:
            break
        start += len(entry.rows)
    return entry, slice(start, start + len(entry.rows))


def plan_steps(
    posterior: Estimates, sites: Collection[str], max_values: float
) -> tuple[np.ndarray, dict[str, str]]:
    """The steps to keep, evenly spaced and ending at the last; and the sites left out, with the reason."""
    settings, steps = posterior.settings, np.unique(posterior.draw_steps(LIKELIHOOD))
    omitted, static, sizes = dict[str, str](), dict[str, int](), dict[str, int]()
    for site in sites:
        entries = [_entry(site, part)[0] for part in posterior._snapshots[site]]
        if len({entry.shape for entry in entries}) > 1:
            omitted[site] = "its shape changes between steps"
            continue
        size = len(entries[0].rows) * settings.filters * settings.draws
        (static if entries[0].key.kind == "init" else sizes)[site] = size
        # A stream that was not flushed has no draws of a lagged site at its last steps.
        if (last := posterior.draw_steps(site).max()) >= steps[-1] - settings.lag_of(site) > -1:
            steps = steps[steps <= last]
    least = min(len(steps), _LEAST_STEPS)
    costs = static | {site: least * size for site, size in sizes.items()}
    while len(costs) > 1 and sum(costs.values()) > max_values:
        largest = max(costs, key=costs.__getitem__)
        omitted[largest] = f"its draws do not fit in {max_values:,.0f} values"
        for table in (costs, static, sizes):
            table.pop(largest, None)
    room = max((max_values - sum(static.values())) / max(sum(sizes.values()), 1), least)
    return steps[:: -max(math.ceil(len(steps) / math.floor(min(room, len(steps)))), 1)][::-1], omitted


def gather(posterior: Estimates, sites: Collection[str], steps: np.ndarray) -> dict[str, SiteDraws]:
    found = {site: draws for site in sites if (draws := _site_draws(posterior, site, steps))}
    cohorts = defaultdict(list)
    for draws in found.values():
        cohorts[draws.lag].append(draws)
    for members in cohorts.values():
        order = np.moveaxis(
            lineage.kin_adjacent(np.moveaxis(each.families, 1, -1) for each in members), -1, 1
        )
        for each in members:
            each.families = np.take_along_axis(each.families, order, 1)
            spread = order.reshape(order.shape + (1,) * (each.values.ndim - order.ndim))
            each.values = np.take_along_axis(each.values, spread, 1)
    for site, each in found.items():
        if posterior.origin.fate(site) == "sampled" and site != LIKELIHOOD and not each.discrete:
            lineage.mark_copies(each.values)
    return found


def _given_particle(site: str, part: Snapshots) -> tuple[np.ndarray, np.ndarray]:
    """The site's mean and variance in each picked particle, (steps, filters, picks, numbers)."""
    own, values = _entry(site, part)[1], part.values.cpu().double().numpy()
    variances = np.zeros((*values.shape[:-1], len(part.cohort.means)))
    for places, columns in part.cohort.blocks:
        variances[..., places] = values[..., np.diagonal(columns)]
    return values[..., part.cohort.means[own]], variances[..., own]


def _is_constant(posterior: Estimates, site: str, means: np.ndarray, variances: np.ndarray) -> bool:
    """Tells a known value from one whose particles have collapsed, by its spread since the first step."""
    if ("site", site) in posterior._moments:
        variance = float(posterior._series("site", site).variance.max())
    elif posterior.origin.fate(site) == "sampled" and not np.ptp(means, axis=-2).any():
        return False
    else:
        variance = (means.var(-2) + variances.mean(-2)).max()
    return bool(variance <= (_KNOWN * np.abs(means).max()) ** 2)


def _site_draws(posterior: Estimates, site: str, steps: np.ndarray) -> SiteDraws | None:
    settings, parts, seen = posterior.settings, [], np.zeros(0, np.int64)
    for part in posterior._snapshots[site]:
        rows = np.flatnonzero(np.isin(part.steps, steps) & ~np.isin(part.steps, seen)).tolist()
        if rows:
            parts.append(Snapshots(part.steps[rows], part.cohort, part.values[rows], part.picks[rows]))
            seen = np.append(seen, parts[-1].steps)
    if not parts or not (entry := _entry(site, parts[0])[0]).rows:
        return None
    values = np.concatenate([posterior._realise(site, part).cpu().numpy() for part in parts])
    means, variances = map(np.concatenate, zip(*(_given_particle(site, part) for part in parts), strict=True))
    picks = np.concatenate([part.picks.cpu().numpy() for part in parts])
    # Unrelated particles can agree on a discrete value.
    discrete = entry.dtype != COMPLEX and not variances.any() and lineage.is_discrete(means)
    family = lineage.families(picks[..., None] if discrete or site == LIKELIHOOD else means)
    ancestors = np.count_nonzero(lineage.family_sizes(family), -1).astype(float)
    effective = lineage.effective_draws(family, means, variances, settings.draws)
    if _is_constant(posterior, site, means, variances):
        effective[:] = np.nan

    def arranged(array: np.ndarray, fill: float) -> np.ndarray:
        """From (own steps, filters, ...) to (chains, steps, *batch, ...)."""
        full = np.full((len(steps), *array.shape[1:]), fill, array.dtype)
        full[np.searchsorted(steps, seen)] = array
        full = np.moveaxis(full.reshape(len(steps), settings.members, settings.chains, *full.shape[2:]), 2, 0)
        return full if settings.batch else full[:, :, 0]

    draw_axis, static = 3 if settings.batch else 2, entry.key.kind == "init"
    return SiteDraws(
        np.moveaxis(arranged(values, np.nan), draw_axis, 1),
        np.moveaxis(arranged(family[..., posterior._pick_of_each_draw()], 0), draw_axis, 1),
        arranged(ancestors, np.nan),
        arranged(effective, np.nan),
        static,
        0 if static or site == LIKELIHOOD else settings.lag_of(site),
        discrete,
    )
