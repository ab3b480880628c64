"""What a method of separation is given, and what it provides. Each folder of `methods/` has a `METHOD`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppl_bss.separation.preprocess.conditioning import Conditioned
from ppl_bss.separation.recipe import Recipe
from ppl_bss.separation.streaming import SegmentSeparator
from ppl_bss.separation.types import Options, Progress

NEEDS_PRIORS = (
    "a recipe with a guide, moves, variances or a refinement runs a model that states its own priors: "
    "name one, such as daly-simo, or use the default recipe"
)


@dataclass(frozen=True)
class Request:
    """A recording to be separated.

    Attributes:
        excerpt: (samples, sensors), from the recording's sample `offset` on.
        model: The loaded model; None while it is still to be chosen.
        length: The samples over which the posterior's draws are spread.
        signal: The whole recording; None for a stream, which cannot be seen ahead.
    """

    excerpt: np.ndarray
    options: Options
    recipe: Recipe
    model: Any
    offset: int
    length: int
    progress: Progress
    signal: Conditioned | None

    @property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and scales (sensors,) that turn the excerpt back into the input."""
        ones = np.ones(self.excerpt.shape[1])
        return (0 * ones, ones) if self.signal is None else (self.signal.offsets, self.signal.scales)

    @property
    def draw_every(self) -> int:
        """The steps between draws of every site, of which about 200 are kept."""
        return -(-self.length // 200)

    def common_settings(self) -> dict[str, Any]:
        """The fields of `Settings` that the user gave."""
        return {name: getattr(self.options, name) for name in ("seed", "reference", "backend")}


class Suitability(NamedTuple):
    """A method's offer for `auto`: a named model, a figure of which the highest wins, and the reason."""

    model: str
    figure: float
    reason: str


class Method(NamedTuple):
    """A way to separate.

    Attributes:
        claim: How specially it serves the request's model and recipe; 0 if not at all. The highest runs.
        suitability: Its offer when no model is named, if it has one.
        initialise: Returns a separator that awaits the recording.
        decimation: The factor by which it wants the sample rate lowered.
    """

    claim: Callable[[Request], int]
    suitability: Callable[[Request], Suitability | None]
    initialise: Callable[[Request], SegmentSeparator]
    separator: type[SegmentSeparator]
    decimation: Callable[[Request], int] = lambda request: 1
