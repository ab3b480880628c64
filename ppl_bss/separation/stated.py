"""What a source-channel model states, and the refusal of what a method cannot honour."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.models.from_data import lookup
from ppl_bss.separation.method import Request
from ppl_bss.separation.types import Options


def refuse(key: str, reason: str) -> NoReturn:
    """Raises the `InputError` that names a model's key, and says why it cannot be used."""
    raise InputError(f"the model's {key} cannot be honoured: {reason}")


def stated(spec: Any, key: str) -> Any:
    """The value that `spec` states at the dotted `key`. It is None if that is left to the data."""
    return None if key in spec.from_data else lookup(spec.model_dump(), key)


def with_sizes(options: Options, spec: Any, why_one: str) -> Options:
    """`options` with the sizes that `spec` states and they do not. An array is refused with `why_one`."""
    for name, key in (("num_sources", "num_sources"), ("taps", "channel.taps"), ("ar_order", "source.order")):
        if np.ndim(size := stated(spec, key)):
            refuse(key, why_one)
        if getattr(options, name) is None:
            options = replace(options, **{name: size})
    return options


def check_marks(spec: Any, estimable: Collection[str], advice: str) -> None:
    """Refuses a key that is left to the data, unless it is one of `estimable`."""
    for key in sorted(spec.from_data.keys() - {"num_sensors", *estimable}):
        refuse(key, f'it is marked "auto", but is not estimated for this model. {advice}')


def check_sensors(spec: Any, request: Request) -> None:
    """Refuses a number of sensors that is neither the recording's, nor that of its useful sensors."""
    count, kept = stated(spec, "num_sensors"), request.excerpt.shape[1]
    recorded = kept if request.signal is None else request.signal.screen.signal.shape[1]
    if count not in (None, kept, recorded):
        refuse("num_sensors", f'it is {count}, and the recording has {recorded}. Write "auto" to accept any')
