"""Runs a model's `init` or `step` once and records what it computes as a graph of scalars."""
