"""Versioned, validated TOML files, found by name or by path. Models and recipes both load through here."""

import copy
import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from ppl_bss._errors import suggest

Folder = Literal["models", "inference"]
FORMAT_VERSION = 2
"""Version 2 marks the keys that are left to the data."""


class ConfigError(ValueError):
    """A model or recipe is missing or invalid."""


class Spec(BaseModel):
    """One TOML table. It is immutable, and refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, Mapping):
            for key in table:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}. {suggest(str(key), cls.model_fields)}")
        return table


S = TypeVar("S", bound=Spec)


def named_files(folder: Folder) -> dict[str, Path]:
    """The shipped files by name: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    root = package / "_named" if (package / "_named").is_dir() else package.parent
    return {path.stem: path for path in sorted((root / folder).glob("*.toml"))}


def locate(name_or_path: str | os.PathLike[str], folder: Folder) -> Path:
    """A shipped name wins over a file of that name; write `./name` to mean the file."""
    named = named_files(folder)
    if isinstance(name_or_path, str) and name_or_path in named:
        return named[name_or_path]
    path = Path(name_or_path).expanduser()
    if not path.is_file():
        noun = "model" if folder == "models" else "recipe"
        raise ConfigError(f"{str(path)!r} is neither a file nor a named {noun}. {suggest(path.stem, named)}")
    return path


def read(name_or_path: str | os.PathLike[str], folder: Folder) -> dict[str, Any]:
    """The file's tables, with its version checked and removed. A file without a version is version 1."""
    path = locate(name_or_path, folder)
    return without_version(parse(path), path)


def parse(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, as they are."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, OSError) as error:
        raise ConfigError(f"{path} cannot be read as TOML: {error}") from None


def without_version(table: Mapping[str, Any], origin: object) -> dict[str, Any]:
    """The other keys of `table`, once its version is known to be one that this package reads."""
    version = table.get("version", 1)
    if type(version) is not int or version < 1:
        raise ConfigError(f"{origin}: version must be a positive whole number, not {version!r}.")
    if version > FORMAT_VERSION:
        raise ConfigError(
            f"{origin} has format version {version}, but this ppl-bss reads up to {FORMAT_VERSION}. "
            "Upgrade ppl-bss."
        )
    return {key: value for key, value in table.items() if key != "version"}


def override(
    table: Mapping[str, Any], overrides: Mapping[str, Any], top_keys: Iterable[str] = ()
) -> dict[str, Any]:
    """A copy of `table` with the overrides applied.

    `channel={"taps": 8}`, `"channel.taps"` and plain `taps=8` are the same. The plain form is for a key
    that is not in `top_keys` and that the file has one table down. Tables merge, but one whose `kind`
    changes keeps only its `value`. `None` restores the default.
    """
    result = copy.deepcopy(dict(table))
    for key, value in overrides.items():
        path = key.split(".")
        if path[0] not in result and path[0] not in top_keys:
            owners = [name for name, inner in result.items() if isinstance(inner, dict) and path[0] in inner]
            if len(owners) > 1:
                spellings = " or ".join(f"'{owner}.{key}'" for owner in owners)
                raise ConfigError(f"The override {key!r} is ambiguous. Write {spellings}.")
            path = owners + path
        for name in reversed(path):
            value = {name: value}
        _merge(result, value)
    return result


def _merge(table: dict[str, Any], changes: Mapping[str, Any]) -> None:
    for key, value in changes.items():
        if value is None:
            table.pop(key, None)
        elif isinstance(value, Mapping):
            old = table.get(key)
            if not isinstance(old, dict):
                table[key] = {}
            elif "kind" in old and value.get("kind", old["kind"]) != old["kind"]:
                table[key] = {"value": old["value"]} if "value" in old else {}
            _merge(table[key], value)
        else:
            table[key] = value.tolist() if hasattr(value, "tolist") else value


def validate(schema: type[S], table: Mapping[str, Any], origin: object) -> S:
    """The validated table, or a `ConfigError` that names `origin` and each key at fault."""
    try:
        return schema.model_validate(table)
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            where = ".".join(str(part) for part in fault["loc"])
            what = fault["msg"].removeprefix("Value error, ")
            faults.append(f"{where}: {what}" if where else what)
        raise ConfigError(f"{origin}: " + "\n  ".join(faults)) from None


def load(
    schema: type[S], name_or_path: str | os.PathLike[str], folder: Folder, overrides: Mapping[str, Any]
) -> S:
    """Reads, overrides and validates one file."""
    table = override(read(name_or_path, folder), overrides, schema.model_fields)
    return validate(schema, table, name_or_path)


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Overrides from command-line `key=value` strings. A value is TOML, or else a bare string."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise ConfigError(f"{assignment!r} is not of the form key=value, such as channel.taps=8.")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = text
    return overrides
