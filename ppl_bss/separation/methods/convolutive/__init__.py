"""Sources whose loudness varies, through short filters: the `speech` model, in the time domain."""

from ppl_bss.separation.method import Method
from ppl_bss.separation.methods.convolutive import cost, initialise
from ppl_bss.separation.methods.convolutive.separator import ConvolutiveSeparator
from ppl_bss.separation.methods.convolutive.suitability import claim, decimation, offer

METHOD = Method(claim, offer, initialise.initialise, ConvolutiveSeparator, cost.cost, decimation)
