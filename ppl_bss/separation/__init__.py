"""A recording in, its sources out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ppl_bss.separation.types import Estimate, Options, Separation, Separator, Turn

if TYPE_CHECKING:
    from ppl_bss.separation.api import excerpt_length, restore, separate, start

__all__ = [
    "Estimate",
    "Options",
    "Separation",
    "Separator",
    "Turn",
    "excerpt_length",
    "restore",
    "separate",
    "start",
]


def __getattr__(name: str) -> Any:
    # The pipeline brings in torch, which takes seconds, so it waits until it is used.
    if name in __all__:
        return getattr(import_module("ppl_bss.separation.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
