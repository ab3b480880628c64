"""Saves the state of a run, so that it can go on after an interruption.

A checkpoint is one .npz file: a JSON document, and the arrays that it refers to. Nothing is pickled.
"""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io import atomic_path

FORMAT_VERSION = 1
START_AGAIN = "give --force to start again"
WRITER = "ppl-bss version"
"""Recorded in a run's identity, but never compared: only the format's version decides what can be read."""

_ARRAY = "__array__"


def differences(saved: Mapping[str, Any], current: Mapping[str, Any]) -> str:
    """How two runs' identities differ, in words; empty if they do not.

    An option that did not exist when `saved` was written counts as unchanged while it is not set.
    """

    def phrase(key: str) -> str:
        if key.endswith("_sha256"):
            return f"the {key.removesuffix('_sha256')} file has changed"
        return f"{key} was {saved.get(key)} and is now {current.get(key)}"

    keys = [key for key in {**saved, **current} if key != WRITER and (key in saved or current[key])]
    return "; ".join(phrase(key) for key in keys if saved.get(key) != current.get(key))


def save_checkpoint(path: Path, identity: Mapping[str, Any], state: Mapping[str, Any]) -> None:
    """Atomically writes `state`, nested arrays and JSON values, for the run that `identity` describes."""
    arrays: dict[str, Any] = {}

    def refer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"a checkpoint holds arrays and JSON values, not {type(value).__name__}")
        arrays[name := f"array_{len(arrays)}"] = value
        return {_ARRAY: name}

    document = json.dumps(
        {"format_version": FORMAT_VERSION, "identity": identity, "state": state}, default=refer
    )
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr("checkpoint.json", document)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)


def load_checkpoint(path: Path, identity: Mapping[str, Any]) -> dict[str, Any]:
    """The saved state, if it is whole, of a known version, and of the run that `identity` describes."""
    try:
        with zipfile.ZipFile(path) as archive:

            def resolve(item: dict[str, Any]) -> Any:
                if _ARRAY not in item:
                    return item
                with archive.open(f"{item[_ARRAY]}.npy") as file:
                    return np.lib.format.read_array(file, allow_pickle=False)

            text = archive.read("checkpoint.json")
            head = json.loads(text)
            if head["format_version"] != FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {head['format_version']}, and this ppl-bss reads version "
                    f"{FORMAT_VERSION}: upgrade ppl-bss, or {START_AGAIN}"
                )
            if changes := differences(head["identity"], identity):
                raise InputError(f"{path} belongs to another run ({changes}): undo that, or {START_AGAIN}")
            return json.loads(text, object_hook=resolve)["state"]
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError) as error:
        raise InputError(f"{path} is damaged ({error}): {START_AGAIN}") from None
