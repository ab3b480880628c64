"""Blind source separation with Rao-Blackwellised sequential Monte Carlo on Pyro models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ppl_bss._errors import InputError

if TYPE_CHECKING:
    from ppl_bss import models
    from ppl_bss.separation import separate
    from ppl_bss.separation.transformer import BayesianICA as BayesianICA

# BayesianICA is left out, since `import *` must work without scikit-learn.
__all__ = ["InputError", "models", "separate"]


def __getattr__(name: str) -> Any:
    # PyTorch takes seconds to import, and `ppl-bss --help` needs none of it.
    if name == "separate":
        return import_module("ppl_bss.separation").separate
    if name == "BayesianICA":
        return import_module("ppl_bss.separation.transformer").BayesianICA
    if name == "models":
        return import_module("ppl_bss.models")
    raise AttributeError(f"module 'ppl_bss' has no attribute {name!r}")
