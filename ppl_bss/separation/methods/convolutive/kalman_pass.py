"""The exact Kalman smoother of the `speech` model, with coefficients and variances at their means."""

from typing import Any, NamedTuple

import numpy as np

from ppl_bss.models import FIRChannel, SourceChannelModel, TVARSource, WhiteNoise
from ppl_bss.models.processes import Given
from ppl_bss.separation.placement import PlacedFilter

MARGIN = 96
"""Samples on each side of a segment that let the pass settle."""

_PIECES = 4
"""The pass takes this many pieces of a segment side by side, which fill a vector of the fused back end."""


def _overlapping_pieces(length: int) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The samples of each piece, (steps, pieces), and each sample's step and piece, clear of the joins."""
    steps = min(-(-(length + 2 * (_PIECES - 1) * MARGIN) // _PIECES), length)
    firsts, samples = np.linspace(0, length - steps, _PIECES).astype(int), np.arange(length)
    piece = np.abs(samples[:, None] - firsts - (steps - 1) / 2).argmin(1)
    return firsts + np.arange(steps)[:, None], (samples - firsts[piece], piece)


class Smoothed(NamedTuple):
    """The dry sources (samples, sources), and the log evidence of each sample given the earlier ones."""

    dry: np.ndarray
    log_evidence: np.ndarray


class KalmanPass:
    """Smooths segments with a linear Gaussian model of the sizes of `model`, so one particle is exact.

    Args:
        lag: The later samples that each estimate waits for.
        backend: The engine's.
    """

    def __init__(self, model: SourceChannelModel, lag: int, backend: str) -> None:
        sources, sensors = model.num_sources, model.num_sensors
        held = model.replace(
            source=TVARSource(
                Given("a_centre", (sources, model.source.order)), Given("source_var_centre", (sources,))
            ),
            channel=FIRChannel(Given("h_centre", (sensors, sources, model.channel.taps))),
            noise=WhiteNoise(Given("noise_var", (sensors,))),
        )
        effort: dict[str, Any] = {"num_particles": 1, "moments": "s", "draws": 0, "batch": _PIECES}
        self._smc = PlacedFilter(held, lag={"s": lag}, integrate="s", seed=0, backend=backend, **effort)

    def __call__(self, y: np.ndarray, covariates: dict[str, np.ndarray]) -> Smoothed:
        """`y` is (samples, sensors), and each covariate has a first axis of samples."""
        samples, places = _overlapping_pieces(len(y))
        series = [y, *(covariates[name] for name in self._smc.model.covariates)]
        posterior = self._smc.run(*(values[samples] for values in series))
        results = (posterior.mean("s"), posterior.log_evidence_by_step[0])
        return Smoothed(*(values.numpy(force=True)[places] for values in results))
