"""Separation and dereverberation of recordings from rooms, with the subband model of `models.room`."""

from ppl_bss.separation.room.choice import choose
from ppl_bss.separation.room.separator import RoomSeparator
from ppl_bss.separation.room.setup import start

__all__ = ["choose", "restore", "start"]

restore = RoomSeparator.restore
