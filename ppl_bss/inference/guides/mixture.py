"""The two-part proposal of Andrieu and Godsill (section 3.3.1), for any model."""

import math
from collections.abc import Collection
from typing import Literal

from ppl_bss._errors import unknown
from ppl_bss.inference.graph import ONE, ZERO, Graph, Node
from ppl_bss.inference.guides.kalman import KalmanGuide
from ppl_bss.inference.planning.gaussian import AffineForm, GaussianBelief
from ppl_bss.inference.planning.proposal import Proposal

WEIGHTS = ("mixture", "separate")


class MixtureGuide(KalmanGuide):
    """Draws a fixed share of the particles from pi_1 = N(0, scale^2), and the rest from the Kalman update.

    Sites that have no Kalman update, such as variances, are drawn from their priors in both parts. The split
    is systematic: which particles take pi_1 is random, but their number is fixed to within one.

    Args:
        share: alpha, the share of pi_1.
        scale: sigma_x, in the units of the proposed sites.
        weights: `"mixture"` divides by alpha pi_1 + (1 - alpha) pi_2. `"separate"` is eq. 37 as printed:
            each part divides by its own density, and its weights are scaled to sum to its share. That is
            consistent, but the evidence is biased, and pi_1 keeps its share however badly it fits.
        sites: the sites to propose, which the particles then carry. By default, all that can be.

    Raises:
        ValueError: if an argument is out of range; and at the first step, if there is nothing to propose.
    """

    needs_analysis = True

    def __init__(
        self,
        share: float = 0.1,
        scale: float = 1.0,
        weights: Literal["mixture", "separate"] = "mixture",
        sites: str | Collection[str] = (),
    ) -> None:
        if not 0 < share < 1:
            raise ValueError(f"share must lie between 0 and 1; got {share!r}. For 0, use KalmanGuide.")
        if not 0 < scale < math.inf:
            raise ValueError(f"scale must be positive and finite; got {scale!r}.")
        if weights not in WEIGHTS:
            raise ValueError(unknown("kind of weights", weights, WEIGHTS))
        super().__init__(sites)
        self.share, self.scale, self.weights = float(share), float(scale), weights
        self.separate_share = self.share if weights == "separate" else 0.0

    def __repr__(self) -> str:
        sites = f", {list(self.sites)}" if self.sites else ""
        return f"MixtureGuide({self.share}, {self.scale}, {self.weights!r}{sites})"

    def draw(self, belief: GaussianBelief, forms: dict[str, list[AffineForm]], proposal: Proposal) -> Node:
        graph, scale = belief.graph, belief.graph.constant(self.scale)
        # A uniform with a shape is spread systematically over a filter's particles.
        first = graph.apply("lt", graph.noise("uniform", self.share), graph.constant(self.share))
        wide, updated = [], []
        for name, site_forms in forms.items():
            proposal.values[name] = []
            for form in site_forms:
                noise, spread = graph.noise("normal"), graph.apply("sqrt", belief.variance(form))
                near = graph.dot([(ONE, belief.mean(form)), (spread, noise)])
                value = graph.where(first, graph.mul(scale, noise), near)
                proposal.values[name].append(value)
                updated.append(belief.observe(form, value, ZERO))
                wide.append(graph.mul(graph.constant(-0.5 / self.scale**2), graph.mul(value, value)))
        normaliser = graph.constant(-len(wide) * math.log(self.scale * math.sqrt(2 * math.pi)))
        return self.log_density(graph, first, graph.add(*wide, normaliser), graph.add(*updated))

    def log_density(self, graph: Graph, first: Node, wide: Node, updated: Node) -> Node:
        if self.weights == "separate":
            return graph.where(first, wide, updated)
        terms = (
            graph.add(wide, graph.constant(math.log(self.share))),
            graph.add(updated, graph.constant(math.log1p(-self.share))),
        )
        larger = graph.apply("maximum", *terms)
        return graph.add(
            larger, graph.apply("log", graph.add(*(graph.apply("exp", graph.sub(t, larger)) for t in terms)))
        )
