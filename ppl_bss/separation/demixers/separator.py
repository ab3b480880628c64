"""An online demixer as a block-wise `Separator`, so that a recipe can select it in `separate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.separation.backlog import checked_block
from ppl_bss.separation.demixers.demixer import Demixer, DemixerSpec, demix
from ppl_bss.separation.types import Estimate, Options

# The excerpt is replayed up to about this length, so that the output is separated from its first sample.
WARM_UP_SAMPLES = 120_000
_CHUNK = 16_384
_MODEL_OPTIONS = ("taps", "ar_order", "noise", "drift", "particles", "lag", "chains")


@dataclass
class DemixerSeparator:
    """`whitening`, (sources, sensors), takes the sensors to their principal components.

    A demixer has no posterior, so its estimates have NaN for their standard deviations. Each dry source is
    scaled so that its gains to the sensors have unit norm, in units of the excerpt's RMS `level`.
    """

    demixer: Demixer
    whitening: np.ndarray
    level: float
    reference: int
    settings: dict[str, Any]
    channel: np.ndarray | None = None
    incomplete: int = 0
    latency: int = 0

    @property
    def warnings(self) -> list[str]:
        if not self.incomplete:
            return []
        return [
            f"{self.incomplete} samples lack a sensor. A demixer needs every sensor, so they are output as "
            "zero; the default recipe fills them in."
        ]

    def feed(self, block: np.ndarray) -> Estimate:
        block = checked_block(block, self.whitening.shape[1])
        pieces = [self._separate(block[start : start + _CHUNK]) for start in range(0, len(block), _CHUNK)]
        return Estimate.join(pieces) if pieces else self.flush()

    def flush(self) -> Estimate:
        return Estimate.empty(len(self.whitening))

    def _separate(self, block: np.ndarray) -> Estimate:
        self.incomplete += int((~np.isfinite(block).all(1)).sum())
        components = _project(self.whitening, block)
        matrices = self.demixer.adapt(components)
        outputs, gains = demix(matrices, components), self._gains(matrices)
        unknown = np.full(outputs.shape, np.nan)
        dry = outputs * np.linalg.norm(gains, axis=1) / self.level
        return Estimate(outputs * gains[:, self.reference], dry, unknown, unknown)

    def _gains(self, matrices: np.ndarray) -> np.ndarray:
        """From the outputs to the sensors, (..., sensors, sources)."""
        return np.linalg.pinv(self.whitening) @ np.linalg.inv(matrices)

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "kind": "demixer", "demixer": self.demixer.state_dict()}


def _project(whitening: np.ndarray, block: np.ndarray) -> np.ndarray:
    # Not a matrix product, whose rounding would depend on the size of the block.
    return (whitening * np.asarray(block, float)[:, None, :]).sum(-1)


def start(excerpt: np.ndarray, options: Options, spec: DemixerSpec) -> DemixerSeparator:
    """A separator that has learned from `excerpt`, (samples, sensors), and awaits the recording."""
    sources, sensors = options.num_sources, excerpt.shape[1]
    if sources is None or not 2 <= sources <= sensors:
        raise InputError(
            f"The {spec.method} demixer needs at least 2 sources and a sensor for each, but there are "
            f"{sources} sources and {sensors} usable sensors. Use the default recipe."
        )
    unused = [name for name in _MODEL_OPTIONS if getattr(options, name) is not None]
    unused += ["model"] if options.model != "auto" else []
    if unused:
        raise ValueError(f"The {spec.method} demixer has no model or particles: drop {', '.join(unused)}.")
    complete = excerpt[np.isfinite(excerpt).all(1)]
    powers, directions = np.linalg.eigh(complete.T @ complete / max(len(complete), 1))
    if not powers[-sources] > 1e-12 * powers[-1]:
        raise InputError(f"The sensors hold fewer than {sources} independent signals. Ask for fewer sources.")
    whitening = (directions[:, -sources:] / np.sqrt(powers[-sources:])).T[::-1].copy()

    demixer = Demixer(sources, **spec.model_dump())
    components = _project(whitening, complete)
    for _ in range(-(-WARM_UP_SAMPLES // len(components))):
        demixer.adapt(components)
    settings = {"model": "instantaneous", "num_sources": sources, "latency": 0, "demixer": spec.model_dump()}
    level = float(np.sqrt(powers.mean()))
    separator = DemixerSeparator(demixer, whitening, level, options.reference, settings)
    gains = separator._gains(demixer.matrix)
    separator.channel = (level * gains / np.linalg.norm(gains, axis=0))[..., None]
    return separator


def restore(state: dict[str, Any]) -> DemixerSeparator:
    fields = {key: value for key, value in state.items() if key != "kind"}
    return DemixerSeparator(**{**fields, "demixer": Demixer.restore(state["demixer"])})
