"""Learns a model's parameters: by maximum marginal likelihood (`fitting`), or as a posterior (`sampling`)."""
