"""The one-at-a-time sweep of Andrieu and Godsill (section 3.5.2), with its backward-forward pass.

A change at step j must be judged by all later steps. It reaches them directly for as long as it stays in the
sampled part of the state, which is the model's `reach`, and after that only through the Kalman filters. A
backward information filter sums up those later steps once, as a message about the integrated-out state. Each
proposal then costs `reach + 1` steps and one product with a message, so a sweep is linear in its length.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ppl_bss.inference.graph import ONE, ZERO, Node
from ppl_bss.inference.planning.expansion import unknown
from ppl_bss.inference.planning.gaussian import Value, as_form, combine
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.planning.lookahead import Lookahead
from ppl_bss.inference.planning.move import Move, accepted
from ppl_bss.inference.planning.triangle import Triangle
from ppl_bss.inference.planning.window import Slot, Stepper, Window, chosen


class Message(NamedTuple):
    """The density of some later steps, as exp(constant - squares / 2) of equations in the state's rows."""

    triangle: Triangle
    constant: Node


class SweepMove(Move):
    """Updates the sampled sites of each of the last `size` steps in turn, given those of all other steps.

    Gaussian sites with a Kalman update are proposed from an approximation to that conditional law. The rest,
    such as variances, are then proposed from their priors in a second sweep.

    Args:
        size: L + 1, for a lag L.
        sites: the sites to move. By default, all that the particles carry.

    Raises:
        ValueError: if `size` is under 1; and at the first step, if the particles do not carry the sites.
    """

    name = "sweep"

    def candidates(self, stepper: Stepper) -> list[str]:
        return [site.name for site in stepper.sampled]

    def apply(self, stepper: Stepper, window: Window) -> tuple[Window, Node]:
        graph, names, gaussian = stepper.graph, self.moved_sites(stepper), super().candidates(stepper)
        start, slots = window.split(stepper, self.size)
        accepts, tries = list[Node](), list[Node]()
        for updated in (True, False):
            if group := [name for name in names if (name in gaussian) == updated]:
                lookahead = Lookahead(stepper, start, group, slots, banded=True) if updated else None
                rows, slots, outcomes = _sweep(stepper, start, slots, group, lookahead)
                accepts += outcomes
                tries += [slot.filled for slot in slots]
        return window.rewritten(slots, rows), graph.apply("div", graph.add(*accepts), graph.add(*tries))


def _sweep(
    stepper: Stepper, rows: list[Node], old: list[Slot], names: Collection[str], lookahead: Lookahead | None
) -> tuple[list[Node], list[Slot], list[Node]]:
    graph, slots, accepts = stepper.graph, list(old), []
    reach = min(stepper.reach(names), len(slots))
    messages = _backward(stepper, rows, slots, int(reach) + 1)
    # The log density of this step and the later ones, given the earlier ones as they now stand.
    remaining = graph.add(*(slot.log_density for slot in slots))
    for position, slot in enumerate(old):
        if lookahead:
            proposed, log_q, log_q_back = _from_conditional(lookahead, slots, position)
        else:
            proposed, log_q, log_q_back = _from_prior(stepper, rows, slot, names)
        stop = position + 1 + int(reach)
        total = _forward(stepper, rows, [proposed, *slots[position + 1 : stop]], messages.get(stop))
        accepts.append(graph.mul(slot.filled, accepted(graph, [total, log_q_back], [remaining, log_q])))
        values = {
            name: chosen(graph, accepts[-1], proposed.values[name], slot.values[name]) for name in names
        }
        rows, slots[position], _ = stepper.take(rows, slot._replace(values={**slot.values, **values}))
        remaining = graph.sub(graph.where(accepts[-1], total, remaining), slots[position].log_density)
    return rows, slots, accepts


def _from_conditional(lookahead: Lookahead, slots: Sequence[Slot], position: int) -> tuple[Slot, Node, Node]:
    graph, numbers = lookahead.graph, lookahead.numbers_of(slots)
    own = {index for indices in lookahead.unknowns[position].values() for index in indices}
    law = lookahead.triangle.given({index: node for index, node in numbers.items() if index not in own})
    drawn = law.solve(random=True)
    log_q, log_q_back = (graph.add(*law.log_densities(values).values()) for values in (drawn, numbers))
    return lookahead.slot_with(position, drawn), log_q, log_q_back


def _from_prior(
    stepper: Stepper, rows: list[Node], slot: Slot, names: Collection[str]
) -> tuple[Slot, Node, Node]:
    others = {name: values for name, values in slot.values.items() if name not in names}
    _, proposed, terms = stepper.take(rows, slot._replace(values=others))
    old_terms = stepper.visit(stepper.replay(rows, slot), slot)
    log_q, log_q_back = (stepper.graph.add(*(each[name] for name in names)) for each in (terms, old_terms))
    return proposed, log_q, log_q_back


def _forward(stepper: Stepper, rows: list[Node], slots: Sequence[Slot], message: Message | None) -> Node:
    """The log density of `slots` and of the steps behind `message`, given `rows`."""
    terms: list[Node] = []
    for position, slot in enumerate(slots, 1):
        replay = stepper.replay(rows, slot)
        terms += stepper.visit(replay, slot).values()
        if position < len(slots):
            rows = stepper.outgoing(replay)
    return stepper.graph.add(*terms, _absorb(stepper, replay, message))


def _backward(stepper: Stepper, rows: list[Node], slots: Sequence[Slot], first: int) -> dict[int, Message]:
    """For each position from `first` on, the message of that slot and the later ones."""
    graph, layout, messages = stepper.graph, stepper.layout, dict[int, Message]()
    before = [rows]
    for slot in slots[:-1] if first < len(slots) else ():
        before.append(stepper.take(before[-1], slot)[0])
    for position in reversed(range(first, len(slots))):
        state: list[Value] = [
            unknown(row, ZERO) if row in layout.gaussian_rows else node if row < len(layout.owners) else ZERO
            for row, node in enumerate(before[position])
        ]
        expansion = stepper.expansion(state, slots[position], quadratic=False)
        terms = stepper.visit(expansion, slots[position]).values()
        later = _absorb(stepper, expansion, messages.get(position + 1))
        triangle = Triangle(graph, expansion.equations)
        constant = graph.add(*terms, later, graph.mul(graph.constant(-0.5), triangle.residual))
        messages[position] = Message(triangle, constant)
    return messages


def _absorb(stepper: Stepper, replay: Replay, message: Message | None) -> Node:
    """Treats each equation of the message as an observation of the state that `replay` leaves."""
    if message is None:
        return ZERO
    graph, belief, terms = stepper.graph, replay.belief, [message.constant]
    for slopes, target, weight in message.triangle.equations():
        root = graph.apply("sqrt", weight)
        values = replay.evaluate([stepper.carry.cells[row].source for row in slopes])
        scaled = zip((graph.mul(root, slope) for slope in slopes.values()), values, strict=True)
        form = as_form(combine(graph, [*scaled, (ONE, belief.noise(ONE))]))
        terms += [
            belief.observe(form, graph.mul(root, target), ONE),
            graph.constant(math.log(2 * math.pi) / 2),
        ]
    return graph.add(*terms)
