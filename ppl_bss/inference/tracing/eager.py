"""Runs a call that cannot be traced on the real particles, as Pyro's own filter would.

The outcome is handed on as a trace whose every number is supplied from outside, so that weighting,
resampling and smoothing are the same code as for any other model.
"""

from typing import Any

import torch
from pyro.infer.smcfilter import SMCState
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ppl_bss.inference.graph import Node
from ppl_bss.inference.tracing import densities
from ppl_bss.inference.tracing.complex_sites import site_dtype, stored_form
from ppl_bss.inference.tracing.modes import Unified
from ppl_bss.inference.tracing.recorder import ModelError, calling, check_guide_sites, check_state, dtype_name
from ppl_bss.inference.tracing.trace import Site, StateValue, Trace


class EagerRun(Messenger):
    """Fills `trace`, whose `data` leaves index the columns of `supplied`, each (particles, some)."""

    def __init__(self, mode: Unified, trace: Trace, width: int, max_plate_nesting: int) -> None:
        super().__init__()
        self.mode, self.trace, self.width, self.max_plate_nesting = mode, trace, width, max_plate_nesting
        self.supplied: list[Tensor] = []
        self._in_guide = True
        self._proposals: dict[str, tuple[Tensor, Tensor]] = {}

    def run(
        self, model: Any, guide: Any, state: SMCState, args: Any, kwargs: Any, seed: int, missing: bool
    ) -> None:
        for value in state.values():
            self.mode.own(value)
        with calling(self, self.mode, self.width, self.max_plate_nesting, seed):
            if guide is not None:
                self._propose(getattr(guide, self.trace.phase), state, args, kwargs, missing)
            self._in_guide = False
            getattr(model, self.trace.phase)(state, *args, **kwargs)
        check_guide_sites(self._proposals, {site.name for site in self.trace.sites})
        check_state(state, self.width)
        for name, value in state.items():
            stored = stored_form(value)
            self.trace.state[name] = StateValue(
                tuple(stored.shape[1:]), dtype_name(value), self._supply(stored)
            )

    def _propose(self, method: Any, state: SMCState, args: Any, kwargs: Any, missing: bool) -> None:
        with state._lock():
            method(state, *args, **kwargs)
        if missing and not all(density.isfinite().all() for _, density in self._proposals.values()):
            self._proposals.clear()

    def _supply(self, value: Tensor) -> tuple[Node, ...]:
        start = sum(columns.shape[1] for columns in self.supplied)
        self.supplied.append(
            value.detach().reshape(self.width, -1).to(self.mode.device, self.mode.dtype, copy=True)
        )
        columns = range(start, start + self.supplied[-1].shape[1])
        return tuple(self.trace.graph.leaf("noise", ("supplied", 0.0, column)) for column in columns)

    def _log_prob(self, message: dict[str, Any], *, missing_allowed: bool) -> Tensor:
        law = densities.unwrap(message)
        try:
            density = densities.log_prob(law, message["value"], self.width, missing_allowed=missing_allowed)
        except (ValueError, RuntimeError) as error:
            raise ModelError(f"Site {message['name']!r} cannot be scored: {error}") from error
        return torch.where(densities.valid_parameters(law, self.width), density, torch.nan)

    def _pyro_sample(self, message: dict[str, Any]) -> None:
        if not self._in_guide and message["name"] in self._proposals and message["value"] is None:
            message["value"] = self._proposals[message["name"]][0]

    def _pyro_post_sample(self, message: dict[str, Any]) -> None:
        name, deterministic = message["name"], densities.is_deterministic(message)
        if site_is_subsample(message) or (deterministic and self._in_guide):
            return
        value = message["value"] = torch.as_tensor(message["value"])
        if self._in_guide:
            self._proposals[name] = value, self._log_prob(message, missing_allowed=False)
            return
        law = densities.unwrap(message)
        family = type(law.base).__name__
        if message["is_observed"] and not deterministic:
            (density,) = self._supply(self._log_prob(message, missing_allowed=True))
            self.trace.sites.append(Site(name, name, "observed", family, (), (), log_prob=density))
            return
        weight = torch.where(densities.valid_parameters(law, self.width), 0.0, torch.nan)
        if name in self._proposals:
            weight = self._log_prob(message, missing_allowed=False) - self._proposals[name][1]
        if value.shape[:1] != (self.width,):
            value = value.expand(self.width, *[1] * self.max_plate_nesting, *value.shape)
        shape = densities.reported_shape(message, value, self.max_plate_nesting)
        (density,) = self._supply(weight)
        nodes, dtype = self._supply(value), site_dtype(message)
        self.trace.sites.append(
            Site(name, name, "deterministic", family, shape, nodes, log_prob=density, dtype=dtype)
        )
