"""NumPy arrays, and the choice among the arrays of any file. Nothing is unpickled."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io.columns import assign_roles, names_an_axis
from ppl_bss.io.recording import SHORTEST_SIGNAL, ReadOptions, Recording, TimeColumn, blocks, numbered
from ppl_bss.io.timing import settle_rate

# .npz and .mat arrays cannot be read in blocks, and a small compressed file can declare any size.
MAX_LOADED_VALUES = 250_000_000

_RATE_NAME = re.compile(r"fs|sr|s?rate|sfreq|fsample|sampl(e|ing)(rate|freq(uency)?)")
_MOST_LISTED = 12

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
    roles = assign_roles(whole, names, [""] * width, range(width), options)
    axis, (rate, rate_warnings) = roles.axis, settle_rate(roles.timing, None)

    def times() -> Iterator[str]:
        return (f"{value:.15g}" for block in blocks(whole) for value in block[:, axis])

    return Recording(
        lambda start, stop: read(start, stop)[:, roles.sensors],
        samples,
        tuple(names[k] or str(number) for number, k in enumerate(roles.sensors, 1)),
        rate,
        "array",
        ", ".join([form, *["one channel a row"] * sideways, *roles.notes]),
        None if axis is None else TimeColumn(names[axis] or roles.axis_name, times),
        (*rate_warnings, *roles.warnings),
    )


def from_matrix(
    values: np.ndarray, form: str, options: ReadOptions, names: Sequence[str] | None
) -> Recording:
    """A recording of a matrix in memory, in either layout."""
    return _recording(lambda: values, form, options, names)


@contextmanager
def parsing(what: str, advice: str = "") -> Iterator[None]:
    """The parsers of binary formats raise errors of many types on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        message = f"cannot be read as {what}: it is damaged or cut short ({error})"
        raise InputError(f"{message}{advice and '; '}{advice}") from None


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )
    return shape, dtype


def open_npy(path: Path, options: ReadOptions) -> Recording:
    with parsing("a .npy array"):
        with path.open("rb") as file:
            _, dtype = _npy_header(file)
        if dtype.hasobject:
            raise InputError("holds Python objects, which are never unpickled: save an array of numbers")
        # Mapped anew for each block, so that the pages already read are released.
        return _recording(lambda: np.load(path, mmap_mode="r"), f"NumPy array of {dtype.name}", options)


def open_npz(path: Path, options: ReadOptions) -> Recording:
    with parsing("a .npz archive"), zipfile.ZipFile(path) as archive:
        shapes: Shapes = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _npy_header(file)
                if dtype.kind in "iufc":
                    shapes[member.removesuffix(".npy")] = shape
        with np.load(path, allow_pickle=False) as arrays:
            return choose_arrays(shapes, arrays.__getitem__, "NumPy archive", options)


def _field(name: str) -> str:
    """The last name in a path such as data.time{1}."""
    return re.sub(r"[({]\d+[)}]", "", name).rpartition(".")[2]


def _listing(shapes: Shapes) -> str:
    names = sorted(shapes, key=lambda name: -max(shapes[name], default=1))
    listed = ", ".join(f"{name} {shapes[name]}" for name in names[:_MOST_LISTED])
    return (listed or "none") + ", ..." * (len(names) > _MOST_LISTED)


def _longest(shapes: Shapes) -> list[str]:
    longest = max((max(shape, default=1) for shape in shapes.values()), default=0)
    return [name for name, shape in shapes.items() if longest in shape and 0 not in shape and longest > 1]


def _named_variables(shapes: Shapes, wanted: str) -> Iterator[str]:
    """Each array that is named, and the longest in each struct or cell that is."""
    for name in (name.strip() for name in wanted.split(",")):
        inside = {
            each: shapes[each] for each in shapes if each.startswith((f"{name}.", f"{name}{{", f"{name}("))
        }
        if name not in shapes and not _longest(inside):
            raise InputError(f"--variable: {name!r} is not among its arrays of numbers: {_listing(shapes)}")
        yield from [name] if name in shapes else _longest(inside)


def _pick_variables(shapes: Shapes, wanted: str | None) -> list[str]:
    """The variables that `--variable` names, else the only long array, with any time axis of its length."""
    if wanted is not None:
        return list(_named_variables(shapes, wanted))

    def is_axis(name: str) -> bool:
        return names_an_axis(_field(name)) and math.prod(shapes[name]) == max(shapes[name], default=1)

    # A signal at the top level comes before anything in a struct or a cell.
    top = {name: shape for name, shape in shapes.items() if name == _field(name)}
    at_top = any(max(top[name]) >= SHORTEST_SIGNAL and not is_axis(name) for name in _longest(top))
    long = _longest(top if at_top else shapes)
    if not long:
        raise InputError("holds no array of numbers (objects, such as MATLAB's tables, are not read)")
    signals = [name for name in long if not is_axis(name)] or long
    # The trials of an experiment differ in length, and the longest is only one of them.
    if len(signals) > 1 or _has_long_siblings(signals[0], shapes):
        raise InputError(
            f"holds several arrays: {_listing(shapes)}: choose with --variable NAME, or NAME,NAME to stack"
        )
    return long


def _has_long_siblings(name: str, shapes: Shapes) -> bool:
    """Whether other elements of the same cell or struct array could be signals too."""
    family = re.sub(r"(?<=[({])\d+", "", name)
    long = (
        each for each, shape in shapes.items() if each != name and max(shape, default=1) >= SHORTEST_SIGNAL
    )
    return any(re.sub(r"(?<=[({])\d+", "", each) == family for each in long)


def _find_rate(shapes: Shapes, signal: str) -> str | None:
    """The scalar that is named as a rate, in the struct nearest to the signal or else in any."""
    rates = [
        name
        for name, shape in shapes.items()
        if _RATE_NAME.fullmatch(_field(name).lower().replace("_", "")) and math.prod(shape) == 1
    ]
    around = [name for name in rates if signal.startswith(name.removesuffix(_field(name)))]
    return max(around, key=lambda name: name.count(".")) if around else rates[0] if len(rates) == 1 else None


def choose_arrays(shapes: Shapes, load: Loader, form: str, options: ReadOptions) -> Recording:
    """The recording among the arrays of a file. Only those that it needs are loaded.

    Raises:
        InputError: If there is none, several could be meant, or they are too large.
    """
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
    titles = [_field(name) if names_an_axis(_field(name)) else name for name in picked]
    names = [
        name * (m.shape[1] == 1) for name, m in zip(titles, matrices, strict=True) for _ in range(m.shape[1])
    ]
    values = matrices[0] if len(matrices) == 1 else np.hstack(matrices)
    recording = from_matrix(values, f"{form}, variable {', '.join(picked)}", options, names)
    if (name := _find_rate(shapes, picked[0])) is None:
        return recording
    return replace(recording, rate=float(load(name).item()), form=f"{recording.form}, rate from {name}")
