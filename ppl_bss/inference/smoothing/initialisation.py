"""Where the chains begin: at a filter's estimates, at given values, or else at the prior."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ppl_bss._errors import unknown
from ppl_bss.inference.core.arguments import as_tensor
from ppl_bss.inference.posterior import Posterior
from ppl_bss.inference.smoothing.metropolis import support_of
from ppl_bss.inference.smoothing.trajectories import Phase, Trajectories
from ppl_bss.inference.tracing.complex_sites import stored_form
from ppl_bss.inference.tracing.trace import Site


def begin(paths: Trajectories, start: Posterior | Mapping[str, Any] | None) -> set[str]:
    """Fills every latent site's table, and returns the names that `start` gave values to.

    A Gaussian site without one begins at its prior mean, since a draw of unstable dynamics could overflow.
    """
    if not isinstance(start, Posterior | Mapping | None):
        raise TypeError(f"start must be a Posterior, a dict of values by site, or None; got {type(start)}.")
    names = {site.name for phase in (paths.init, paths.step) for site in phase.trace.sites}
    for name in start if isinstance(start, Mapping) else ():
        if name not in names:
            raise ValueError(unknown("site in start=:", name, paths.names))
    given, state = set(), paths.table(paths.known[1].after.zero_row)
    for view in paths.known:
        phase, scan = view.phase, paths.scan(view.phase)
        replay = view.replay(scan, state)
        for site in phase.latent:
            table = phase.values[site.name]
            shadowed = phase is paths.init and site.name in paths.step.values
            values = None if start is None or shadowed else _by_chain(paths, phase, site, start)
            if values is not None:
                _fill(paths, phase, site, values)
                given.add(site.name)
                replay.assign(site, scan.read(table))
            else:
                nodes = replay.known(site.gaussian.loc if site.gaussian else site.draw)
                replay.assign(site, nodes)
                scan.write(table, nodes)
        view.hand_on(scan, replay, state)
        scan.run()
    return given


def _by_chain(
    paths: Trajectories, phase: Phase, site: Site, start: Posterior | Mapping[str, Any]
) -> Tensor | None:
    if isinstance(start, Mapping):
        return as_tensor(start[site.name])[None] if site.name in start else None
    # A mean need not be one of the site's values.
    if ("site", site.name) not in start._moments or support_of(site) == "other":
        return None
    means = start.mean(site.name, by_chain=True)
    means = means.round() if support_of(site) == "integer" else means
    return means[:, -1] if phase is paths.init else means


def _fill(paths: Trajectories, phase: Phase, site: Site, values: Tensor) -> None:
    settings, table = paths.settings, phase.values[site.name]
    values = stored_form(values).to("cpu", torch.float64)
    shape = (*[paths.length] * table.varies, *[settings.batch] * bool(settings.batch), *site.shape)
    if values.shape[1:] != shape:
        raise ValueError(
            f"The start of {site.name!r} must have shape {shape}; got {tuple(values.shape[1:])}."
        )
    if not values.isfinite().all():
        raise ValueError(f"The start of {site.name!r} must be finite.")
    numbers = values.reshape(len(values), len(table.values), settings.members, table.width).numpy()
    members, chains = divmod(paths.source_lanes, settings.chains)
    table.values[:] = numbers[chains % len(numbers), :, members].transpose(1, 2, 0)
