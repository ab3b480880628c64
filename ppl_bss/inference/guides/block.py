"""Block sequential importance sampling (Daly, Reilly and Manton, section VI).

The last steps are proposed afresh, given all their observations. The weights are those of Doucet, Briers and
Sénécal (2006), which keep the estimate of the marginal likelihood unbiased.
"""

import math
from collections.abc import Collection

from ppl_bss.inference.core.settings import check_count
from ppl_bss.inference.graph import MINUS_ONE, ONE, Node
from ppl_bss.inference.guides.kalman import KalmanGuide
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.planning.lookahead import Lookahead
from ppl_bss.inference.planning.window import Slot, Stepper, Window


class BlockGuide(KalmanGuide):
    """Redraws the sampled Gaussian sites of the last `size` steps in the light of the newest observation.

    The weight is that of Doucet, Briers and Sénécal (J. Comput. Graph. Statist., 2006):

        p(new block, its data) / q(new block)  *  lambda(old values) / p(old values, their data)

    all given the particle before the block. The old values are those that the block replaces, and lambda is
    the same approximation as q without the newest step. Other sampled sites keep their old values, and are
    drawn from their priors in the newest step. With `size=1` this is `KalmanGuide`.

    Args:
        size: B, the steps in a block. Time grows faster than in proportion.
        sites: the sites to propose, which the particles then carry. By default, all that can be.

    Raises:
        ValueError: if `size` is under 1; and in a run, if there is nothing to propose, or a sampled site
            that is not Gaussian, or a hard constraint, depends on the proposed sites.
    """

    needs_analysis = True

    def __init__(self, size: int = 8, sites: str | Collection[str] = ()) -> None:
        check_count("size", size, 1)
        super().__init__(sites)
        self.size, self.depth = size, size - 1

    def __repr__(self) -> str:
        return f"BlockGuide({self.size}{f', {list(self.sites)}' if self.sites else ''})"

    def redrawn_sites(self, replay: Replay) -> list[str]:
        return self.proposed_sites(replay) if self.depth else []

    def redraw(
        self, stepper: Stepper, window: Window, newest: Slot, names: Collection[str]
    ) -> tuple[list[Slot], list[list[Node]], dict[str, Node]]:
        _check(stepper, names)
        graph = stepper.graph
        rows, old = window.split(stepper, self.depth)
        lookahead = Lookahead(stepper, rows, names, old)
        log_lambda = lookahead.log_density(old)
        lookahead.add(newest)
        proposed = lookahead.draw()
        log_q = graph.add(lookahead.log_density(proposed), lookahead.drawn_density)
        slots, states = [], []
        for slot in proposed:
            rows, slot, terms = stepper.take(rows, slot)
            slots.append(slot)
            states.append(rows)
        free = [s.name for s in stepper.sampled if s.name not in names and not stepper.depends(s, names)]
        earlier = graph.dot(
            [
                *((ONE, slot.log_density) for slot in slots[:-1]),
                *((MINUS_ONE, slot.log_density) for slot in old),
                (ONE, log_lambda),
                (MINUS_ONE, log_q),
                *((MINUS_ONE, terms[name]) for name in free),  # drawn from their priors
            ]
        )
        return slots, states, terms | {"the guide": earlier}


def _check(stepper: Stepper, names: Collection[str]) -> None:
    analysis, graph = stepper.analysis, stepper.analysis.trace.graph
    for site in stepper.sampled:
        if not site.gaussian and stepper.depends(site, names):
            raise ValueError(
                f"BlockGuide cannot be used: the {site.family} at {site.label!r} depends on the sites that "
                "it redraws. Use KalmanGuide, with moves=BlockMove()."
            )
    for site in analysis.trace.sites:
        for node in graph.ancestry([site.log_prob]):
            branches = map(graph.constants.get, graph.args[node][1:]) if graph.ops[node] == "where" else ()
            if -math.inf in branches and not analysis.sites_in(graph.args[node][:1]).isdisjoint(names):
                raise ValueError(
                    f"BlockGuide cannot be used: site {site.label!r} rules out some values of the sites that "
                    "it redraws, which would bias its weights. Use KalmanGuide, with moves=BlockMove()."
                )
