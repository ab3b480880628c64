"""A caller's samples as NumPy arrays, read in the same way at every entry point."""

from typing import Any

import numpy as np

from ppl_bss._errors import InputError


def unmasked(values: Any) -> Any:
    """A masked array with NaN for what it hides, which `np.asarray` would expose. Anything else as it is."""
    if not np.ma.isMaskedArray(values):
        return values
    return np.ma.filled(values.astype(complex if np.iscomplexobj(values) else float), np.nan)


def as_array(values: Any) -> np.ndarray:
    """An array, a masked array, a tensor or nested lists as a plain array."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    return np.asarray(unmasked(values))


def as_floats(values: Any) -> np.ndarray:
    """`as_array` in float64. Raises `InputError` for complex values, of which a cast would drop half."""
    array = as_array(values)
    if np.iscomplexobj(array):
        raise InputError("the values are complex: give real samples in time, not a spectrum")
    return np.asarray(array, float)
