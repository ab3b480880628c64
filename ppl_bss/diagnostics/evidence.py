"""A model's log evidence, with its Monte Carlo error.

A particle filter's estimate is unbiased for p(y), but where coefficients are static or drift slowly the
particles settle on their first guess, and the estimate is nearly always hundreds of nats too low. So when
independent filters disagree, Gibbs sampling first finds the sites of `init`, here called x, and a Gaussian
q(x) is fitted to its draws. Then there are two ways on.

If the engine can integrate out all else given x, q is the proposal of an importance sampler, and is adapted.
For any model, with Z_q the evidence under the prior q in place of p,

    p(y) = Z_q / E[q(x) / p(x) | y].

A filter estimates Z_q well, since it starts where it belongs, and the Gibbs draws give the expectation.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer.smcfilter import SMCFailed
from scipy.special import logsumexp
from torch import Tensor

from ppl_bss.diagnostics.starts import Gaussian, Started
from ppl_bss.inference import SMC, KalmanGuide, refine
from ppl_bss.inference.core.arguments import as_tensor

_AGREED = 0.3
"""Estimates with a smaller standard deviation need no more work."""

_DRAWS, _ROUNDS = 400, 12
_LEAST_SHARE, _GOOD_SHARE = 0.15, 0.25
"""Effective shares of the draws: weights are tempered up to the first, and adaptation ends at the second."""

_WIDENING = 1.1


class Evidence(NamedTuple):
    """The log of the mean of the independent estimates in `runs`, and its standard error."""

    log_evidence: float
    error: float
    runs: tuple[float, ...]
    method: str

    @classmethod
    def of(cls, runs: Tensor, method: str) -> "Evidence":
        """A bootstrap cannot see past the best run, so the spread of the better runs is added to it."""
        values = np.sort(runs.numpy())
        picks = np.random.default_rng(0).integers(len(values), size=(1000, len(values)))
        low, high = np.quantile(logsumexp(values[picks], 1), [0.16, 0.84])
        error = math.hypot((high - low) / 2, values[(len(values) - 1) // 2 :].std(ddof=1))
        return cls(float(logsumexp(values) - math.log(len(values))), error, tuple(runs.tolist()), method)


def _relative_ess(log_weights: Tensor) -> Tensor:
    """The effective sample size over the number of draws, which are on the first axis."""
    return 1 / (len(log_weights) * log_weights.softmax(0).square().sum(0))


def _adapted(proposal: Gaussian, draws: Tensor, log_weights: Tensor) -> Gaussian:
    """Moves the proposal towards the weighted draws, by a step that grows with their effective number."""
    powers = torch.ones(log_weights.shape[1], dtype=torch.float64)
    for _ in range(60):
        powers = torch.where(_relative_ess(powers * log_weights) < _LEAST_SHARE, 0.7 * powers, powers)
    weights = (powers * log_weights).softmax(0)[..., None]
    mean = (weights * draws).sum(0)
    # About the old mean, so that a proposal that is still travelling stays long in that direction.
    centred = (weights.sqrt() * (draws - proposal.mean)).transpose(0, 1)
    effective = 1 / weights.square().sum(0)[..., None]
    step = effective / (effective + 2 * draws.shape[-1])
    covariance = (
        step * _WIDENING * centred.mT @ centred + (1 - step) * proposal.scale_tril @ proposal.scale_tril.mT
    )
    return Gaussian(mean, torch.linalg.cholesky(covariance))


@dataclass(frozen=True)
class _Restarts:
    """Filters of the started model, one for each Gibbs chain. `draws` is (draws, runs, numbers)."""

    model: Started
    draws: Tensor
    series: list[Tensor]
    new_filter: Callable[..., SMC]

    def importance_sampled(self) -> Tensor | None:
        """None if a site other than x would have to be sampled."""
        smc = self.new_filter(self.model, None, sample="start 0", ess_threshold=0)
        proposal, settled = Gaussian.fit(self.draws), False
        smc.run(*(each[:1] for each in self.series), init_args=(proposal,))
        if self.model.others or set(_sampled(smc)) - self.model.pinned != {"start 0"}:
            return None
        for _ in range(_ROUNDS):
            smc.seed += 1
            under_proposal = smc.run(*self.series, init_args=(proposal,)).log_evidence_by_chain[0]
            state, runs = smc.state, len(under_proposal)
            draws = state["start"].reshape(runs, -1, self.draws.shape[-1]).transpose(0, 1)
            log_weights = state._log_weights.reshape(runs, -1).T + under_proposal
            log_weights += self.model.log_prior(draws) - proposal.distribution().log_prob(draws)
            # The last round is chosen before it is seen, so that its estimate stays unbiased.
            if settled:
                break
            settled = bool(_relative_ess(log_weights).median() > _GOOD_SHARE)
            proposal = _adapted(proposal, draws, log_weights)
        return log_weights.logsumexp(0)

    def filtered(self, integrate: Sequence[str]) -> Tensor:
        """Each site has a Gaussian of its own, so that the engine can sample one and integrate another."""
        parts = self.model.split(self.draws)
        gaussians = [Gaussian.fit(part) for part in parts]
        log_ratios = -self.model.log_prior(self.draws)
        for gaussian, part in zip(gaussians, parts, strict=True):
            log_ratios += gaussian.distribution().log_prob(part)
        smc = self.new_filter(self.model, KalmanGuide(), integrate=integrate)
        under_fit = smc.run(*self.series, init_args=gaussians).log_evidence_by_chain[0]
        return under_fit - log_ratios.logsumexp(0) + math.log(len(log_ratios))


def _sampled(smc: SMC) -> list[str]:
    return [site for site, fate in smc.explain().sites.items() if fate.fate == "sampled"]


def estimate(
    model: Any,
    y: Any,
    covariates: Sequence[Any],
    *,
    particles: int,
    runs: int,
    sweeps: int,
    seed: int,
    max_plate_nesting: int,
) -> Evidence:
    """Raises `SMCFailed` if every filter died. The options are those of `compare`."""
    shared: dict[str, Any] = {"seed": seed, "max_plate_nesting": max_plate_nesting}
    new_filter: Callable[..., SMC] = partial(
        SMC, num_particles=particles, draws=0, check_track=False, **shared
    )
    plain, posterior, found = new_filter(model, KalmanGuide(), chains=runs), None, []
    try:
        posterior = plain.run(y, *covariates)
        found.append(Evidence.of(posterior.log_evidence_by_chain, "filter"))
    except SMCFailed as error:
        failure = error
    if sweeps and not (found and np.std(found[0].runs) < _AGREED):
        try:
            chains = {"sweeps": sweeps, "warmup": sweeps // 3, "chains": runs, "draws": _DRAWS}
            with warnings.catch_warnings():
                # Blind chains settle in modes of their own, and each is only the start of one estimate.
                warnings.filterwarnings("ignore", "The chains have not converged")
                refined = refine(model, y, *covariates, start=posterior, **chains, **shared)  # type: ignore[arg-type]
        except (SMCFailed, ValueError) as error:
            if found:
                warnings.warn(f"The filters disagree, and no better start was found: {error}", stacklevel=3)
        else:
            series = [as_tensor(each) for each in (y, *covariates)]
            restarts = _Restarts(
                *Started.of(model, refined, max_plate_nesting),
                [each[:, None].expand(-1, runs, *each.shape[1:]) for each in series],
                partial(new_filter, batch=runs, moments=()),
            )
            linear = {site for group in refined.groups for site in group} - refined.static
            found += _restarted(restarts, [site for site in _sampled(plain) if site in linear])
    if not found:
        raise failure
    return _most_credible(found)


def _most_credible(found: list[Evidence]) -> Evidence:
    """An estimate can be far too low, but hardly too high. So this is the most precise of the highest."""
    highest = max(each.log_evidence for each in found)
    return min((each for each in found if each.log_evidence > highest - 1.5), key=lambda each: each.error)


def _restarted(restarts: _Restarts, sampled: list[str]) -> list[Evidence]:
    """`sampled` names the sites that the plain filter sampled, but could have integrated out."""
    if not restarts.model.shapes:
        return []
    # A start covers one of the modes that differ only in their labels.
    found, copies = [], math.log(getattr(restarts.model.model, "num_labellings", 1))
    with suppress(SMCFailed):
        if (runs := restarts.importance_sampled()) is not None:
            found.append(Evidence.of(runs + copies, "importance sampling"))
    if found and found[0].error < 1:
        return found
    # Which side of a product is best integrated out depends on the data, so both are tried.
    for integrate in [[], sampled] if sampled else [[]]:
        with suppress(SMCFailed):
            found.append(Evidence.of(restarts.filtered(integrate) + copies, "started filter"))
    return found
