"""The segment loop and the saved state that all methods share.

A method's separator is a dataclass that works one segment at a time. Segments lie on a fixed grid, so the
sizes of the blocks that are fed do not change the result. Its fields are its state: arrays, JSON values, and
dataclasses of those.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache
from types import UnionType
from typing import Any, NamedTuple, cast

import numpy as np
from pydantic import ConfigDict, TypeAdapter
from threadpoolctl import ThreadpoolController

from ppl_bss._errors import InputError
from ppl_bss.dsp.backlog import Backlog
from ppl_bss.separation.arrays import as_floats
from ppl_bss.separation.preprocess.rates import RateConverter
from ppl_bss.separation.recipe import Recipe
from ppl_bss.separation.types import Estimate

STATE_VERSION = 2
_RECORD = ConfigDict(arbitrary_types_allowed=True, extra="forbid")
_adapter: Any = cache(TypeAdapter)
_thread_pools = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """The matrices are too small to gain from threads, and a search can turn on their rounding."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@dataclass(kw_only=True)
class RunSettings:
    """What every method reports of a run. `level` is the input's value of one unit of the model."""

    __pydantic_config__ = _RECORD
    num_sources: int
    recipe: Recipe
    seed: int
    reference: int
    backend: str
    level: float
    working_rate: float | None
    estimated: list[str]
    model_spec: dict[str, Any] | None = None
    taps: int | None = None
    ar_order: int | None = None
    noise: float | None = None
    drift: float | None = None


class Grid(NamedTuple):
    """A segment has at most `segment` samples, and is worked once `wait` have arrived from its start.

    It may read `history` samples before its start, and its estimates may stop `lag` samples short of its end.
    """

    segment: int
    wait: int
    history: int = 0
    lag: int = 0


@dataclass(kw_only=True)
class SegmentSeparator:
    """The base of every method's separator. `engine`, if any, has `state_dict` and `load_state_dict`."""

    __pydantic_config__ = _RECORD
    engine = cast(Any, None)
    _positions = cast(Any, None)
    settings: RunSettings
    warnings: list[str]
    channel: np.ndarray | None = None

    def prepare(self, model: Any) -> None:
        """Builds what is not saved. `model` is the user's object, if the settings hold no declaration."""

    @property
    def grid(self) -> Grid:
        raise NotImplementedError

    def process(self, backlog: Backlog, low: int, high: int) -> Estimate:
        """Takes the samples from `low` to `high`, and returns the estimates that this completes."""
        raise NotImplementedError

    def finish(self, backlog: Backlog) -> Estimate:
        """The estimates that remain after the last segment."""
        return Estimate.empty(self.settings.num_sources)

    def place(self, sample: int, rate: float | None) -> str:
        """Where a sample, of `rate` a second, lies in the recording, for a warning."""
        sample = self._positions(sample) if self._positions else sample
        return f"{sample / rate:.1f} s" if rate else f"sample {sample}"

    def notices(self) -> list[str]:
        """Warnings about the segments so far."""
        return []

    def turns(self) -> list[list[int]] | None:
        """The source, first sample and end of each stretch of speech so far, if the model infers them."""
        return None


@dataclass
class Position:
    """How far a stream has come. `labels` say what was chosen, and no posterior is kept past `horizon`.

    Only states of release 0.1.0 have a horizon.
    """

    __pydantic_config__ = _RECORD
    labels: dict[str, Any]
    horizon: int | None
    backlog: Backlog
    converter: RateConverter | None = None
    done: int = 0
    returned: int = 0
    ended: bool = False


@dataclass
class Stream:
    """The `Separator` of every method: it cuts blocks into segments for `separator`."""

    method: str
    separator: SegmentSeparator
    position: Position

    @property
    def latency(self) -> int:
        grid, converter = self.separator.grid, self.position.converter
        return converter.latency(grid.wait + grid.lag - 1) if converter else grid.wait + grid.lag - 1

    @property
    def settings(self) -> dict[str, Any]:
        own = self.separator.settings
        effort = {} if own.recipe.demixer else own.recipe.model_dump(include={"particles", "lag", "chains"})
        return self.position.labels | effort | _saved(own) | {"latency": self.latency}

    @property
    def warnings(self) -> list[str]:
        return self.separator.warnings + self.separator.notices()

    @property
    def channel(self) -> np.ndarray | None:
        return self.separator.channel

    def locate(self, positions: Callable[[Any], Any]) -> None:
        """Tells where in the recording each fed sample lies, if stretches of it are cut out."""
        factor = self.position.converter.factor if self.position.converter else 1
        self.separator._positions = lambda sample: int(positions(sample * factor)) // factor

    def feed(self, block: np.ndarray) -> Estimate:
        if self.position.ended:
            raise RuntimeError("The recording has ended: flush() was called. Start a new separator.")
        return self._advance(checked_block(block, self.position.backlog.samples.shape[1]), final=False)

    def flush(self) -> Estimate:
        if self.position.ended:
            return Estimate.empty(self.separator.settings.num_sources)
        self.position.ended = True
        return self._advance(self.position.backlog.samples[:0], final=True)

    @one_thread()
    def _advance(self, block: np.ndarray, *, final: bool) -> Estimate:
        at, separator, grid = self.position, self.separator, self.separator.grid
        at.backlog.append(at.converter.down(block, final=final) if at.converter else block)
        pieces = [Estimate.empty(separator.settings.num_sources)]
        while at.done + (1 if final else grid.wait) <= at.backlog.end:
            high = min(at.done + grid.segment, at.backlog.end)
            pieces.append(separator.process(at.backlog, at.done, high))
            at.done = high
            at.backlog.forget_before(high - grid.history)
        estimate = Estimate.join([*pieces, separator.finish(at.backlog)] if final and at.done else pieces)
        if at.converter:
            estimate = Estimate.unpack(at.converter.up(estimate.packed(), final=final), estimate.posteriors)
        past = at.horizon is not None and at.returned >= at.horizon
        at.returned += len(estimate)
        return replace(estimate, posteriors=()) if past else estimate

    def state_dict(self) -> dict[str, Any]:
        engine = self.separator.engine and self.separator.engine.state_dict()
        parts = {"separator": _saved(self.separator), "position": _saved(self.position), "engine": engine}
        return {"version": STATE_VERSION, "method": self.method, **parts}

    @staticmethod
    def restore(state: dict[str, Any], kind: type[SegmentSeparator] | UnionType, model: Any) -> Stream:
        """The stream that gave `state`, whose separator is of the class `kind`."""
        separator = _adapter(kind).validate_python(deepcopy(state["separator"]))
        separator.prepare(model)
        if separator.engine:
            separator.engine.load_state_dict(state["engine"])
        position = _adapter(Position).validate_python(deepcopy(state["position"]))
        return Stream(state["method"], separator, position)


def _saved(record: Any) -> dict[str, Any]:
    return deepcopy(_adapter(type(record)).dump_python(record, warnings=False))


def checked_block(block: Any, sensors: int | None = None) -> np.ndarray:
    """`block` as float64 (samples, sensors), with NaN for whatever is not finite."""
    samples = as_floats(block)
    if samples.ndim == 1 and sensors in (None, 1):
        samples = samples[:, None]
    if samples.ndim != 2 or sensors not in (None, samples.shape[1]):
        raise InputError(
            f"a block must have the shape (samples, {sensors or 'sensors'}), not {samples.shape}"
        )
    return np.where(np.isfinite(samples), samples, np.nan)
