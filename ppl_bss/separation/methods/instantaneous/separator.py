"""Runs the `instantaneous` model on the engine, a segment at a time, with a filter for each group."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss._errors import FAILED
from ppl_bss.dsp.backlog import Backlog
from ppl_bss.inference import Posterior
from ppl_bss.separation.methods.instantaneous import interference
from ppl_bss.separation.methods.instantaneous.dynamics import ORDER
from ppl_bss.separation.methods.instantaneous.gaps import Filler
from ppl_bss.separation.methods.instantaneous.groups import reduce
from ppl_bss.separation.methods.instantaneous.mixing import MixingFit
from ppl_bss.separation.methods.instantaneous.priors import SourcePriors
from ppl_bss.separation.placement import PlacedFilter
from ppl_bss.separation.streaming import Grid, RunSettings, SegmentSeparator
from ppl_bss.separation.types import Estimate

_SEGMENT_UNIT, _LOOKAHEAD_UNIT = 64, 16
"""Samples in one unit of the recipe's `stream.segment` and `stream.lookahead`."""

_HISTORY, _HISTORY_FOR_DRIFT = 1024, 4096


@dataclass(kw_only=True)
class InstantaneousSettings(RunSettings):
    """What the method reports of a run.

    Attributes:
        groups: The sources, from 0, of each member of the posterior's "group" axis.
        hum, drift_below: The frequencies that were taken out, in Hz or without a rate in cycles a sample.
        still_mixing: Says that the channel's one tap is the mixing matrix of the whole recording.
    """

    model_spec: dict[str, Any]
    passes: int
    groups: list[list[int]]
    hum: list[float]
    drift_below: float | None
    still_mixing: bool = True


@dataclass(kw_only=True)
class InstantaneousSeparator(SegmentSeparator):
    """Each pass but the last over a segment is a step of EM for the excitation variances.

    Attributes:
        groups: (groups, size), as `groups.choose_groups` gives them.
        lines, slow_limit: The frequencies of the hum and the limit of the drift, in cycles a sample.
        energy: (2, sources), the summed squares of the sources and of their standard deviations.
    """

    settings: InstantaneousSettings
    mixing: MixingFit
    priors: SourcePriors
    filler: Filler
    groups: np.ndarray
    lines: list[float]
    slow_limit: float
    draw_every: int
    energy: np.ndarray

    def prepare(self, model: Any) -> None:
        own, recipe, size = self.settings, self.settings.recipe, self.groups.shape[1]
        smoothed = ("s", "e") if own.passes > 1 else ("s",)
        self._batch = len(self.groups) if len(self.groups) > 1 else None
        self.engine = PlacedFilter(
            models.load(own.model_spec, num_sources=size, num_sensors=size, noise=1.0),
            num_particles=recipe.particles,
            lag=dict.fromkeys(smoothed, recipe.lag),
            chains=recipe.chains,
            batch=self._batch,
            seed=own.seed,
            backend=own.backend,
            resampling=recipe.resampling,
            ess_threshold=recipe.ess_threshold,
            moments=(*smoothed, "y") if recipe.predictions else smoothed,
            predictions=recipe.predictions,
        )
        starts = (self.priors.coefficients, self.priors.past_root)
        self.engine.init(*(self._grouped(values, 0)[slice(None) if self._batch else 0] for values in starts))

    @property
    def grid(self) -> Grid:
        stream = self.settings.recipe.stream
        segment, history = stream.segment * _SEGMENT_UNIT, _HISTORY_FOR_DRIFT if self.slow_limit else _HISTORY
        return Grid(
            segment, segment + stream.lookahead * _LOOKAHEAD_UNIT, history, self.settings.recipe.lag + 1
        )

    def process(self, backlog: Backlog, low: int, high: int) -> Estimate:
        early, late = max(low - self.grid.history, 0), min(low + self.grid.wait, backlog.end)
        heard, own = backlog.read(early, late).T, slice(low - early, high - early)
        known = ~np.isnan(heard)
        cleaned = self._cleaned(self.filler.fill(heard), known)
        weights = 1.0 * ((known.sum(0) >= self.settings.num_sources) & (np.arange(late - early) >= ORDER))
        variances = self.priors.first_variances(self.mixing.demixing @ cleaned, weights)[:, own]
        sensors = np.where(known, cleaned, np.nan)[:, own].T / np.sqrt(self.mixing.noise)
        observations = reduce(sensors, self.mixing.whitened, self.groups)

        def feed(draw_every: int) -> Posterior:
            series = (*observations, np.moveaxis(self._grouped(variances, 1), -1, 0))
            return self.engine.feed(
                *(each if self._batch else each[:, 0] for each in series), draw_every=draw_every
            )

        for _ in range(self.settings.passes - 1):
            before = self.engine.state_dict()
            mean, variance = self._moments(Posterior.concatenate([feed(0), self.engine.flush()]), "e")
            variances = self.priors.next_variances((mean**2 + variance)[low - high :].T)
            self.engine.load_state_dict(before)
        piece = feed(self.draw_every)
        if not low:
            self.settings.backend = self.engine.explain().backend
        return self._estimate(piece)

    def finish(self, backlog: Backlog) -> Estimate:
        estimate = self._estimate(self.engine.flush(draw_every=self.draw_every))
        if len(unsure := np.flatnonzero(self.energy[0] < self.energy[1]) + 1):
            self.warnings.append(
                FAILED
                * (len(unsure) == self.settings.num_sources)
                + f"source {', '.join(map(str, unsure))} is more uncertain than it is loud: "
                "there may be fewer sources"
            )
        return estimate

    def _cleaned(self, filled: np.ndarray, known: np.ndarray) -> np.ndarray:
        filled = filled - sum(interference.hums(filled, self.lines, known))
        return (
            filled - self.mixing.drift(filled[:, None], self.slow_limit)[:, 0] if self.slow_limit else filled
        )

    def _grouped(self, values: np.ndarray, empty: float) -> np.ndarray:
        """From (sources, ...) to (groups, size, ...)."""
        return np.concatenate([values, np.full_like(values[:1], empty)])[self.groups]

    def _moments(self, piece: Posterior, site: str) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of a site, each (steps, sources)."""
        places = np.argsort(self.groups.ravel())[: self.settings.num_sources]
        mean, variance = (each(site).numpy(force=True) for each in (piece.mean, piece.variance))
        return mean.reshape(len(mean), -1)[:, places], variance.reshape(len(mean), -1)[:, places]

    def _estimate(self, piece: Posterior) -> Estimate:
        if "s" not in piece.sites:
            return replace(Estimate.empty(self.settings.num_sources), posteriors=(piece,))
        mean, variance = self._moments(piece, "s")
        # The mixing is a point estimate. To first order, its error adds a share of each source to the others.
        variance = variance + (mean**2 + variance) @ self.mixing.leakage.T
        self.energy += np.stack([(mean**2).sum(0), variance.sum(0)])
        # Noise that the data cannot reveal is anywhere from none to all that they have room for.
        variance = variance + self.mixing.possible_noise / 2 * self.mixing.output_noise
        gains = self.mixing.matrix[self.settings.reference]
        gain_var = gains**2 @ self.mixing.leakage
        heard_sd = np.sqrt(gains**2 * variance + gain_var * mean**2)
        return Estimate(gains * mean, mean, heard_sd, np.sqrt(variance), (piece,))
