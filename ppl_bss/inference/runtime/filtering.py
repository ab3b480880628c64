"""A filter in progress: its particles and random streams, and the steps that move them on."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppl_bss._errors import unknown
from ppl_bss.inference.backends.interface import Record
from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.layout import ParticleLayout, Particles
from ppl_bss.inference.core.origin import Origin
from ppl_bss.inference.core.seeding import Streams
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.posterior import Posterior
from ppl_bss.inference.runtime.divergence import DivergenceMonitor, check_finite
from ppl_bss.inference.runtime.explanation import SiteFate, site_fates
from ppl_bss.inference.runtime.planner import Phase, Planner
from ppl_bss.inference.runtime.reporter import Reporter, Thinning
from ppl_bss.inference.runtime.runner import Stretch, obstacle_to_fusing, readout_of, stretch_length
from ppl_bss.inference.tracing.trace import Untraceable

FORMAT_VERSION = 1


class Filtering:
    def __init__(self, planner: Planner, seed: int) -> None:
        self.planner, self.settings, self.seed = planner, planner.settings, seed
        settings = self.settings
        self.streams, self.reporter = Streams([seed], settings.device), Reporter(settings)
        zeros = torch.zeros(
            1, settings.filters, settings.num_particles, device=settings.device, dtype=settings.dtype
        )
        self.particles = Particles(ParticleLayout(), zeros, zeros[0] - math.log(settings.num_particles))
        self.unreported_log_evidence: Tensor | float = 0.0
        self.plan: Plan | None = None
        self.fates: dict[str, SiteFate] = {}
        self._untraceable: str | None = None
        self.watch = DivergenceMonitor.start(settings.filters)

    def start(self, arguments: Arguments) -> None:
        plan, supplied = self.plan_call("init", arguments)
        self.unreported_log_evidence = (
            self._run(plan, arguments, supplied, Thinning()).log_evidence[0].double()
        )

    def new_posterior(self) -> Posterior:
        posterior = Posterior(self.settings, self.seed, _initial_log_evidence=self.unreported_log_evidence)
        guide = self.planner.derived_guide or self.planner.pyro_guide
        posterior.origin = Origin(self.planner.model, guide, self.fates, self.reporter.step)
        self.unreported_log_evidence = 0.0
        return posterior

    def advance(
        self, arguments: Arguments, thinning: Thinning, progress: Callable[[int], Any] | None = None
    ) -> Posterior:
        posterior, done = self.new_posterior(), 0
        while done < arguments.steps:
            plan, supplied = self.plan_call("step", arguments.between(done, done + 1))
            self._check_backend(plan)
            count = min(stretch_length(plan, self.settings, arguments.size), arguments.steps - done)
            record = self._run(plan, arguments.between(done, done + count), supplied, thinning)
            self.reporter.file(posterior, plan.trace, readout_of(plan, self.settings), record, thinning)
            posterior._acceptance.append(record.acceptance)
            done += count
            if progress:
                progress(count)
        return posterior

    def tail(self, thinning: Thinning) -> Posterior:
        posterior = self.new_posterior()
        self.reporter.file_tail(posterior, self.particles, self._side_streams(), thinning)
        return posterior

    def plan_call(self, phase: Phase, arguments: Arguments) -> tuple[Plan, Tensor | None]:
        supplied = None
        try:
            if self._untraceable:
                raise Untraceable(self._untraceable)
            plan = self.planner.plan(phase, self.particles, arguments)
        except Untraceable as failure:
            reason, plan = str(failure), None
        if plan is None:
            self._check_eager(phase, reason)
            self.particles = self.realised(self.streams)
            plan, supplied = self.planner.run_eagerly(phase, self.particles, arguments, reason, self.streams)
            self._untraceable = reason if phase == "step" else None
            self.fates = {
                name: SiteFate("sampled", "the model needs its value")
                if fate.fate == "integrated out"
                else fate
                for name, fate in self.fates.items()
            }
        if plan is not self.plan:
            self.fates |= site_fates(plan, self.planner.derived_guide)
            self._check_names(plan)
            self.plan = plan
        return plan, supplied

    def realised(self, streams: Streams | None = None) -> Particles:
        """The particles with their integrated-out state drawn; by default not from the run's streams."""
        if not self.particles.layout.origins:
            return self.particles
        settings, plan = self.settings, self.planner.holding_plan(self.particles.layout)
        data = self.particles.values.new_empty(1, settings.filters, 0)
        stretch = Stretch(
            plan, settings, streams or self._side_streams(), data, None, np.zeros(1, dtype=bool)
        )
        return stretch.run(self.particles)[0]

    def _side_streams(self) -> Streams:
        return Streams([self.seed, self.reporter.step + 1], self.settings.device)

    def _run(self, plan: Plan, arguments: Arguments, supplied: Tensor | None, thinning: Thinning) -> Record:
        settings = self.settings
        data = arguments.numbers(settings.members, settings.device, settings.dtype)
        data = data[:, :, None].expand(-1, -1, settings.chains, -1).flatten(1, 2)
        start = self.reporter.step if plan.trace.phase == "step" else None
        snapshot_at = self.reporter.snapshot_steps(arguments.steps, thinning)
        self.particles, record = Stretch(
            plan, settings, self.streams, data, start, snapshot_at, supplied
        ).run(self.particles)
        if start is not None and settings.check_track and not data.is_meta:
            self.watch.check(plan, self.particles, data, record, start)
            check_finite(plan, readout_of(plan, settings), record, start)
        return record

    def _check_eager(self, phase: Phase, reason: str) -> None:
        guide, settings = self.planner.derived_guide, self.settings
        for method in (guide and guide.needs_analysis and guide, *settings.moves, settings.variances):
            if method and phase == "step":
                raise ValueError(f"{method!r} needs a model whose step can be analysed, but {reason}.")

    def _check_backend(self, plan: Plan) -> None:
        # A first call may only be filling a cache on the model.
        settled = self.reporter.step > 0 or plan.trace.eager or not plan.trace.stepwise
        if (
            self.settings.backend == "fused"
            and settled
            and (obstacle := obstacle_to_fusing(plan, self.settings))
        ):
            raise ValueError(f"backend='fused' is not possible, because {obstacle}. Use backend='auto'.")

    def _check_names(self, plan: Plan) -> None:
        if plan.trace.phase != "step" or self.reporter.step:
            return
        known = {*self.fates, *(site.label for site in plan.trace.sites)}
        guide = self.planner.derived_guide
        for option, names in (self.settings.named_sites() | {"guide": guide.sites if guide else ()}).items():
            for name in names:
                if name not in known and not plan.trace.stepwise:
                    raise ValueError(unknown(f"site in {option}=:", name, known))
                if option == "integrate" and plan.trace.eager:
                    raise ValueError(
                        f"Site {name!r} cannot be integrated out, because {plan.trace.stepwise}."
                    )

    def _identity(self) -> dict[str, Any]:
        names = ("num_particles", "chains", "batch", "resampling", "ess_threshold")
        lag = self.settings.lag
        return {name: getattr(self.settings, name) for name in names} | {
            "lag": lag if isinstance(lag, int) else dict(lag)
        }

    def to_dict(self) -> dict[str, Any]:
        if self.plan and self.plan.trace.phase == "step" and self.plan.trace.stepwise:
            raise ValueError(f"The filter's state cannot be saved, because {self.plan.trace.stepwise}.")
        return {
            "version": FORMAT_VERSION,
            "settings": self._identity(),
            "seed": self.seed,
            "step": self.reporter.step,
            "recent_sites": list(self.reporter.recent),
            "fates": {name: list(fate) for name, fate in self.fates.items()},
            "layout": self.particles.layout.to_json(),
            "streams": self.streams.to_json(),
            "watch": self.watch.to_json(),
            "values": self.particles.values.cpu().numpy().copy(),
            "log_weights": self.particles.log_weights.cpu().numpy().copy(),
        }

    @classmethod
    def from_dict(cls, planner: Planner, stored: dict[str, Any]) -> "Filtering":
        if stored.get("version") != FORMAT_VERSION:
            raise ValueError(
                f"The saved filter has format version {stored.get('version')}; "
                f"this release reads {FORMAT_VERSION}."
            )
        filtering = cls(planner, stored["seed"])
        for name, value in filtering._identity().items():
            if stored["settings"][name] != value:
                raise ValueError(f"The filter was saved with {name}={stored['settings'][name]}, not {value}.")
        like = filtering.particles.values
        arrays = (torch.from_numpy(np.array(stored[name])).to(like) for name in ("values", "log_weights"))
        filtering.particles = Particles(ParticleLayout.from_json(stored["layout"]), *arrays)
        filtering.fates = {name: SiteFate(*fate) for name, fate in stored["fates"].items()}
        filtering.reporter.step = stored["step"]
        filtering.reporter.recent.extend(stored["recent_sites"])
        filtering.streams.restore(stored["streams"])
        filtering.watch = DivergenceMonitor(*np.array(stored["watch"]))
        return filtering
