"""What `sample_parameters` found."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ppl_bss._archive import Archive
from ppl_bss._arviz import to_arviz
from ppl_bss._errors import unknown
from ppl_bss.inference.core.lineage import Array
from ppl_bss.inference.core.mixing import Mixing, mixing
from ppl_bss.inference.core.origin import describe
from ppl_bss.inference.core.settings import check_count
from ppl_bss.inference.export.assembly import new_archive
from ppl_bss.inference.export.axes import Axes
from ppl_bss.inference.learning.bank import FilterBank
from ppl_bss.inference.learning.states import draw_paths, last_particles
from ppl_bss.inference.learning.static_sites import ParameterSpace
from ppl_bss.inference.runtime.forecasting import Ahead, Forecaster

# Beyond these the draws are in doubt (Vehtari et al., 2021, ask for 1.01 and 400 in final results).
_R_HAT_LIMIT, _FEWEST_EFFECTIVE = 1.05, 200
# Above this variance of the log likelihood, chains stick for long.
_NOISY = 5.0


class Sampled(NamedTuple):
    """`values` is (chains, draws, numbers); `acceptance` and any `log_evidence` are (chains,)."""

    values: Array
    acceptance: Array
    likelihood_variance: float
    log_evidence: Array | None
    steps: int
    interrupted: bool


class Chains:
    """The result of `sample_parameters`. Print it for a summary.

    Attributes:
        method: `"pmmh"` or `"smc2"`.
        seed: repeats the run.
        num_particles: in each filter; 1 if the likelihood is exact.
        acceptance: (chains,), the share of proposals accepted; under SMC^2, in the last independent move.
        likelihood_variance: of the filter's log likelihood, at a typical draw.
        steps: how many observations the draws are given: all, unless SMC^2 was interrupted in its first run.
        interrupted: whether Ctrl-C ended the run.
    """

    def __init__(
        self, method: str, seed: int, sampled: Sampled, space: ParameterSpace, bank: FilterBank, y: Tensor
    ) -> None:
        self.method, self.seed, self.num_particles = method, seed, bank.num_particles
        self._values, acceptance, self.likelihood_variance, self._evidence, self.steps, self.interrupted = (
            sampled
        )
        self.acceptance, self._draws = torch.from_numpy(acceptance), space.by_site(sampled.values)
        self._bank, self.observations = bank, y

    @property
    def sites(self) -> list[str]:
        """The names of the parameters, in the order of `init`."""
        return list(self._draws)

    def draws(self, site: str) -> Tensor:
        """Posterior draws of a parameter. Those of all parameters are joint.

        Args:
            site: The name of a static site.

        Returns:
            (chains, draws, *shape).

        Raises:
            KeyError: If it is not one of the parameters.
        """
        if site not in self._draws:
            raise KeyError(unknown("parameter", site, self._draws) + " paths() draws the other sites.")
        return self._draws[site]

    def mean(self, site: str) -> Tensor:
        """The posterior mean, in the site's own shape. The argument and errors are those of `draws`."""
        return self.draws(site).mean((0, 1))

    def variance(self, site: str) -> Tensor:
        """The posterior variance, in the site's own shape. The argument and errors are those of `draws`."""
        return self.draws(site).var((0, 1))

    def ess(self, site: str) -> float:
        """The effective sample size of the site's worst number. Under SMC^2 it counts only distinct draws.

        Args:
            site: The name of a parameter.

        Raises:
            KeyError: If it is not one of the parameters.
        """
        return float(self._mixing[site].ess.min())

    def r_hat(self, site: str) -> float:
        """The rank-normalised split R-hat of the site's worst number.

        Args:
            site: The name of a parameter.

        Raises:
            KeyError: If it is not one of the parameters.
        """
        return float(self._mixing[site].r_hat.max())

    @property
    def log_evidence_by_chain(self) -> Tensor:
        """(chains,) independent estimates of log p(y), with the parameters integrated out.

        Raises:
            ValueError: Unless this is a finished run with `method="smc2"`.
        """
        if self._evidence is None:
            raise ValueError('Only a finished run with method="smc2" estimates the evidence.')
        return torch.from_numpy(self._evidence)

    @property
    def log_evidence(self) -> float:
        """The log of the chains' mean estimate of p(y). Errors are as for `log_evidence_by_chain`."""
        estimates = self.log_evidence_by_chain.numpy()
        return float(special.logsumexp(estimates) - math.log(len(estimates)))

    @property
    def problems(self) -> list[str]:
        """Reasons to doubt the draws, each with what to do."""
        found = []
        if self.interrupted:
            given = f", given only the first {self.steps} observations" * (self.steps < self._bank.steps)
            found.append(f"Interrupted: the result has {self._values[..., 0].size} draws{given}.")
        worst, fewest = max(self.sites, key=self.r_hat), min(self.sites, key=self.ess)
        if self.r_hat(worst) > _R_HAT_LIMIT or self.ess(fewest) < min(
            _FEWEST_EFFECTIVE, self._values[..., 0].size / 10
        ):
            found.append(
                f"The draws have not mixed: R-hat is {self.r_hat(worst):.2f} for {worst!r}, and those of "
                f"{fewest!r} are worth {self.ess(fewest):.0f} independent ones. Ask for more draws, or "
                "narrow vague priors."
            )
        if self.likelihood_variance > _NOISY:
            found.append(
                f"With {self.num_particles} particles the log likelihood has a variance of "
                f"{self.likelihood_variance:.1f}, where 1 is best. Give more num_particles, or a guide such "
                "as KalmanGuide()."
            )
        return found

    def paths(self, draws: int = 100) -> dict[str, Tensor]:
        """Smooths: draws every site given all the data, at up to `draws` evenly spaced draws of each chain.

        Args:
            draws: The most paths for each chain. Each costs one run of a filter.

        Returns:
            Joint draws by name: (chains, draws, steps, *shape) for a site of `step`, and for an entry of the
            state that the particles carry; (chains, draws, *shape) for a site of `init`.

        Raises:
            ValueError: If `draws` is under 1, the run did not see all the data, or the model has
                integrated-out sites and is one that `refine` refuses.
            ParticlesDied: If the filters at the drawn parameters keep dying.
        """
        values = self._thinned(draws)
        paths = draw_paths(self._bank, values.reshape(-1, values.shape[-1]), self.seed)
        return {name: path.unflatten(0, values.shape[:2]) for name, path in paths.items()}

    def forecast(self, steps: int, *covariates: Any, draws: int = 1000) -> Ahead:
        """As `SMC.forecast` from the end of the data, but over the posterior of the parameters too.

        Its `draws` are all in one chain, and come from up to a quarter as many draws of the parameters.

        Args:
            steps: How far ahead.
            *covariates: Further arguments of `step`, each with a row for every coming step.
            draws: The number of paths.

        Raises:
            ValueError: If `steps` or `draws` is under 1.
        """
        check_count("draws", draws, 1)
        values = self._thinned(math.ceil(draws / 4 / len(self._values)))
        start = last_particles(self._bank, values.reshape(-1, values.shape[-1]), self.seed)
        return Forecaster(start.planner.model, start.settings)(start, steps, covariates, draws)

    def to_arviz(self, *, paths: int = 0, coords: Mapping[str, Sequence[Any]] | None = None) -> Any:
        """The draws as `InferenceData` under ArviZ 0.x, or as a `DataTree` under 1.x.

        Args:
            paths: if positive, each chain is thinned to so many draws, which hold the states too.
            coords: labels for named dimensions.
        """
        return to_arviz(self.archive(paths, coords or {}))

    def archive(self, paths: int, coords: Mapping[str, Sequence[Any]]) -> Archive:
        """What `to_arviz` converts, `write_posterior` writes and `diagnose` reads."""
        model, archive = self._bank.planner.model.__wrapped__, new_archive()
        axes, leading = Axes(model, None, coords), ("chain", "draw")
        static = set(self._bank.initial_sites) - set(self._bank.step_sites)
        posterior = {
            name: axes.variable(name, leading if name in static else (*leading, "time"), each.numpy())
            for name, each in (self.paths(paths) if paths else self._draws).items()
        }
        observed = {"y": axes.variable("y", ("time",), self.observations.numpy(force=True))}
        archive.groups = {"posterior": axes.group(posterior), "observed_data": axes.group(observed)}
        archive.attrs |= {"seed": str(self.seed), "steps": self.steps}
        sampler = {
            name: getattr(self, name)
            for name in ("method", "num_particles", "acceptance", "likelihood_variance")
        }
        sampler |= {
            name: {site: getattr(self, name)(site) for site in self.sites} for name in ("ess", "r_hat")
        }
        sampler |= {
            "complete": self.steps == self._bank.steps,
            "limits": [_R_HAT_LIMIT, _FEWEST_EFFECTIVE, _NOISY],
        }
        archive.note(model=describe(model), parameter_sampler=sampler | {"log_evidence": self._evidence})
        return archive

    def __repr__(self) -> str:
        rows = {}
        for site in self.sites:
            draws, figures = self.draws(site), self._mixing[site]
            for place, index in enumerate(np.ndindex(draws.shape[2:])):
                own = draws[(..., *index)].numpy()
                numbers = (own.mean(), own.std(), *np.quantile(own, [0.05, 0.95]))
                text = "".join(f"{number:11.4g}" for number in numbers)
                rows[f"{site}{list(index) or ''}"] = (
                    f"{text}{figures.ess[place]:7.0f}{figures.r_hat[place]:7.2f}"
                )
        width, (chains, draws, _) = max(map(len, rows)), self._values.shape
        particles = "an exact likelihood" if self._bank.exact else f"{self.num_particles} particles"
        lines = [f"{self.method}: {chains} chains of {draws} draws, with {particles}"]
        lines.append(f"{'':{width}}{'mean':>11}{'sd':>11}{'5%':>11}{'95%':>11}{'ess':>7}{'r_hat':>7}")
        return "\n".join([*lines, *(f"{name:{width}}{text}" for name, text in rows.items()), *self.problems])

    @cached_property
    def _mixing(self) -> dict[str, Mixing]:
        found = {}
        for site, draws in self._draws.items():
            numbers = draws.reshape(*draws.shape[:2], -1).numpy()
            r_hat, ess = mixing(numbers)
            if self.method == "smc2":  # its draws are in no order, so copies show no autocorrelation
                copies = np.unique(numbers.reshape(-1, numbers.shape[-1]), axis=0, return_counts=True)[1]
                ess = np.minimum(ess, copies.sum() ** 2 / (copies @ copies))
            # The zeros of a triangular factor, for instance, cannot move.
            fixed = (np.ptp(numbers, (0, 1)) == 0) & (np.ptp(numbers, (0, 1)).any())
            found[site] = Mixing(np.where(fixed, 1, r_hat), np.where(fixed, numbers[..., 0].size, ess))
        return found

    def _thinned(self, draws: int) -> Array:
        check_count("draws", draws, 1)
        if self.steps < self._bank.steps:
            raise ValueError("The run was interrupted before it had seen all the data, so it has no states.")
        length = self._values.shape[1]
        return self._values[:, np.linspace(length - 1, 0, min(draws, length)).round().astype(int)[::-1]]
