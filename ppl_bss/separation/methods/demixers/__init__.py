"""The online demixers as a method. A recipe selects one."""

from ppl_bss.separation.method import Method
from ppl_bss.separation.methods.demixers import cost, initialise, separator, suitability

METHOD = Method(
    suitability.claim, suitability.offer, initialise.initialise, separator.DemixerSeparator, cost.cost
)
