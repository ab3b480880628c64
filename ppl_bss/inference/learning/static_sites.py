"""The parameters of a model, which are sites of `init`, as points of an unconstrained space."""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from ppl_bss._errors import unknown
from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.core.layout import Key
from ppl_bss.inference.core.lineage import Array
from ppl_bss.inference.core.seeding import seeded_global_generator
from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.planning.window import law_inputs
from ppl_bss.inference.runtime.filtering import Filtering
from ppl_bss.inference.runtime.planner import Planner
from ppl_bss.inference.tracing.promotion import Promotion
from ppl_bss.inference.tracing.setting import ModelState, call_isolated
from ppl_bss.inference.tracing.trace import Trace

_CPU = torch.device("cpu")


class _Finished(Exception):
    """The last parameter has its value, so the rest of `init` is not needed."""


class _Visit(Messenger):
    """Gives the named sites their values at `points`, (count, size), or else draws them."""

    def __init__(self, names: Collection[str], count: int, points: Tensor | None) -> None:
        super().__init__()
        self.names, self.count, self.rest = names, count, points
        self.values: dict[str, Tensor] = {}
        self.unconstrained: list[Tensor] = []
        self.log_prior, self.log_jacobian = torch.zeros(2, count, dtype=torch.float64)

    def _process_message(self, message: dict[str, Any]) -> None:
        message["stop"] = True
        if message["type"] != "sample" or message["name"] not in self.names:
            return
        name, law = message["name"], message["fn"]
        if message["mask"] is not None or isinstance(message["scale"], Tensor) or message["scale"] != 1:
            raise ValueError(f"The parameter {name!r} needs a proper prior, without a mask or a scale.")
        transform = biject_to(law.support)
        if self.rest is None:
            point = transform.inv(law.sample())
        else:
            shape = transform.inverse_shape(law.shape())
            point, self.rest = self.rest.tensor_split([shape[1:].numel()], 1)
            point = point.reshape(shape)
        value = message["value"] = self.values[name] = transform(point)
        self.unconstrained.append(point.reshape(self.count, -1))
        self.log_prior += law.log_prob(value).reshape(self.count, -1).sum(1)
        self.log_jacobian += transform.log_abs_det_jacobian(point, value).reshape(self.count, -1).sum(1)
        if len(self.values) == len(self.names):
            raise _Finished


class _Given(Messenger):
    """Makes the named sites deterministic. A guide's are hidden altogether."""

    def __init__(self, values: dict[str, Tensor], hidden: bool) -> None:
        super().__init__()
        self.values, self.hidden = values, hidden

    def _pyro_sample(self, message: dict[str, Any]) -> None:
        if message["name"] in self.values and not site_is_subsample(message):
            law, value = message["fn"], self.values[message["name"]]
            message["fn"] = dist.Delta(value, event_dim=law.event_dim)
            if self.hidden:
                message["value"], message["stop"] = value, True


class ConditionedModel:
    """A model or guide whose `init` first takes the parameters' values, as one vector."""

    def __init__(self, inner: Any, shapes: dict[str, tuple[int, ...]], is_guide: bool = False) -> None:
        self.__wrapped__, self.shapes, self.is_guide = inner, shapes, is_guide

    def init(self, state: Any, values: Tensor, *args: Any) -> None:
        parts = values.split([math.prod(shape) for shape in self.shapes.values()])
        given = {
            name: part.reshape(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }
        with _Given(given, self.is_guide):
            self.__wrapped__.init(state, *args)

    def step(self, state: Any, *args: Any) -> None:
        self.__wrapped__.step(state, *args)


class ParameterSpace:
    """The sites' values, flat and side by side, are a one-to-one function of a point of R^`size`.

    Attributes:
        shapes: of each parameter as the model sees it, in the order of `init`.
        reported_shapes: the same, without the axes of plates that it is not in.
    """

    def __init__(
        self,
        model: Any,
        settings: Settings,
        start: Arguments,
        first: Arguments,
        sites: Collection[str] | None,
    ) -> None:
        self._model, self._nesting = model, settings.max_plate_nesting
        self._start = start.assemble(start.first_step(0, _CPU, torch.float64))[0]
        init, step = _traces(model, settings, start, first)
        latent = {site.name: site for site in init.sites if site.role == "latent" or init.eager}
        for name in set(sites or ()) - latent.keys():
            raise ValueError(unknown("site of init:", name, latent))
        continuous = self._continuous(latent)
        names = _with_ancestors(init, sites or continuous & _static(init, step))
        if not names:
            raise ValueError(
                "The model has no static parameter: no continuous site of init goes into an entry of the "
                "state that step leaves as it is. Name the parameters in sites=, or use fit for pyro.param."
            )
        for name in set(names) - continuous:
            raise ValueError(f"The site {name!r} is not continuous and real, so it cannot be a parameter.")
        self.names, self.reported_shapes = names, {name: latent[name].shape for name in names}
        try:
            example = self._visit(2, None, 0)
        except NotImplementedError:
            raise ValueError(f"The priors of {', '.join(names)} must be proper, and have log_prob.") from None
        self.shapes = {name: tuple(value.shape[1:]) for name, value in example.values.items()}
        self.size = sum(each.shape[1] for each in example.unconstrained)

    def draw(self, count: int, seed: int) -> Array:
        """(count, size) points from the prior."""
        return torch.cat(self._visit(count, None, seed).unconstrained, 1).numpy()

    def at(self, points: Array) -> tuple[Array, Array]:
        """The values, (count, numbers), and the points' log prior density, which is -inf where it fails."""
        visit = self._visit(len(points), torch.from_numpy(points), 0)
        values = torch.cat([value.reshape(len(points), -1) for value in visit.values.values()], 1).numpy()
        log_density = (visit.log_prior + visit.log_jacobian).numpy()
        return values, np.where(np.isfinite(log_density) & np.isfinite(values).all(1), log_density, -np.inf)

    def by_site(self, values: Array) -> dict[str, Tensor]:
        """From (..., numbers) to each site's (..., *shape)."""
        parts = torch.from_numpy(values).split([math.prod(shape) for shape in self.shapes.values()], -1)
        shapes = self.reported_shapes.items()
        return {
            name: part.reshape(*values.shape[:-1], *shape)
            for (name, shape), part in zip(shapes, parts, strict=True)
        }

    def _visit(self, count: int, points: Tensor | None, seed: int) -> _Visit:
        visit = _Visit(self.names, count, points)
        self._call_init(visit, count, seed)
        return visit

    def _call_init(self, handler: Messenger, count: int, seed: int) -> None:
        def call() -> None:
            with pyro.plate("parameter sets", count, dim=-1 - self._nesting):
                self._model.init(ModelState({}, count), *self._start)

        with torch.no_grad(), seeded_global_generator(seed, _CPU), suppress(_Finished):
            call_isolated(call, [handler], Promotion(_CPU, torch.float64), _CPU, torch.float64)

    def _continuous(self, names: Collection[str]) -> set[str]:
        recorder = pyro.poutine.trace()
        recorder.trace = pyro.poutine.Trace()
        with pyro.poutine.block():
            self._call_init(recorder, 2, 0)
        return {
            name
            for name, site in recorder.trace.nodes.items()
            if name in names and not site["is_observed"] and site["value"].is_floating_point()
            if not isinstance(site["fn"], dist.Delta) and not site["fn"].support.is_discrete
        }


def _traces(model: Any, settings: Settings, start: Arguments, first: Arguments) -> Sequence[Trace]:
    filtering = Filtering(Planner(model, None, settings), 0)
    filtering.start(start)
    assert filtering.plan
    return filtering.plan.trace, filtering.plan_call("step", first).plan.trace


def _sites_behind(trace: Trace, nodes: Collection[int]) -> set[str]:
    graph = trace.graph
    return {graph.payloads[node][0] for node in graph.ancestry(nodes) if graph.ops[node] == "value"}


def _static(init: Trace, step: Trace) -> set[str]:
    """The sites behind the numbers of the state that a step hands on unchanged."""
    if init.eager or step.eager:
        reason = init.stepwise if init.eager else step.stepwise
        raise ValueError(f"Name the parameters in sites=. They cannot be found, because {reason}.")
    kept = [
        node
        for name, value in init.state.items()
        if name in step.state
        for position, (node, later) in enumerate(zip(value.nodes, step.state[name].nodes, strict=False))
        if later == step.element(Key("state", name), position)
    ]
    return _sites_behind(init, kept)


def _with_ancestors(init: Trace, chosen: Collection[str]) -> list[str]:
    """A parameter's prior must be known given the other parameters, so what it depends on is one too."""
    names = set(chosen)
    for site in reversed(init.sites):
        if site.name in names and not init.eager:
            names |= _sites_behind(init, law_inputs(site))
    return [site.name for site in init.sites if site.name in names]
