"""The keys of a model file that are left to the data.

`taps = { auto = 8 }` leaves the key to `separate`. The 8 is a stand-in, which serves when the model runs by
itself. Plain `"auto"` has the key's default as its stand-in. A loaded spec holds the stand-ins in their
places and repeats them in `from_data`, so a key that is changed later counts as stated.
"""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from functools import cache
from typing import Any

from ppl_bss import _config

AUTO = "auto"
Table = dict[str, Any]


def lookup(table: Any, key: str) -> Any:
    """The value at the dotted `key` of nested tables, or None if there is none."""
    for name in key.split("."):
        table = table.get(name) if isinstance(table, Mapping) else None
    return table


def replaced(table: Mapping[str, Any], values: Mapping[str, Any]) -> Table:
    """A copy of `table` with whole values put at dotted keys. None removes a key."""
    result = deepcopy(dict(table))
    for key, value in values.items():
        *path, last = key.split(".")
        inner = result
        for name in path:
            inner = inner.setdefault(name, {})
            inner = inner if isinstance(inner, dict) else {}
        inner.pop(last, None)
        inner.update({} if value is None else {last: value})
    return result


def _markers(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, Mapping) and set(value) == {AUTO}:
            yield prefix + name, value[AUTO]
        elif isinstance(value, Mapping):
            yield from _markers(value, f"{prefix}{name}.")
        elif isinstance(value, str) and value == AUTO and name != "description":
            yield prefix + name, None


@cache
def left_by(name: str) -> dict[str, Any]:
    """The keys that a named model leaves to the data, with their stand-ins."""
    return dict(_markers(_config.read(name, "models")))


def _is_speech(table: Mapping[str, Any]) -> bool:
    return lookup(table, "source.kind") == lookup(table, "channel.kind") == "speech"


def _learned(table: Mapping[str, Any]) -> set[str]:
    """What `priors_from_data` leaves to the data where nothing is marked. A known noise stays known."""
    return set(left_by("steady")) - (
        {"noise.variance"} if lookup(table, "noise.variance.kind") != "learned" else set()
    )


def _left_in_version_1(table: Mapping[str, Any]) -> set[str]:
    """Version 1 had no marks. In a copy of `speech`, the values that it was shipped with were stand-ins."""
    if not _is_speech(table):
        return _learned(table) if table.get("priors_from_data") else {"num_sensors"}
    shipped = left_by("speech")

    def kept(value: Any, stand_in: Any) -> bool:
        if isinstance(stand_in, Mapping):
            return all(lookup(value, name) == each for name, each in stand_in.items())
        return stand_in in (value, lookup(value, "value"))

    same = {key for key, stand_in in shipped.items() if stand_in and kept(lookup(table, key), stand_in)}
    return {"num_sensors", *(same if 2 * len(same) > len(shipped) else ())}


def resolve(
    table: Mapping[str, Any], version: int, overrides: Mapping[str, Any], schema: type[_config.Spec]
) -> tuple[Table, set[str]]:
    """Applies `overrides` to a source-channel model's table, and puts in the stand-ins.

    Returns:
        The table without marks, and the keys that are left to the data.
    """
    recorded = table.get("from_data")
    markers = dict(_markers({key: value for key, value in table.items() if key != "from_data"}))
    plain, left = replaced(table, markers | {"from_data": None}), set(markers)
    if isinstance(recorded, Mapping):
        present = _config.validate(schema, plain, "model").model_dump()
        left |= {key for key, stand_in in recorded.items() if lookup(present, key) == stand_in}
    elif version == 1 and not markers:
        left |= _left_in_version_1(plain)
    if overrides.get("priors_from_data") and not plain.get("priors_from_data") and not _is_speech(plain):
        left |= _learned(plain)
    marked = _config.override(replaced(plain, dict.fromkeys(left, AUTO)), overrides, schema.model_fields)
    asked = dict(_markers(marked))
    changed = _config.override(plain, overrides, schema.model_fields)
    stand_ins = {key: lookup(plain, key) if value is None else value for key, value in asked.items()}
    changed, left = replaced(changed, stand_ins), set(asked)
    if _is_speech(changed):
        left |= {key for key in left_by("speech") if lookup(changed, key) is None}
    return changed, left | ({"num_sensors"} - changed.keys())


def declaration(spec: Any) -> Table:
    """The whole of `spec` as a table for `load`, with a mark at each key that is left to the data."""
    marks = {key: AUTO if value is None else {AUTO: value} for key, value in spec.from_data.items()}
    return replaced(spec.model_dump(), marks | {"from_data": None, "version": _config.FORMAT_VERSION})
