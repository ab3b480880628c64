"""Runs a call that cannot be traced on the real particles, as Pyro's own filter would.

The outcome is handed on as a trace whose every number is supplied from outside, so that weighting,
resampling and smoothing are the same code as for any other model.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ppl_bss.inference.core.seeding import seeded_global_generator
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.graph import Graph, Node
from ppl_bss.inference.tracing import densities
from ppl_bss.inference.tracing.complex_sites import RealPairs, site_dtype, stored_form
from ppl_bss.inference.tracing.promotion import Promotion
from ppl_bss.inference.tracing.setting import (
    ModelError,
    ModelState,
    at_every_particle,
    call_isolated,
    check_guide_sites,
    check_state,
    dtype_name,
)
from ppl_bss.inference.tracing.tape import Phase
from ppl_bss.inference.tracing.trace import Site, StateValue, Trace

_PAIRS = RealPairs()


class EagerSite(NamedTuple):
    """It supplies its log weight, and then its values. An observed one has none, and no `shape`."""

    family: str
    shape: tuple[int, ...] | None
    dtype: str


class EagerRun(Messenger):
    """One call on one filter's particles. `supplied` collects its numbers, each (some, particles)."""

    def __init__(self, settings: Settings, promoting: bool) -> None:
        """Without `promoting`, the model's tensors are left as they are, which is quicker."""
        super().__init__()
        self.settings, self.width = settings, settings.num_particles
        self.mode = Promotion(settings.device, settings.dtype)
        self._promoting = promoting
        self.supplied: list[Tensor] = []
        self.labels: list[str] = []
        self.sites: list[EagerSite] = []
        self.state: list[tuple[Hashable, tuple[int, ...], str]] = []
        self._in_guide = True
        self._proposals: dict[str, tuple[Tensor, Tensor]] = {}

    def run(
        self,
        model: Any,
        guide: Any,
        phase: Phase,
        state: ModelState,
        arguments: Any,
        seed: int,
        missing: bool,
    ) -> None:
        """`missing` says whether the arguments hold NaN."""
        args, kwargs = arguments

        def call() -> None:
            if guide is not None:
                with state._lock():
                    getattr(guide, phase)(state, *args, **kwargs)
                if missing and not all(density.isfinite().all() for _, density in self._proposals.values()):
                    self._proposals.clear()
            self._in_guide = False
            getattr(model, phase)(state, *args, **kwargs)

        with seeded_global_generator(seed, self.settings.device):
            call_isolated(
                call,
                [self, _PAIRS],
                self.mode if self._promoting else nullcontext(),
                self.settings.device,
                self.settings.dtype,
            )
        check_guide_sites(self._proposals, self.labels)

    def carry(self, state: Mapping[Hashable, Tensor]) -> None:
        """Supplies the state that the particles are to carry."""
        check_state(state, self.width)
        for name, value in state.items():
            self.state.append((name, tuple(stored_form(value).shape[1:]), dtype_name(value)))
            self._supply(stored_form(value))

    def trace(self, phase: Phase, names: Sequence[str], reason: str) -> Trace:
        trace, columns = (
            Trace(Graph(), phase, stepwise=reason, eager=True, guided=bool(self._proposals)),
            count(),
        )

        def leaves(shape: tuple[int, ...]) -> tuple[Node, ...]:
            size = math.prod(shape)
            return tuple(trace.graph.leaf("noise", ("supplied", 0.0, next(columns))) for _ in range(size))

        for name, label, (family, shape, dtype) in zip(names, self.labels, self.sites, strict=True):
            (density,) = leaves(())
            if shape is None:
                trace.sites.append(Site(name, label, "observed", family, (), (), log_prob=density))
            else:
                values = leaves(shape)
                site = Site(
                    name, label, "deterministic", family, shape, values, log_prob=density, dtype=dtype
                )
                trace.sites.append(site)
        for key, shape, dtype in self.state:
            trace.state[key] = StateValue(shape, dtype, leaves(shape))
        return trace

    def _supply(self, value: Tensor) -> None:
        value = value.detach() if value.requires_grad else value
        rows = (
            value.unsqueeze(0)
            if value.ndim == 1
            else value.reshape(self.width, value.numel() // self.width).T
        )
        self.supplied.append(rows.to(self.settings.device, self.settings.dtype, copy=True))

    def _process_message(self, message: dict[str, Any]) -> None:
        message["stop"] = True
        if message["type"] != "sample" or site_is_subsample(message):
            return
        try:
            with torch._C.DisableTorchFunction():  # the mode would double the cost, and few sites need it
                self._site(message)
        except RuntimeError:
            self._site(message)

    def _postprocess_message(self, message: dict[str, Any]) -> None:
        pass

    def _site(self, message: dict[str, Any]) -> None:
        name, deterministic = message["name"], densities.is_deterministic(message)
        if deterministic and self._in_guide:
            return
        message["fn"] = at_every_particle(message, self.width, self.settings.max_plate_nesting)
        law, observed = densities.unwrap(message), message["is_observed"] and message["value"] is not None
        proposal = None if self._in_guide or observed else self._proposals.get(name)
        value = message["value"] if proposal is None else proposal[0]
        if value is None:
            value = message["fn"](*message["args"], **message["kwargs"])
        if not (
            isinstance(value, Tensor)
            and value.dtype == self.settings.dtype
            and value.device == self.settings.device
        ):
            value = torch.as_tensor(value, device=self.settings.device)
            value = value.to(self.settings.dtype) if value.is_floating_point() else value
        if self._in_guide:
            self._proposals[name] = value, self._log_prob(name, law, value, missing_allowed=False)
        elif observed and not deterministic:
            self._add(message, law, None, self._log_prob(name, law, value, missing_allowed=True))
        else:
            if proposal is None:
                weight = self._where_valid(law, torch.zeros(self.width, device=value.device))
            else:
                weight = self._log_prob(name, law, value, missing_allowed=False) - proposal[1]
            every, nesting = value, self.settings.max_plate_nesting
            if value.shape[:1] != (self.width,):
                every = value.expand(self.width, *[1] * nesting, *value.shape)
            self._add(message, law, densities.reported_shape(message, every, nesting), weight)
            self._supply(every)
        message["value"] = value

    def _add(self, message: dict[str, Any], law: densities.Law, shape: Any, weight: Tensor) -> None:
        if message["name"] in self.labels:
            raise ModelError(f"The model has two sites named {message['name']!r} in one call.")
        self.labels.append(message["name"])
        self.sites.append(EagerSite(type(law.base).__name__, shape, site_dtype(message)))
        self.supplied.append(weight.detach().to(self.settings.dtype).unsqueeze(0))

    def _log_prob(self, name: str, law: densities.Law, value: Tensor, *, missing_allowed: bool) -> Tensor:
        missing_allowed = missing_allowed and (
            not value.is_cpu or bool(np.isnan(value.numpy(force=True)).any())
        )
        try:
            density = densities.log_prob(law, value, self.width, missing_allowed=missing_allowed)
        except (ValueError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and not torch._C._is_torch_function_enabled():
                raise
            raise ModelError(f"Site {name!r} cannot be scored: {error}") from error
        return self._where_valid(law, density)

    def _where_valid(self, law: densities.Law, density: Tensor) -> Tensor:
        if density.is_cpu and all(
            b"\0" not in check.numpy().tobytes() for check in densities.parameter_checks(law)
        ):
            return density
        return torch.where(densities.valid_parameters(law, self.width).to(density.device), density, torch.nan)
