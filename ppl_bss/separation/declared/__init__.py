"""Separation under a model's own priors, whether it states them or they are learned (`steady`).

Acquisition here works in the time domain, by a variational bound, and so needs only a few hundred samples.
"""
