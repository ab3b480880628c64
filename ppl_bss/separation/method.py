"""What a method of separation is given, and what it provides. Each folder of `methods/` has a `METHOD`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import UnionType
from typing import Any, NamedTuple

import numpy as np

from ppl_bss.io.recording import AUDIO_RATE
from ppl_bss.separation.cost import Cost
from ppl_bss.separation.identification.identify import count_and_floors
from ppl_bss.separation.preprocess.conditioning import Conditioned
from ppl_bss.separation.preprocess.rates import choose_factor
from ppl_bss.separation.preprocess.stretches import spread_stretches
from ppl_bss.separation.recipe import Recipe
from ppl_bss.separation.streaming import SegmentSeparator
from ppl_bss.separation.trials import Stretch, TrialFit
from ppl_bss.separation.types import Options, Progress

NEEDS_PRIORS = (
    "a recipe with a guide, moves, variances or a refinement runs a model of filters in the time domain: "
    "name one, such as speech or daly-simo, or use the default recipe"
)

MOST_FILTERED_SENSORS, MOST_FILTERED_SOURCES = 8, 4
"""Beyond these, a search for filters takes minutes."""

_STRETCH_SECONDS, _STRETCH_SAMPLES, _MOST_STRETCHES = 3, 4096, 3


@dataclass(frozen=True)
class Request:
    """A recording to be separated.

    Attributes:
        excerpt: (samples, sensors), from the recording's sample `offset` on.
        model: The loaded model; None while it is still to be chosen.
        length: The samples over which the posterior's draws are spread.
        signal: The whole recording; None for a stream, which cannot be seen ahead.
        factor: By which the excerpt's rate has been lowered. That of `signal` has not.
    """

    excerpt: np.ndarray
    options: Options
    recipe: Recipe
    model: Any
    offset: int
    length: int
    progress: Progress
    signal: Conditioned | None
    factor: int = 1

    @property
    def is_sound(self) -> bool:
        """Whether the rate is known, and is one of audio."""
        return (self.options.rate or 0) >= AUDIO_RATE

    @cached_property
    def num_sources(self) -> int:
        """The user's, or a rough count on the excerpt."""
        return self.options.num_sources or count_and_floors(self.excerpt, self.options.rate)[0]

    @property
    def outgrows_filters(self) -> bool:
        """Whether these are sensor data with too many sensors or sources for a search for filters."""
        if self.is_sound:
            return False
        return self.excerpt.shape[1] > MOST_FILTERED_SENSORS or self.num_sources > MOST_FILTERED_SOURCES

    @cached_property
    def stretches(self) -> list[np.ndarray]:
        """Up to three pieces (samples, sensors) from across the recording, or across a stream's excerpt."""
        whole = self.excerpt if self.signal is None else self.signal
        length = round(_STRETCH_SECONDS * (self.options.rate or 0)) if self.is_sound else _STRETCH_SAMPLES
        count = min(-(-len(whole) // (3 * length)), _MOST_STRETCHES)
        return spread_stretches(whole, length, count) or [self.excerpt]

    @property
    def rate_factor(self) -> int:
        """The factor by which the sample rate can be lowered without loss to any source."""
        return min(choose_factor(piece, self.options.rate) for piece in (self.excerpt, *self.stretches))

    @property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and scales (sensors,) that turn the excerpt back into the input."""
        ones = np.ones(self.excerpt.shape[1])
        return (0 * ones, ones) if self.signal is None else (self.signal.offsets, self.signal.scales)

    @property
    def samples(self) -> int:
        """The recording's length; for a stream, the excerpt's."""
        return len(self.excerpt if self.signal is None else self.signal)

    @property
    def draw_every(self) -> int:
        """The steps between draws of every site, of which about 200 are kept."""
        return -(-self.length // 200)

    def common_settings(self) -> dict[str, Any]:
        """The fields of `RunSettings` that the user gave."""
        return {
            "seed": self.options.seed,
            "reference": self.options.reference,
            "backend": self.options.placement(),
        }


class Suitability(NamedTuple):
    """A method's offer for `auto`. Making one fits nothing.

    Attributes:
        model: The named model that would run.
        trial: Fits the method's kind of channel to the training frames of a stretch.
        head_start_db: Added to its figure: what a rival must gain on such data before it is believed.
        refusal: Why it cannot run this request, if so. It is then never chosen, but a warning may name it.
        last_resort: It would be too slow on these data, so it is tried only if nothing else is offered.
        decisive: Why no richer channel could fit better, if that is known without a trial.
    """

    model: str
    trial: Callable[[Stretch], TrialFit]
    head_start_db: float = 0.0
    refusal: str = ""
    last_resort: bool = False
    decisive: str = ""


class Method(NamedTuple):
    """A way to separate.

    Attributes:
        claim: How specially it serves the request's model and recipe; 0 if not at all. The highest runs.
        suitability: Its offer, or None if it does not apply to such data.
        initialise: Returns a separator that awaits the recording.
        separator: The class of that separator, or a union of classes.
        cost: What the whole run would take.
        decimation: The factor by which it wants the sample rate lowered.
        most_sensors, most_sources: The largest sizes that it accepts.
    """

    claim: Callable[[Request], int]
    suitability: Callable[[Request], Suitability | None]
    initialise: Callable[[Request], SegmentSeparator]
    separator: type[SegmentSeparator] | UnionType
    cost: Callable[[Request], Cost]
    decimation: Callable[[Request], int] = lambda request: 1
    most_sensors: int = 32
    most_sources: int = 16

    def refusal(self, request: Request) -> str:
        """Why the request is too large for the method; empty if it is not."""
        sensors, sources = request.excerpt.shape[1], request.options.num_sources or 1
        wider = "or name the model instantaneous if the sources mix without delay"
        if sensors > self.most_sensors:
            limit = f"{sensors} channels are over the limit of {self.most_sensors} for this model"
            return f"{limit}: choose some with --channels, {wider}"
        if sources > self.most_sources:
            return f"-n is {sources}, over the limit of {self.most_sources} for this model: lower it, {wider}"
        named = request.options.model != "auto"
        if excess := self.cost(request).excess(request.samples, request.options.rate, named=named):
            remedies = "lower -n, --taps or --particles, choose fewer --channels, or use --inference fast"
            return f"{excess}: {remedies}" + "; a model named with --model may take longer" * (not named)
        return ""
