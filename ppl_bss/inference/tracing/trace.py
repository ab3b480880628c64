"""What one call of a model did, in terms of graph nodes."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ppl_bss.inference.core.layout import Key, ParticleLayout
from ppl_bss.inference.graph import ONE, ZERO, Graph, Node


class Untraceable(Exception):
    """The call does something that a graph of one particle cannot express."""


class GaussianTerms(NamedTuple):
    """A site's law as `loc + factor @ noise`, flat, with the non-zero `(column, entry)` of each factor row.

    The factor is lower triangular. `present` is zero for an observation that is missing or masked.
    """

    loc: tuple[Node, ...]
    factor: tuple[tuple[tuple[int, Node], ...], ...]
    present: tuple[Node, ...]
    variances: tuple[float, ...] = ()  # the least and the largest own variance among the traced examples


class Predictive(NamedTuple):
    """An observation that is not Gaussian: its value (NaN if missing), and a draw and moments of its law."""

    shape: tuple[int, ...]
    values: tuple[Node, ...]
    draw: tuple[Node, ...]
    mean: tuple[Node, ...]
    variance: tuple[Node, ...]


@dataclass(frozen=True)
class Site:
    """One `pyro.sample` statement. The values of a latent site are leaves, which the planner fills in.

    A site has either `gaussian` terms, or a `draw` from its prior and the `log_prob` of its values.
    `label` is the name in the model, and `name` lacks any step number in it.
    """

    name: str
    label: str
    role: Literal["latent", "observed", "deterministic"]
    family: str
    shape: tuple[int, ...]
    values: tuple[Node, ...]
    gaussian: GaussianTerms | None = None
    draw: tuple[Node, ...] = ()
    log_prob: Node = ZERO
    valid: Node = ONE
    guide_draw: tuple[Node, ...] | None = None
    replicates: str | None = None
    dtype: str = "float64"
    predictive: Predictive | None = None


class StateValue(NamedTuple):
    shape: tuple[int, ...]
    dtype: str
    nodes: tuple[Node, ...]


@dataclass
class Trace:
    """Leaves are `element` (of the incoming state), `data`, `noise`, `value` (of a site) and `constant`.

    A `hold` is no call at all. If it `draws_all`, nothing stays integrated out.
    `stepwise` says why another call might give another trace, if the trace itself shows that it might.
    `parameters` lists the `data` columns that hold the model's own numbers, which no step is missing.
    """

    graph: Graph
    phase: Literal["init", "step", "hold"]
    sites: list[Site] = field(default_factory=list)
    state: dict[Hashable, StateValue] = field(default_factory=dict)
    guide_log_prob: Node = ZERO
    stepwise: str | None = None
    eager: bool = False
    draws_all: bool = False
    guided: bool = False  # in an eager call, whether the guide proposed anything
    parameters: frozenset[int] = frozenset()

    def element(self, key: Key, position: int) -> Node:
        return self.graph.leaf("element", (key, position))


def hold(layout: ParticleLayout, *, draws_all: bool = True) -> Trace:
    """Leaves the state as it is."""
    trace = Trace(Graph(), "hold", draws_all=draws_all)
    for entry in layout.state_entries:
        nodes = tuple(trace.element(entry.key, position) for position in range(len(entry.rows)))
        trace.state[entry.key.name] = StateValue(entry.shape, entry.dtype, nodes)
    return trace
