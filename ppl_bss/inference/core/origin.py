"""What a posterior remembers of the run that made it, so that it can describe itself."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(eq=False)
class Origin:
    """`fates` holds each site's `SiteFate`. `inputs` holds the covariates and `init_args` of `SMC.run`."""

    model: Any = None
    guide: Any = None
    fates: Mapping[str, Any] = field(default_factory=dict)
    first_step: int = 0
    inputs: tuple[Sequence[Any], Sequence[Any]] | None = None
    # Given the posterior, repeats its run without the observations.
    simulate_prior: Callable[[Any], Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A result must be able to leave its process even if the model cannot."""
        try:
            pickle.dumps((self.model, self.guide, self.inputs))
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"model": describe(self.model), "guide": describe(self.guide), "inputs": None}
        return vars(self)

    def fate(self, site: str) -> str:
        return self.fates[site].fate if site in self.fates else "sampled"


def describe(part: Any) -> Any:
    """A model's or guide's declaration if it has one, and else its name, as a JSON value."""
    if part is None or isinstance(part, str | dict):
        return part
    if hasattr(spec := getattr(part, "spec", None), "model_dump"):
        return spec.model_dump()  # type: ignore[union-attr]
    kind = type(part)
    return f"{kind.__module__}.{kind.__qualname__}" if kind.__repr__ is object.__repr__ else repr(part)
