"""The engine's runs of the switching model: the probability that each seat is heard in each frame."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from ppl_bss.models.turns import LEAST_SHARE, TurnModel
from ppl_bss.separation.placement import PlacedFilter

STEP_FRAMES = 4
CONTEXT_STEPS = 8
"""The steps that an estimate waits for, and those before a segment that are filtered again with it."""
PARTICLES = 512
_OPEN = 0.2
"""A gate is wide open from this probability on: a lost syllable is worse than a leaked one."""
_MARGIN_STEPS = 3
"""The faint ends of words hold too small a share to be heard, so a gate opens early and closes late."""


class Speaking:
    """Fixed-lag smoothing of `TurnModel`, afresh for each segment."""

    def __init__(self, owners: list[int], particles: int, seed: int, backend: str) -> None:
        self.smc = PlacedFilter(
            TurnModel(tuple(owners)), None, particles, lag=CONTEXT_STEPS, moments="speaks", draws=0,
            seed=seed, backend=backend, check_track=False,
        )  # fmt: skip

    def probabilities(self, before: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `shares` (seats, frames) after the shares `before`: the probabilities, and a soft gate."""
        both = np.concatenate([before, shares], 1)
        starts = np.arange(0, both.shape[1], STEP_FRAMES)
        means = np.add.reduceat(both, starts, 1) / np.diff(starts, append=both.shape[1])
        heard = self.smc.run(np.log(means.T.astype(float) + LEAST_SHARE)).mean("speaks").numpy(force=True).T
        gate = np.minimum(maximum_filter1d(heard, 2 * _MARGIN_STEPS + 1, mode="nearest") / _OPEN, 1)
        frames = np.repeat(np.stack([heard, gate]), STEP_FRAMES, -1)[..., before.shape[1] : both.shape[1]]
        return frames[0], frames[1].astype(np.float32)
