"""Separation and dereverberation of recordings from rooms, with the subband model of `models.room`."""

from ppl_bss.separation.method import Method
from ppl_bss.separation.methods.room import cost, initialise, suitability
from ppl_bss.separation.methods.room.demixed import DemixedSeparator
from ppl_bss.separation.methods.room.separator import RoomSeparator

METHOD = Method(
    suitability.claim, suitability.offer, initialise.initialise, RoomSeparator | DemixedSeparator, cost.cost
)
