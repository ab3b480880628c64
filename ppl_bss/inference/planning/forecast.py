"""One-step predictions: each site's law given the earlier observations only."""

import math
from dataclasses import replace

from ppl_bss.inference.core.layout import Key
from ppl_bss.inference.graph import Node
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.tracing.trace import Site, Trace


def with_replicates(trace: Trace) -> Trace:
    """Gives each Gaussian observation an unobserved twin, whose posterior is the posterior predictive."""
    sites = []
    for site in trace.sites:
        if site.role == "observed" and site.gaussian:
            name = f"{site.name} (replicate)"
            leaves = tuple(
                trace.graph.leaf("value", (name, position)) for position in range(len(site.values))
            )
            sites.append(replace(site, name=name, role="latent", values=leaves, replicates=site.name))
        sites.append(site)
    return replace(trace, sites=sites)


def forecasts(replay: Replay) -> dict[Key, tuple[Site, list[Node]]]:
    """Each particle's predictive mean and variance of every site, and the transform of each observation."""
    graph, belief = replay.graph, replay.belief
    found: dict[Key, tuple[Site, list[Node]]] = {}
    for site in replay.trace.sites:
        if site.predictive:
            found |= _simulated(replay, site)
        if site.replicates or site.role == "deterministic" or (site.role == "observed" and not site.gaussian):
            continue
        values = replay.law(site)[0] if site.gaussian else replay.draw(site)[0]
        means, variances = (
            [belief.mean(value) for value in values],
            [belief.variance(value) for value in values],
        )
        found[Key("forecast", site.name)], found[Key("spread", site.name)] = (site, means), (site, variances)
        if site.role == "observed":
            observed = map(belief.mean, replay.evaluate(site.values))
            scores = [
                graph.apply("div", graph.sub(mean, value), graph.apply("sqrt", graph.add(variance, variance)))
                for value, mean, variance in zip(observed, means, variances, strict=True)
            ]
            found[Key("pit", site.name)] = (
                site,
                [graph.mul(graph.constant(0.5), graph.apply("erfc", z)) for z in scores],
            )
        elif site.gaussian and replay.is_integrated(site):
            replay.assign(site, values)
        elif site.gaussian:
            replay.draw(site)
    return found


def _simulated(replay: Replay, site: Site) -> dict[Key, tuple[Site, list[Node]]]:
    """An observation that is not Gaussian is placed among one draw from each particle: above it, or tied."""
    assert site.predictive
    graph, (shape, *parts) = replay.graph, site.predictive
    values, draws, means, variances = map(replay.known, parts)  # type: ignore[arg-type]
    rows = {"forecast": means, "spread": variances}
    for kind, op in (("pit", "lt"), ("ties", "eq")):
        rows[kind] = [
            graph.where(
                graph.apply("eq", value, value), graph.apply(op, draw, value), graph.constant(math.nan)
            )
            for value, draw in zip(values, draws, strict=True)
        ]
    # A draw that only PyTorch can make must not take the filter off the fused back end.
    source = replay.trace.graph
    calls = [
        {node for node in source.ancestry(nodes) if source.ops[node] == "call"}
        for nodes in (site.predictive.draw, [site.log_prob])
    ]
    if calls[0] - calls[1]:
        return {}
    return {Key(kind, site.name): (replace(site, shape=shape), nodes) for kind, nodes in rows.items()}
