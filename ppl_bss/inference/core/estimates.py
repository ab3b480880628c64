"""What a run found: moments of every site at every step, the evidence, and unweighted draws."""

import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppl_bss._errors import unknown
from ppl_bss.inference.core.layout import COMPLEX, LIKELIHOOD
from ppl_bss.inference.core.origin import Origin
from ppl_bss.inference.core.readout import Cohort
from ppl_bss.inference.core.settings import Settings

Steps = NDArray[np.int64]


class Moments(NamedTuple):
    steps: Steps
    mean: Tensor  # (steps, filters, *shape)
    variance: Tensor


class Snapshots(NamedTuple):
    """Particles picked by weight, at the `steps` that the cohort's sites describe."""

    steps: Steps
    cohort: Cohort
    values: Tensor  # (steps, filters, picks, columns)
    picks: Tensor  # (steps, filters, picks)


class Statistics(NamedTuple):
    log_evidence: Tensor  # each (steps, filters)
    ess: Tensor
    survivors: Tensor


class Forecast(NamedTuple):
    """A site's law given the earlier observations. `pit` is each observation's place in it, from 0 to 1."""

    mean: Tensor
    variance: Tensor
    pit: Tensor | None


@dataclass(eq=False, repr=False)
class Estimates:
    """All of a `Posterior` but its conversion to ArviZ, which reads this."""

    settings: Settings
    seed: int
    observations: Tensor | None = None
    origin: Origin = field(default_factory=Origin)
    _moments: dict[tuple[str, str], list[Moments]] = field(default_factory=lambda: defaultdict(list))
    _snapshots: dict[str, list[Snapshots]] = field(default_factory=lambda: defaultdict(list))
    _statistics: list[Statistics] = field(default_factory=list)
    _acceptance: list[Tensor] = field(default_factory=list)
    _labels: dict[str, tuple[str, list[int]]] = field(default_factory=dict)
    _initial_log_evidence: Tensor | float = 0.0
    # Each is given this object when it is first read, which a single step's may never be.
    _deferred: tuple[Callable[[Any], None], ...] = field(default=(), init=False)

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return vars(self)

    def _settle(self) -> None:
        waiting, self._deferred = self._deferred, ()
        for filing in waiting:
            filing(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(sites={self.sites}, steps={self.ess.shape[1]})"

    @classmethod
    def concatenate(cls, pieces: Iterable[Self]) -> Self:
        """Joins the successive `pieces` of one stream, at least one, into the result for all their steps."""
        pieces = list(pieces)
        whole = cls(pieces[0].settings, pieces[0].seed)
        whole.origin = replace(pieces[-1].origin, first_step=pieces[0].origin.first_step, inputs=None)
        for piece in pieces:
            for key, moments in piece._moments.items():
                whole._moments[key] += moments
            for name, snapshots in piece._snapshots.items():
                whole._snapshots[name] += snapshots
            for label, (name, steps) in piece._labels.items():
                whole._labels.setdefault(label, (name, []))[1].extend(steps)
            whole._statistics.extend(piece._statistics)
            whole._acceptance.extend(piece._acceptance)
            whole._initial_log_evidence = whole._initial_log_evidence + piece._initial_log_evidence
        observed = [piece.observations for piece in pieces if piece.observations is not None]
        whole.observations = torch.cat(observed) if observed else None
        return whole

    def _on_cpu(self) -> Self:
        """The same estimates, moved from their device."""

        def moved(value: Any) -> Any:
            if isinstance(value, Tensor):
                return value.cpu()
            if isinstance(value, dict):
                return defaultdict(list, {key: moved(each) for key, each in value.items()})
            if isinstance(value, Moments | Snapshots | Statistics):
                return type(value)(*map(moved, value))
            return list(map(moved, value)) if isinstance(value, list) else value

        names = (
            "observations",
            "_initial_log_evidence",
            "_moments",
            "_snapshots",
            "_statistics",
            "_acceptance",
        )
        settings = replace(self.settings, device=torch.device("cpu"))
        return replace(self, settings=settings, **{name: moved(getattr(self, name)) for name in names})

    @property
    def sites(self) -> list[str]:
        """The names of the sites whose moments or draws were kept."""
        names = [*(name for kind, name in self._moments if kind == "site"), *self._snapshots]
        return [name for name in dict.fromkeys(names) if name != LIKELIHOOD]

    def mean(self, site: str, *, by_chain: bool = False) -> Tensor:
        """The posterior mean at each step, averaged over chains.

        Args:
            site: The name of a site.
            by_chain: Keep the chains apart, on a new first axis.

        Returns:
            (steps, *shape), or (chains, steps, *shape).

        Raises:
            KeyError: If there is no such site, or its moments were not kept.
        """
        mean = self._arranged(self._series("site", site).mean)
        return mean if by_chain else mean.mean(0)

    def variance(self, site: str, *, by_chain: bool = False) -> Tensor:
        """The posterior variance: over chains, that of their mixture. All else is as for `mean`."""
        return self._variance(self._series("site", site), by_chain)

    def steps(self, site: str) -> Steps:
        """The step that each row of `mean` and `variance` describes.

        Args:
            site: The name of a site.

        Returns:
            (steps,), counted from 0.

        Raises:
            KeyError: As for `mean`.
        """
        return self._series("site", site).steps

    def forecast(self, site: str) -> Forecast:
        """The one-step predictions of a run with `predictions=True`, pooled over chains.

        Args:
            site: The name of a site.

        Returns:
            `mean` and `variance`, each (steps, *shape), and for an observed site `pit`, the probability
            integral transform of each observation.

        Raises:
            ValueError: If the run kept no predictions.
            KeyError: If it has none of this site.
        """
        if not self.settings.predictions:
            raise ValueError("One-step predictions are kept only by SMC(..., predictions=True).")
        if ("forecast", site) not in self._moments and self.origin.fate(site) == "observed":
            raise KeyError(
                f"Site {site!r} has no one-step predictions. They need a model that can be traced, a "
                "distribution that the fused back end can draw from, and the site in any moments=."
            )
        centres, spreads = self._series("forecast", site), self._series("spread", site)
        pit = self._transforms(site) if ("pit", site) in self._moments else None
        variance = self._variance(centres._replace(variance=centres.variance + spreads.mean), by_chain=False)
        return Forecast(self._arranged(centres.mean).mean(0), variance, pit)

    def _transforms(self, site: str) -> Tensor:
        """Each observation's probability transform, (steps, *shape).

        Where that is its rank among the particles' draws, the rank is spread over its ties at random, which
        makes it uniform for counts too (Czado, Gneiting and Held, Biometrics 65, 2009).
        """
        series = self._series("pit", site)
        below = self._arranged(series.mean).mean(0)
        if ("ties", site) not in self._moments:
            return below
        ties, size = self._arranged(self._series("ties", site).mean).mean(0), below[0].numel()
        first, draws = int(series.steps[0]), self.settings.num_particles * self.settings.chains
        bits = np.random.PCG64([self.seed, zlib.crc32(site.encode())]).advance(first * size)
        uniforms = np.random.Generator(bits).random((series.steps[-1] + 1 - first, *below.shape[1:]))
        spread = torch.from_numpy(uniforms[series.steps - first]).to(below)
        return (draws * below + spread * (draws * ties + 1)) / (draws + 1)

    @property
    def log_evidence(self) -> float:
        """log p(y): the log of the chains' mean estimate, which is unbiased for p(y), summed over a batch."""
        return float((self.log_evidence_by_chain.logsumexp(0) - math.log(self.settings.chains)).sum())

    @property
    def log_evidence_by_chain(self) -> Tensor:
        """Each chain's estimate of log p(y), (chains,) or (chains, batch)."""
        total = in_double(self._statistic("log_evidence")).sum(0) + self._initial_log_evidence
        return self._arranged(total[None])[:, 0]

    @property
    def log_evidence_by_step(self) -> Tensor:
        """log p(y_k | earlier y), (chains, steps)."""
        return self._arranged(self._statistic("log_evidence"))

    @property
    def ess(self) -> Tensor:
        """The effective sample size before any resampling, (chains, steps)."""
        return self._arranged(self._statistic("ess"))

    @property
    def resampled(self) -> Tensor:
        """Whether the filter resampled at each step, (chains, steps)."""
        return self._arranged(self._statistic("survivors")) > 0

    @property
    def survivors(self) -> Tensor:
        """How many particles had offspring at each step, (chains, steps)."""
        return torch.where(
            self.resampled, self._arranged(self._statistic("survivors")), self.settings.num_particles
        )

    @property
    def has_draws(self) -> bool:
        """Whether draws were kept at any step, as `draws` and `to_arviz` need."""
        return LIKELIHOOD in self._snapshots

    @property
    def acceptance(self) -> dict[str, Tensor]:
        """For each move, the share of its proposals accepted, (chains, steps). NaN where it did not run."""
        moves = self.settings.moves
        shares = torch.cat(self._acceptance or [torch.empty(0, self.settings.filters, len(moves))])
        return {move.name: self._arranged(shares[..., index]) for index, move in enumerate(moves)}

    def draws(self, site: str) -> Tensor:
        """Unweighted draws, (chains, draws, kept steps, *shape), at the steps in `draw_steps(site)`.

        At one step, the draws of all sites of the same lag are joint. Draws at different steps are not a
        path. Draws of one particle are adjacent, and `draw_particles` says which those are.

        Args:
            site: The name of a site.

        Raises:
            KeyError: If there is no such site.
            ValueError: If no draws of it were kept.
        """
        draws = torch.cat([self._realise(site, part) for part in self._snapshots_of(site)])
        return self._arranged(draws.movedim(2, -1)).movedim(-1, 1)

    def draw_steps(self, site: str) -> Steps:
        """The steps at which `draws(site)` were kept, (kept steps,), from 0. Errors are as for `draws`."""
        return np.concatenate([part.steps for part in self._snapshots_of(site)])

    def draw_particles(self, site: str) -> Tensor:
        """The particle behind each draw, (chains, draws, kept steps). Errors are as for `draws`."""
        picks = torch.cat([part.picks for part in self._snapshots_of(site)])
        return self._arranged(picks[..., self._pick_of_each_draw()]).movedim(-1, 1)

    def _pick_of_each_draw(self) -> list[int]:
        return [draw * self.settings.picks // self.settings.draws for draw in range(self.settings.draws)]

    def _realise(self, site: str, part: Snapshots) -> Tensor:
        """Adds Gaussian noise to the picked means: (steps, filters, draws, *shape)."""
        cohort, chosen = part.cohort, self._pick_of_each_draw()
        position = [entry.key.name for entry in cohort.entries].index(site)
        start = sum(len(entry.rows) for entry in cohort.entries[:position])
        entry = cohort.entries[position]
        values = part.values.cpu().double().numpy()
        draws = values[..., cohort.means][:, :, chosen]
        for places, columns in cohort.blocks:
            if ((places >= start) & (places < start + len(entry.rows))).any():
                # Seeded by step and block, so that sites that share the block get the same noise.
                key = zlib.crc32(repr((entry.key.age, places.tolist())).encode())
                generators = (np.random.default_rng([self.seed, key, step]) for step in part.steps.tolist())
                for step, generator in enumerate(generators):
                    roots = _square_roots(values[step][..., columns])[:, chosen]
                    draws[step][..., places] += (roots @ generator.standard_normal((*roots.shape[:-1], 1)))[
                        ..., 0
                    ]
        own = draws[..., start : start + len(entry.rows)]
        drawn = torch.from_numpy(own.reshape(*own.shape[:-1], *entry.shape)).to(part.values)
        return torch.complex(*drawn.unbind(-1)) if entry.dtype == COMPLEX else drawn

    def _snapshots_of(self, site: str) -> list[Snapshots]:
        if site not in self._snapshots:
            self._series("site", site)
            raise ValueError(f"No draws of {site!r} were kept: see draws=, draw_steps= and draw_every=.")
        return self._snapshots[site]

    def _series(self, kind: str, site: str) -> Moments:
        if site in self._labels and (kind, site) not in self._moments:
            name, steps = self._labels[site]
            series = self._series(kind, name)
            rows = np.flatnonzero(np.isin(series.steps, steps))
            return Moments(series.steps[rows], series.mean[rows.tolist()], series.variance[rows.tolist()])
        if (kind, site) not in self._moments:
            if self.settings.moments is not None and site not in self.settings.moments:
                raise KeyError(f"The moments of {site!r} were not kept: name it in moments=.")
            known = [name for other, name in self._moments if other == kind]
            raise KeyError(
                unknown("site", site, known) + " A site of init that step replaces needs moments=."
            )
        parts = self._moments[kind, site]
        if len({part.mean.shape[2:] for part in parts}) > 1:
            raise ValueError(
                f"Site {site!r} changes shape between steps; read it from each step's own result."
            )
        if len(parts) > 1:
            times, means, variances = zip(*parts, strict=True)
            parts[:] = [Moments(np.concatenate(times), torch.cat(means), torch.cat(variances))]
        return parts[0]

    def _variance(self, series: Moments, by_chain: bool) -> Tensor:
        mean, variance = self._arranged(series.mean), self._arranged(series.variance).clamp(min=0)
        return variance if by_chain else (variance + (mean - mean.mean(0)).abs().square()).mean(0)

    def _statistic(self, name: str) -> Tensor:
        parts: Sequence[Tensor] = [getattr(part, name) for part in self._statistics]
        settings = self.settings
        return (
            torch.cat(list(parts))
            if parts
            else torch.zeros(0, settings.filters, device=settings.device, dtype=settings.dtype)
        )

    def _arranged(self, values: Tensor) -> Tensor:
        """From (steps, filters, ...) to (chains, steps, ...), with any batch after the steps."""
        values = values.unflatten(1, (self.settings.members, self.settings.chains)).movedim(2, 0)
        return values if self.settings.batch else values[:, :, 0]


def _filed_when_read(name: str) -> property:
    def read(estimates: Estimates) -> Any:
        if estimates._deferred:
            estimates._settle()
        return vars(estimates)[name]

    return property(read, lambda estimates, value: vars(estimates).__setitem__(name, value))


for _table in ("_moments", "_snapshots", "_statistics", "_acceptance", "_labels"):
    setattr(Estimates, _table, _filed_when_read(_table))


def in_double(values: Tensor) -> Tensor:
    """For long sums. It moves float32 values to the CPU, since their device may have no float64."""
    return values if values.dtype == torch.float64 or values.is_meta else values.cpu().double()


def _square_roots(covariances: NDArray[np.float64]) -> NDArray[np.float64]:
    """R with R R' = C, for matrices that may be singular and whose scales may differ widely."""
    scales = np.sqrt(np.maximum(np.diagonal(covariances, axis1=-2, axis2=-1), 1e-300))[..., None]
    correlations = np.clip(covariances / scales / scales.swapaxes(-1, -2), -1, 1)
    variances, axes = np.linalg.eigh(correlations)
    return scales * (axes * np.sqrt(np.maximum(variances, 0))[..., None, :]) @ axes.swapaxes(-1, -2)
