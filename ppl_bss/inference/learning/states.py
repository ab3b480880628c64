"""The states, given draws of the parameters: whole paths, and the particles from which to forecast.

Each draw gets a filter with several times the sampler's particles, and one particle is picked by weight. Its
ancestors give the sampled sites' path, whose law tends to the smoothing distribution as the particles grow.
The integrated-out sites are then drawn exactly, given that path.
"""

from collections import defaultdict
from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ppl_bss.inference.backends.resampling import locate
from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.layout import COMPLEX, Particles
from ppl_bss.inference.core.lineage import Array, Paths
from ppl_bss.inference.core.seeding import Streams
from ppl_bss.inference.guides.kalman import KalmanGuide
from ppl_bss.inference.learning.bank import FilterBank
from ppl_bss.inference.runtime.filtering import Filtering
from ppl_bss.inference.runtime.runner import ParticlesDied
from ppl_bss.inference.smoothing.gibbs import Report
from ppl_bss.inference.smoothing.smoother import Smoother
from ppl_bss.inference.smoothing.trajectories import Trajectories
from ppl_bss.inference.tracing.complex_sites import stored_form

# This brings the variance of the log likelihood, which is about the paths' bias, from 0.8 to 0.1.
_MORE_PARTICLES = 8
_NUMBERS_AT_ONCE, _TRIES = 2**23, 10


def _larger(bank: FilterBank, seed: int) -> FilterBank:
    larger = copy(bank)
    larger.streams = Streams([seed, 1], bank.planner.settings.device)
    larger.num_particles *= 1 if bank.exact else _MORE_PARTICLES
    return larger


def _filtered(
    bank: FilterBank, values: Array, seed: int, recording: bool
) -> Iterator[tuple[Particles, Tensor, tuple[Paths, Paths]]]:
    """For some of the `values` at a time: their filters, a particle picked from each, and their lineage."""
    generator, numbers = (
        np.random.default_rng([seed, 2]),
        bank.num_particles * bank.rows * (bank.steps if recording else 8),
    )
    count = max(_NUMBERS_AT_ONCE // numbers, 1)
    for first in range(0, len(values), count):
        for _ in range(_TRIES):
            paths = Paths(), Paths()
            particles, log_likelihood = bank.run(
                values[first : first + count], bank.steps, paths if recording else None
            )
            if np.isfinite(log_likelihood).all():
                break
        else:
            raise ParticlesDied(
                "Filters at the drawn parameters keep dying: sample again, with more num_particles."
            )
        positions = torch.from_numpy(generator.random((len(log_likelihood), 1)))
        yield particles, locate(particles.log_weights.exp(), positions), paths


def last_particles(bank: FilterBank, values: Array, seed: int) -> Filtering:
    """A filter at the end of the series, with one equally weighted particle for each row of `values`."""
    picked = [
        particles.values.gather(2, picks.expand(len(particles.values), -1, -1)).transpose(1, 2)
        for particles, picks, _ in _filtered(_larger(bank, seed), values, seed, False)
    ]
    filtering, rows = copy(bank).plan_series(), torch.cat(picked, 2)
    filtering.seed = seed
    filtering.particles = Particles(
        filtering.particles.layout, rows, torch.zeros_like(rows[0]).log_softmax(-1)
    )
    return filtering


def draw_paths(bank: FilterBank, values: Array, seed: int) -> dict[str, Tensor]:
    """One for each row of `values`: (count, steps, *shape), or for a site of `init` (count, *shape)."""
    larger, planner = _larger(bank, seed), bank.planner
    if (
        planner.derived_guide and planner.derived_guide.depth
    ):  # it would rewrite what the lineage has recorded
        larger = FilterBank(planner.model, KalmanGuide(), planner.settings, bank.start, bank.series, seed)
        larger.num_particles = bank.num_particles * _MORE_PARTICLES
    initial, later = defaultdict(list), defaultdict(list)
    for _, picks, (of_init, of_steps) in _filtered(larger, values, seed, True):
        for name, path in of_steps.of(picks).items():
            later[name].append(path[:, 0])
        assert of_steps.ancestors is not None
        for name, path in of_init.of(of_steps.ancestors).items():
            initial[name].append(path[:, 0])
    phases = [{name: torch.cat(parts) for name, parts in phase.items()} for phase in (initial, later)]
    if larger.integrated:
        _smooth(larger, values, phases, seed)
    starts = {name: path[:, 0] for name, path in phases[0].items() if name in bank.initial_sites}
    return starts | {
        name: path for name, path in phases[1].items() if name not in starts or name in bank.step_sites
    }


def _smooth(bank: FilterBank, values: Array, phases: list[dict[str, Tensor]], seed: int) -> None:
    """Adds the integrated-out sites, and those computed from them, to the paths of `init` and of `step`."""

    def for_each_draw(arguments: Arguments) -> Arguments:
        tensors = (each.expand(-1, len(values), *each.shape[2:]) for each in arguments.tensors)
        return replace(arguments, tensors=tuple(tensors))

    start, series = for_each_draw(bank.start), for_each_draw(bank.series)
    start = replace(start, tensors=(torch.from_numpy(values)[None], *start.tensors[1:]))
    settings = replace(bank.planner.settings, batch=len(values), sample=())
    try:
        paths = Trajectories(bank.planner.model, settings, seed, (start, series))
    except ValueError as error:
        raise ValueError(f"The paths of integrated-out sites are drawn as by refine. {error}") from None
    unknown = set()
    for phase, known in zip((paths.init, paths.step), phases, strict=True):
        for site in phase.latent:
            if site.name in known and site.name not in bank.integrated:
                numbers = stored_form(known[site.name]).reshape(len(values), len(phase.steps), -1).numpy()
                phase.values[site.name].values[:] = numbers[paths.source_lanes].transpose(1, 2, 0)
            else:
                unknown.add(site.name)
    Smoother(paths, unknown)()
    Report(paths).run()
    for phase, known in zip((paths.init, paths.step), phases, strict=True):
        for site in (site for site in phase.trace.sites if site.role != "observed"):
            table = torch.from_numpy(phase.values[site.name].values[..., : len(values)]).permute(2, 0, 1)
            path = table.reshape(len(values), -1, *site.shape)
            known[site.name] = torch.complex(*path.unbind(-1)) if site.dtype == COMPLEX else path
