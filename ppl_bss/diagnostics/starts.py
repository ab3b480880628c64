"""A model whose sites of `init` are drawn from fitted Gaussians, in place of their priors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor
from torch.distributions import biject_to

from ppl_bss.inference import Refined

_PINNED = 1e-6
"""A site whose draws spread less than this is known."""


class Gaussian(NamedTuple):
    """One for each run: `mean` is (runs, numbers), and `scale_tril` the covariance's Cholesky factor."""

    mean: Tensor
    scale_tril: Tensor

    @classmethod
    def fit(cls, draws: Tensor) -> "Gaussian":
        """`draws` is (draws, runs, numbers). The fewer there are, the more the diagonal is raised."""
        centred = (draws - draws.mean(0)).transpose(0, 1)
        covariance = centred.mT @ centred / len(draws)
        covariance += torch.diag_embed(covariance.diagonal(0, -2, -1) * draws.shape[-1] / len(draws) + 1e-30)
        return cls(draws.mean(0), torch.linalg.cholesky(covariance))

    def distribution(self) -> dist.Distribution:
        return dist.MultivariateNormal(self.mean, scale_tril=self.scale_tril)


class _Supplying(pyro.poutine.messenger.Messenger):
    """Makes the named sites deterministic: their unconstrained values, mapped to their supports."""

    def __init__(self, free: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.free = free

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if msg["name"] in self.free:
            self._supply(msg, self.free[msg["name"]], biject_to(msg["fn"].support))

    def _supply(self, msg: dict[str, Any], free: Tensor, onto_support: Any) -> None:
        value = onto_support(free)
        point = dist.Delta(value, event_dim=msg["fn"].event_dim).mask(False)
        msg.update(fn=point, value=value, is_observed=True, infer={"_deterministic": True})


class _Scoring(_Supplying):
    """Also sums the prior's log density of the unconstrained values."""

    total: Tensor | float = 0.0

    def _supply(self, msg: dict[str, Any], free: Tensor, onto_support: Any) -> None:
        value = onto_support(free)
        density = msg["fn"].log_prob(value) + onto_support.log_abs_det_jacobian(free, value)
        self.total = self.total + density.reshape(len(free), -1).sum(-1)
        super()._supply(msg, free, onto_support)


@contextmanager
def _particles(count: int, nesting: int) -> Iterator[None]:
    """As the engine calls a model: in float64, under a plate, and leaving the global generator alone."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with (
            torch.random.fork_rng(devices=[]),
            pyro.validation_enabled(False),
            pyro.plate("particles", count, dim=-1 - nesting),
        ):
            yield
    finally:
        torch.set_default_dtype(dtype)


@dataclass(frozen=True, eq=False)
class Started:
    """`shapes` holds the unconstrained shape of each replaced site, and `pinned` names the known ones.

    `init` takes one Gaussian for all of those sites, or one for each, and keeps its draw in `state["start"]`.
    """

    model: Any
    nesting: int
    shapes: dict[str, torch.Size]
    pinned: set[str]
    others: dict[str, Tensor]

    @classmethod
    def of(cls, model: Any, refined: Refined, nesting: int) -> tuple["Started", Tensor]:
        """Also returns the draws of the replaced sites, unconstrained, as (draws, chains, numbers)."""
        chains, count = refined.draws(refined.sites[0]).shape[:2]
        with _particles(count * chains, nesting):
            trace = prune_subsample_sites(pyro.poutine.trace(model.init).get_trace({}))
            draws = {
                site: refined.draws(site).transpose(0, 1).reshape(trace.nodes[site]["value"].shape)
                for site in trace.stochastic_nodes
                if site in refined.static
            }
            trace = pyro.poutine.trace(pyro.condition(model.init, draws)).get_trace({})
        free, pinned, others = {}, set(), {}
        for site, value in draws.items():
            if value.is_complex() or (support := trace.nodes[site]["fn"].support).is_discrete:
                others[site] = value
            elif value.std(0).max() < _PINNED:
                pinned.add(site)
            else:
                free[site] = biject_to(support).inv(value)
        started = cls(model, nesting, {site: each.shape[1:] for site, each in free.items()}, pinned, others)
        columns = [each.reshape(count, chains, -1) for each in free.values()]
        return started, torch.cat([torch.zeros(count, chains, 0), *columns], -1)

    def split(self, free: Tensor) -> tuple[Tensor, ...]:
        return free.split([shape.numel() for shape in self.shapes.values()], -1)

    def _by_site(self, free: Tensor) -> dict[str, Tensor]:
        parts = zip(self.shapes.items(), self.split(free), strict=True)
        return {site: part.reshape(-1, *shape) for (site, shape), part in parts}

    def log_prior(self, free: Tensor) -> Tensor:
        """At (draws, runs, numbers). If there are `others`, these must be the draws that came with them."""
        with _particles(free.shape[:-1].numel(), self.nesting), _Scoring(self._by_site(free)) as scoring:
            pyro.condition(self.model.init, self.others)({})
        return scoring.total.reshape(free.shape[:-1])

    def init(self, state: Any, *gaussians: Gaussian) -> None:
        parts = [pyro.sample(f"start {k}", gaussian.distribution()) for k, gaussian in enumerate(gaussians)]
        if len(parts) == 1:
            state["start"] = parts[0]
        with _Supplying(self._by_site(torch.cat(parts, -1))):
            self.model.init(state)

    def step(self, state: Any, *arguments: Any) -> Any:
        return self.model.step(state, *arguments)
