"""Markov moves that follow resampling: resample-move (Gilks and Berzuini, 2001).

Each redraws recent values, and keeps the posterior.
"""
