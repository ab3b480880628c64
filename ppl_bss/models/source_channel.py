"""Sources that pass through a channel and are observed in noise, as a plain Pyro model."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ppl_bss._config import Spec
from ppl_bss._errors import suggest
from ppl_bss.models import labelling
from ppl_bss.models.parts import Channel, Noise, Source
from ppl_bss.models.processes import Given, State, gaussian_start
from ppl_bss.models.simulation import simulate


@dataclass(frozen=True, eq=False)
class Restart:
    """At a step where `flag`, (1,), is 1, the past source samples are replaced by `window`."""

    flag: Given
    window: Given

    def step(self, state: State, covariates: Mapping[str, Tensor]) -> Tensor:
        flag, window = (each.step(state, covariates) for each in (self.flag, self.window))
        return torch.where(flag[..., None] > 0, window, state["window"])


@dataclass(frozen=True, eq=False)
class SourceChannelModel:
    """The state-space model of Daly et al. and of Andrieu and Godsill, composed of three parts.

    It runs under `ppl_bss.inference.SMC` and `pyro.infer.SMCFilter`. `state["window"]` holds the latest
    source samples, (..., sources, memory), newest first. It starts as the site "s0".

    Attributes:
        source: Draws the sources from their past, as `TVARSource` does.
        channel: Takes them to the sensors, as `FIRChannel` does.
        noise: Observes the sensors, as `WhiteNoise` does.
        window_mean: The mean of "s0".
        window_var: Its variance.
        spec: The declaration that the model was built from. A changed copy has none.
        restart: Lets a filter that has lost track go on from other samples.
    """

    source: Source
    channel: Channel
    noise: Noise
    window_mean: float | np.ndarray = 0.0
    window_var: float | np.ndarray = 0.0
    spec: Spec | None = None
    restart: Restart | None = None
    site_dims: ClassVar = labelling.SITE_DIMS

    @property
    def num_sources(self) -> int:
        """That of the source part."""
        return self.source.num_sources

    @property
    def num_sensors(self) -> int:
        """That of the channel part."""
        return self.channel.num_sensors

    @property
    def memory(self) -> int:
        """How many past samples of each source the next step needs."""
        return max(self.source.order, self.channel.taps - 1, 1)

    @cached_property
    def covariates(self) -> tuple[str, ...]:
        """The names of the inputs that `step` takes after `y`, in order."""
        return tuple(dict.fromkeys(name for node in _nodes(self) for name in getattr(node, "covariates", ())))

    @property
    def site_coords(self) -> dict[str, range]:
        """The labels of the axes in `site_dims` that do not count from 0."""
        return {"lag": range(1, self.source.order + 1)}

    @property
    def num_labellings(self) -> int:
        """How many choices of the sources' signs and order fit any data equally well."""
        return labelling.num_labellings(self)

    def align_chains(self, draws: dict[str, np.ndarray]) -> dict[str, list[Any]]:
        """Gives all chains the first one's permutation, sign and scale of the sources.

        Args:
            draws: By site, (chains, draws, time, *shape). They are changed in place.

        Returns:
            Each chain's "order", "gain" and "delay"; nothing if the channel is not blind.
        """
        return labelling.align_chains(self, draws)

    def init(self, state: State) -> None:
        """Draws the initial sites of all parts, and "s0", into `state`."""
        self.source.init(state)
        self.channel.init(state)
        self.noise.init(state)
        zeros = np.zeros((self.num_sources, self.memory))
        state["window"] = gaussian_start("s", zeros + self.window_mean, zeros + self.window_var)

    def step(self, state: State, y: Tensor | None = None, *covariates: Tensor) -> Tensor:
        """Advances one sample.

        Args:
            state: The model's state, which is changed in place.
            y: The observation, (sensors,), or None to draw it.
            *covariates: One value for each name in `covariates`.

        Returns:
            The value of the site "y".

        Raises:
            ValueError: If the number of sensors or of covariates is wrong.
        """
        names = self.covariates
        if len(covariates) != len(names):
            raise ValueError(f"The model takes the covariates {names} after y, but got {len(covariates)}.")
        if y is not None and tuple(y.shape[-1:]) != (self.num_sensors,):
            raise ValueError(
                f"The model has {self.num_sensors} sensors, but one step of y has shape {tuple(y.shape)}. "
                "Give y as (steps, sensors), and set num_sensors to match."
            )
        inputs = dict(zip(names, covariates, strict=True))
        past = self.restart.step(state, inputs) if self.restart else state["window"]
        sources = self.source.step(state, past[..., : self.source.order], inputs)
        window = torch.cat([sources[..., None], past], -1)
        state["window"] = window[..., :-1]
        clean = self.channel.step(state, window[..., : self.channel.taps], inputs)
        return self.noise.step(state, clean, y, inputs)

    def example_arguments(self) -> list[Tensor]:
        """Stand-ins for one step's `y` and covariates, for `SMC.explain`."""
        shapes = {node.name: node.shape for node in _nodes(self) if isinstance(node, Given)}
        return [torch.ones(self.num_sensors), *(torch.ones(shapes.get(name, ())) for name in self.covariates)]

    def simulate(
        self, steps: int, seed: int = 0, *, trials: int | None = None, **covariates: Any
    ) -> dict[str, Tensor]:
        """Draws from the model, by running `init` and `step`. The global generators are left alone.

        Args:
            steps: The length of the run.
            seed: Fixes the draws.
            trials: If given, this many independent runs, on a new first axis.
            **covariates: (steps, ...) for each name in `covariates`.

        Returns:
            Every site in float64. "y" is (steps, sensors), "s" (steps, sources), "a" (steps, sources, order)
            and "h" (steps, sensors, sources, taps). The initial values are "a0", "h0" and "s0".

        Raises:
            ValueError: If the covariates are not the model's, or a site overflows.
        """
        if set(covariates) != set(self.covariates):
            raise ValueError(f"The model needs the covariates {self.covariates}, not {tuple(covariates)}.")
        inputs = [covariates[name] for name in self.covariates]
        return simulate(self, steps, seed, trials=trials, covariates=inputs)

    def replace(self, **parts: Any) -> "SourceChannelModel":
        """A copy with other parts, such as `model.replace(noise=my_noise)`.

        Args:
            **parts: New values of the attributes.
        """
        return dataclasses.replace(self, spec=None, **parts)

    def starting_from(self, values: Mapping[str, Any], std: Any = 0.0) -> "SourceChannelModel":
        """A copy whose Gaussian initial sites ("a0", "h0", "s0", ...) are centred on given values.

        Args:
            values: By site, in the site's shape. It may be the result of `simulate`.
            std: The standard deviation about them: a number, or a number or array for each site.

        Raises:
            ValueError: If no initial site is given, or one has the wrong shape or is not finite.
        """
        shapes = {f"{node.name}0": node.shape for node in _nodes(self) if hasattr(node, "started")}
        shapes["s0"] = (self.num_sources, self.memory)
        starts = {}
        for site in shapes.keys() & values.keys():
            mean = torch.as_tensor(values[site], dtype=torch.float64).numpy(force=True)
            if mean.shape != shapes[site] or not np.isfinite(mean).all():
                raise ValueError(f"{site!r} must be finite with shape {shapes[site]}; it has {mean.shape}.")
            spread = std.get(site, 0.0) if isinstance(std, Mapping) else std
            starts[site] = (mean, np.broadcast_to(np.asarray(spread, float), mean.shape))
        if not starts:
            raise ValueError(f"No starting value was given. The initial sites are {sorted(shapes)}.")

        def start(node: Any) -> Any:
            site = f"{node.name}0" if hasattr(node, "started") else None
            return node.started(*starts[site]) if site in starts else node

        model = _rebuild(self, start).replace()
        if "s0" in starts:
            model = model.replace(window_mean=starts["s0"][0], window_var=starts["s0"][1] ** 2)
        return model

    def given(self, *names: str) -> "SourceChannelModel":
        """A copy that takes some of its processes as covariates.

        `model.given("a", "h")` with known variances is linear and Gaussian: it is the oracle's model.

        Args:
            *names: Any of "a", "h", "source_var" and "noise_var".

        Raises:
            ValueError: If the model has no such process.
        """
        known = [node.name for node in _nodes(self) if hasattr(node, "name")]
        for name in names:
            if name not in known:
                raise ValueError(f"The model has no process {name!r}. {suggest(name, known)}")

        def supply(node: Any) -> Any:
            return Given(node.name, node.shape) if getattr(node, "name", None) in names else node

        return _rebuild(self, supply).replace()


def images(run: Mapping[str, Tensor]) -> Tensor:
    """Each source of a simulation as each sensor hears it, (steps, sensors, sources)."""
    taps = run["h"].shape[-1]
    history = torch.cat([run["s0"][:, : taps - 1].flip(-1).T, run["s"]])
    return (run["h"] * history.unfold(0, taps, 1).flip(-1)[:, None]).sum(-1)


def _children(node: Any) -> dict[str, Any]:
    """The parts and processes that `node` holds directly."""
    fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
    values = {field.name: getattr(node, field.name) for field in fields}
    return {name: value for name, value in values.items() if hasattr(value, "step")}


def _nodes(node: Any) -> Iterator[Any]:
    for child in _children(node).values():
        yield child
        yield from _nodes(child)


def _rebuild(node: Any, change: Callable[[Any], Any]) -> Any:
    children = {name: change(_rebuild(child, change)) for name, child in _children(node).items()}
    return dataclasses.replace(node, **children) if children else node
