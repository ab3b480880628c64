"""Finds where the engine should start: the channel, the noise level and the sizes of the model.

A particle filter that starts from a vague channel does not find the sources, so the start comes from
a cheaper likelihood in short-time spectra (`whittle`), climbed from several guesses (`starts`, `search`).
"""

from ppl_bss.separation.acquisition.acquire import Start, acquire, choose_frame

__all__ = ["Start", "acquire", "choose_frame"]
