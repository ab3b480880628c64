"""A declared model whose chosen keys are parameters, so that `fit` can learn them.

A declaration is built with NumPy, through which no gradient passes. But all that a part takes from it reaches
PyTorch through `constant`. So the model is also built on either side of each free number, and the differences
of its constants give their slopes, which are then attached to them. That serves any part, and any key that is
a real number.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.nn import PyroModule, PyroParam
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import constraints, transform_to
from torch.overrides import TorchFunctionMode

from ppl_bss._config import FORMAT_VERSION, ConfigError
from ppl_bss._errors import suggest
from ppl_bss.models.processes import State
from ppl_bss.models.schema import load
from ppl_bss.models.source_channel import SourceChannelModel

# On the unconstrained scale. The slopes are then smooth, and right to about 1e-8.
_STEP = 1e-4
_SOURCE_VARIANCE, _TAPS = "source.variance.value", "channel.coefficients."


class _Constants(TorchFunctionMode):
    """Passes each tensor that is made from plain numbers through `change`."""

    def __init__(self, change: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.change = change

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        return self.change(result) if function is torch.tensor and result.is_floating_point() else result


class _Ones(Messenger):
    """Gives each site a value without drawing one, and hides it."""

    def _process_message(self, message: dict[str, Any]) -> None:
        message["stop"] = True
        if message["value"] is None:
            message["value"] = torch.ones(message["fn"].shape())


class _Linearised(NamedTuple):
    """The model at `point`, and for each constant of `init` and of `step` its slopes, (*shape, numbers)."""

    point: Tensor
    model: SourceChannelModel
    slopes: list[list[Tensor]]


class Tunable(PyroModule):
    """A Pyro model with the likelihood of the declared `model`, and a parameter for each of `keys`.

    Args:
        keys: dotted, as in `noise.variance.value`. An ending that only one key has will do, and so will the
            name of a table with a `value`.

    Raises:
        ConfigError: if a key is unknown, is no real number, starts at the end of its range, or has no effect.
    """

    def __init__(self, model: Any, keys: Sequence[str]) -> None:
        super().__init__()
        if not isinstance(model, SourceChannelModel) or model.spec is None or model.covariates:
            raise ConfigError(
                "only a declared model of sources and a channel, without covariates, can be fitted"
            )
        self.table = _stated(model)
        self._declared, self._sources = dict(_flattened(self.table)), model.num_sources
        self.keys = list(dict.fromkeys(map(self._resolved, keys)))
        self._ranges = {key: self._range(key, self.start(key)) for key in self.keys}
        for key in self.keys:
            setattr(self, _attribute(key), PyroParam(torch.from_numpy(self.start(key)), self._ranges[key]))
        self._now = self._linearised(self._point().detach())
        moved = sum(
            slope.reshape(-1, slope.shape[-1]).abs().sum(0) for own in self._now.slopes for slope in own
        )
        for key, effect in self._by_key(torch.as_tensor(moved)).items():
            if not effect.any():
                raise ConfigError(f"{key} cannot be fitted: the likelihood has no gradient in it")

    def params(self) -> dict[str, Tensor]:
        """The parameters by key, as `fit` takes them."""
        return {key: getattr(self, _attribute(key)) for key in self.keys}

    def values(self) -> dict[str, Any]:
        """The present value of each key, as an override for `load`."""
        return self._values(self._point().detach())

    def init(self, state: State) -> None:
        point = self._point().detach()
        if not torch.equal(point, self._now.point):
            self._now = self._linearised(point)
        with self._attaching(0):
            self._now.model.init(state)

    def step(self, state: State, y: Tensor | None = None) -> None:
        with self._attaching(1):
            self._now.model.step(state, y)

    def _attaching(self, phase: int) -> _Constants:
        slopes, shift = iter(self._now.slopes[phase]), self._point() - self._now.point

        def attach(constant: Tensor) -> Tensor:
            slope = next(slopes)
            return constant + slope @ shift if slope.any() else constant

        return _Constants(attach)

    def _point(self) -> Tensor:
        return torch.cat([getattr(self, f"{_attribute(key)}_unconstrained").flatten() for key in self.keys])

    def _by_key(self, numbers: Tensor) -> dict[str, Tensor]:
        starts = [self.start(key) for key in self.keys]
        parts = numbers.split([start.size for start in starts])
        return {
            key: part.view(start.shape) for key, part, start in zip(self.keys, parts, starts, strict=True)
        }

    def _values(self, point: Tensor) -> dict[str, Any]:
        return {
            key: transform_to(self._ranges[key])(part).tolist() for key, part in self._by_key(point).items()
        }

    def _linearised(self, point: Tensor) -> _Linearised:
        shifts = _STEP * torch.eye(len(point), dtype=point.dtype)
        above, below = ([_constants(self._built(point + sign * each)) for each in shifts] for sign in (1, -1))
        slopes = []
        for phase in (0, 1):
            sides = [zip(*(each[phase] for each in side), strict=True) for side in (above, below)]
            pairs = zip(*sides, strict=True)
            slopes.append(
                [(torch.stack(high, -1) - torch.stack(low, -1)) / (2 * _STEP) for high, low in pairs]
            )
        return _Linearised(point, self._built(point), slopes)

    def _built(self, point: Tensor) -> SourceChannelModel:
        values = self._values(point)
        return load(self.table, **(values | self._with_unit_sources(self._declared | values)))

    def _with_unit_sources(self, declared: Mapping[str, Any]) -> dict[str, Any]:
        """Moves a free scale of the sources into the filters, which leaves the likelihood as it is.

        Sources and filters can trade scale, so paths and variance would otherwise only creep along that
        ridge.
        """
        plain = declared.get("channel.kind") == "fir" and declared.get("source.kind") == "tvar"
        if _SOURCE_VARIANCE not in self.keys or not plain or declared["channel.unit_direct_path"]:
            return {}
        variance = np.broadcast_to(declared[_SOURCE_VARIANCE], (self._sources,))
        changes = {_SOURCE_VARIANCE: 1.0, "window_var": declared["window_var"] / variance}
        return changes | _scaled_taps(declared, variance)

    def _resolved(self, key: str) -> str:
        numbers = [name for name, value in self._declared.items() if value == "stationary" or _is_real(value)]
        found = [name for name in self._declared if f".{name}".endswith((f".{key}", f".{key}.value"))]
        found = [key] if key in found else [name for name in found if name in numbers] or found
        if len(found) > 1:
            raise ConfigError(f"the key {key!r} is ambiguous. Write one of {', '.join(found)}.")
        if not found:
            raise ConfigError(f"the model has no key {key!r}. {suggest(key, numbers)}")
        if found[0] not in numbers:
            raise ConfigError(
                f"{found[0]} is {self._declared[found[0]]!r}, and only real numbers can be fitted. To choose "
                "a size or a kind, use ppl-bss compare --vary."
            )
        return found[0]

    def start(self, key: str) -> np.ndarray:
        """The key's declared value, as a number."""
        if self._declared[key] != "stationary":
            return np.array(self._declared[key], float)
        decay, variance = (
            self._declared.get(key.replace("drift_var", name), 1) for name in ("decay", "initial_var")
        )
        return np.array((1 - np.square(decay)) * variance)

    def _range(self, key: str, start: np.ndarray) -> Any:
        """The schema says which values it takes."""

        def takes(value: float) -> bool:
            with suppress(ConfigError):
                return bool(load(self.table, **{key: np.full_like(start, value)}))
            return False

        low, high = -np.inf if takes(-0.5) else 0.0 if takes(0.5) else 1.0, np.inf if takes(1.5) else 1.0
        if not ((low < start) & (start < high)).all() and low < high:
            raise ConfigError(
                f"{key} starts at the end of its range. Give it a start with --set {key}=VALUE."
            )
        if low == high:
            raise ConfigError(f"{key} cannot be fitted: the model's other keys leave it no effect")
        if high < np.inf:
            return constraints.interval(max(low, -1.0), high)
        return constraints.greater_than(low) if low > -np.inf else constraints.real


def in_units_of(model: SourceChannelModel, power: float) -> SourceChannelModel:
    """A model that is meant for a recording of unit power, with every key stated, for one of this `power`."""
    table = _stated(model)
    declared = dict(_flattened(table))
    noise = {"noise.variance.value": np.multiply(declared["noise.variance.value"], power)}
    return load(table, **noise, **_scaled_taps(declared, np.array(power)))


def _stated(model: Any) -> dict[str, Any]:
    return model.spec.model_dump(exclude={"from_data"}) | {
        "priors_from_data": False,
        "version": FORMAT_VERSION,
    }


def _scaled_taps(declared: Mapping[str, Any], power: np.ndarray) -> dict[str, Any]:
    """The overrides that multiply the filters' power by one number, or by one for each source."""
    power = power[:, None] if power.ndim else power
    factors = {"initial_var": power, "drift_var": power, "initial_mean": power**0.5}
    return {
        _TAPS + name: np.multiply(declared[_TAPS + name], factor)
        for name, factor in (factors | {"drift_matrix": power[..., None] ** 0.5}).items()
        if _is_real(declared[_TAPS + name]) and np.any(declared[_TAPS + name])
    }


def _constants(model: SourceChannelModel) -> list[list[Tensor]]:
    """Those of `init`, and those of `step`."""
    found: list[list[Tensor]] = []
    state: State = {}

    def note(constant: Tensor) -> Tensor:
        found[-1].append(constant)
        return constant

    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with _Ones(), _Constants(note):
            found.append([])
            model.init(state)
            found.append([])
            model.step(state, torch.ones(model.num_sensors))
    finally:
        torch.set_default_dtype(default)
    return found


def _attribute(key: str) -> str:
    return key.replace(".", "/")  # a module takes no dot in a name


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        yield from (
            _flattened(value, f"{prefix}{name}.") if isinstance(value, Mapping) else [(prefix + name, value)]
        )


def _is_real(value: Any) -> bool:
    return np.asarray(value).dtype.kind == "f"
