"""Checks a result against the whole recording, in bounded memory, whichever method made it."""

from ppl_bss.separation.quality.judgement import assess

__all__ = ["assess"]
