"""Adds a window of recent steps to a planned step, for a guide that redraws them and for the moves."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ppl_bss.inference.core.layout import LIKELIHOOD, Key, ParticleLayout
from ppl_bss.inference.graph import ONE, ZERO, Graph, Node
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.planning.move import Move
from ppl_bss.inference.planning.program import Program
from ppl_bss.inference.planning.proposal import DerivedGuide
from ppl_bss.inference.planning.window import Slot, Stepper, Window, chosen, fingerprint


class Step(NamedTuple):
    """A move's program reads one datum, whether its filter has just resampled, and outputs its acceptance."""

    after: ParticleLayout
    rows: list[Node]
    site_weights: dict[str, Node]
    moves: tuple[Program, ...] = ()


def remembering(
    step: Step,
    replay: Replay,
    stepper: Stepper,
    before: ParticleLayout,
    guide: DerivedGuide | None,
    moves: Sequence[Move],
) -> Step:
    """`step` is the outcome of `replay`, which took the step without a window."""
    graph, redrawn = stepper.graph, guide.redrawn_sites(replay) if guide else []
    depth = max([guide.depth if guide and redrawn else 0, *(move.size for move in moves)])
    if not depth:
        return step
    changed = {*redrawn, *(name for move in moves for name in move.moved_sites(stepper))}
    stepper.scored = changed | {site.name for site in stepper.sampled if stepper.depends(site, changed)}
    newest = Slot(ONE, replay.data, {site.name: replay.known(site.values) for site in stepper.sampled})
    # Empty slots hold real numbers, since a NaN would spread even through a product with zero.
    window = Window(step.rows, [newest._replace(filled=ZERO)] * depth, step.rows)
    core = step.after
    after = replace(core, memory=(fingerprint(replay.trace), len(window.numbers()) - core.zero_row))
    if before != after:
        if before.memory[1] and before.memory[0] != after.memory[0]:
            warnings.warn(
                "The model computes something else in this step than in the last, so the block guide and the "
                "moves cannot reach back past it. Pass what changes as a tensor, and a gap as NaN.",
                stacklevel=2,
            )
        return step._replace(after=after, rows=[*window.numbers(), ZERO])

    window = _read(graph, after, core, newest, depth)
    if guide and redrawn:
        slots, states, terms = guide.redraw(stepper, window, newest._replace(values={}), redrawn)
        step = _reweighed(step, stepper, states[-1], terms)
    else:
        slots = [stepper.take(window.rows, newest)[1]]
    anchor = states[0] if len(slots) > depth else window.split(stepper, depth - 1)[0]
    kept = window.slots[: depth + 1 - len(slots)]
    rows = [*Window(anchor, [*kept, *slots][1:], step.rows).numbers(), ZERO]
    programs = tuple(_move_program(move, stepper, after, newest, depth) for move in moves)
    return Step(after, rows, step.site_weights, programs)


def _read(graph: Graph, layout: ParticleLayout, core: ParticleLayout, example: Slot, depth: int) -> Window:
    leaves = [graph.leaf("state", row) for row in range(layout.zero_row)]
    return Window.read(leaves, core.zero_row, example, depth)


def _reweighed(step: Step, stepper: Stepper, rows: list[Node], terms: dict[str, Node]) -> Step:
    """`step` with a redrawn block in place of its own values. Its forecasts stand."""
    rows, further = list(rows), slice(len(stepper.carry.cells), len(step.after.owners))
    rows[further] = step.rows[further]
    if entry := step.after.by_key.get(Key(LIKELIHOOD, LIKELIHOOD)):
        observed = [site.name for site in stepper.analysis.trace.sites if site.role == "observed"]
        rows[entry.rows[0]] = stepper.graph.add(*(terms[name] for name in observed))
    return step._replace(rows=rows, site_weights=terms)


def _move_program(move: Move, stepper: Stepper, layout: ParticleLayout, example: Slot, depth: int) -> Program:
    graph = Graph(stepper.graph.extended)
    window = _read(graph, layout, stepper.layout, example, depth)
    moved, acceptance = move.apply(replace(stepper, graph=graph), window.newest_filled())
    rows = chosen(graph, graph.leaf("data", 0), moved.numbers(), window.numbers())
    return Program(graph, [*rows, ZERO, acceptance])
