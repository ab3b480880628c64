"""Pyro state-space models of sources, channels and noise, composed in Python or declared in TOML."""

from ppl_bss._config import ConfigError
from ppl_bss.models.parts import FIRChannel, TVARSource, WhiteNoise
from ppl_bss.models.schema import load, names
from ppl_bss.models.simulation import simulate
from ppl_bss.models.source_channel import SourceChannelModel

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
