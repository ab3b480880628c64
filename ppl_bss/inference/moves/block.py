"""Moves that propose the last steps afresh, all at once."""

from collections.abc import Collection

from ppl_bss.inference.graph import Node
from ppl_bss.inference.planning.lookahead import Lookahead
from ppl_bss.inference.planning.move import Move, accepted
from ppl_bss.inference.planning.window import Stepper, Window, chosen


class BlockMove(Move):
    """Proposes the sampled Gaussian sites of the last `size` steps as `BlockGuide` does, and accepts or not.

    This is the move that Daly, Reilly and Manton suggest in section VI.

    Args:
        size: the steps in a block.
        sites: the sites to move. By default, all that have a Kalman update.

    Raises:
        ValueError: if `size` is under 1; and at the first step, if the sites have no Kalman update.
    """

    name = "block"

    def apply(self, stepper: Stepper, window: Window) -> tuple[Window, Node]:
        graph = stepper.graph
        start, old = window.split(stepper, self.size)
        lookahead = Lookahead(stepper, start, self.moved_sites(stepper), old)
        rows, new = stepper.take_all(start, lookahead.draw())
        accept = accepted(
            graph,
            [*(slot.log_density for slot in new), lookahead.log_density(old)],
            [*(slot.log_density for slot in old), lookahead.log_density(new)],
        )
        slots = [
            before.like(chosen(graph, accept, after.numbers(), before.numbers()))
            for after, before in zip(new, old, strict=True)
        ]
        return window.rewritten(slots, chosen(graph, accept, rows, window.rows)), accept


class KalmanMove(BlockMove):
    """The diversity step of Daly, Reilly and Morelande: proposes the newest step from its Kalman update.

    Args:
        sites: the sites to move. By default, all that have a Kalman update.

    Raises:
        ValueError: at the first step, if the sites have no Kalman update.
    """

    name = "kalman"

    def __init__(self, sites: str | Collection[str] = ()) -> None:
        super().__init__(1, sites)

    def __repr__(self) -> str:
        return f"KalmanMove({list(self.sites) or ''})"
