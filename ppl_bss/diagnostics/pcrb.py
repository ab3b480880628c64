"""The posterior Cramér-Rao bound of a Pyro state-space model, even if its transition is singular.

No estimator has a smaller mean squared error. The recursion is eq. 32 of Daly, Reilly and Manton, in
covariance form: it never inverts the transition's covariance, which a lag window makes singular. Each
Gaussian site v, with a mean of slope D in what came before and with covariance Q, does two things:

    P <- (P^-1 + E[(D - F)' Q^-1 (D - F)])^-1      with F = E[D], or F = 0 if v is observed
    P <- [[P, P F'], [F P, F P F' + Q]]            if v is latent

The first line is how a bilinear transition informs on its own coefficients. Slopes come from automatic
differentiation of the model's code, and expectations from simulating it.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_factor, site_is_subsample
from torch import Tensor

from ppl_bss._errors import suggest
from ppl_bss.models.simulation import own_generator_in_float64

Variances = dict[str, Tensor]


@dataclass(frozen=True)
class Bound:
    """Least mean squared errors for each latent site of `step`, each (steps, *shape).

    Attributes:
        filtered: By site, given the observations up to each step.
        predicted: By site, given those before it.
    """

    filtered: Variances
    predicted: Variances


def pcrb(
    model: Any,
    steps: int,
    trials: int = 5000,
    seed: int = 0,
    *,
    observed: Collection[str] = ("y",),
    known: Collection[str] = (),
) -> Bound:
    """The posterior Cramér-Rao bound of a model, by simulation.

    Args:
        model: Its `step(state)` must draw the observed sites itself.
        steps: The length of the bound.
        trials: The simulations over which expectations are taken.
        seed: Fixes them.
        observed: The names of the observed sites.
        known: Further sites whose values the estimator is told, such as "h0" for an informed start.

    Returns:
        The bound for every other site.

    Raises:
        ValueError: If an unknown site is not Gaussian, the state is not linear in the sites, a name is not
            a site's, or there are too few steps or trials.
    """
    if steps < 1 or trials < 2:
        raise ValueError(f"The bound needs at least 1 step and 2 trials, not {steps} and {trials}.")
    recursion = _Recursion(trials, {*observed, *known}, set(observed))
    with own_generator_in_float64(seed), torch.enable_grad(), pyro.poutine.block():
        recursion.advance(model.init)
        filtered, predicted = zip(*(recursion.advance(model.step) for _ in range(steps)), strict=True)
    for name in recursion.revealed - recursion.seen:
        raise ValueError(f"The model draws no site {name!r}. {suggest(name, recursion.seen)}")
    return Bound(_stacked(filtered), _stacked(predicted))


def _stacked(steps: Sequence[Variances]) -> Variances:
    return {name: torch.stack([step[name] for step in steps]) for name in steps[0]}


class _Recursion(Messenger):
    """Follows one call of the model. `cov` is the bound on `unknowns`: the old state, then each new site."""

    def __init__(self, trials: int, revealed: set[str], observed: set[str]) -> None:
        super().__init__()
        self.trials, self.revealed, self.observed = trials, revealed, observed
        self.seen: set[str] = set()
        self.state: dict[str, Tensor] = {}
        self.unknowns: list[Tensor] = []
        self.cov = torch.zeros(0, 0, dtype=torch.float64)
        # The same bound, had this step's observations not arrived.
        self.prior_cov = self.cov
        self.sites: dict[str, tuple[int, torch.Size]] = {}

    def advance(self, method: Callable[[dict[str, Tensor]], Any]) -> tuple[Variances, Variances]:
        """Runs `init` or `step`, and returns its sites' filtered and predicted bounds."""
        self.sites, self.prior_cov = {}, self.cov
        with self, pyro.plate("trials", self.trials, dim=-1):
            method(self.state)
        bounds = self._variances(self.cov), self._variances(self.prior_cov)
        self._keep_only_the_state()
        return bounds

    def _variances(self, cov: Tensor) -> Variances:
        return {
            name: cov.diagonal()[start : start + shape.numel()].reshape(shape)
            for name, (start, shape) in self.sites.items()
        }

    def _slopes(self, value: Tensor) -> Tensor:
        """d value / d unknowns in each trial, (trials, entries, unknowns)."""
        flat = value.reshape(self.trials, -1)
        slopes = torch.zeros(self.trials, flat.shape[1], len(self.cov))
        for entry in range(flat.shape[1] if flat.requires_grad else 0):
            parts = torch.autograd.grad(
                flat[:, entry].sum(), self.unknowns, retain_graph=True, materialize_grads=True
            )
            slopes[:, entry] = torch.cat([part.reshape(self.trials, -1) for part in parts], 1)
        return slopes

    def _keep_only_the_state(self) -> None:
        keys = [key for key, value in self.state.items() if value.requires_grad]
        selection = [torch.zeros(0, len(self.cov))]
        for key in keys:
            slopes = self._slopes(self.state[key])
            if not torch.allclose(slopes, slopes[:1]):
                raise ValueError(f"state[{key!r}] is not linear in the sites, so this bound does not apply.")
            selection.append(slopes[0])
        matrix = torch.cat(selection)
        self.cov = matrix @ self.cov @ matrix.T
        self.unknowns = [self.state[key].detach().clone().requires_grad_() for key in keys]
        self.state.update(zip(keys, self.unknowns, strict=True))

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        name = msg["name"]
        if site_is_subsample(msg) or msg["infer"].get("_deterministic"):
            return
        if site_is_factor(msg) or msg["is_observed"]:
            raise ValueError(f"Site {name!r} is a factor or has a fixed value, so it cannot be simulated.")
        self.seen.add(name)
        value = msg["value"] = msg["fn"].sample()
        if "accept" in msg["infer"] and not msg["infer"]["accept"](value).all():
            raise ValueError(
                f"Site {name!r} reaches its constraint, where the bound does not hold. "
                'Set stability = "none", or make it drift less.'
            )
        base = msg["fn"]
        while isinstance(base, torch.distributions.Independent):
            base = base.base_dist
        if isinstance(base, torch.distributions.Normal | torch.distributions.MultivariateNormal):
            self._gaussian_site(name, base, value)
        elif name not in self.revealed or msg["fn"].log_prob(value).requires_grad:
            raise ValueError(
                f"Site {name!r} is {type(base).__name__}, but the bound needs Gaussian sites. "
                "If it depends on no unknown, name it in `known`."
            )

    def _gaussian_site(self, name: str, gaussian: Any, value: Tensor) -> None:
        whitener, scale_slopes = self._scale_terms(name, gaussian, value)
        slopes = self._slopes(gaussian.loc.expand(value.shape))
        information = 2 * _mean_gram(scale_slopes)
        if name in self.revealed:
            information += _mean_gram(whitener @ slopes)
            self.cov = _informed(self.cov, information)
            if name not in self.observed:
                self.prior_cov = _informed(self.prior_cov, information)
            return
        noise_cov = torch.linalg.inv(_mean_gram(whitener))
        transition = noise_cov @ (whitener.mT @ whitener @ slopes).mean(0)
        information += _mean_gram(whitener @ (slopes - transition))
        self.sites[name] = (len(self.cov), value.shape[1:])
        self.cov, self.prior_cov = (
            _extended(_informed(cov, information), transition, noise_cov)
            for cov in (self.cov, self.prior_cov)
        )
        self.unknowns.append(value.requires_grad_())

    def _scale_terms(self, name: str, gaussian: Any, value: Tensor) -> tuple[Tensor, Tensor]:
        """Q^(-1/2) in each trial, (trials, entries, entries), and the slopes of the log scales."""
        if not hasattr(gaussian, "scale_tril"):
            scale = gaussian.scale.expand(value.shape).reshape(self.trials, -1)
            return torch.diag_embed(1 / scale.detach()), self._slopes(scale.log())
        if gaussian.scale_tril.requires_grad:
            raise ValueError(f"The covariance matrix of site {name!r} depends on an unknown: not supported.")
        size = value.shape[-1]
        blocks = torch.linalg.inv(gaussian.scale_tril).reshape(self.trials, -1, size, size)
        whitener = torch.einsum("tbij,bc->tbicj", blocks, torch.eye(blocks.shape[1]))
        return whitener.flatten(3).flatten(1, 2), torch.zeros(self.trials, 0, len(self.cov))


def _mean_gram(rows: Tensor) -> Tensor:
    flat = rows.flatten(0, 1)
    return flat.T @ flat / len(rows)


def _informed(cov: Tensor, information: Tensor) -> Tensor:
    """(cov^-1 + information)^-1, for a `cov` that may be singular."""
    updated = torch.linalg.solve(torch.eye(len(cov)) + cov @ information, cov)
    return (updated + updated.T) / 2


def _extended(cov: Tensor, transition: Tensor, noise_cov: Tensor) -> Tensor:
    cross = transition @ cov
    return torch.cat([torch.cat([cov, cross.T], 1), torch.cat([cross, cross @ transition.T + noise_cov], 1)])
