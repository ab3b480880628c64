"""MATLAB files of any version. Arrays inside structs and cells have the names that MATLAB would give them."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ppl_bss.io.arrays import choose_arrays, parsing
from ppl_bss.io.recording import ReadOptions, Recording

_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_DEEPEST = 8
"""Levels of nesting that are searched. References in an HDF5 file can form a loop."""


def _element(name: str, index: int, count: int, *, is_cell: bool) -> str:
    return f"{name}{{{index + 1}}}" if is_cell else f"{name}({index + 1})" if count > 1 else name


def _arrays_in(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays of numbers in what SciPy loaded, whose structs are records and whose cells are objects."""
    if not isinstance(value, np.ndarray) or depth > _DEEPEST:
        return
    if value.dtype.kind in "iufc":
        yield name, value
    elif value.dtype.hasobject:
        for index, item in enumerate(value.ravel("F")):
            element = _element(name, index, value.size, is_cell=not value.dtype.names)
            members = {f"{element}.{field}": item[field] for field in value.dtype.names or ()}
            for member, content in (members or {element: item}).items():
                yield from _arrays_in(member, content, depth + 1)


def _open_classic(path: Path, options: ReadOptions) -> Recording:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> np.ndarray:
        with path.open("rb") as file:
            return loadmat(file, variable_names=[name])[name]

    with path.open("rb") as file:
        listed = whosmat(file)
    shapes = {name: shape for name, shape, kind in listed if kind in _NUMBERS}
    nested: dict[str, np.ndarray] = {}
    for name in (name for name, _, kind in listed if kind in ("struct", "cell")):
        # SciPy cannot load every object that a struct may hold.
        with suppress(TypeError, NotImplementedError):
            nested |= _arrays_in(name, load(name))
    shapes |= {name: array.shape for name, array in nested.items()}
    return choose_arrays(
        shapes, lambda name: nested[name] if name in nested else load(name), "MATLAB", options
    )


def _members(group: Any) -> dict[str, Any]:
    """Links would read other files than the one the user named. Names with # are MATLAB's own."""
    import h5py

    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {name: group[name] for name in own if not name.startswith("#")}


def _datasets_in(name: str, item: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """The datasets of numbers in a version 7.3 file. Cells and struct arrays hold references to theirs."""
    import h5py

    kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
    if depth > _DEEPEST or "MATLAB_sparse" in item.attrs or "MATLAB_empty" in item.attrs:
        return
    if isinstance(item, h5py.Group):
        for field, member in _members(item).items():
            yield from _datasets_in(f"{name}.{field}", member, depth + 1)
    elif not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
        return
    elif h5py.check_ref_dtype(item.dtype):
        owner, _, field = name.rpartition(".")
        for index, reference in enumerate(np.ravel(item)):
            element = _element(name if kind == "cell" else owner, index, item.size, is_cell=kind == "cell")
            if reference:
                yield from _datasets_in(
                    element + f".{field}" * (kind != "cell"), item.file[reference], depth + 1
                )
    elif kind in _NUMBERS:
        yield name, item


def open_mat(path: Path, options: ReadOptions) -> Recording:
    """Opens the array that `options.variable` names, or else the longest.

    Raises:
        InputError: If the file is damaged, or several arrays could be meant.
    """
    import h5py

    with parsing("a MATLAB file"):
        if not h5py.is_hdf5(path):
            return _open_classic(path, options)
        with h5py.File(path, "r") as file:
            items = dict(found for member in _members(file).items() for found in _datasets_in(*member))
            shapes = {name: item.shape[::-1] for name, item in items.items()}
            return choose_arrays(shapes, lambda name: np.asarray(items[name]).T, "MATLAB 7.3", options)
