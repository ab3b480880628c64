"""The contents of posterior.nc, in memory and on disk: ArviZ's groups of labelled arrays.

Only NumPy and h5netcdf are needed, since importing ArviZ or xarray takes longer than writing the file.
"""

import json
import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ppl_bss._errors import InputError

FORMAT_VERSION = 1


class Variable(NamedTuple):
    """A variable named after its one dimension holds that dimension's coordinates."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


Group = dict[str, Variable]


@dataclass
class Archive:
    """`attrs` hold numbers and text. Tables and lists among them are JSON, for `note` and `recall`."""

    groups: dict[str, Group] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=lambda: {"format_version": FORMAT_VERSION})

    def note(self, **values: Any) -> None:
        for name, value in values.items():
            self.attrs[name] = json.dumps(value, default=_plain)

    def recall(self, name: str, default: Any = None) -> Any:
        return json.loads(self.attrs[name]) if name in self.attrs else default

    def variables(self, group: str) -> Group:
        """The group without its coordinates; empty if there is no such group."""
        return {name: each for name, each in self.groups.get(group, {}).items() if each.dims != (name,)}

    def attrs_of(self, group: str) -> dict[str, Any]:
        """ArviZ users look for the run's description on `posterior`, so it is repeated there."""
        return dict(self.attrs) if group == "posterior" else {}

    def write(self, path: str | os.PathLike[str]) -> None:
        import h5netcdf

        with h5netcdf.File(os.fspath(path), "w") as file:
            file.attrs.update(self.attrs)
            for name, variables in self.groups.items():
                group = file.create_group(name)
                group.attrs.update(self.attrs_of(name))
                group.dimensions = {
                    dim: size
                    for each in variables.values()
                    for dim, size in zip(each.dims, each.values.shape, strict=True)
                }
                for key, each in variables.items():
                    _write_variable(group, key, each)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Archive":
        import h5netcdf

        with open(path, "rb") as stream:
            try:
                with h5netcdf.File(stream, "r", decode_vlen_strings=True, phony_dims="sort") as file:
                    described = file.groups.get("posterior", file)
                    attrs = checked({**described.attrs, **file.attrs}, str(path))
                    return cls({name: _read_group(group) for name, group in file.groups.items()}, attrs)
            except (OSError, KeyError, RuntimeError) as error:
                raise InputError(f"{path} is not a netCDF file, or is damaged ({error})") from None


def checked(attrs: dict[str, Any], source: str) -> dict[str, Any]:
    """`attrs` as plain values, if they are of a format that this release reads."""
    attrs = {name: value.item() if isinstance(value, np.generic) else value for name, value in attrs.items()}
    version = attrs.get("format_version")
    if attrs.get("inference_library") != "ppl-bss" or not isinstance(version, int):
        raise InputError(f"{source} was not written by ppl-bss: give a posterior.nc, or a run's result")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, and this release reads {FORMAT_VERSION}: upgrade ppl-bss"
        )
    return attrs


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _write_variable(group: Any, name: str, variable: Variable) -> None:
    import h5py

    dims, values, attrs = variable
    if values.dtype.kind in "UO":
        # Labels come from users' files, and HDF5 refuses what is not clean UTF-8.
        text = [str(each).encode(errors="replace").replace(b"\0", b"?").decode() for each in values]
        stored = group.create_variable(name, dims, h5py.string_dtype(), np.array(text, object))
    else:
        # Copies of one particle are adjacent, so the fastest compression already removes them.
        packing = {"compression": "gzip", "compression_opts": 1} if values.size > 1024 else {}
        stored = group.create_variable(name, dims, data=values, **packing)
    stored.attrs.update(attrs)


def _read_group(group: Any) -> Group:
    return {
        name: Variable(tuple(each.dimensions), np.asarray(each[...]), dict(each.attrs))
        for name, each in group.variables.items()
    }
