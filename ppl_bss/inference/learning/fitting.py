"""Maximum marginal likelihood."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ppl_bss._errors import unknown
from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.lineage import Array
from ppl_bss.inference.core.settings import check_count
from ppl_bss.inference.gradients.likelihood import Likelihood
from ppl_bss.inference.learning import exact_search, noisy_search, stochastic_em
from ppl_bss.inference.learning.free_parameters import FreeParameters
from ppl_bss.inference.learning.optimum import Optimum, delta_method
from ppl_bss.inference.learning.progress import Progress, reporter
from ppl_bss.inference.posterior import Posterior
from ppl_bss.inference.runtime.runner import ParticlesDied
from ppl_bss.inference.smc import SMC

METHODS = ("filter", "em")
_ITERATIONS, _ROUNDS, _EM_ITERATIONS = 1000, 60, 400
_FIRST_PARTICLES, _MOST_PARTICLES = 128, 8192
# The standard deviation of the filter's log likelihood: that which adds particles, and that which is warned
# of. The estimate is low by half its variance, so a large one favours parameters that are easy to filter.
_AIMED_NOISE, _TOO_NOISY = 0.7, 3.0
_REPEATS = 8
# The share of a number's change that may lie along flat axes, which a noisy search finds only roughly.
_EXACT_TOLERANCE, _NOISY_TOLERANCE = 1e-6, 0.5


@dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit`. Print it for a table.

    Attributes:
        params: each estimate, on the scale that the model uses.
        standard_errors: from the observed information, by the delta method. They are NaN for a number that is
            not identified or lies on the edge of its range, and for a particle fit of over 30 numbers.
        log_evidence: log p(y) at the estimates. It is NaN under `"em"`; `compare` estimates it.
        converged: whether the search reached a maximum.
        num_particles: in each filter; 1 if the likelihood is exact, and 0 under `"em"`.
        problems: what was warned of.
    """

    params: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    log_evidence: float
    converged: bool
    num_particles: int
    problems: tuple[str, ...]

    def __repr__(self) -> str:
        rows = {
            f"{name}{list(index) or ''}": f"{value[index].item():13.6g}{error[index].item():13.3g}"
            for (name, value), error in zip(self.params.items(), self.standard_errors.values(), strict=True)
            for index in np.ndindex(value.shape)
        }
        width = max(map(len, rows))
        lines = [
            f"{'':{width}}{'estimate':>13}{'std. error':>13}",
            *(f"{name:{width}}{rows[name]}" for name in rows),
        ]
        return "\n".join(
            [*lines, *[f"log evidence {self.log_evidence:.3f}"] * bool(self.num_particles), *self.problems]
        )


class _ByFilter:
    """The log likelihood and its gradient, as a function of the free parameters' vector."""

    def __init__(
        self, smc: SMC, series: Sequence[Any], init_args: Sequence[Any], chosen: Any, tunes: bool
    ) -> None:
        self._smc, self._calls, self._tunes = smc, (series, init_args), tunes
        self.settings, self.generator = smc._settings, np.random.default_rng(smc.seed)
        self.likelihood, self.noise = Likelihood(smc.model, smc.guide, self.settings), 0.0
        try:
            self.free = FreeParameters(smc.model, self._first_value(), chosen)
        except ParticlesDied as death:
            raise ParticlesDied(
                f"fit cannot start from these parameters. {death}", death.step, death.site
            ) from None
        self.best = (self.free.read(), -math.inf)

    def __call__(self, point: Array) -> tuple[float, Array]:
        self.free.write(point)
        try:
            value = self._value()
        except (ParticlesDied, torch.linalg.LinAlgError):  # type: ignore[attr-defined]
            return -math.inf, np.zeros_like(point)
        self.best = (point, value.item()) if value.item() > self.best[1] else self.best
        return value.item(), self.free.gradient(value)

    @property
    def num_particles(self) -> int:
        return 1 if self.likelihood.exact else self.settings.num_particles

    def maximise(self, limit: int | None, report: Progress) -> Optimum:
        start, constrained = self.free.read(), self.free.constrained
        by_surface = not self.likelihood.exact and len(start) <= noisy_search.MOST_NUMBERS
        most = limit or (_ROUNDS if by_surface else _ITERATIONS)

        def tell(done: int) -> None:
            report("fitting", done, most)

        if self.likelihood.exact:
            return exact_search.maximise(self, start, constrained, most, tell)
        if by_surface:
            found = noisy_search.maximise(self, start, constrained, most, self.generator, self.noise_at, tell)
        else:
            found = noisy_search.ascend(self, start, max(most, 6), tell)
        values = self.estimates(found.point)
        self.noise = float(values.std(ddof=1)) if np.isfinite(values).all() else math.inf
        return found._replace(log_likelihood=float(special.logsumexp(values) - math.log(len(values))))

    def estimates(self, point: Array) -> Array:
        """Independent values at one point."""
        return np.array([self(point)[0] for _ in range(_REPEATS)])

    def noise_at(self, point: Array) -> float:
        """Measures the noise, and adds particles against it if that is allowed."""
        values = self.estimates(point)
        self.noise = float(values.std(ddof=1)) if np.isfinite(values).all() else 2 * _TOO_NOISY
        if self.noise > 1.2 * _AIMED_NOISE:
            self.noise /= math.sqrt(self._add_particles(min((self.noise / _AIMED_NOISE) ** 2, 4)))
        return self.noise

    def _value(self) -> Tensor:
        return self.likelihood.evaluate(*self._calls, int(self.generator.integers(2**63)))

    def _first_value(self) -> Tensor:
        while True:
            try:
                value = self._value()
            except ParticlesDied:
                if self._add_particles(8) == 1:
                    raise
            else:
                if self.likelihood.obstacle:
                    raise ValueError(f"fit needs the likelihood's gradient, but {self.likelihood.obstacle}.")
                return value

    def _add_particles(self, factor: float) -> float:
        """Returns the factor by which their number did grow."""
        old = self.settings.num_particles
        count = min(8 * math.ceil(old * factor / 8), _MOST_PARTICLES) if self._tunes else old
        if count > old:
            self.settings = replace(self.settings, num_particles=count)
            self.likelihood = Likelihood(self._smc.model, self._smc.guide, self.settings)
        return count / old


class _ByEM:
    """As `_ByFilter`, with Markov chains in place of particles."""

    num_particles, noise = 0, 0.0

    def __init__(
        self, smc: SMC, series: Sequence[Any], init_args: Sequence[Any], chosen: Any, start: Any
    ) -> None:
        calls = (
            Arguments.of_call(init_args, {}, smc._settings.batch),
            Arguments.of_series(series, smc._settings.batch),
        )
        if not calls[1].steps:
            raise ValueError("There are no observations: y is empty.")
        self._data = stochastic_em.CompletedData(smc.model, smc._settings, smc.seed, calls, start)
        self.free = FreeParameters(smc.model, self._data.outside(), chosen)
        self.best = (self.free.read(), math.nan)

    def maximise(self, limit: int | None, report: Progress) -> Optimum:
        def tell(point: Array, done: int) -> None:
            self.best = (point, math.nan)
            report("fitting", done, (limit or _EM_ITERATIONS) + stochastic_em.AVERAGED)

        return stochastic_em.maximise(self._data, self.free, limit or _EM_ITERATIONS, tell)


def fit(
    model: Any,
    y: Any,
    *covariates: Any,
    params: str | Collection[str] | Mapping[str, Tensor] | None = None,
    method: str = "filter",
    guide: Any = None,
    num_particles: int | None = None,
    start: Posterior | Mapping[str, Any] | None = None,
    max_iterations: int | None = None,
    seed: int | None = None,
    init_args: Sequence[Any] = (),
    batch: int | None = None,
    max_plate_nesting: int = 0,
    backend: str = "auto",
    progress: Progress | bool = True,
) -> Fit:
    """Finds the parameters under which `y` is most probable, with every latent site integrated out.

    The search starts from their present values, keeps to their constraints, and leaves them at the estimates.
    The arguments that `SMC` and `SMC.run` also have mean the same. The members of a batch share the
    parameters.

    Args:
        params: the names of those to fit, or the tensors by name. By default they are every `pyro.param`,
            module parameter and other tensor that requires grad, as far as the model reads it.
        method: `"filter"` climbs the filter's likelihood. `"em"` is stochastic EM on the Gibbs sweeps of
            `refine`, for models whose slowly drifting coefficients a filter cannot follow.
        start: where the paths of `"em"` begin, as in `refine`.
        num_particles: in each filter. By default they grow until the log likelihood's standard deviation is
            0.7.
        max_iterations: of L-BFGS, 1,000 by default; with particles, rounds of 16 filters or more, 60 by
            default; of `"em"`, 400 before its last stage.
        progress: a function of the stage, the work done and its limit; or whether to write a line to standard
            error every ten seconds.

    Returns:
        The estimates. It warns if the search has not converged, was interrupted by Ctrl-C, or has found a
        parameter that the data do not determine.

    Raises:
        ValueError: if there is nothing to fit, or the model cannot be traced.
        ParticlesDied: if the data are impossible at the start.
    """
    check_count("max_iterations", 1 if max_iterations is None else max_iterations, 1)
    if method not in METHODS:
        raise ValueError(unknown("method", method, METHODS))
    foreign = {"guide": guide, "num_particles": num_particles} if method == "em" else {"start": start}
    for name in (name for name, value in foreign.items() if value is not None):
        raise ValueError(f"method={method!r} takes no {name}.")
    size, report = _FIRST_PARTICLES if num_particles is None else num_particles, reporter(progress)
    smc = SMC(
        model, guide, size, max_plate_nesting, batch=batch, seed=seed, backend=backend, check_track=False
    )
    with torch.enable_grad():
        search: _ByFilter | _ByEM
        if method == "em":
            search = _ByEM(smc, [y, *covariates], init_args, params, start)
        else:
            search = _ByFilter(smc, [y, *covariates], init_args, params, tunes=num_particles is None)
        free = search.free
        with free.in_double_precision():
            try:
                optimum = search.maximise(max_iterations, report)
            except KeyboardInterrupt:
                optimum = Optimum(*search.best, failure="it was interrupted")
            except BaseException:
                free.write(search.best[0])
                raise
            free.write(optimum.point)
            tolerance = _EXACT_TOLERANCE if search.num_particles == 1 else _NOISY_TOLERANCE
            errors, estimates = delta_method(optimum, free.jacobian(), tolerance), free.values()

    def names(flags: Any) -> str:
        return ", ".join(repr(name) for name, each in free.by_name(flags.astype(float)).items() if each.any())

    problems = [f"fit has not converged: {optimum.failure}."] if optimum.failure else []
    if errors.unidentified.any():
        problems.append(
            f"Not identified: {names(errors.unidentified)}. Other values fit the data as well, so these have "
            "no standard errors. Fix some of them, or give them priors and use sample_parameters."
        )
    if errors.at_edge.any():
        problems.append(
            f"On the boundary: {names(errors.at_edge)}. The likelihood is highest at the edge of the range, "
            "as at a variance of zero, so the value is not identified more closely, and has no standard "
            "error."
        )
    count = search.num_particles
    if search.noise > _TOO_NOISY:
        problems.append(
            f"With {count} particles the log likelihood has a standard deviation of {search.noise:.1f}, "
            "which may bias the estimates. Give more num_particles, or a guide such as KalmanGuide()."
        )
    for problem in problems:
        warnings.warn(problem, stacklevel=2)
    return Fit(
        estimates,
        free.by_name(errors.standard),
        optimum.log_likelihood,
        not optimum.failure,
        count,
        tuple(problems),
    )
