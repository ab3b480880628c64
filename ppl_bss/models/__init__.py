"""Pyro state-space models of sources, channels and noise, composed in Python or declared in TOML."""

from .._config import ConfigError
from .parts import FIRChannel, TVARSource, WhiteNoise
from .schema import load, names
from .simulation import simulate
from .source_channel import SourceChannelModel

__all__ = [
    "ConfigError",
    "FIRChannel",
    "SourceChannelModel",
    "TVARSource",
    "WhiteNoise",
    "load",
    "names",
    "simulate",
]
