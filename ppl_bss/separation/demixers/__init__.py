"""Online separation of instantaneous mixtures, with no model and no particles."""

from ppl_bss.separation.demixers.demixer import Demixer

__all__ = ["Demixer"]
