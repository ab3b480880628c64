"""Inference recipes: the TOML files of inference/, which say how much work to do and of what kind."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeInt, PositiveInt

from ppl_bss import _config
from ppl_bss._config import Spec
from ppl_bss.inference.methods import Methods
from ppl_bss.separation.demixers.demixer import DemixerSpec


class AcquisitionSpec(Spec):
    starts: PositiveInt = 4
    most_taps: Annotated[int, Field(ge=1, le=32)] = 32


class StreamSpec(Spec):
    """Lengths in half frames, which are 16 ms of audio. Together they set the latency."""

    segment: Annotated[int, Field(ge=1, le=1024)] = 64
    lookahead: Annotated[int, Field(ge=0, le=1024)] = 160


class RoomEffortSpec(Spec):
    passes: PositiveInt = 2


class CausalSpec(Spec):
    """Selects the sample-by-sample tracker. No estimate waits longer than `latency`, in seconds."""

    latency: Annotated[float, Field(ge=0)] = 0.004


class Recipe(Methods):
    """`passes` counts runs of the engine; each but the last re-centres the excitation variances.

    A method may choose its own number of particles if the recipe does not state one.
    """

    description: str = ""
    particles: PositiveInt = 4
    lag: NonNegativeInt = 14
    chains: PositiveInt = 1
    passes: PositiveInt = 1
    predictions: bool = True
    resampling: Literal["systematic", "stratified", "residual", "multinomial"] = "systematic"
    ess_threshold: Annotated[float, Field(ge=0, le=1)] = 0.5
    acquisition: AcquisitionSpec = AcquisitionSpec()
    stream: StreamSpec = StreamSpec()
    room: RoomEffortSpec = RoomEffortSpec()
    demixer: DemixerSpec | None = None
    causal: CausalSpec | None = None

    def reaching(self, taps: int) -> Recipe:
        """This recipe with a lag that outlasts the filters, since a sample is not fully heard before."""
        return self.model_copy(update={"lag": max(self.lag, taps + 2)})

    @property
    def names_methods(self) -> bool:
        """Whether the recipe chooses its own guide, moves, variances or refinement."""
        return bool(self.guide or self.moves or self.variances or self.refinement)


def load(recipe: str | os.PathLike[str] | Mapping[str, Any] | Recipe, /, **overrides: Any) -> Recipe:
    """The recipe of a name, a TOML path or a table. An override of None leaves the recipe's value."""
    overrides = {key: value for key, value in overrides.items() if value is not None}
    if isinstance(recipe, Recipe):
        recipe = recipe.model_dump(exclude_unset=True)
    if isinstance(recipe, Mapping):
        return _config.validate(Recipe, _config.override(recipe, overrides, Recipe.model_fields), "recipe")
    return _config.load(Recipe, recipe, "inference", overrides)


def names() -> list[str]:
    """The recipes that `load` knows by name."""
    return list(_config.named_files("inference"))
