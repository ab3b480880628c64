"""A model's log evidence, with its Monte Carlo error.

A particle filter's estimate is unbiased for p(y), but where coefficients are static or drift slowly the
particles settle on their first guess, and the estimate is nearly always hundreds of nats too low. So when
independent filters disagree, the sites of `init`, here called x, are first found by Gibbs sampling. With q a
Gaussian fitted to those draws, and Z_q the evidence of the model whose prior p(x) is replaced by q(x),

    p(y) = Z_q / E[q(x) / p(x) | y].

A filter estimates Z_q well, since it starts where it belongs, and the draws give the expectation.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.smcfilter import SMCFailed
from pyro.poutine.util import prune_subsample_sites
from scipy.special import logsumexp
from torch import Tensor
from torch.distributions import biject_to

from ppl_bss.inference import SMC, KalmanGuide, Refined, refine
from ppl_bss.inference.arguments import as_tensor

_AGREED = 0.5
"""Filters whose log evidences have a smaller standard deviation need no better start."""

_DRAWS = 400
_PINNED = 1e-6
"""A site whose draws spread less than this is known."""

Laws = dict[str, tuple[Tensor, Tensor]]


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


class _Supplying(pyro.poutine.messenger.Messenger):
    """Makes the named sites deterministic: their unconstrained values, mapped to their supports."""

    def __init__(self, free: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.free = free

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if msg["name"] in self.free:
            value = biject_to(msg["fn"].support)(self.free[msg["name"]])
            point = dist.Delta(value, event_dim=msg["fn"].event_dim).mask(False)
            msg.update(fn=point, value=value, is_observed=True, infer={"_deterministic": True})


@dataclass(frozen=True, eq=False)
class _Started:
    """`model` with the sites of `init` that are in `shapes` drawn from one Gaussian each."""

    model: Any
    shapes: dict[str, torch.Size]

    def init(self, state: Any, laws: Mapping[str, tuple[Tensor, Tensor]]) -> None:
        """`laws` holds a mean and a Cholesky factor for each site."""
        free = {}
        for site, (mean, root) in laws.items():
            value = pyro.sample(f"{site} (fitted)", dist.MultivariateNormal(mean, scale_tril=root))
            free[site] = value.reshape(-1, *self.shapes[site])
        with _Supplying(free):
            self.model.init(state)

    def step(self, state: Any, *arguments: Any) -> Any:
        return self.model.step(state, *arguments)


def _priors(model: Any, refined: Refined, count: int, nesting: int) -> dict[str, tuple[Any, Tensor]]:
    """The prior and the draws of each latent site of `init`, with `count` draws in place of particles."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.random.fork_rng(devices=[]), pyro.plate("particles", count, dim=-1 - nesting):
            trace = prune_subsample_sites(pyro.poutine.trace(model.init).get_trace({}))
            shapes = {site: trace.nodes[site]["value"].shape for site in trace.stochastic_nodes}
            draws = {
                site: refined.draws(site).transpose(0, 1).reshape(shape) for site, shape in shapes.items()
            }
            trace = pyro.poutine.trace(pyro.condition(model.init, draws)).get_trace({})
    finally:
        torch.set_default_dtype(dtype)
    return {site: (trace.nodes[site]["fn"], values) for site, values in draws.items()}


def _fit(model: Any, refined: Refined, draws: int, runs: int, nesting: int) -> tuple[_Started, Laws, Tensor]:
    """The model under q, q itself for each run, and log E[q / p] for each run."""
    laws, shapes, log_ratio = {}, {}, torch.zeros(draws, runs, dtype=torch.float64)
    for site, (prior, value) in _priors(model, refined, draws * runs, nesting).items():
        if value.is_complex() or prior.support.is_discrete or value.std(0).max() < _PINNED:
            continue
        onto_support = biject_to(prior.support)
        free = onto_support.inv(value)
        log_prior = prior.log_prob(value) + onto_support.log_abs_det_jacobian(free, value)
        shapes[site], free = free.shape[1:], free.reshape(draws, runs, -1)
        # Fitted and averaged on different draws, or q would flatter the draws that it is scored on.
        fitted = free[: draws // 2]
        centred = (fitted - fitted.mean(0)).transpose(0, 1)
        covariance = centred.mT @ centred / len(fitted)
        covariance += torch.diag_embed(covariance.diagonal(0, -2, -1) * free.shape[-1] / len(fitted) + 1e-30)
        mean, root = laws[site] = (fitted.mean(0), torch.linalg.cholesky(covariance))
        log_ratio += dist.MultivariateNormal(mean, scale_tril=root).log_prob(free)
        log_ratio -= log_prior.reshape(draws, runs, -1).sum(-1)
    scored = log_ratio[draws // 2 :]
    return _Started(model, shapes), laws, scored.logsumexp(0) - math.log(len(scored))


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
    """The highest of the estimates that can be made, since they all err low far more than high.

    Raises `SMCFailed` if every filter died. The options are those of `compare`.
    """
    options: dict[str, Any] = {"seed": seed, "draws": 0, "check_track": False}
    plain = SMC(model, KalmanGuide(), particles, max_plate_nesting, chains=runs, **options)
    found, posterior = [], None
    try:
        posterior = plain.run(y, *covariates)
        found.append(Evidence.of(posterior.log_evidence_by_chain, "filter"))
    except SMCFailed:
        if not sweeps:
            raise
    explanation = plain.explain()
    if found and (not sweeps or np.std(found[0].runs) < _AGREED or "step by step" in explanation):
        return found[0]

    draws = min(_DRAWS, sweeps - sweeps // 3)
    try:
        refined = refine(
            model,
            y,
            *covariates,
            start=posterior,
            sweeps=sweeps,
            warmup=sweeps // 3,
            chains=runs,
            draws=draws,
            seed=seed,
            max_plate_nesting=max_plate_nesting,
        )
    except (SMCFailed, ValueError) as error:
        if not found:
            raise
        warnings.warn(f"The filter could not be given a better start: {error}", stacklevel=3)
        return found[0]
    started, laws, log_ratio = _fit(model, refined, draws, runs, max_plate_nesting)
    # The draws cover one of the modes that differ only in their labels.
    log_ratio -= math.log(getattr(model, "num_labellings", 1))
    series = [each[:, None].expand(-1, runs, *each.shape[1:]) for each in map(as_tensor, (y, *covariates))]
    # Which side of a product is best integrated out depends on the data, so both are tried.
    sampled = [
        site for site, fate in explanation.sites.items() if fate.fate == "sampled" and site not in laws
    ]
    for integrate in dict.fromkeys([(), tuple(site for site in sampled if site in sum(refined.groups, []))]):
        smc = SMC(
            started,
            KalmanGuide(),
            particles,
            max_plate_nesting,
            batch=runs,
            moments=(),
            integrate=integrate,
            **options,
        )
        try:
            estimates = smc.run(*series, init_args=(laws,)).log_evidence_by_chain[0]
        except SMCFailed as error:
            failure = error
        else:
            found.append(Evidence.of(estimates - log_ratio, "started filter"))
    if not found:
        raise failure
    return max(found)
