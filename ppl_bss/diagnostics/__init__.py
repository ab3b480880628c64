"""Scores, bounds, ArviZ export, plots and the report."""
