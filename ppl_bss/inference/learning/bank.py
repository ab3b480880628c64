"""Many filters of one model side by side, each at its own values of the parameters.

The series is planned once. After that no call of the model is made: the values are data of `init`'s plan.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.layout import ParticleLayout, Particles
from ppl_bss.inference.core.lineage import Array, Paths
from ppl_bss.inference.core.seeding import Streams
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.gradients.density import drawn_late, sampled_sites
from ppl_bss.inference.graph import ZERO
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.planning.program import Program
from ppl_bss.inference.runtime.filtering import Filtering
from ppl_bss.inference.runtime.planner import Planner
from ppl_bss.inference.runtime.runner import StepRun, stretch_length

# Stands for a weight of zero, so that a filter which dies does not stop those beside it.
_LOG_ZERO = -1e30
# The particles' numbers that one call of a back end holds, which then stay in the processor's cache.
_NUMBERS_AT_ONCE = 2**18


class _Piece(NamedTuple):
    """`data` is (steps, numbers), from step `first` on. `init` is step -1."""

    plan: Plan
    first: int
    data: Tensor


class FilterBank:
    """Filters of a `Conditioned` model.

    Attributes:
        exact: whether the parameters given, nothing is left to sample.
        num_particles: in each filter; it may be changed between runs.
        rows: the numbers in one particle.
    """

    def __init__(
        self, model: Any, guide: Any, settings: Settings, start: Arguments, series: Arguments, seed: int
    ) -> None:
        """`start` holds the arguments of `init`, with some values of the parameters first."""
        self.start, self.series, self.steps = start, series, series.steps
        self.planner = Planner(model, guide, settings, differentiable=True)
        self.streams = Streams([seed], settings.device)
        self._pieces: list[_Piece] = []
        self.plan_series()
        self.exact = not any(sampled_sites(piece.plan) for piece in self._pieces)
        first, last = self._pieces[0].plan, self._pieces[-1].plan
        self.initial_sites, self.step_sites = (
            [site.name for site in plan.trace.sites] for plan in (first, last)
        )
        self.rows = last.after.zero_row + 1
        fates = (piece.plan.fates.items() for piece in self._pieces)
        self.integrated = {name for each in fates for name, fate in each if fate.integrated}
        self.num_particles = 1 if self.exact else settings.num_particles

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pieces": []}  # plans point into native code, so a copy makes its own

    def plan_series(self) -> Filtering:
        """Returns the filter that did it, which leaves the model's counters at the end of the series."""
        planner, settings = self.planner, self.planner.settings
        filtering, pieces, done = Filtering(planner, 0), list[_Piece](), -1

        filtering.observation_shape = self.series.tensors[0].shape[2:]
        for call, arguments in filtering.calls(self.start, self.series):
            trace = call.plan.trace
            if trace.eager or (done < 0 and trace.stepwise):
                raise ValueError(
                    "sample_parameters needs a model that can be traced, with an init that does not branch "
                    f"on its parameters, but {trace.stepwise}. Write choices with torch.where."
                )
            if late := drawn_late(call.plan) - set(settings.sample):  # paths need their values
                settings = replace(settings, sample=(*settings.sample, *sorted(late)))
                self.planner = Planner(planner.model, planner.guide, settings, differentiable=True)
                return self.plan_series()
            data = arguments.numbers(1, settings.device, settings.dtype, call.outside)
            piece = _Piece(_undying(call.plan), done, data[:, 0])
            stretch = StepRun(
                piece.plan, settings, filtering.streams, data, None, np.zeros(len(data), dtype=bool)
            )
            filtering.particles, done = stretch.run(filtering.particles)[0], done + len(data)
            filtering.reporter.step = done
            if pieces and pieces[-1].plan is piece.plan:
                earlier = pieces.pop()
                piece = earlier._replace(data=torch.cat([earlier.data, piece.data]))
            pieces.append(piece)
        self._pieces = pieces
        return filtering

    def log_likelihood(self, values: Array, stop: int | None = None) -> Array:
        """An estimate for each row of `values`, whose exponential is unbiased, of the steps before `stop`."""
        count = max(_NUMBERS_AT_ONCE // (self.rows * self.num_particles), 4)
        parts = (values[first : first + count] for first in range(0, len(values), count))
        return np.concatenate([np.zeros(0), *(self.run(part, stop or self.steps)[1] for part in parts)])

    def run(
        self, values: Array, stop: int, paths: tuple[Paths, Paths] | None = None
    ) -> tuple[Particles, Array]:
        """New filters, from `init` up to `stop`, and their log likelihoods. `paths` has both phases."""
        if not self._pieces:
            self.plan_series()
        settings = self.planner.settings
        zeros = torch.zeros(1, len(values), self.num_particles, device=settings.device, dtype=settings.dtype)
        particles = Particles(ParticleLayout(), zeros, zeros[0] - math.log(self.num_particles))
        plan, _, data = self._pieces[0]
        data = data.repeat(len(values), 1)
        data[:, : values.shape[1]] = torch.from_numpy(values)
        particles, first = self._stretch(plan, particles, data[None], paths and paths[0])
        particles, later = self.advance(particles, 0, stop, paths and paths[1])
        return particles, first + later

    def advance(
        self, particles: Particles, start: int, stop: int, paths: Paths | None = None
    ) -> tuple[Particles, Array]:
        """Takes the steps from `start` to `stop`. Also returns their log likelihood given earlier ones."""
        filters = len(particles.log_weights)
        total = np.zeros(filters)
        for plan, first, data in self._pieces[1:]:
            data = data[max(start - first, 0) : max(stop - first, 0)]
            for part in data.split(stretch_length(plan, self._settings(particles))) if len(data) else ():
                particles, gain = self._stretch(plan, particles, part[:, None].expand(-1, filters, -1), paths)
                total += gain
        return particles, total

    def _settings(self, particles: Particles) -> Settings:
        filters, size = particles.log_weights.shape
        return replace(self.planner.settings, chains=filters, num_particles=size)

    def _stretch(
        self, plan: Plan, particles: Particles, data: Tensor, paths: Paths | None
    ) -> tuple[Particles, Array]:
        rows, never = paths.rows(plan.after) if paths else [], np.zeros(len(data), dtype=bool)
        stretch = StepRun(plan, self._settings(particles), self.streams, data, None, never, lineage_rows=rows)
        particles, record = stretch.run(particles)
        if paths:
            paths.add(plan.after, record.lineage)
        total = record.log_evidence.numpy(force=True).sum(0, dtype=float)
        return particles, np.where(total > _LOG_ZERO / 2, total, -np.inf)


def _undying(plan: Plan) -> Plan:
    """The plan with `_LOG_ZERO` in place of each log weight that is not finite."""
    if "undying" not in plan.prepared:
        graph, (*rows, weight) = plan.program.graph, plan.program.outputs
        finite = graph.apply("lt", graph.apply("abs", weight), graph.constant(-_LOG_ZERO))
        weight = graph.where(finite, weight, graph.constant(_LOG_ZERO)) if weight != ZERO else weight
        plan.prepared["undying"] = replace(plan, program=Program(graph, [*rows, weight]), prepared={})
    return plan.prepared["undying"]
