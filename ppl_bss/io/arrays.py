"""NumPy and MATLAB arrays. Only plain numbers are read: nothing is unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io.columns import assign_roles, names_an_axis
from ppl_bss.io.recording import ReadOptions, Recording, TimeColumn, blocks, numbered

# .npz and .mat arrays cannot be read in blocks, and a small compressed file can declare any size.
MAX_LOADED_VALUES = 250_000_000

_RATE_NAMES = {"fs", "sr", "rate", "srate", "sfreq", "samplerate", "samplingrate", "samplingfrequency"}
_MATLAB_NUMBERS = {
    "double",
    "single",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}

Shapes = dict[str, tuple[int, ...]]
Loader = Callable[[str], np.ndarray]


def is_sideways(shape: Sequence[int]) -> bool:
    """Whether a matrix is (channels, samples): far wider than any array of sensors, and than it is tall."""
    return shape[1] > max(shape[0], 16)


def as_matrix(values: np.ndarray) -> np.ndarray:
    """Checks that `values` are real numbers along at most two axes, and gives them two."""
    if values.dtype.kind == "c":
        raise InputError("the values are complex: give real samples in time, not a spectrum")
    if values.dtype.kind not in "iuf":
        raise InputError(f"the values are of type {values.dtype}, not plain numbers")
    matrix = values.squeeze() if values.ndim > 2 else values
    if matrix.ndim not in (1, 2):
        raise InputError(f"the array has shape {values.shape}, not (samples, sensors)")
    return matrix[:, None] if matrix.ndim == 1 else matrix


def _recording(
    load: Callable[[], np.ndarray], form: str, options: ReadOptions, names: Sequence[str] | None = None
) -> Recording:
    shape = as_matrix(load()).shape
    sideways = is_sideways(shape)
    samples, width = shape[::-1] if sideways else shape

    def read(start: int, stop: int) -> np.ndarray:
        matrix = as_matrix(load())
        return np.array((matrix.T if sideways else matrix)[start:stop], np.float64)

    whole = Recording(read, samples, numbered(width), None, "array", form)
    names = names or [""] * width
    roles = assign_roles(whole, names, [""] * width, range(width), options.time_column)
    axis = roles.axis

    def times() -> Iterator[str]:
        return (f"{value:.15g}" for block in blocks(whole) for value in block[:, axis])

    return Recording(
        lambda start, stop: read(start, stop)[:, roles.sensors],
        samples,
        tuple(names[k] or str(number) for number, k in enumerate(roles.sensors, 1)),
        roles.rate,
        "array",
        ", ".join([form, *["one channel a row"] * sideways, *roles.notes]),
        None if axis is None else TimeColumn(names[axis] or roles.axis_name, times),
        tuple(roles.warnings),
    )


def from_matrix(
    values: np.ndarray, form: str, options: ReadOptions, names: Sequence[str] | None
) -> Recording:
    """A recording of a matrix in memory, in either layout."""
    return _recording(lambda: values, form, options, names)


@contextmanager
def _parsing(what: str) -> Iterator[None]:
    """The parsers of binary formats raise errors of many types on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot be read as {what}: it is damaged or cut short ({error})") from None


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )
    return shape, dtype


def open_npy(path: Path, options: ReadOptions) -> Recording:
    with _parsing("a .npy array"):
        with path.open("rb") as file:
            _, dtype = _npy_header(file)
        if dtype.hasobject:
            raise InputError("holds Python objects, which are never unpickled: save an array of numbers")
        # Mapped anew for each block, so that the pages already read are released.
        return _recording(lambda: np.load(path, mmap_mode="r"), f"NumPy array of {dtype.name}", options)


def open_npz(path: Path, options: ReadOptions) -> Recording:
    with _parsing("a .npz archive"), zipfile.ZipFile(path) as archive:
        shapes: Shapes = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _npy_header(file)
                if dtype.kind in "iufc":
                    shapes[member.removesuffix(".npy")] = shape
        with np.load(path, allow_pickle=False) as arrays:
            return _choose(shapes, arrays.__getitem__, "NumPy archive", options)


def open_mat(path: Path, options: ReadOptions) -> Recording:
    import h5py
    from scipy.io import loadmat, whosmat

    with _parsing("a MATLAB file"):
        if not h5py.is_hdf5(path):
            shapes = {name: shape for name, shape, kind in whosmat(path) if kind in _MATLAB_NUMBERS}
            return _choose(shapes, lambda name: loadmat(path, variable_names=[name])[name], "MATLAB", options)
        with h5py.File(path, "r") as file:
            # Links and external storage would read other files than the one the user named.
            items = {
                name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)
            }
            shapes = {
                name: item.shape[::-1]
                for name, item in items.items()
                if isinstance(item, h5py.Dataset)
                and not (item.external or item.is_virtual)
                and np.bytes_(item.attrs.get("MATLAB_class", "double")).decode() in _MATLAB_NUMBERS
            }
            return _choose(shapes, lambda name: np.asarray(items[name]).T, "MATLAB 7.3", options)


def _pick_variables(shapes: Shapes, wanted: str | None) -> list[str]:
    """The variables that `--variable` names, else the only matrix, else vectors of one length."""
    listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "none"
    if wanted is not None:
        picked = [name.strip() for name in wanted.split(",")]
        if unknown := [name for name in picked if name not in shapes]:
            raise InputError(f"--variable: {unknown[0]!r} is not among its arrays of numbers: {listing}")
        return picked
    longest = max((max(shape, default=1) for shape in shapes.values()), default=0)
    long = [name for name, shape in shapes.items() if longest in shape and longest > 1]
    signals = [
        name for name in long if not (names_an_axis(name) and math.prod(shapes[name]) == longest)
    ] or long
    if not signals:
        raise InputError(
            "holds no array of numbers at its top level (objects, cells and structs are not read)"
        )
    if len(signals) > 1:
        raise InputError(
            f"holds several arrays: {listing}: choose with --variable NAME, or NAME,NAME to stack"
        )
    return long


def _choose(shapes: Shapes, load: Loader, form: str, options: ReadOptions) -> Recording:
    picked = _pick_variables(shapes, options.variable)
    if (count := sum(math.prod(shapes[name]) for name in picked)) > MAX_LOADED_VALUES:
        raise InputError(
            f"{count:,} values are over the limit of {MAX_LOADED_VALUES:,} for a file that is loaded whole: "
            "save them as .npy or WAV, which are read in blocks"
        )
    matrices = [as_matrix(load(name)) for name in picked]
    matrices = [matrix.T if is_sideways(matrix.shape) or len(matrix) == 1 else matrix for matrix in matrices]
    if len(set(map(len, matrices))) > 1:
        raise InputError(f"--variable: {', '.join(picked)} differ in length")
    names = [
        name * (m.shape[1] == 1) for name, m in zip(picked, matrices, strict=True) for _ in range(m.shape[1])
    ]
    values = matrices[0] if len(matrices) == 1 else np.hstack(matrices)
    recording = from_matrix(values, f"{form}, variable {', '.join(picked)}", options, names)
    for name, shape in shapes.items():
        if name.lower().replace("_", "") in _RATE_NAMES and math.prod(shape) == 1:
            return replace(
                recording, rate=float(load(name).item()), form=f"{recording.form}, rate from {name}"
            )
    return recording
