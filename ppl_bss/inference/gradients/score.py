"""The score, by Fisher's identity: grad log p(y) = E[grad log p(path, y) | y].

The expectation is taken over the filter's weighted paths (Poyiadjis, Doucet and Singh, Biometrika 98, 2011).
That is the estimate which Scibior and Wood (2021) get by differentiating through resampling. Here the paths
are first pruned to their tree, so it costs less than the filter did. A forward pass takes each path's Kalman
filters along the tree, and a backward pass brings their adjoints back to the parameters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppl_bss.inference.backends.scan import loop_of
from ppl_bss.inference.backends.table import TILE, Array, Place, StepTable
from ppl_bss.inference.core.layout import ParticleLayout
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.gradients.density import StepDensity
from ppl_bss.inference.gradients.genealogy import Branches
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.planning.program import Program

# The rows of one pass, and those kept for the backward passes. The others are computed again when needed.
_PASS_NUMBERS, _KEPT_NUMBERS = 2**21, 2**24


class ScoreInputs(NamedTuple):
    """What a stretch of one plan was given: `arguments`, (steps, members, numbers), and `outside` numbers."""

    plan: Plan
    arguments: Array
    outside: Array


@dataclass(eq=False)
class _Pass:
    """Branches under one `StepDensity`, from the rows `start`, (rows, paths). Paths are the tables' lanes."""

    density: StepDensity
    branches: Branches
    inputs: ScoreInputs
    start: Array
    settings: Settings
    # The rows at each step, and what else both programs read.
    tables: list[StepTable] | None = None

    def __post_init__(self) -> None:
        self.paths, self.steps = len(self.branches.weights), range(len(self.branches.steps))
        self.lanes = -(-self.paths // TILE) * TILE
        self.members = self.branches.filters // self.settings.chains
        self.span = slice(self.branches.steps.start, self.branches.steps.stop)

    def forward(self) -> tuple[Array, Array]:
        """The rows after the last step, and each path's log density over all steps."""
        before, after = self.density.before.zero_row, self.density.after.zero_row
        rows = StepTable(before, self.lanes, len(self.steps), 1)
        self._fill(rows.at(-1), self.start)
        arguments = self.inputs.arguments[self.span].swapaxes(1, 2)
        arguments = arguments[..., self.members] if self.settings.batch else arguments
        self.tables = [
            rows,
            *map(self._table, (arguments, self.inputs.outside[:, None], self.branches.values)),
        ]
        rows = rows if before == after else StepTable(after, self.lanes)
        log_density = StepTable(1, self.lanes, len(self.steps))
        self._run(self.density.forward, [], [rows, log_density], self.steps)
        return rows.at(self.steps[-1])[:, : self.paths].copy(), log_density.values[:, 0, : self.paths].sum(0)

    def backward(self, adjoints: Array, outside: Array, arguments: Array | None) -> Array:
        """Adds to the adjoints of the stretch's inputs. Takes those of the last rows back to the first."""
        if self.tables is None:
            self.forward()
        size, later = self.inputs.arguments.shape[-1], self._table(adjoints)
        earlier = later if len(adjoints) == len(self.start) else StepTable(len(self.start), self.lanes)
        sums = StepTable(outside.shape[1], self.lanes)
        by_step = StepTable(0 if arguments is None else size, self.lanes, len(self.steps))
        program = self.density.backward(size, arguments is not None)
        reads = [later, self._table(self.branches.weights[None]), sums]
        self._run(program, reads, [earlier, sums, by_step], self.steps[::-1])
        np.add.at(outside, self.branches.filters, sums.values[0, :, : self.paths].T)
        if arguments is not None:
            present, firsts = np.unique(self.members, return_index=True)
            totals = np.add.reduceat(by_step.values[..., : self.paths], firsts, -1)
            arguments[self.span, present] += totals.swapaxes(1, 2)
        return earlier.values[0, :, : self.paths]

    def _run(self, program: Program, reads: list[StepTable], writes: list[StepTable], steps: range) -> None:
        assert self.tables
        rows, *given = self.tables
        places: list[Place] = [(rows, -1), *((table, 0) for table in (*given, *reads))]
        loop_of(
            program, places, [], [(table, 0) for table in writes], steps, self.lanes, self.settings.backend
        )()

    def _fill(self, target: Array, values: Array) -> None:
        """`values` has a last axis for the paths, or one number for all. Spare lanes repeat the last path."""
        whole = values.shape[-1] - 1
        target[..., :whole], target[..., whole:] = values[..., :whole], values[..., whole:]

    def _table(self, values: Array) -> StepTable:
        """Of (rows, paths) or (steps, rows, paths)."""
        table = StepTable(values.shape[-2], self.lanes, len(values) if values.ndim == 3 else None)
        self._fill(table.values, values)
        return table


class PathLikelihood:
    """The weighted mean of log p(path, y) over a tree of paths. `values`, (filters,), add up to it."""

    def __init__(
        self, stretches: Sequence[ScoreInputs], tree: Sequence[Branches], settings: Settings
    ) -> None:
        self._stretches, self._passes, self.values = stretches, list[_Pass](), np.zeros(settings.filters)
        layout, rows, kept = ParticleLayout(), np.zeros((0, 1 + int(tree[0].parents.max()))), 0
        for whole in tree:
            inputs = stretches[whole.stretch]
            for density, branches in _under_one_density(inputs.plan, whole, layout, settings):
                own = _Pass(density, branches, inputs, rows[:, branches.parents], settings)
                (rows, log_densities), layout = own.forward(), density.after
                np.add.at(self.values, branches.filters, branches.weights * log_densities)
                kept += sum(table.memory.size for table in own.tables or ())
                own.tables = own.tables if kept < _KEPT_NUMBERS else None
                self._passes.append(own)

    def gradient(self, with_arguments: Sequence[bool]) -> list[tuple[Array | None, Array]]:
        """For each stretch, the derivatives in its arguments, if asked for, and each filter's in the rest."""
        found = [
            (
                np.zeros(each.arguments.shape) if wanted else None,
                np.zeros((len(self.values), len(each.outside))),
            )
            for each, wanted in zip(self._stretches, with_arguments, strict=True)
        ]
        adjoints, parents = np.zeros((self._passes[-1].density.after.zero_row, 0)), np.zeros(0, np.int64)
        for own in reversed(self._passes):
            merged = np.zeros((own.paths, len(adjoints)))
            np.add.at(merged, parents, adjoints.T)
            (arguments, outside), kept = found[own.branches.stretch], own.tables
            adjoints, parents = own.backward(merged.T, outside, arguments), own.branches.parents
            own.tables = kept
        return found


def _under_one_density(
    plan: Plan, whole: Branches, layout: ParticleLayout, settings: Settings
) -> Iterator[tuple[StepDensity, Branches]]:
    """Takes single steps until the layout lasts, and then as many as fit in one pass."""
    done, parents = 0, whole.parents
    while done < len(whole.steps):
        density = StepDensity.of(plan, layout, settings)
        longest = _PASS_NUMBERS // ((layout.zero_row + 1) * (len(parents) + TILE))
        part = slice(done, done + (max(longest, 1) if density.after == layout else 1))
        values = whole.values[part, : density.num_values]
        yield density, whole._replace(steps=whole.steps[part], values=values, parents=parents)
        done, layout, parents = part.stop, density.after, np.arange(len(parents))
