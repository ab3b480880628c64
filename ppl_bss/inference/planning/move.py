"""What the planner asks of a move."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import ClassVar

from ppl_bss.inference.core.settings import as_names, check_count
from ppl_bss.inference.graph import Graph, Node
from ppl_bss.inference.planning.window import Stepper, Window


class Move(ABC):
    """A Metropolis-Hastings kernel on the sampled sites of the last `size` steps."""

    name: ClassVar[str]

    def __init__(self, size: int = 8, sites: str | Collection[str] = ()) -> None:
        check_count("size", size, 1)
        self.size, self.sites = size, as_names(sites)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size}{f', {list(self.sites)}' if self.sites else ''})"

    def candidates(self, stepper: Stepper) -> list[str]:
        """The sampled sites that this kind of move can change."""
        linear = stepper.analysis.linear_within_step()
        return [site.name for site in stepper.sampled if site.name in linear]

    def moved_sites(self, stepper: Stepper) -> list[str]:
        candidates = self.candidates(stepper)
        refused = [name for name in self.sites if name not in candidates]
        if refused or not candidates:
            sampled = ", ".join(repr(site.name) for site in stepper.sampled) or "none"
            raise ValueError(
                f"{type(self).__name__} cannot move {repr(refused[0]) if refused else 'any site'}. The sites "
                f"of step that the particles carry are: {sampled}. SweepMove takes any of those, and the "
                "other moves the Gaussian ones that their step uses linearly, or in products."
            )
        return [name for name in candidates if not self.sites or name in self.sites]

    @abstractmethod
    def apply(self, stepper: Stepper, window: Window) -> tuple[Window, Node]:
        """The particle after the move, and the share of its proposals that were accepted."""


def as_moves(given: object) -> tuple[Move, ...]:
    moves = tuple(given) if isinstance(given, list | tuple) else (given,)
    for move in moves:
        if not isinstance(move, Move):
            raise TypeError(f"moves takes KalmanMove(), SweepMove() or BlockMove(), or a list; got {move!r}.")
    if len({move.name for move in moves}) < len(moves):
        raise ValueError(f"moves takes each kind of move once; got {list(moves)}.")
    return moves


def accepted(graph: Graph, gains: Sequence[Node], losses: Sequence[Node]) -> Node:
    """One with probability min(1, exp(sum(gains) - sum(losses))), and zero if that is not a number."""
    log_ratio = graph.sub(graph.add(*gains), graph.add(*losses))
    return graph.apply("lt", graph.noise("uniform"), graph.apply("exp", log_ratio))
