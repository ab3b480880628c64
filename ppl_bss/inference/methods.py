"""The tables of a recipe that choose a guide, moves, variance estimates and a refinement.

Each table's keys are the arguments of the class or function that it stands for, with the same defaults.

>>> Methods.model_validate({"guide": {"kind": "block", "size": 4}}).smc_arguments()["guide"]
BlockGuide(4)
"""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Literal

from pydantic import NonNegativeInt, PositiveInt, model_validator

from ppl_bss._config import Spec
from ppl_bss.inference.guides.block import BlockGuide
from ppl_bss.inference.guides.kalman import KalmanGuide
from ppl_bss.inference.guides.mixture import MixtureGuide
from ppl_bss.inference.moves.block import BlockMove, KalmanMove
from ppl_bss.inference.moves.sweep import SweepMove
from ppl_bss.inference.planning.move import as_moves
from ppl_bss.inference.planning.variances import MapVariances


class _Choice(Spec):
    """A key that is left out takes the default of the class that `kind` names."""

    makers: ClassVar[dict[str, Callable[..., Any]]]
    kind: str
    sites: list[str] | None = None

    def build(self) -> Any:
        maker, arguments = self.makers[self.kind], self.model_dump(exclude={"kind"}, exclude_none=True)
        for key in sorted(arguments.keys() - inspect.signature(maker).parameters.keys()):
            raise ValueError(f"kind = {self.kind!r} takes no {key!r}.")
        return maker(**arguments)

    @model_validator(mode="after")
    def _can_be_built(self) -> Any:
        self.build()
        return self


class GuideSpec(_Choice):
    makers = {"prior": lambda: None, "kalman": KalmanGuide, "block": BlockGuide, "mixture": MixtureGuide}  # noqa: RUF012
    kind: Literal["prior", "kalman", "block", "mixture"]
    size: int | None = None
    share: float | None = None
    scale: float | None = None
    weights: Literal["mixture", "separate"] | None = None


class MoveSpec(_Choice):
    makers = {move.name: move for move in (KalmanMove, SweepMove, BlockMove)}  # noqa: RUF012
    kind: Literal["kalman", "sweep", "block"]
    size: int | None = None


class VariancesSpec(_Choice):
    makers = {"map": MapVariances}  # noqa: RUF012
    kind: Literal["map"] = "map"
    sites: list[str]
    prior_samples: float | None = None


class RefinementSpec(Spec):
    sweeps: PositiveInt = 1000
    warmup: NonNegativeInt | None = None
    chains: PositiveInt = 4
    draws: NonNegativeInt = 100


class Methods(Spec):
    guide: GuideSpec | None = None
    moves: list[MoveSpec] = []  # noqa: RUF012
    variances: VariancesSpec | None = None
    refinement: RefinementSpec | None = None

    def smc_arguments(self) -> dict[str, Any]:
        """The arguments `guide`, `moves` and `variances` of `SMC`."""
        return {
            "guide": self.guide.build() if self.guide else None,
            "moves": as_moves([move.build() for move in self.moves]),
            "variances": self.variances.build() if self.variances else None,
        }
