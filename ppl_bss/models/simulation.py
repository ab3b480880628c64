"""Draws from any model with `init(state)` and `step(state, y, *covariates)`, by running that same code."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_factor, site_is_subsample
from torch import Tensor

MAX_REDRAWS = 10_000


class _Recorder(Messenger):
    """Keeps each site's values, and redraws what a site's `accept` test rejects."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, list[Tensor]] = defaultdict(list)

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        accept = msg["infer"].get("accept")
        if accept is None or msg["value"] is not None:
            return
        value = msg["fn"].sample()
        for _ in range(MAX_REDRAWS):
            accepted = accept(value)
            if accepted.all():
                msg["value"] = value
                return
            value = torch.where(accepted[..., None], value, msg["fn"].sample())
        raise ValueError(
            f"Site {msg['name']!r} broke its constraint in {MAX_REDRAWS} draws running. "
            "Start AR coefficients well inside the stable region, or make them drift less."
        )

    def _pyro_post_sample(self, msg: dict[str, Any]) -> None:
        if not site_is_factor(msg) and not site_is_subsample(msg):
            self.values[msg["name"]].append(msg["value"].expand(msg["fn"].shape()))


@contextmanager
def own_generator_in_float64(seed: int) -> Iterator[None]:
    """Seeds torch and makes float64 on the CPU the default, and puts both back afterwards."""
    dtype = torch.get_default_dtype()
    with torch.random.fork_rng(devices=[]), torch.device("cpu"), torch.no_grad():
        torch.default_generator.manual_seed(seed)
        torch.set_default_dtype(torch.float64)
        try:
            yield
        finally:
            torch.set_default_dtype(dtype)


def simulate(
    model: Any,
    steps: int,
    seed: int = 0,
    *,
    trials: int | None = None,
    covariates: Sequence[Any] = (),
    max_plate_nesting: int = 0,
) -> dict[str, Tensor]:
    """Draws from a model by running its `init` and `step`. The global generators are left alone.

    Args:
        model: Its `step` is called with None for the observation.
        steps: The length of the run.
        seed: Fixes the draws.
        trials: If given, this many independent runs are drawn at once, on a new first axis.
        covariates: Further arguments of `step`, each (steps, ...).
        max_plate_nesting: The most plates that the model nests.

    Returns:
        Every site in float64: those of `step` as (steps, *shape), and those of `init` in their own shape.

    Raises:
        ValueError: If `steps` or `trials` is under 1, a covariate is too short, or a site overflows.
    """
    if steps < 1 or (trials is not None and trials < 1):
        raise ValueError(f"steps and trials must be at least 1, not {steps} and {trials}.")
    inputs = [torch.as_tensor(covariate) for covariate in covariates]
    if any(len(covariate) < steps for covariate in inputs):
        raise ValueError(f"Every covariate needs a value for each of the {steps} steps.")
    state: dict[str, Tensor] = {}
    start, run = _Recorder(), _Recorder()
    with own_generator_in_float64(seed), pyro.poutine.block(), pyro.validation_enabled(False):
        with start, pyro.plate("trials", trials or 1, dim=-1 - max_plate_nesting):
            model.init(state)
        with run, pyro.plate("trials", trials or 1, dim=-1 - max_plate_nesting):
            for step in range(steps):
                model.step(state, None, *(covariate[step] for covariate in inputs))
    sites = {name: values[0] for name, values in start.values.items()}
    sites |= {name: torch.stack(values, 1) for name, values in run.values.items()}
    for name, values in sites.items():
        if not values.isfinite().all():
            raise ValueError(
                f"The simulated site {name!r} overflowed. If the AR coefficients drift, set "
                'stability = "redraw"; if a log variance walks, give it a decay below 1.'
            )
    return sites if trials else {name: values[0] for name, values in sites.items()}
