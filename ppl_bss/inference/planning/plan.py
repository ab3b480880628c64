"""One filtering step as a program: a particle's rows, data and noise in; new rows and a log weight out."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import torch

from ppl_bss.inference.core.layout import LIKELIHOOD, Entry, Key, ParticleLayout
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.graph import MINUS_ONE, ZERO, Graph, Node
from ppl_bss.inference.planning.blocks import lay_out
from ppl_bss.inference.planning.carry import Carry
from ppl_bss.inference.planning.dense import DenseReplay, DenseStep, suits_matrices
from ppl_bss.inference.planning.fates import Analysis, Fate
from ppl_bss.inference.planning.forecast import forecasts, with_replicates
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.planning.memory import Step, remembering
from ppl_bss.inference.planning.program import Program
from ppl_bss.inference.planning.proposal import DerivedGuide, Proposal
from ppl_bss.inference.planning.pyro_guide import traced_proposal
from ppl_bss.inference.planning.window import Stepper
from ppl_bss.inference.tracing.trace import Trace


@dataclass(eq=False)
class Plan:
    """`program` outputs the rows of `after`, then the log weight, which is the sum of `site_weights`."""

    trace: Trace
    before: ParticleLayout
    after: ParticleLayout
    fates: dict[str, Fate]
    proposed: tuple[str, ...]
    program: Program
    site_weights: dict[str, Node]
    # Programs for after resampling; see `memory.Step`. Their noise rows follow those of `program`.
    moves: tuple[Program, ...] = ()
    separate_share: float = 0.0
    # The arguments' numbers, then the outside numbers that are inputs.
    num_data: int = 0
    # If set, the program leaves the Kalman filter to these matrix operations.
    dense: DenseStep | None = None
    # The trace as it was given, without replicates and variance estimates.
    given: Trace | None = None
    # What a back end prepares from the plan, kept for as long as the plan is.
    prepared: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def steady(self) -> bool:
        """Whether the plan can follow itself."""
        return self.trace.phase == "step" and self.before == self.after

    @cached_property
    def largest_program(self) -> int:
        return max(program.size for program in (self.program, *self.moves))

    @cached_property
    def noise_edges(self) -> list[int]:
        """Where the noise rows of `program` and of each move begin, and where the last end."""
        return list(accumulate((program.num_noises for program in (self.program, *self.moves)), initial=0))

    @cached_property
    def split_row(self) -> int:
        """The noise row that divides the particles, if the guide weighs its parts separately; else -1."""
        noises = self.program.noises
        rows = [row for row, (share, _) in enumerate(noises["uniform"], len(noises["normal"])) if share]
        return rows[0] if rows and self.separate_share else -1

    @cached_property
    def watched_rows(self) -> dict[int, str]:
        """The rows of the sampled Gaussian and proposed sites, which are what can run away."""
        return {
            row: site.name
            for site in (self.trace.sites if self.trace.phase == "step" else ())
            if site.role == "latent" and not site.replicates and not self.fates[site.name].integrated
            if site.gaussian or site.name in self.proposed
            for row in self.after.by_key[Key("site", site.name)].rows
        }


def make_plan(
    trace: Trace,
    layout: ParticleLayout,
    num_data: int,
    guide: DerivedGuide | None,
    settings: Settings,
    *,
    matrices: bool = False,
    extended: bool = False,
) -> Plan:
    """With `matrices`, the plan may be dense. An `extended` one is for `extended.with_low_parts`."""
    given = trace
    stepping = trace.phase == "step" and not trace.eager
    estimated = settings.variances.sites if settings.variances and stepping else ()
    if settings.variances and stepping:
        trace = settings.variances.plugged_into(trace)
    predicting = settings.predictions and stepping
    if predicting:
        trace = with_replicates(trace)
    carry = Carry(trace, layout, settings)
    sample = {*settings.sample, *estimated, *(guide.sites if guide else ())}
    analysis = Analysis(trace, layout, carry, sample, () if trace.phase == "hold" else settings.integrate)
    graph = Graph(extended)
    rows = [graph.leaf("state", row) for row in range(layout.zero_row + 1)]
    data = [graph.leaf("data", column) for column in range(num_data)]
    sampling = not all(fate.integrated for fate in analysis.fates.values())
    plain = stepping and not (predicting or estimated or settings.moves or (guide and sampling))
    dense = matrices and plain and suits_matrices(analysis, carry, layout)
    for row in layout.gaussian_rows if dense else ():
        rows[row] = ZERO
    kind = DenseReplay if dense else Replay
    replay = kind(graph, analysis, carry, layout, rows, data, torch.finfo(settings.dtype).eps)

    predicted_entries: list[Entry] = []
    predicted_rows: list[Node] = []
    for key, (site, nodes) in (forecasts(replay.fork()) if predicting else {}).items():
        start = len(carry.cells) + len(predicted_rows)
        predicted_entries.append(Entry(key, site.shape, "float64", tuple(range(start, start + len(nodes)))))
        predicted_rows += nodes

    proposal = guide.propose(replay) if guide and not dense else traced_proposal(replay)
    site_weights = dict(weigh_sites(replay, proposal))
    if settings.draws and trace.phase == "step":
        row = len(carry.cells) + len(predicted_rows)
        predicted_entries.append(Entry(Key(LIKELIHOOD, LIKELIHOOD), (), "float64", (row,)))
        observed = [site.label for site in trace.sites if site.role == "observed"]
        predicted_rows.append(graph.add(*(site_weights[label] for label in observed)))
    after = lay_out(analysis, layout, carry, predicted_entries)
    matrix_step = None
    if isinstance(replay, DenseReplay):
        outputs, matrix_step = replay.finish(layout, after, predicted_rows, row if settings.draws else None)
    else:
        outputs = replay.outgoing(after, predicted_rows)
    step = Step(after, outputs, site_weights)
    if stepping and not dense:
        stepper = Stepper(graph, analysis, carry, after, torch.finfo(settings.dtype).eps, estimated)
        step = remembering(step, replay, stepper, layout, guide, settings.moves)
    program = Program(graph, [*step.rows, graph.add(*step.site_weights.values())])
    proposed = tuple(name for name in proposal.values if name not in proposal.from_prior)
    share = guide.separate_share if guide else 0.0
    # One object for a layout that lasts, so that it is recognised at a glance.
    after = layout if (step.after, step.after.origins) == (layout, layout.origins) else step.after
    return Plan(
        trace,
        layout,
        after,
        analysis.fates,
        proposed,
        program,
        step.site_weights,
        step.moves,
        share,
        num_data,
        matrix_step,
        given,
    )


def weigh_sites(replay: Replay, proposal: Proposal) -> Iterator[tuple[str, Node]]:
    """Runs the model on the proposed values. Yields each site's term of log p - log q."""
    graph = replay.graph
    minus_log_q = graph.mul(MINUS_ONE, proposal.log_density)
    for site in replay.trace.sites:
        terms = []
        if site.role != "latent":
            terms.append(replay.observe(site))
        elif replay.is_integrated(site):
            replay.integrate(site)
        elif site.name not in proposal.values:
            replay.draw(site)
        elif site.name in proposal.from_prior:
            replay.assign(site, proposal.values[site.name])
        else:
            values = proposal.values[site.name]
            if proposal.void != ZERO:
                values = list(map(partial(graph.where, proposal.void), replay.fork().draw(site)[0], values))
            terms.append(graph.where(proposal.void, ZERO, replay.score(site, values)))
        yield site.label if not site.replicates else site.name, graph.add(*terms, replay.penalty(site))
    yield "the guide", minus_log_q
