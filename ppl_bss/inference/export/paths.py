"""The whole paths that `refine` draws, as an archive."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ppl_bss._archive import Archive
from ppl_bss.inference.export.assembly import align_chains, chosen, new_archive
from ppl_bss.inference.export.axes import Axes
from ppl_bss.inference.origin import describe
from ppl_bss.inference.posterior import MAX_VALUES
from ppl_bss.inference.refinement.refined import Refined


def export_paths(
    refined: Refined,
    *,
    sites: str | Collection[str] | None = None,
    align: bool = True,
    max_values: int | None = MAX_VALUES,
    coords: Mapping[str, Sequence[Any]] | None = None,
) -> Archive:
    """The options are those of `Posterior.to_arviz`."""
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
