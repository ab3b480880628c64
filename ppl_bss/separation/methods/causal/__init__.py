"""The `speech` model tracked sample by sample, with a few milliseconds of latency: the recipe `instant`."""

from ppl_bss.separation.method import Method
from ppl_bss.separation.methods.causal import initialise, separator, suitability

METHOD = Method(
    suitability.claim,
    suitability.offer,
    initialise.initialise,
    separator.CausalSeparator,
    suitability.cost,
    suitability.decimation,
)
