"""The proposal of a guide written in Pyro, which was traced along with the model."""

import math

from ppl_bss.inference.graph import ZERO
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.planning.proposal import Proposal


def traced_proposal(replay: Replay) -> Proposal:
    """A guide that reads a missing observation proposes NaN; for that step the prior stands in for it."""
    graph, trace = replay.graph, replay.trace
    values = {site.name: replay.known(site.guide_draw) for site in trace.sites if site.guide_draw is not None}
    (log_density,) = replay.known([trace.guide_log_prob])
    draws = [node for site in trace.sites for node in site.guide_draw or ()]
    if not any(map(replay.analysis.reads_data, [trace.guide_log_prob, *draws])):
        return Proposal(values, log_density)

    usable = graph.apply("lt", graph.apply("abs", log_density), graph.constant(math.inf))
    void = graph.apply("eq", graph.add(replay.is_complete(), usable), ZERO)
    return Proposal(values, graph.where(void, ZERO, log_density), void=void)
