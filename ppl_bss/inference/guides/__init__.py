"""Proposals for the sampled sites: a user's Pyro guide, or one derived from the analysis of the model."""
