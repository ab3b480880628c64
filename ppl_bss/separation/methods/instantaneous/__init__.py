"""Sources that reach every sensor at once, as in EEG, ECG and instruments: the `instantaneous` model."""

from ppl_bss.separation.method import Method
from ppl_bss.separation.methods.instantaneous import cost, initialise, separator, suitability
from ppl_bss.separation.preprocess.limits import MAX_SENSORS, MAX_SOURCES

METHOD = Method(
    suitability.claim,
    suitability.offer,
    initialise.initialise,
    separator.InstantaneousSeparator,
    cost.cost,
    most_sensors=MAX_SENSORS,
    most_sources=MAX_SOURCES,
)
