"""Sources that reach every sensor at once, as in EEG, ECG and instruments: the `instantaneous` model."""

from ppl_bss.separation.method import Method
from ppl_bss.separation.methods.instantaneous import initialise, separator, suitability

METHOD = Method(suitability.claim, suitability.offer, initialise.initialise, separator.InstantaneousSeparator)
