"""Reads the priors of a declared model, and acquires the opening of a recording under them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ppl_bss._alignment import agreement_db
from ppl_bss._errors import FAILED
from ppl_bss.dsp.lpc import levinson
from ppl_bss.models import FIRChannel, SourceChannelModel, TVARSource
from ppl_bss.models.processes import GaussMarkov, Known, LearnedVariance, WalkingVariance
from ppl_bss.separation.identification import checks
from ppl_bss.separation.identification.identify import choose_frame, identify
from ppl_bss.separation.methods.variational.bound import (
    Problem,
    VariationalFit,
    maximise_bound,
    source_images,
)
from ppl_bss.separation.methods.variational.gauss_markov import GaussMarkovPrior
from ppl_bss.separation.methods.variational.variance_priors import (
    InverseGammaPrior,
    LogWalkPrior,
    VariancePrior,
)
from ppl_bss.separation.stated import refuse
from ppl_bss.separation.types import Options, Progress

_OPENING = 4096
"""The samples on which the starts are compared."""


def _stand_in(model: SourceChannelModel) -> TVARSource:
    """An autoregression like a source part that acquisition does not know. Its scale fixes the channel's."""
    dry = model.simulate(128, trials=32)["s"].numpy()
    autocovariance = np.fft.irfft((np.abs(np.fft.rfft(dry, 256, axis=1)) ** 2).mean(0), axis=0)[:5].T / 128
    coefficients, errors = levinson(autocovariance)
    process = GaussMarkov("a", coefficients, np.full(coefficients.shape, 0.1))
    return TVARSource(process, Known("source_var", errors[:, -1]))


def _chains(process: GaussMarkov, rows: int) -> GaussMarkovPrior:
    """The prior of `process` entry by entry. Only the diagonal of a matrix is kept."""
    dynamics, mean = process.dynamics, process.initial_mean
    decay, drift, offset = np.ones(mean.shape), np.zeros(mean.shape), np.zeros(mean.shape)
    if dynamics is not None:
        decay = (
            np.einsum("...ii->...i", dynamics.transition)
            if dynamics.transition.ndim > mean.ndim
            else dynamics.transition
        )
        drift = (dynamics.scale**2).sum(-1) if dynamics.correlated else dynamics.scale**2
        offset = dynamics.offset
    return GaussMarkovPrior(
        *(values.reshape(rows, -1) for values in (mean, process.initial_var, offset, decay, drift))
    )


def _variance_prior(process: Any) -> VariancePrior | None:
    if isinstance(process, LearnedVariance):
        shape = np.full(process.shape, process.concentration)
        return InverseGammaPrior(shape, shape * process.value)
    if isinstance(process, WalkingVariance) and isinstance(process.log_variance, GaussMarkov):
        return LogWalkPrior(_chains(process.log_variance, process.shape[0]))
    return None


def check_independent_dynamics(model: Any) -> None:
    """Refuses dynamics that the bound cannot hold: those that couple entries, or that switch in silence."""
    advice = "A recipe with a guide, such as block, runs the model as it is written"
    source, coupled = model.source, "the initialisation takes each entry to move by itself. " + advice
    processes = {"channel.coefficients": model.channel.coefficients}
    processes["noise.variance"] = getattr(model.noise, "variance", None)
    if isinstance(source, TVARSource) and isinstance(source.coefficients, GaussMarkov):
        processes |= {"source.coefficients": source.coefficients, "source.variance": source.variance}
        if source.silence and source.silence.dynamics:
            refuse("source.silence.coefficients", "the initialisation has one law for all steps. " + advice)
    for key, process in processes.items():
        if dynamics := getattr(getattr(process, "log_variance", process), "dynamics", None):
            for name, matrix in (("transition", dynamics.transition), ("drift_matrix", dynamics.scale)):
                if matrix.ndim > dynamics.offset.ndim and (matrix * (1 - np.eye(matrix.shape[-1]))).any():
                    refuse(f"{key}.{name}", coupled)


@dataclass(frozen=True)
class ModelPriors:
    """What acquisition can read from a model. A variance is None unless the model states its value."""

    a: GaussMarkovPrior
    h: GaussMarkovPrior
    source_var: np.ndarray | None
    noise_var: np.ndarray | None
    own_source: bool
    window_var: np.ndarray
    variance_priors: dict[str, VariancePrior]

    @staticmethod
    def of(model: Any) -> ModelPriors | None:
        """The priors of `model`; None unless its channel is of Gaussian FIR coefficients."""
        if not isinstance(model, SourceChannelModel) or not isinstance(model.channel, FIRChannel):
            return None
        if not isinstance(model.channel.coefficients, GaussMarkov):
            return None
        source: Any = model.source
        own = isinstance(source, TVARSource) and isinstance(source.coefficients, GaussMarkov)
        if not own:
            source = _stand_in(model)
        left = getattr(model.spec, "from_data", ())
        variances = {
            f"{name}_var": None if f"{name}.variance" in left else getattr(part, "variance", None)
            for name, part in (("source", source), ("noise", model.noise))
        }
        source_var, noise_var = (
            each.value if isinstance(each, Known) else None for each in variances.values()
        )
        unknown = {name: prior for name, each in variances.items() if (prior := _variance_prior(each))}
        h = _chains(model.channel.coefficients, model.num_sensors)
        window_var = (np.zeros((model.num_sources, 1)) + model.window_var).max(1)
        return ModelPriors(
            _chains(source.coefficients, model.num_sources),
            h,
            source_var,
            noise_var,
            own,
            window_var,
            unknown,
        )

    def problem(self, y: np.ndarray, hold: int | None = None) -> Problem:
        """The bound's problem for `y` (steps, sensors). By default slower drifts are held for longer."""
        hold = hold or int(np.clip(0.004 / max(self.a.drift.max(), self.h.drift.max(), 1e-9), 1, 32))
        hold = 1 if np.isnan(y).mean() * hold > 0.3 else hold
        return Problem(
            y,
            self.a,
            self.h,
            hold,
            self.source_var is None,
            self.noise_var is None,
            self.window_var,
            self.variance_priors,
        )

    def paths(
        self, problem: Problem, h: np.ndarray, noise_var: np.ndarray, a: np.ndarray | None = None
    ) -> VariationalFit:
        """Constant paths from the channel `h` (sensors, sources * taps), and `a` or else its prior mean."""
        a = self.a.mean if a is None else a
        level = np.nan_to_num(np.nansum(problem.y**2) / len(problem.y)) / (np.sum(h**2) + 1e-30) + 1e-30
        source_var = np.full(len(self.a.mean), level / 2) if self.source_var is None else self.source_var
        a, h, source_var = (np.repeat(each[:, None], problem.knots, 1) for each in (a, h, source_var))
        return VariationalFit(a, h, source_var, noise_var if self.noise_var is None else self.noise_var)


class Opening(NamedTuple):
    """The fit to the first samples, warnings about it, and the drift if that was learned."""

    paths: VariationalFit
    warnings: list[str]
    drift: float | None = None


def acquire_opening(
    parts: ModelPriors, y: np.ndarray, options: Options, starts: int, progress: Progress
) -> Opening:
    """The best of several fits: from the prior's draws, and from the spectra if there are enough."""
    rng = np.random.default_rng(options.seed)
    problem, level = parts.problem(y[:_OPENING]), np.sqrt(np.nanmean(y**2))
    guesses = [
        parts.h.mean + np.sqrt(parts.h.variance) * rng.normal(size=parts.h.mean.shape) for _ in range(starts)
    ]
    sensors, sources = len(parts.h.mean), len(parts.a.mean)
    noise_var, taps = np.full(sensors, 0.05 * level**2), parts.h.mean.shape[1] // sources
    if len(y) >= _OPENING and parts.h.variance.all():
        found = identify(
            y / level, sources, choose_frame(y / level, options.rate, taps), seed=options.seed, taps=taps
        )
        size = np.sqrt(np.sum(parts.h.mean**2 + parts.h.variance) / sources)
        guesses = [
            size * (found.tracker.path[0] * found.sensor_scale[:, None, None]).reshape(sensors, -1),
            guesses[0],
        ]
        noise_var = found.frames.noise * (level * found.sensor_scale) ** 2
    fits = []
    for guess in guesses:
        fits.append(maximise_bound(problem, parts.paths(problem, guess, noise_var), 3))
        progress("acquiring", len(fits), len(guesses) + 1)
    finalists = sorted(fits, key=lambda paths: -paths.bound)[:2]
    best, *others = sorted(
        (maximise_bound(problem, paths, 5) for paths in finalists), key=lambda paths: -paths.bound
    )
    others += [maximise_bound(problem, each, 2) for each in rotations(best)]
    return Opening(best, _misfit(parts, best, y) or rivalry(problem, best, others))


def rotations(paths: VariationalFit) -> Iterator[VariationalFit]:
    """Each pair of sources turned halfway into each other. If they have one colour, that fits as well."""
    h = paths.h.reshape(*paths.h.shape[:2], len(paths.a), -1)
    for first, second in combinations(range(len(paths.a)), 2):
        mixed, a, b = h.copy(), h[:, :, first], h[:, :, second]
        mixed[:, :, first], mixed[:, :, second] = (a + b) / 2**0.5, (a - b) / 2**0.5
        yield VariationalFit(paths.a, mixed.reshape(paths.h.shape), paths.source_var, paths.noise_var)


def rivalry(problem: Problem, best: VariationalFit, others: list[VariationalFit]) -> list[str]:
    """Whether a quite different answer has about as high a bound."""
    close = (source_images(problem, other, 0).T for other in others if other.bound > best.bound - 3)
    differs = any(agreement_db(source_images(problem, best, 0).T, each) < checks.RIVAL_DB for each in close)
    return [checks.RIVALRY] if differs and len(best.a) > 1 else []


def _misfit(parts: ModelPriors, paths: VariationalFit, y: np.ndarray) -> list[str]:
    """A model with stated variances is in fixed units, and says nothing useful of a recording in others."""
    power, heard = np.nanmean(y**2), np.mean(np.sum(paths.h**2, 2))
    expected = np.mean(np.sum(parts.h.mean**2 + parts.h.variance, 1))
    if parts.noise_var is not None and (power < 0.7 * parts.noise_var.mean() or heard > 30 * expected):
        return [
            FAILED
            + f"the recording's level, {np.sqrt(power):.3g}, does not suit the variances that the model "
            "states. Rescale it, change them, or use the model 'auto'"
        ]
    return []
