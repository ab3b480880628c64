"""The log marginal likelihood as a differentiable tensor.

Every number that requires a gradient is an input of the plans, and autograd knows how it came from the
parameters. So all that is needed here is the derivative in those inputs, which `score` gives.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from pyro.infer.smcfilter import SMCFailed
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils import _pytree as pytree

from ppl_bss._memory import memory_limit
from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.layout import Key, ParticleLayout, Particles
from ppl_bss.inference.core.seeding import global_seed
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.gradients.density import drawn_late, sampled_sites
from ppl_bss.inference.gradients.genealogy import Array, settled, surviving
from ppl_bss.inference.gradients.score import PathLikelihood, ScoreInputs
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.runtime.calls import PlannedCall
from ppl_bss.inference.runtime.filtering import Filtering
from ppl_bss.inference.runtime.planner import Planner
from ppl_bss.inference.runtime.reporter import Thinning
from ppl_bss.inference.runtime.runner import ParticlesDied

_CPU = torch.device("cpu")


@dataclass(eq=False)
class _Run:
    """What one filter was given, stretch by stretch from `init` on, and the lineage that it recorded."""

    settings: Settings
    plans: list[Plan] = field(default_factory=list)
    arguments: list[Tensor] = field(default_factory=list)
    outside: list[Tensor] = field(default_factory=list)
    lineages: list[Array] = field(default_factory=list)
    weights: Array = field(default_factory=lambda: np.zeros(0))
    # Why there is no gradient, if there is none.
    obstacle: str | None = None
    _paths: PathLikelihood | None = None

    def add(self, call: PlannedCall, arguments: Arguments) -> None:
        self.plans.append(call.plan)
        self.arguments.append(arguments.numbers(self.settings.members, _CPU, torch.float64))
        self.outside.append(
            call.outside_tensor() if len(call.outside) else self.arguments[-1].new_empty(0).detach()
        )
        if call.plan.trace.eager:
            self.obstacle = f"the model cannot be traced: {call.plan.trace.stepwise}"

    def paths(self) -> PathLikelihood:
        if self._paths is None:
            stretches = [
                ScoreInputs(plan, arguments.numpy(force=True), outside.numpy(force=True))
                for plan, arguments, outside in zip(self.plans, self.arguments, self.outside, strict=True)
            ]
            self._paths = PathLikelihood(stretches, surviving(self.lineages, self.weights), self.settings)
            self.lineages = []
        return self._paths


class _Differentiable(torch.autograd.Function):
    """Takes a run, its value, and each stretch's arguments and then each one's outside numbers."""

    @staticmethod
    def forward(context: Any, run: _Run, value: float, *inputs: Tensor) -> Tensor:
        context.run, context.possible = run, math.isfinite(value)
        return torch.tensor(value, dtype=run.settings.dtype, device=run.settings.device)

    @staticmethod
    @once_differentiable
    def backward(context: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        run: _Run = context.run
        if run.obstacle:
            raise ValueError(f"This log likelihood has no gradient, because {run.obstacle}.")
        if not context.possible:
            return None, None, *map(torch.zeros_like, [*run.arguments, *run.outside]), None
        arguments, outside = zip(
            *run.paths().gradient([each.requires_grad for each in run.arguments]), strict=True
        )
        slopes = (
            None if each is None else scale.cpu() * torch.from_numpy(each)
            for each in (*arguments, *(each.sum(0) for each in outside))
        )
        return None, None, *slopes, None


class Likelihood:
    """Keeps its plans between calls, and with them what it has learnt of the model.

    Attributes:
        exact: whether the last call integrated out every site, so that it needed no filter; None at first.
        obstacle: why the last call's result has no gradient, if it has none.
    """

    def __init__(self, model: Any, guide: Any, settings: Settings) -> None:
        lean = replace(settings, lag=0, moments=(), draws=0, predictions=False, scores_priors=True)
        self._planner = Planner(model, guide, lean, differentiable=True)
        self.exact: bool | None = None
        self.obstacle: str | None = None

    def __call__(self, series: Sequence[Any], init_args: Sequence[Any], seed: int | None) -> Tensor:
        """See `SMC.log_likelihood`. `series` is y and the covariates."""
        try:
            return self.evaluate(series, init_args, seed)
        except _Impossible as impossible:
            warnings.warn(f"The log likelihood is -inf. {impossible}", RuntimeWarning, stacklevel=3)
            return impossible.value

    def evaluate(self, series: Sequence[Any], init_args: Sequence[Any], seed: int | None) -> Tensor:
        """As a call, but raises `ParticlesDied` where that warns."""
        batch, wanted = self._planner.settings.batch, torch.is_grad_enabled()
        # Parameters are inputs of the plans only while they require gradients.
        with torch.inference_mode(False), torch.enable_grad():
            start, steps = Arguments.of_call(init_args, {}, batch), Arguments.of_series(series, batch)
            if not steps.steps:
                raise ValueError("There are no observations: y is empty.")
            calls = _attached(start, pytree.tree_leaves(tuple(init_args))), _attached(steps, series)
            outcome, death = self._without_filter(*calls) if self.exact is not False else None, None
            while outcome is None:
                seed = global_seed() if seed is None else seed
                run = _Run(self._planner.settings)
                try:
                    outcome = self._filtered(run, *calls, seed, wanted)
                except ParticlesDied as error:
                    outcome, death = (run, -math.inf), error
        run, number = outcome
        self.obstacle = run.obstacle
        # The parameters of an eager call cannot be seen, so its result must refuse any backward pass.
        unseen = torch.zeros((), requires_grad=bool(run.obstacle))
        value = _Differentiable.apply(run, number, *run.arguments, *run.outside, unseen)
        if death:
            raise _Impossible(death, value)
        return value

    def _without_filter(self, start: Arguments, steps: Arguments) -> tuple[_Run, float] | None:
        """None if the filter is needed after all: to sample a site, or to say where the density fails."""
        run, filtering = _Run(self._planner.settings), Filtering(self._planner, 0)
        for call, arguments in filtering.calls(start, steps):
            run.add(call, arguments)
            if run.obstacle or sampled_sites(call.plan) or drawn_late(call.plan):
                return None
            if self.exact or call.plan.steady:
                pass_over(filtering, call, arguments)
                continue
            try:  # the model is traced on these particles, so at first they must be real
                with torch.no_grad():
                    filtering.run_stretch(call, arguments, Thinning())
            except SMCFailed:
                return None
        value = float(_on_one_path(run).paths().values.sum())
        self.exact = True
        return (run, value) if math.isfinite(value) else None

    def _filtered(
        self, run: _Run, start: Arguments, steps: Arguments, seed: int, recording: bool
    ) -> tuple[_Run, float] | None:
        """None if the model's plans showed that the run needs other settings, which are then made."""
        settings, filtering = run.settings, Filtering(self._planner, seed)
        guide, total = self._planner.derived_guide, torch.zeros(settings.filters, device=_CPU).double()
        depth = max([guide.depth if guide else 0, *(move.size for move in settings.moves)])
        for call, arguments in filtering.calls(start, steps):
            plan, stepping = call.plan, call.plan.trace.phase == "step"
            names = [site.name for site in sampled_sites(plan)]
            if self._adjust(drawn_late(plan), names if stepping and depth else [], depth):
                return None
            run.add(call, arguments)
            keys = [Key("site", name, depth) if stepping else Key("init", name) for name in names]
            # Parents matter even in a step that samples nothing, and the row of zero asks for them.
            rows = [*_rows(plan.after, keys), plan.after.zero_row] if recording and not run.obstacle else []
            _check_memory(steps.steps * len(rows) * settings.filters * settings.num_particles)
            with torch.no_grad():
                record = filtering.run_stretch(call, arguments, Thinning(), lineage_rows=rows[:-1] or rows)
            total += record.log_evidence.double().sum(0).cpu()
            run.lineages.append(record.lineage.numpy(force=True).astype(float, copy=False))
        if settings.variances:
            run.obstacle = "MapVariances replaces the variances that the model states"
        self.exact = not run.obstacle and not any(map(sampled_sites, run.plans))
        if self.exact:
            return run, float(_on_one_path(run).paths().values.sum())
        layout, values, log_weights = filtering.particles
        if depth and recording and not run.obstacle:
            ages = reversed(range(depth))
            recent = [values[_rows(layout, [Key("site", name, age) for name in names])] for age in ages]
            run.lineages[1:] = settled(
                run.lineages[1:], torch.stack(recent).transpose(1, 2).numpy(force=True)
            )
        by_chain = total.view(settings.members, settings.chains)
        run.weights = (by_chain.softmax(1).view(-1, 1) * log_weights.exp().cpu()).numpy()
        return run, float((by_chain.logsumexp(1) - math.log(settings.chains)).sum())

    def _adjust(self, late: set[str], rewritten: list[str], depth: int) -> bool:
        """A path must hold every value that is drawn, and for a site that is `rewritten`, its final one."""
        planner, settings = self._planner, self._planner.settings
        if late <= set(settings.sample) and all(settings.lag_of(name) == depth for name in rewritten):
            return False
        lagged = (*(settings.moments or ()), *rewritten)
        changes: dict[str, Any] = {"moments": lagged, "lag": dict.fromkeys(lagged, depth)}
        settings = replace(settings, sample=(*settings.sample, *sorted(late)), **changes)
        self._planner = Planner(planner.model, planner.guide, settings, differentiable=True)
        return True


class _Impossible(ParticlesDied):
    """`value` is minus infinity, as a tensor whose gradient is zero."""

    def __init__(self, death: ParticlesDied, value: Tensor) -> None:
        super().__init__(str(death), death.step, death.site)
        self.value = value


def pass_over(filtering: Filtering, call: PlannedCall, arguments: Arguments) -> None:
    """In place of running a stretch, makes the filter ready to plan the next. Its particles are then void."""
    _, values, log_weights = filtering.particles
    shape = (call.plan.after.zero_row + 1, *log_weights.shape)
    filtering.particles = Particles(call.plan.after, values.new_zeros(()).expand(shape), log_weights)
    filtering.reporter.step += arguments.steps * (call.plan.trace.phase == "step")


def _attached(arguments: Arguments, given: Sequence[Any]) -> Arguments:
    """`arguments` with the autograd history of the leaves that it was made from."""
    sources = [leaf for leaf, kept in zip(given, arguments.leaves, strict=True) if leaf is not kept]
    tensors = list(arguments.tensors)
    for place, source in enumerate(sources):
        if isinstance(source, Tensor) and source.requires_grad:
            shared = source.numel() < tensors[place].numel()  # one number for all members of a batch
            tensors[place] = (
                source.reshape(-1, 1).expand_as(tensors[place])
                if shared
                else source.reshape_as(tensors[place])
            )
    return replace(arguments, tensors=tuple(tensors))


def _rows(layout: ParticleLayout, keys: Sequence[Key]) -> list[int]:
    return [row for key in keys for row in layout.by_key[key].rows]


def _on_one_path(run: _Run) -> _Run:
    """Where nothing is sampled, one particle of one chain stands for all."""
    settings = run.settings
    run.lineages = [np.empty((len(each), settings.filters, 0, 1)) for each in run.arguments]
    run.weights = (np.arange(settings.filters)[:, None] % settings.chains == 0).astype(float)
    return run


def _check_memory(numbers: int) -> None:
    if numbers > 2**24 and 8 * numbers > (available := memory_limit()):
        raise ValueError(
            f"The gradient needs about {8e-9 * numbers:.1f} GB for the particles' paths, and there are "
            f"{available / 1e9:.1f}. Use fewer particles, or torch.no_grad() for the value alone."
        )
