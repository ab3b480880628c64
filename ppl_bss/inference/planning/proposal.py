"""What the planner asks of a guide. This is internal: users write Pyro guides."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field

from ppl_bss.inference.graph import ZERO, Node
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.planning.window import Slot, Stepper, Window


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
    # Whether to refuse a model that cannot be traced, rather than draw from its prior.
    needs_analysis = False
    # How many earlier steps it redraws.
    depth = 0
    # If positive, the weights of the particles whose systematic uniform is under it are scaled to this sum.
    separate_share = 0.0

    @abstractmethod
    def propose(self, replay: Replay) -> Proposal:
        """`replay` stands at the start of the step, and must be left there: work on a fork of it."""

    def redrawn_sites(self, replay: Replay) -> list[str]:
        """The sites whose earlier values `redraw` replaces. Until there are any, `propose` serves."""
        return []

    def redraw(
        self, stepper: Stepper, window: Window, newest: Slot, names: Collection[str]
    ) -> tuple[list[Slot], list[list[Node]], dict[str, Node]]:
        """The last `depth` slots and the newest, the rows after each, and the terms of the log weight."""
        raise NotImplementedError
