"""A recording in, its sources out."""

from ppl_bss.separation.types import Estimate, Options, Separation, Separator

__all__ = ["Estimate", "Options", "Separation", "Separator"]
