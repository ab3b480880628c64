"""Blind identification of short filters: the channel, the noise level and the number of sources.

A particle filter that starts from a vague channel does not find the sources, so the time-domain methods start
from a cheaper likelihood in the STFT domain (`whittle`), maximised from several guesses (`starts`, `search`).
"""
