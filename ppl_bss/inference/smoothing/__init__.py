"""Whole-record refinement: blocked Gibbs sweeps over every latent site of a finished series."""
