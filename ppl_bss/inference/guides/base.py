"""What the planner asks of a guide."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field

from ppl_bss.inference.graph import ZERO, Node
from ppl_bss.inference.planning.interpreter import Replay


@dataclass
class Proposal:
    """Values for some sampled sites, and their log density q. The rest are drawn from their priors.

    Sites in `from_prior` are in neither q nor the weight, since the two would cancel. For a particle
    where `void` holds, the values are set aside and every site is drawn from its prior.
    """

    values: dict[str, list[Node]] = field(default_factory=dict)
    log_density: Node = ZERO
    from_prior: set[str] = field(default_factory=set)
    void: Node = ZERO


class DerivedGuide(ABC):
    """A guide that needs no code for the model at hand. The particles carry at least its `sites`."""

    sites: Collection[str] = ()

    @abstractmethod
    def propose(self, replay: Replay) -> Proposal:
        """`replay` stands at the start of the step, and must be left there: work on a fork of it."""
