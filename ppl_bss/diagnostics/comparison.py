"""Ranks models of one record by their evidence."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

_CLEAR = 3.0
"""A lead of this many nats, odds of 20 to 1, is a clear preference."""


class Ranked(NamedTuple):
    """`behind` is the distance from the best log evidence. `probability` assumes equal prior odds.

    `runs` holds the independent estimates. A model whose filters all died has none, and `method` says why.
    """

    name: str
    log_evidence: float
    error: float
    behind: float
    probability: float
    method: str
    runs: tuple[float, ...]


@dataclass(frozen=True)
class Comparison:
    """The models, best first. Print it for a table and a verdict.

    Attributes:
        ranking: For each model, its `name`, its `log_evidence` with the Monte Carlo `error`, how far it is
            `behind` the best, its `probability` at equal prior odds, the `method`, and the single `runs`.
        steps: The number of observations that were used.
    """

    ranking: tuple[Ranked, ...]
    steps: int

    @property
    def best(self) -> str:
        """The name of the model with the highest evidence."""
        return self.ranking[0].name

    def _unresolved(self) -> list[str]:
        """The rivals whose distance from the best could be Monte Carlo error."""
        first, *rivals = self.ranking
        return [each.name for each in rivals if each.behind < 2 * math.hypot(first.error, each.error)]

    @property
    def decisive(self) -> bool:
        """Whether the best leads every rival by 3 nats or more, and by twice the error of that lead."""
        return not self._unresolved() and _CLEAR <= self.ranking[1].behind < math.inf

    @property
    def verdict(self) -> str:
        """The outcome in words."""
        second = self.ranking[1]
        if unresolved := self._unresolved():
            return (
                f"{self.best} leads, but its lead over {', '.join(unresolved)} is within the errors. "
                "Use more particles, runs or sweeps."
            )
        if not second.runs:
            return f"Only {self.best} could be run, so nothing was compared."
        if not self.decisive:
            return f"{self.best} leads {second.name} by only {second.behind:.1f}, which is weak evidence."
        return f"{self.best} fits best, by {second.behind:.1f} in log evidence over {self.steps} steps."

    def to_dict(self) -> dict[str, Any]:
        """The verdict and the ranking as plain dictionaries, lists and numbers."""
        facts = {name: getattr(self, name) for name in ("best", "decisive", "verdict", "steps")}
        return facts | {"ranking": [each._asdict() for each in self.ranking]}

    def __str__(self) -> str:
        width = max(len("model"), *(len(each.name) for each in self.ranking))
        lines = [f"{'model':{width}}  log evidence    error    behind  probability"]
        for name, log_evidence, error, behind, probability, method, runs in self.ranking:
            figures = f"{log_evidence:12.1f}  {error:7.1f}  {behind:8.1f}  {probability:11.3f}"
            lines.append(f"{name:{width}}  {figures if runs else method}")
        return "\n".join([*lines, "", self.verdict])

    __repr__ = __str__


def _named(models: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    from ppl_bss.models import load

    if isinstance(models, str) or len(models) < 2:
        raise ValueError("Give at least two models to compare.")
    if not isinstance(models, Mapping):
        names = [
            str(each) if isinstance(each, str | os.PathLike) else f"model {k + 1}"
            for k, each in enumerate(models)
        ]
        if len(set(names)) < len(names):
            raise ValueError("The same model is given twice.")
        models = dict(zip(names, models, strict=True))
    declared = str | os.PathLike | Mapping
    return {str(name): load(each) if isinstance(each, declared) else each for name, each in models.items()}


def _evidence_by_run(chains: Any, y: Any) -> Any:
    from ppl_bss.inference.core.arguments import as_tensor

    if not np.array_equal(chains.observations.cpu(), as_tensor(y).cpu(), equal_nan=True):
        raise ValueError("its parameters were sampled on other data than y.")
    if len(chains.log_evidence_by_chain) < 2:
        raise ValueError("the evidence's error needs at least two chains.")
    return chains.log_evidence_by_chain


def compare(
    y: Any,
    models: Mapping[str, Any] | Sequence[Any],
    *covariates: Any,
    particles: int = 1000,
    runs: int = 8,
    sweeps: int = 1200,
    seed: int = 0,
    max_plate_nesting: int = 0,
    progress: Callable[[str, int, int], None] | None = None,
) -> Comparison:
    """Estimates log p(y) under each model, with its Monte Carlo error, and ranks the models.

    Args:
        y: Time first, in the units that the models' variances state. NaN means missing.
        models: Pyro state-space models, names, TOML paths or tables; as a dictionary to name them. The result
            of `sample_parameters(..., method="smc2")` on the same data may stand for its model.
        covariates: Given to every model's `step` after `y`.
        particles: In each filter.
        runs: Independent estimates for each model, from which the error comes.
        sweeps: Of the Gibbs sampler that starts the filters when they disagree; 0 for plain filters only.
        seed: The same seed gives the same result.
        max_plate_nesting: As for `SMC`.
        progress: Called with a model's name, the number of models done, and their total.

    Returns:
        The ranking. A model whose filters all died comes last, with the cause.

    Raises:
        ValueError: If there are under two models, a count is too small, a model does not suit `y`, or none
            could be run.
    """
    from pyro.infer.smcfilter import SMCFailed

    from ppl_bss.diagnostics.evidence import Evidence, estimate
    from ppl_bss.inference import Chains
    from ppl_bss.inference.core.settings import check_count

    named, found = _named(models), dict[str, Evidence]()
    check_count("runs", runs, 2)
    check_count("sweeps, unless 0,", sweeps or 30, 30)
    options = {"particles": particles, "runs": runs, "sweeps": sweeps, "seed": seed}
    for name, model in named.items():
        if progress:
            progress(name, len(found), len(named))
        try:
            if isinstance(model, Chains):
                found[name] = Evidence.of(_evidence_by_run(model, y), "SMC2")
            else:
                found[name] = estimate(model, y, covariates, max_plate_nesting=max_plate_nesting, **options)
        except SMCFailed as error:
            found[name] = Evidence(-math.inf, math.nan, (), f"failed: {error}")
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error
    if not any(each.runs for each in found.values()):
        raise ValueError(
            "No model could be run. " + " ".join(f"{name} {each.method}" for name, each in found.items())
        )
    log_evidence = np.array([each.log_evidence for each in found.values()])
    behind = log_evidence.max() - log_evidence
    odds = np.exp(-behind)
    ranking = [
        Ranked(name, each.log_evidence, each.error, float(gap), float(share), each.method, each.runs)
        for (name, each), gap, share in zip(found.items(), behind, odds / odds.sum(), strict=True)
    ]
    return Comparison(tuple(sorted(ranking, key=lambda each: each.behind)), len(y))
