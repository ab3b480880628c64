"""Separation from file to folder: outputs, checkpoints and batches."""
