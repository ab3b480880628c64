"""Separation and dereverberation of recordings from rooms, with the subband model of `models.room`."""

from ppl_bss.separation.method import Method
from ppl_bss.separation.methods.room import cost, initialise, separator, suitability

METHOD = Method(
    suitability.claim, suitability.offer, initialise.initialise, separator.RoomSeparator, cost.cost
)
