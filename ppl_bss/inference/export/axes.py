"""Names the axes of exported arrays, as the model's optional `site_dims` and `site_coords` ask."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ppl_bss._archive import Group, Variable

_OWN = ("chain", "draw", "time", "step", "site", "part", "move")


class Axes:
    """One name has one length throughout a file. An axis that has no name, or a clashing one, is numbered."""

    def __init__(self, model: Any, batch: int | None, coords: Mapping[str, Sequence[Any]]) -> None:
        self._names: Mapping[str | None, Any] = getattr(model, "site_dims", {})
        self._coords = {**getattr(model, "site_coords", {}), **coords, "part": ["real", "imag"]}
        self._lengths: dict[str, int] = {}
        self.batch: tuple[str, ...] = (self._names.get(None, "batch"),) if batch else ()

    def variable(self, site: str, leading: tuple[str, ...], values: np.ndarray, **attrs: Any) -> Variable:
        """`values` has the `leading` axes, any batch, then the site's. Complex ones gain the axis "part"."""
        shape = values.shape[len(leading) + len(self.batch) :]
        names = self._names.get(site, ())
        names = [names] if isinstance(names, str) else list(names)
        if len(names) != len(shape):
            names = [""] * len(shape)
        for axis, (name, length) in enumerate(zip(names, shape, strict=True)):
            taken = name in ("", *_OWN, *self.batch, *names[:axis])
            if taken or self._lengths.setdefault(name, length) != length:
                names[axis] = f"{site}_dim_{axis}".replace("/", "_")
        if np.iscomplexobj(values):
            names, values = [*names, "part"], np.stack([values.real, values.imag], -1)
        return Variable((*leading, *self.batch, *names), values, attrs)

    def group(self, variables: Mapping[str, Variable], **coords: Sequence[Any] | np.ndarray) -> Group:
        """`variables` with coordinates, and with names that netCDF and xarray accept."""
        group = {}
        for variable in variables.values():
            for dim, length in zip(variable.dims, variable.values.shape, strict=True):
                labels = coords.get(dim, self._coords.get(dim, ()))
                group[dim] = Variable(
                    (dim,), np.asarray(labels if len(labels) == length else range(length)), {}
                )
        for name, variable in variables.items():
            name = name.replace("/", "_")
            while name in group:
                name += "_"
            group[name] = variable
        return group
