"""Turns the sites and the state of a call, as they are played under the tracer, into a `Trace`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ppl_bss.inference.graph import ONE, ZERO, Graph, Node
from ppl_bss.inference.tracing import densities
from ppl_bss.inference.tracing.complex_sites import site_dtype, stored_form
from ppl_bss.inference.tracing.densities import Law
from ppl_bss.inference.tracing.modes import Tracer
from ppl_bss.inference.tracing.predictive import record_predictive
from ppl_bss.inference.tracing.setting import ModelError, check_guide_sites, check_state, dtype_name
from ppl_bss.inference.tracing.shadow import Codes, to_numpy
from ppl_bss.inference.tracing.trace import GaussianTerms, Site, StateValue, Trace

_NORMALS = (dist.Normal, torch.distributions.Normal)
_MULTIVARIATE_NORMALS = (dist.MultivariateNormal, torch.distributions.MultivariateNormal)


class Recorder(Messenger):
    """Takes sites as the guide's proposals while `in_guide`, and then as the model's."""

    def __init__(
        self, tracer: Tracer, trace: Trace, max_plate_nesting: int, scores_priors: bool, predicts: bool
    ) -> None:
        super().__init__()
        self.scores_priors, self.predicts = scores_priors, predicts
        self.tracer, self.shadows, self.trace = tracer, tracer.shadows, trace
        self.graph: Graph = trace.graph
        self.width = self.shadows.width
        self.max_plate_nesting = max_plate_nesting
        self.in_guide = True
        self.guided: dict[str, Tensor] = {}

    def finish(self, state: dict[Hashable, Tensor]) -> None:
        """Takes in the state that the call left."""
        check_guide_sites(self.guided, {site.name for site in self.trace.sites if site.role == "latent"})
        check_state(state, self.width)
        for name, value in state.items():
            shape = tuple(stored_form(value).shape[1:])
            self.trace.state[name] = StateValue(shape, dtype_name(value), self._nodes(value))

    def _nodes(self, tensor: Tensor) -> tuple[Node, ...]:
        return self.shadows.nodes(self.shadows.read(tensor))

    def _pyro_sample(self, message: dict[str, Any]) -> None:
        message["stop"] = True
        with self.tracer.noting_failure():
            if self.in_guide:
                self._record_proposal(message)
            elif any(site.name == message["name"] for site in self.trace.sites):
                raise ModelError(f"The model has two sites named {message['name']!r} in one call.")
            else:
                self.trace.sites.append(self._site(message))

    def _sample(self, message: dict[str, Any]) -> Tensor:
        with self.tracer.sampling():
            return message["fn"](*message["args"], **message["kwargs"])

    def _record_proposal(self, message: dict[str, Any]) -> None:
        if densities.is_deterministic(message):
            return
        if message["is_observed"]:
            raise ModelError(f"The guide observes {message['name']!r}; only the model may observe.")
        law = densities.unwrap(message)
        value = self._sample(message) if message["value"] is None else message["value"]
        value = message["value"] = self.guided[message["name"]] = value
        density = densities.log_prob(law, value, self.width, missing_allowed=False)
        density = torch.where(densities.valid_parameters(law, self.width), density, torch.nan)
        self.trace.guide_log_prob = self.graph.add(self.trace.guide_log_prob, *self._nodes(density))

    def _site(self, message: dict[str, Any]) -> Site:
        name, law = message["name"], densities.unwrap(message)
        blank = Site(
            name, message["label"], "latent", type(law.base).__name__, (), (), dtype=site_dtype(message)
        )
        # A value that a handler has set is used as it is, and weighs nothing unless it is observed.
        observed = message["is_observed"] and message["value"] is not None
        if message["value"] is None and isinstance(law.base, dist.Delta) and name not in self.guided:
            message["value"] = self._sample(message)
        if densities.is_deterministic(message) or (message["value"] is not None and not observed):
            value = message["value"]
            if value.shape[:1] != (self.width,):
                value = value.expand(self.width, *[1] * self.max_plate_nesting, *value.shape)
            shape = densities.reported_shape(message, value, self.max_plate_nesting)
            return replace(blank, role="deterministic", shape=shape, values=self._nodes(value))
        (valid,) = self._nodes(densities.valid_parameters(law, self.width))
        if valid == ZERO:
            raise ModelError(f"A parameter of the {blank.family} at site {name!r} is outside its range.")
        blank = replace(blank, valid=valid)
        return self._observed(message, law, blank) if observed else self._latent(message, law, blank)

    def _observed(self, message: dict[str, Any], law: Law, blank: Site) -> Site:
        value = message["value"]
        missing_allowed = not self.shadows.per_particle(value)
        shape = law.base.batch_shape + law.base.event_shape
        if missing_allowed and not self.shadows.is_constant(value):
            _check_observation_shape(blank.name, value, shape, message["fn"].event_dim)
        if not _is_gaussian(law) or np.broadcast_shapes(value.shape, shape) != shape:
            (density,) = self._nodes(
                densities.log_prob(law, value, self.width, missing_allowed=missing_allowed)
            )
            if self.predicts and missing_allowed:
                blank = replace(
                    blank, predictive=record_predictive(self.tracer, message, law, self.max_plate_nesting)
                )
            return replace(blank, role="observed", log_prob=density)
        present = value == value if missing_allowed else torch.ones((), dtype=torch.bool)
        if law.mask is not None:
            present = present & law.mask[(..., *[None] * len(law.base.event_shape))]
        value = value.expand(shape)
        return replace(
            blank,
            role="observed",
            shape=densities.reported_shape(message, value, self.max_plate_nesting),
            values=self._nodes(value),
            gaussian=self._gaussian_terms(law.base, self._nodes(present.expand(shape))),
        )

    def _latent(self, message: dict[str, Any], law: Law, blank: Site) -> Site:
        draw = self._sample(message)
        proposal = self.guided.get(blank.name)
        if proposal is not None and proposal.shape != draw.shape:
            shapes = f"{tuple(proposal.shape[1:])} in the guide and {tuple(draw.shape[1:])} in the model"
            raise ModelError(f"Site {blank.name!r} has shape {shapes}.")
        leaves = tuple(
            self.graph.leaf("value", (blank.name, position)) for position in range(draw[0].numel())
        )
        value = (draw if proposal is None else proposal).detach().clone(memory_format=torch.contiguous_format)
        self.shadows.write(value, self.shadows.spread(leaves, value.shape))
        message["value"] = value
        site = replace(
            blank,
            shape=densities.reported_shape(message, value, self.max_plate_nesting),
            values=leaves,
            guide_draw=None if proposal is None else self._nodes(proposal),
        )
        if _is_gaussian(law) and law.mask is None and draw.shape == law.base.loc.shape:
            return replace(site, gaussian=self._gaussian_terms(law.base, (ONE,) * len(leaves)))
        site = replace(site, draw=self._nodes(draw))
        if proposal is None and not self.scores_priors:
            return site
        (density,) = self._nodes(densities.log_prob(law, value, self.width, missing_allowed=False))
        return replace(site, log_prob=density)

    def _gaussian_terms(self, base: Any, present: tuple[Node, ...]) -> GaussianTerms:
        loc = self._nodes(base.loc)
        if type(base) in _NORMALS:
            scales = self._nodes(base.scale)
            return GaussianTerms(
                loc,
                tuple(((row, scale),) for row, scale in enumerate(scales)),
                present,
                _variance_range(to_numpy(base.scale)),
            )
        size = base.event_shape[0]
        codes: Codes = np.broadcast_to(
            self.shadows.read(base._unbroadcasted_scale_tril), (*base.loc.shape, size)
        )
        entries = self.shadows.nodes(codes)
        factor = tuple(
            tuple(
                (row - row % size + column, entries[row * size + column])
                for column in range(row % size + 1)
                if entries[row * size + column] != ZERO or column == row % size
            )
            for row in range(len(loc))
        )
        return GaussianTerms(
            loc,
            factor,
            present,
            _variance_range(to_numpy(base._unbroadcasted_scale_tril).diagonal(0, -2, -1)),
        )


def _check_observation_shape(name: str, value: Tensor, shape: tuple[int, ...], event_dim: int) -> None:
    """Broadcasting would hide data of the wrong shape: one sensor for several, or sensors for particles."""
    found = tuple(value.shape)
    if len(found) == len(shape) and (found[0] == 1 or value.stride(0) == 0):
        found = found[1:]
    padded = (1,) * (len(shape) - 1 - len(found)) + found
    plates = len(padded) - event_dim
    fits = len(padded) == len(shape) - 1 and padded[plates:] == tuple(shape[plates + 1 :])
    if not fits and not (len(found) == len(shape) and found[0] == shape[0]):
        raise ModelError(
            f"Site {name!r} has shape {tuple(shape[1:])}, but its observation has shape {found}. "
            "Data run over time first, and sites need .to_event() or pyro.plate for their own dimensions."
        )


def _variance_range(scales: np.ndarray) -> tuple[float, ...]:
    scales = scales[np.isfinite(scales) & (scales > 0)]
    return (
        (float(scales.min()) * float(scales.min()), float(scales.max()) * float(scales.max()))
        if scales.size
        else ()
    )


def _is_gaussian(law: Law) -> bool:
    """Subclasses may change the density, and a tempered site is no Gaussian."""
    untempered = not isinstance(law.scale, Tensor) and law.scale == 1
    return type(law.base) in _NORMALS + _MULTIVARIATE_NORMALS and untempered
