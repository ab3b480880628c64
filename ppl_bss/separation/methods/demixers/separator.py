"""Runs an online demixer on the principal components of the sensors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_bss.dsp.backlog import Backlog
from ppl_bss.separation.demixers.demixer import Demixer, DemixerSpec, demix
from ppl_bss.separation.streaming import Grid, RunSettings, SegmentSeparator
from ppl_bss.separation.types import Estimate

SEGMENT = 16_384


@dataclass(kw_only=True)
class DemixerSettings(RunSettings):
    demixer: DemixerSpec
    model: str = "instantaneous"


@dataclass(kw_only=True)
class DemixerSeparator(SegmentSeparator):
    """`whitening`, (sources, sensors), takes the sensors to their principal components.

    A demixer has no posterior, so its estimates have NaN for their standard deviations. Each dry source is
    scaled so that its gains to the sensors have unit norm, in units of the excerpt's RMS `level`.
    """

    settings: DemixerSettings
    whitening: np.ndarray
    incomplete: int = 0

    def prepare(self, model: Any) -> None:
        self.engine = self.engine or Demixer(self.settings.num_sources, **self.settings.demixer.model_dump())

    @property
    def grid(self) -> Grid:
        return Grid(segment=SEGMENT, wait=1)

    def notices(self) -> list[str]:
        if not self.incomplete:
            return []
        return [
            f"{self.incomplete} samples lack a sensor. A demixer needs every sensor, so they are output as "
            "zero; the default recipe fills them in."
        ]

    def process(self, backlog: Backlog, low: int, high: int) -> Estimate:
        block = backlog.read(low, high)
        self.incomplete += int((~np.isfinite(block).all(1)).sum())
        components = project(self.whitening, block)
        matrices = self.engine.adapt(components)
        outputs, gains = demix(matrices, components), self.gains(matrices)
        unknown = np.full(outputs.shape, np.nan)
        dry = outputs * np.linalg.norm(gains, axis=1) / self.settings.level
        return Estimate(outputs * gains[:, self.settings.reference], dry, unknown, unknown)

    def gains(self, matrices: np.ndarray) -> np.ndarray:
        """From the outputs to the sensors, (..., sensors, sources)."""
        return np.linalg.pinv(self.whitening) @ np.linalg.inv(matrices)


def project(whitening: np.ndarray, block: np.ndarray) -> np.ndarray:
    # Not a matrix product, whose rounding would depend on the size of the block.
    return (whitening * np.asarray(block, float)[:, None, :]).sum(-1)
