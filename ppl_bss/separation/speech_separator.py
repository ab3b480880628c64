"""What the convolutive and the causal separator share: both run the `speech` model on a tracked channel."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ppl_bss import models
from ppl_bss.dsp.backlog import Backlog
from ppl_bss.separation import engine
from ppl_bss.separation.acquisition import Acquired, SpeechSettings
from ppl_bss.separation.identification.checks import uncertain_sources
from ppl_bss.separation.identification.tracking import Tracker
from ppl_bss.separation.streaming import SegmentSeparator
from ppl_bss.separation.types import Estimate


@dataclass(kw_only=True)
class SpeechSeparator(SegmentSeparator):
    """The recording over its `sensor_levels` has noise of variance `noise_var`, unless that changes.

    Attributes:
        moving, tracks: Whether the channel moved in the excerpt, and whether it is followed afterwards.
        energy: (2, sources), the summed squares of the images and of their standard deviations.
        clip_limits: (2, sensors), in the model's units.
    """

    settings: SpeechSettings
    tracker: Tracker
    noise_var: float
    frame: int
    moving: bool
    tracks: bool
    draw_every: int
    energy: np.ndarray
    clip_limits: np.ndarray | None = None

    @classmethod
    def of(cls, acquired: Acquired, settings: SpeechSettings, tracker: Tracker, **others: Any) -> Self:
        """The separator that starts from `acquired`. `others` are the fields that acquisition leaves open."""
        found = acquired.found
        return cls(
            settings=settings,
            warnings=found.warnings,
            channel=tracker.path[0] * acquired.scales[:, None, None],
            tracker=tracker,
            noise_var=found.frames.noise,
            frame=acquired.frame,
            moving=len(found.tracker.path) > 1,
            tracks=len(acquired.scales) > 1 and acquired.options.drift != 0,
            energy=np.zeros((2, settings.num_sources)),
            clip_limits=None if acquired.limits is None else acquired.limits / acquired.scales,
            **others,
        )

    def notices(self) -> list[str]:
        lost = self.tracker.lost_at(self._hop)
        places = ", ".join(self.place(sample, self.settings.working_rate) for sample in lost[:8])
        return [
            f"the channel was lost and found again {len(lost)} time(s), near {places}: "
            "the sources are poor there, and may have changed order"
        ] * bool(lost)

    def finish(self, backlog: Backlog) -> Estimate:
        self.warnings = self.warnings or uncertain_sources(*self.energy)
        return engine.read(self.engine.flush(draw_every=self.draw_every), self.settings)

    @property
    def _hop(self) -> int:
        return self.frame // 2

    def _recorded_model(self) -> Any:
        """The model that the settings record, with its noise in the model's own units."""
        return models.load(self.settings.model_spec, **{"noise.variance.value": self.noise_var})

    def _note_drift(self) -> None:
        self.settings.drift = self.tracker.drift(self.moving, (self.settings.working_rate or 1) / self._hop)

    def _note_energy(self, estimate: Estimate) -> None:
        self.energy += np.stack([(estimate.sources**2).sum(0), (estimate.source_sd**2).sum(0)])
