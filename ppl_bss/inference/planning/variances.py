"""Running MAP estimates of variances (Daly, Reilly and Morelande, eqs. 12-13)."""

import math
from collections.abc import Collection
from dataclasses import replace

from ppl_bss._errors import unknown
from ppl_bss.inference.core.layout import Key
from ppl_bss.inference.core.settings import as_names
from ppl_bss.inference.graph import ONE, ZERO, Node
from ppl_bss.inference.tracing.trace import Site, StateValue, Trace


class MapVariances:
    """Replaces the variances of some Normal sites by each particle's estimates from its own residuals.

    After k values the estimate is (n v + sum of squared residuals) / (n + k + 2), where v is the variance
    that the model states and n is `prior_samples`. A residual is the site's value less its mean, with
    integrated-out sites at their filtered means. The estimate serves from the next step on, and is reported
    as the site `<name>_variance`. The evidence is then that of a model with these variances plugged in.

    Args:
        sites: observed or sampled Normal sites.
        prior_samples: 0 gives the equations as printed, whose first estimates are near zero.

    Raises:
        ValueError: if `sites` is empty or `prior_samples` negative; and at the first step, if a site is not
            a Normal with independent entries.
    """

    def __init__(self, sites: str | Collection[str], prior_samples: float = 0.0) -> None:
        self.sites = as_names(sites)
        if not self.sites:
            raise ValueError("MapVariances needs the name of at least one site.")
        if not 0 <= prior_samples < math.inf:
            raise ValueError(f"prior_samples must be finite and not negative; got {prior_samples!r}.")
        self.prior_samples = float(prior_samples)

    def __repr__(self) -> str:
        return f"MapVariances({list(self.sites)}, {self.prior_samples})"

    def plugged_into(self, trace: Trace) -> Trace:
        """The step with the estimates as its variances, and their running sums in its state."""
        names = [site.name for site in trace.sites]
        for name in self.sites:
            if name not in names:
                raise ValueError(unknown("site in MapVariances:", name, names))
        trace = replace(trace, sites=list(trace.sites), state=dict(trace.state))
        for name in self.sites:
            trace.sites[names.index(name)], report = self._plug(trace, trace.sites[names.index(name)])
            trace.sites.append(report)
        return trace

    def _plug(self, trace: Trace, site: Site) -> tuple[Site, Site]:
        graph, terms, label = trace.graph, site.gaussian, f"{site.name}_variance"
        if terms is None or any(len(row) > 1 for row in terms.factor):
            raise ValueError(
                f"MapVariances cannot estimate the variance of {site.label!r}: it is a {site.family}, and "
                "only a Normal with independent entries will do."
            )
        keys = [Key("state", f"{label} ({part})") for part in ("squares", "count")]
        factor, all_squares, counts, estimates = [], [], [], []
        for row, ((_, scale),) in enumerate(terms.factor):
            squares, count = (trace.element(key, row) for key in keys)
            factor.append(((row, graph.apply("sqrt", self._estimate(trace, squares, count, scale))),))
            residual = graph.leaf("estimate", graph.sub(site.values[row], terms.loc[row]))
            square = graph.where(terms.present[row], graph.mul(residual, residual), ZERO)
            all_squares.append(graph.add(squares, square))
            counts.append(graph.add(count, terms.present[row]))
            estimates.append(self._estimate(trace, all_squares[-1], counts[-1], scale))
        for key, nodes in zip(keys, (all_squares, counts), strict=True):
            trace.state[key.name] = StateValue((len(nodes),), "float64", tuple(nodes))
        report = Site(label, label, "deterministic", "Delta", site.shape, tuple(estimates))
        return replace(site, gaussian=terms._replace(factor=tuple(factor))), report

    def _estimate(self, trace: Trace, squares: Node, count: Node, scale: Node) -> Node:
        graph, prior = trace.graph, trace.graph.constant(self.prior_samples)
        stated = graph.mul(scale, scale)
        total = graph.dot([(ONE, squares), (prior, stated)])
        mode = graph.apply("div", total, graph.add(count, prior, graph.constant(2.0)))
        return graph.where(graph.apply("lt", ZERO, squares), mode, stated)
