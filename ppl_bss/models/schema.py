"""Model files: the registries of families and parts, and `load`."""

import os
import pkgutil
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveInt

from ppl_bss import _config
from ppl_bss._config import ConfigError, Spec
from ppl_bss._errors import suggest
from ppl_bss.models import from_data
from ppl_bss.models.process_specs import NonNegative, spread
from ppl_bss.models.source_channel import SourceChannelModel

# Each entry is "module:class" of a Spec, imported on first use. The first of each table is the default.
# A family has `build()`. A part has `build(num_sources, num_sensors)`.
FAMILIES = {
    "source-channel": "ppl_bss.models.schema:SourceChannelSpec",
    "room": "ppl_bss.models.room:RoomSpec",
    "room-beams": "ppl_bss.models.room:BeamSpec",
    "instantaneous": "ppl_bss.models.instantaneous:InstantaneousSpec",
}
SOURCES = {
    "tvar": "ppl_bss.models.part_specs:TVARSourceSpec",
    "speech": "ppl_bss.models.speech:SpeechSourceSpec",
}
CHANNELS = {
    "fir": "ppl_bss.models.part_specs:FIRChannelSpec",
    "speech": "ppl_bss.models.speech:SpeechChannelSpec",
}
NOISES = {
    "white": "ppl_bss.models.part_specs:WhiteNoiseSpec",
}


def _schema(registry: Mapping[str, str], key: str, table: Mapping[str, Any]) -> type[Spec]:
    name = str(table.get(key, next(iter(registry))))
    if name not in registry:
        raise ConfigError(f"unknown {key} {name!r}. {suggest(name, registry)}")
    return pkgutil.resolve_name(registry[name])


def _part(registry: Mapping[str, str], table: Any) -> Spec:
    if isinstance(table, Spec):
        return table
    if not isinstance(table, Mapping):
        raise ValueError("must be a table; to use a Python part, call model.replace")
    return _schema(registry, "kind", table).model_validate(table)


class SourceChannelSpec(Spec):
    """A source, a channel and noise. `from_data` holds the keys left to the data, with their stand-ins."""

    family: Literal["source-channel"] = "source-channel"
    description: str = ""
    num_sources: PositiveInt = 1
    num_sensors: PositiveInt = 2
    window_var: NonNegative = 0.0
    priors_from_data: bool = False
    from_data: dict[str, Any] = Field(default_factory=dict)
    source: Annotated[Any, BeforeValidator(partial(_part, SOURCES))] = Field({}, validate_default=True)
    channel: Annotated[Any, BeforeValidator(partial(_part, CHANNELS))] = Field({}, validate_default=True)
    noise: Annotated[Any, BeforeValidator(partial(_part, NOISES))] = Field({}, validate_default=True)

    def build(self) -> SourceChannelModel:
        source, channel, noise = (
            part.build(self.num_sources, self.num_sensors) for part in (self.source, self.channel, self.noise)
        )
        window_var = spread(self.window_var, (self.num_sources,), "window_var")[:, None]
        return SourceChannelModel(source, channel, noise, window_var=window_var, spec=self)


def load(name_or_path: str | os.PathLike[str] | Mapping[str, Any], /, **overrides: Any) -> Any:
    """The Pyro model that a named model, a TOML file or a dictionary of the same shape declares.

    Args:
        name_or_path: One of `names()`, a path, or a dictionary.
        overrides: They override the file, as in `load("daly-simo", taps=8, noise={"variance": 0.1})`.
            A key that is overridden is no longer left to the data, unless its new value is "auto".

    Returns:
        A `SourceChannelModel`, or the model of the file's `family`. Its `spec` holds the declaration.

    Raises:
        ConfigError: With the file and the key at fault.
    """
    if isinstance(name_or_path, Mapping):
        whole, origin = name_or_path, "model"
    else:
        whole, origin = _config.parse(_config.locate(name_or_path, "models")), str(name_or_path)
    table = _config.without_version(whole, origin)
    try:
        schema = _schema(FAMILIES, "family", {**table, **overrides})
    except ConfigError as error:
        raise ConfigError(f"{origin}: {error}") from None
    spec: Any
    if schema is SourceChannelSpec:
        table, left = from_data.resolve(table, whole.get("version", 1), overrides, schema)
        spec = _config.validate(schema, table, origin)
        stand_ins = {key: from_data.lookup(spec.model_dump(), key) for key in sorted(left)}
        spec = spec.model_copy(update={"from_data": stand_ins})
    else:
        spec = _config.validate(schema, _config.override(table, overrides, schema.model_fields), origin)
    try:
        return spec.build()
    except ValueError as error:
        raise ConfigError(f"{origin}: {error}") from None


def names() -> list[str]:
    """The models that `load` knows by name."""
    return list(_config.named_files("models"))
