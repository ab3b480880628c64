"""Finds the static sites whose particles have collapsed.

A site of `init` is drawn once, so resampling can only thin its values out. Once a few are left, its posterior
looks narrow, and lies wherever those happened to be.
"""

import warnings
from collections.abc import Mapping

import numpy as np

from ppl_bss.inference.core.layout import Particles
from ppl_bss.inference.export.lineage import FEWEST_ANCESTORS, collapse_message, families, is_discrete
from ppl_bss.inference.runtime.explanation import SiteFate


def warn_of_collapse(particles: Particles, fates: Mapping[str, SiteFate]) -> None:
    """Warns of each sampled static site whose weight lies on too few of its first values."""
    for entry in particles.layout.entries:
        site = str(entry.key.name)
        if (
            entry.key.kind != "init"
            or not entry.rows
            or particles.values.is_meta
            or fates[site].fate != "sampled"
        ):
            continue
        values = particles.values[list(entry.rows)].permute(1, 2, 0).cpu().double().numpy()
        if is_discrete(values):  # its posterior may well lie on one value
            continue
        weights = particles.log_weights.cpu().double().exp().numpy()
        effective = np.median(
            [1 / np.square(np.bincount(*each)).sum() for each in zip(families(values), weights, strict=True)]
        )
        if effective < min(FEWEST_ANCESTORS, weights.shape[1] / 2):
            warnings.warn(collapse_message(site, effective), stacklevel=3)
