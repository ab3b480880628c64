"""The arrays that a scan reads and writes."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

ROUNDING = float(np.finfo(float).eps)
# Lanes come in whole tiles of the fused back end. The other takes as many, so that the two draw alike.
TILE = 4


class StepTable:
    """Numbers for each step, with `margin` more steps at each end. Without `steps`, all steps share them."""

    def __init__(self, width: int, lanes: int, steps: int | None = None, margin: int = 0) -> None:
        self.width, self.varies, self.margin = width, steps is not None, margin
        self.memory = np.zeros((1 if steps is None else steps + 2 * margin, width, lanes))
        self.values = self.memory[margin : len(self.memory) - margin]

    def at(self, step: int) -> Array:
        """(width, lanes)."""
        return self.memory[step + self.margin if self.varies else 0]


Place = tuple[StepTable, int]
