"""Markov moves that follow resampling. Each redraws recent values, and keeps the posterior."""
