"""Separation under a model's own priors, stated or learned, from a variational start in the time domain."""

from ppl_bss.separation.method import Method
from ppl_bss.separation.methods.variational import cost, initialise, separator, suitability

METHOD = Method(
    suitability.claim, suitability.offer, initialise.initialise, separator.VariationalSeparator, cost.cost
)
