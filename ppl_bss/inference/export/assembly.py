"""Puts a run's draws, data, statistics and description into one archive."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from importlib.metadata import version
from typing import Any

import numpy as np

from ppl_bss._archive import Archive, Group, Variable
from ppl_bss._errors import unknown
from ppl_bss.inference.core.estimates import Estimates
from ppl_bss.inference.core.layout import LIKELIHOOD
from ppl_bss.inference.core.origin import describe
from ppl_bss.inference.core.settings import as_names
from ppl_bss.inference.export.axes import Axes
from ppl_bss.inference.export.draws import SiteDraws, gather, plan_steps
from ppl_bss.inference.export.lineage import FEWEST_ANCESTORS
from ppl_bss.inference.export.statistics import step_statistics, transforms

MAX_VALUES = 4_000_000
_DRAWN = ("chain", "draw", "time")


def new_archive() -> Archive:
    archive = Archive()
    archive.attrs |= {"inference_library": "ppl-bss", "inference_library_version": version("ppl-bss")}
    return archive


def export(
    posterior: Estimates,
    *,
    sites: str | Collection[str] | None = None,
    prior: bool = False,
    posterior_predictive: bool | None = None,
    align: bool = True,
    max_values: int | None = MAX_VALUES,
    coords: Mapping[str, Sequence[Any]] | None = None,
) -> Archive:
    """The options are those of `Posterior.to_arviz`."""
    settings, origin = posterior.settings, posterior.origin
    latent, replicated = _choose_sites(posterior, sites, posterior_predictive)
    steps, omitted = plan_steps(posterior, [*latent, *replicated], max_values or math.inf)
    # Alignment may need a site that the user has not asked for.
    aligning = align and settings.chains > 1 and hasattr(origin.model, "align_chains")
    needed = _choose_sites(posterior, None, False)[0] if aligning else latent
    found = gather(
        posterior, [each for each in (*needed, *replicated, LIKELIHOOD) if each not in omitted], steps
    )

    archive, axes = _described(posterior, steps, omitted), Axes(origin.model, settings.batch, coords or {})
    if aligning:
        values = {site: found[site].values for site in needed if site in found}
        archive.note(alignment=align_chains(origin.model, values, settings.batch))
    groups = {
        "posterior": _variables(posterior, axes, found, latent),
        "posterior_predictive": _variables(posterior, axes, found, replicated),
        **_observed(posterior, axes, found[LIKELIHOOD], steps),
    }
    if prior:
        groups |= _prior(posterior, axes, steps, [site for site in latent if site in found])
    archive.groups = {name: axes.group(group, time=steps) for name, group in groups.items() if group}

    names = [site for site in latent if site in found]
    statistics, starts = step_statistics(posterior, axes)
    statistics["particle"] = Variable((*_DRAWN, *axes.batch), found[LIKELIHOOD].families.astype(np.int32), {})
    for name, member in (("ancestors", "ancestors"), ("effective_draws", "effective")) if names else ():
        by_site = np.stack([getattr(found[site], member) for site in names], -1)
        statistics[name] = Variable(("chain", "time", *axes.batch, "site"), by_site, {})
    static = {site: found[site] for site in names if found[site].static and origin.fate(site) == "sampled"}
    worth = {
        site: float(np.median(each.effective[:, -1])) for site, each in static.items() if not each.discrete
    }
    fewest = min(FEWEST_ANCESTORS, settings.picks / 2)
    if collapsed := {site: effective for site, effective in worth.items() if effective < fewest}:
        archive.note(collapsed=collapsed)
    labels, moves = list(archive.variables("posterior")), list(posterior.acceptance)
    archive.groups["sample_stats"] = axes.group(statistics, time=steps, step=starts, site=labels, move=moves)
    pit, pit_steps = transforms(posterior, axes)
    if pit:
        archive.groups["forecast_pit"] = axes.group(pit, step=pit_steps)
    return archive


def _choose_sites(
    posterior: Estimates, sites: str | Collection[str] | None, predictive: bool | None
) -> tuple[list[str], list[str]]:
    """The latent sites to export, and the observed ones whose replicates are."""
    if not posterior.has_draws:
        raise ValueError(
            "The run kept no draws. Set draws and draw_steps above 0, or use feed(..., draw_every=n)."
        )
    drawn = [site for site in posterior._snapshots if site != LIKELIHOOD]
    replicated = [site for site in drawn if posterior.origin.fate(site) == "observed"]
    latent = [site for site in drawn if site not in replicated]
    if predictive and not replicated:
        raise ValueError("posterior_predictive needs SMC(..., predictions=True), and Gaussian observations.")
    return chosen(sites, latent), [] if predictive is False else replicated


def chosen(sites: str | Collection[str] | None, latent: list[str]) -> list[str]:
    wanted = latent if sites is None else list(dict.fromkeys(as_names(sites)))
    for site in wanted:
        if site not in latent:
            raise ValueError(unknown("latent site", site, latent))
    return wanted


def _described(posterior: Estimates, steps: np.ndarray, omitted: dict[str, str]) -> Archive:
    settings, origin, archive = posterior.settings, posterior.origin, new_archive()
    total = posterior.ess.shape[1]
    archive.attrs |= {
        "seed": str(posterior.seed),  # text, since it may not fit in 64 bits
        "steps": total,
        "log_evidence": posterior.log_evidence,
        "thinning": f"draws at {len(steps)} of {total} steps; draws at different steps are not one path",
    }
    engine = {field.name: getattr(settings, field.name) for field in fields(settings)}
    engine["sampled"] = [site for site, fate in origin.fates.items() if fate.fate == "sampled"]
    engine |= {"moves": list(map(describe, settings.moves)), "variances": describe(settings.variances)}
    engine["lag"] = dict(settings.lag) if isinstance(settings.lag, Mapping) else settings.lag
    archive.note(
        model=describe(origin.model), engine=engine | {"guide": describe(origin.guide)}, omitted=omitted
    )
    return archive


def align_chains(model: Any, draws: Mapping[str, np.ndarray], batch: int | None) -> list[Any]:
    """Lets the model relabel the chains in place, and returns its account for each member of a batch."""
    members: Sequence[Any] = range(batch) if batch else [Ellipsis]
    return [
        model.align_chains({site: each[:, :, :, member] for site, each in draws.items()})
        for member in members
    ]


def _variables(posterior: Estimates, axes: Axes, found: dict[str, SiteDraws], sites: list[str]) -> Group:
    group = {}
    for site in filter(found.__contains__, sites):
        draws = found[site]
        attrs = {"fate": posterior.origin.fate(site), "lag": draws.lag}
        if draws.static:
            group[site] = axes.variable(
                site, _DRAWN[:2], draws.values[:, :, -1], **attrs, estimate="smoothed"
            )
        else:
            estimate = "lagged" if draws.lag else "filtered"
            group[site] = axes.variable(site, _DRAWN, draws.values, **attrs, estimate=estimate)
    return group


def _observed_sites(posterior: Estimates) -> list[str]:
    fates = posterior.origin.fates
    return [site for site, fate in fates.items() if fate.fate == "observed" and fate.reason != "Unit"]


def _observed(posterior: Estimates, axes: Axes, likelihood: SiteDraws, steps: np.ndarray) -> dict[str, Group]:
    sites = _observed_sites(posterior)
    name = sites[0] if len(sites) == 1 else "y" if "y" in sites else "observation"
    groups = {"log_likelihood": {name: Variable((*_DRAWN, *axes.batch), likelihood.values, {})}}
    if posterior.observations is not None:
        values = posterior.observations[(steps - posterior.origin.first_step).tolist()].cpu().numpy()
        values = values.astype(np.int8) if values.dtype == bool else values
        groups["observed_data"] = {name: axes.variable(name, ("time",), values)}
    return groups


def _prior(posterior: Estimates, axes: Axes, steps: np.ndarray, latent: list[str]) -> dict[str, Group]:
    if posterior.origin.inputs is None or posterior.origin.simulate_prior is None:
        raise ValueError("prior=True needs the result of one SMC.run, not of a stream.")
    unseen = posterior.origin.simulate_prior(posterior)
    replicated = _choose_sites(unseen, None, None)[1]
    found = gather(unseen, [site for site in (*latent, *replicated) if site in unseen._snapshots], steps)
    return {
        group: {
            name: each._replace(attrs={}) for name, each in _variables(unseen, axes, found, sites).items()
        }
        for group, sites in (("prior", latent), ("prior_predictive", replicated))
    }
