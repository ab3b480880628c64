"""Maximum likelihood by stochastic EM, for models that a filter cannot follow well enough.

Where coefficients drift slowly, particles settle on their first guess, and the filter's likelihood is both
noisy and biased. Here Gibbs sweeps draw whole paths of the sampled sites instead. After each, the parameters
take a Newton step on the paths' mean log density, in which the other sites are still integrated out (Lange,
J. R. Statist. Soc. B 57, 1995). Once they stop drifting, the steps shrink and their mean is the estimate. Its
information is that of the paths, less the variance of their scores (Louis, J. R. Statist. Soc. B 44, 1982).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.lineage import Array
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.gradients.density import drawn_late, sampled_sites
from ppl_bss.inference.gradients.genealogy import Branches
from ppl_bss.inference.gradients.likelihood import pass_over
from ppl_bss.inference.gradients.score import PathLikelihood, ScoreInputs
from ppl_bss.inference.learning.free_parameters import FreeParameters
from ppl_bss.inference.learning.optimum import Optimum
from ppl_bss.inference.planning.fates import Fate
from ppl_bss.inference.posterior import Posterior
from ppl_bss.inference.runtime.calls import PlannedCall
from ppl_bss.inference.runtime.filtering import Filtering
from ppl_bss.inference.smoothing.gibbs import Gibbs, Report
from ppl_bss.inference.smoothing.trajectories import Trajectories

CHAINS = 4
# Iterations between checks, and those of the last stage, with the share of a Newton step that they take.
_BLOCK, AVERAGED, _LAST_GAIN = 20, 100, 0.3
_SWEEPS = 5
# Over-relaxation speeds the chains along ridges by up to (1 + r) / (1 - r), once they have left their start.
_RELAXATION, _PLAIN_SWEEPS = 0.93, 20
# A mean that moves by less than this many of its iterates' standard deviations is at rest.
_REST = 1.0
# A chain is in a poorer mode if its paths' mean log density is lower by this many of their standard
# deviations.
_STRAY = 3.0


class CompletedData:
    """Markov chains of paths, and the paths' log density as a function of the parameters."""

    def __init__(
        self,
        model: Any,
        settings: Settings,
        seed: int,
        calls: tuple[Arguments, Arguments],
        start: Posterior | Mapping[str, Any] | None,
    ) -> None:
        self._settings, self._calls = replace(settings, chains=CHAINS), calls
        self._paths = Trajectories(model, self._settings, seed, calls, differentiable=True)
        self._gibbs, self._phases = Gibbs(self._paths, start, 0), (self._paths.init, self._paths.step)
        self._sweeps = 0
        init, step = self._first = [call.plan for call in self._call_model()]
        late = dict.fromkeys(drawn_late(step), Fate(False, "a later step needs its value"))
        self._plans = replace(init, fates=init.fates | late, prepared={}), step
        self._arguments = [
            call.numbers(settings.members, settings.device, settings.dtype).numpy() for call in calls
        ]

    def outside(self) -> Tensor:
        """All numbers that the model computes from its parameters."""
        calls = self._call_model()
        if [call.plan for call in calls] != self._first:
            raise ValueError(
                "method='em' needs a model that does the same operations at all values of its parameters."
            )
        return torch.cat([call.outside_tensor() for call in calls])

    def sweep(self, outside: Array, tuning: bool) -> None:
        for phase, own in zip(self._phases, self._by_phase(outside), strict=True):
            phase.data.values[:, phase.data.width - len(own) :] = own[:, None]
        with np.errstate(all="ignore"):
            self._gibbs.sweep(tuning=tuning, relaxation=_RELAXATION * (self._sweeps >= _PLAIN_SWEEPS))
        self._sweeps += 1

    def scores(self, outside: Array) -> tuple[Array, Array]:
        """Each chain's log density, and its derivatives in `outside`, (chains, numbers)."""
        lanes, tree = np.arange(self._settings.filters), []
        for stretch, (phase, plan) in enumerate(zip(self._phases, self._plans, strict=True)):
            tables = [phase.values[site.name].values for site in sampled_sites(plan)]
            values = np.concatenate([phase.data.values[:, :0], *tables], 1)[..., lanes]
            tree.append(Branches(stretch, phase.steps, lanes, np.ones(len(lanes)), values, lanes))
        inputs = list(map(ScoreInputs, self._plans, self._arguments, self._by_phase(outside)))
        density = PathLikelihood(inputs, tree, self._settings)
        if not np.isfinite(density.values).all():
            Report(self._paths).check(0)
        slopes = np.hstack([each for _, each in density.gradient([False, False])])
        return density.values.reshape(-1, CHAINS).sum(0), slopes.reshape(-1, CHAINS, len(outside)).sum(0)

    def copy_chain(self, source: int, target: int) -> None:
        for table in (table for phase in self._phases for table in phase.values.values()):
            table.memory[..., target::CHAINS] = table.memory[..., source::CHAINS]

    def _call_model(self) -> list[PlannedCall]:
        filtering = Filtering(self._paths.planner, 0)
        first = filtering.plan_call("init", self._calls[0])
        pass_over(filtering, first, self._calls[0])
        return [first, filtering.plan_call("step", self._calls[1].between(0, 1))]

    def _by_phase(self, outside: Array) -> list[Array]:
        return np.split(outside, [self._plans[0].num_data - self._calls[0].size])


class _Search:
    def __init__(self, data: CompletedData, free: FreeParameters) -> None:
        self.data, self.free, self.point = data, free, free.read()
        self.information = np.eye(len(self.point))
        # For each iteration: the point, and each chain's log density and score there.
        self.history: list[tuple[Array, Array, Array]] = []

    def iterate(self, gain: float) -> None:
        done = len(self.history)
        values, scores = self._scores(self.point, sweeps=_SWEEPS, tuning=gain == 1)
        if done < 4 or done % (_BLOCK // 2 if done < _BLOCK else _BLOCK) == 0:
            self.information = self._information(scores.mean(0))
        self.history.append((self.point, values, scores))
        curvatures, axes = np.linalg.eigh(self.information)
        step = axes @ (scores.mean(0) @ axes / np.maximum(np.abs(curvatures), 1e-12))
        # Far from the maximum the density is no quadratic in a logarithm.
        self.point = self.point + gain * np.where(self.free.constrained, step.clip(-1, 1), step)

    def gather_strays(self) -> bool:
        """Replaces the chains that are in poorer modes than the best. Returns whether there were any."""
        values = np.array([each[1] for each in self.history[-_BLOCK:]])
        values -= values.mean(1, keepdims=True)
        means, spread = values.mean(0), math.sqrt(values.var(0, ddof=1).mean() * CHAINS / (CHAINS - 1))
        strays = np.flatnonzero(means < means.max() - _STRAY * spread).tolist()
        for chain in strays:
            self.data.copy_chain(int(means.argmax()), chain)
        return bool(strays)

    def rests(self) -> bool:
        """Whether the last two thirds of the iterations agree, within their scatter or their errors."""
        points = np.array([each[0] for each in self.history])
        _, earlier, later = np.array_split(points, 3)
        standard_errors = np.maximum(np.abs(np.diag(self.information)), 1e-12) ** -0.5
        allowed = _REST * np.maximum(standard_errors, np.minimum(earlier.std(0), later.std(0)))
        return bool((np.abs(later.mean(0) - earlier.mean(0)) < allowed).all())

    def optimum(self, failure: str | None) -> Optimum:
        points, _, scores = map(np.array, zip(*self.history[-AVERAGED:], strict=True))
        scores += (points @ self.information)[:, None]  # as if all had been taken at one point
        scores = (scores - scores.mean(0)).reshape(-1, len(self.point))
        missing = scores.T @ scores / (len(scores) - CHAINS)
        scales = np.maximum(np.abs(np.diag(self.information)), 1e-12) ** -0.5
        curvatures, directions = np.linalg.eigh((self.information - missing) * scales * scales[:, None])
        # What is left of the information must stand out from the error of the part that was taken off.
        errors = (
            np.abs(np.diag(directions.T @ (missing * scales * scales[:, None]) @ directions))
            * (2 / len(scores)) ** 0.5
        )
        flat = curvatures < errors + 1e-6
        axes = scales[:, None] * directions / np.maximum(curvatures, errors + 1e-6) ** 0.5
        return Optimum(points.mean(0), math.nan, axes, flat, None, failure)

    def _scores(self, point: Array, sweeps: int = 0, tuning: bool = False) -> tuple[Array, Array]:
        self.free.write(point)
        outside = self.data.outside()
        for _ in range(sweeps):
            self.data.sweep(outside.numpy(force=True), tuning)
        values, slopes = self.data.scores(outside.numpy(force=True))
        return values, np.array(
            [self.free.gradient(outside @ torch.from_numpy(each), again=True) for each in slopes]
        )

    def _information(self, score: Array) -> Array:
        steps = 1e-5 * np.maximum(np.abs(self.point), 1)
        shifted = np.array([self._scores(self.point + shift)[1].mean(0) for shift in np.diag(steps)])
        slopes = (score - shifted) / steps[:, None]
        return (slopes + slopes.T) / 2


def maximise(
    data: CompletedData, free: FreeParameters, iterations: int, report: Callable[[Array, int], object]
) -> Optimum:
    """Makes up to `iterations` before the last stage. `report` is given the point and the count so far."""
    search = _Search(data, free)

    def advance(count: int, gain: float) -> None:
        for _ in range(count):
            search.iterate(gain)
            report(search.point, len(search.history))

    failure: str | None = f"after {iterations} iterations the parameters were still drifting"
    while failure and len(search.history) < iterations:
        advance(_BLOCK, 1.0)
        if not search.gather_strays() and len(search.history) > 3 * _BLOCK and search.rests():
            failure = None
    advance(AVERAGED, _LAST_GAIN)
    return search.optimum(failure)
