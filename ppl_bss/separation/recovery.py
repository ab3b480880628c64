"""Keeps a filter going whose particles carry the sources, and so can lose track of them.

Such a filter is fed a short stretch at a time. If it is lost there, it is taken back to the stretch's start,
and where it went wrong its past samples are replaced by those of a smoother that integrates the sources out.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pyro.infer.smcfilter import SMCFailed

from ppl_bss.inference import SMC, Posterior
from ppl_bss.models import SourceChannelModel
from ppl_bss.models.processes import Given
from ppl_bss.models.source_channel import Restart
from ppl_bss.separation import engine
from ppl_bss.separation.streaming import SegmentSeparator

_STRETCH = 256
_FIRST_SPAN = 8
"""The steps that are restarted where a failure names only its beginning. Each further one doubles them."""

_ALLOWANCE, _LOST = 0.5, 40.0
"""Page's CUSUM, in nats: what a sound filter may fall behind the exact one in a step, and the alarm level."""

_PLACES_KEPT = 8


def restartable(model: SourceChannelModel) -> SourceChannelModel:
    """`model` with the covariates that `Losses.feed` supplies."""
    window = Given("restart_window", (model.num_sources, model.memory))
    return model.replace(restart=Restart(Given("restart", (1,)), window))


@dataclass
class Losses:
    """How often a filter was lost, the first places, and the steps that were restarted and fed in all."""

    count: int = 0
    places: list[int] = field(default_factory=list)
    restarted: int = 0
    fed: int = 0

    def feed(
        self,
        smc: SMC,
        y: np.ndarray,
        covariates: Mapping[str, np.ndarray],
        first: int,
        draw_every: int,
        smoothed: Callable[[], np.ndarray],
        exact: np.ndarray | None = None,
    ) -> Posterior:
        """As `engine.feed`, for a `restartable` model whose next step is `first`.

        Args:
            smoothed: Gives the dry sources up to the end of `y`. It is called only at a loss.
            exact: (steps,), the log evidence of each step under an exact filter. Without it, only the
                engine's own checks notice a loss.
        """
        smoothed, shape = cache(smoothed), (len(y), smc.model.num_sources, smc.model.memory)
        flags, windows, pieces = np.zeros((len(y), 1)), np.zeros(shape), []
        for low in range(0, len(y), _STRETCH):
            own, saved, span = slice(low, min(low + _STRETCH, len(y))), smc.state_dict(), _FIRST_SPAN
            while True:
                inputs = {**covariates, "restart": flags, "restart_window": windows}
                try:
                    piece = engine.feed(
                        smc, y[own], {key: each[own] for key, each in inputs.items()}, draw_every
                    )
                    lost = None if exact is None else _falls_behind(piece, exact[own], flags[own, 0] > 0)
                except SMCFailed as failure:
                    if flags[own].all():
                        raise
                    step = (getattr(failure, "step", None) or 0) - first - low
                    lost, span = slice(max(step - span, 0), max(step, 0) + span), 2 * span
                if lost is None:
                    break
                smc.load_state_dict(saved)
                flags[own][lost], windows = 1, _windows(smoothed(), shape)
            pieces.append(piece)
        begins = first + np.flatnonzero(np.diff(flags[:, 0], prepend=0) > 0)
        self.places = [*self.places, *begins.tolist()][:_PLACES_KEPT]
        self.count, self.fed = self.count + len(begins), self.fed + len(y)
        self.restarted += int(flags.sum())
        return Posterior.concatenate(pieces)

    def notices(self, separator: SegmentSeparator) -> list[str]:
        """A warning that says where, if the filter was ever lost."""
        if not self.count:
            return []
        rate = separator.settings.working_rate
        places = ", ".join(dict.fromkeys(separator.place(step, rate) for step in self.places))
        percent = 100 * self.restarted / self.fed
        return [
            f"the particles lost track of the sources {self.count} time(s), first near {places}, and went on "
            f"from a Kalman smoother's estimate, which stood in for {percent:.2g}% of "
            "the samples. A block guide is lost less often, and the default recipe never"
        ]


def _windows(dry: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """The samples before each of the last `shape[0]` of `dry`, newest first."""
    padded = np.pad(dry, ((shape[2], 0), (0, 0)))
    return np.ascontiguousarray(sliding_window_view(padded[:-1], shape[2], axis=0)[-shape[0] :, :, ::-1])


def _falls_behind(piece: Any, exact: np.ndarray, restarted: np.ndarray) -> slice | None:
    """The first run of steps over which a chain predicts far worse than the exact filter, if any."""
    behind = (exact - piece.log_evidence_by_step.numpy(force=True)).max(0) - _ALLOWANCE
    total = np.r_[
        0,
        np.cumsum(np.where(restarted, -_ALLOWANCE, np.nan_to_num(behind, nan=2 * _LOST)).clip(max=2 * _LOST)),
    ]
    alarms = np.flatnonzero(total - np.minimum.accumulate(total) > _LOST)
    return slice(int(total[: alarms[0]].argmin()), int(alarms[0])) if len(alarms) else None
