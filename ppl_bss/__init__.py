"""Blind source separation with Rao-Blackwellised sequential Monte Carlo on Pyro models."""
