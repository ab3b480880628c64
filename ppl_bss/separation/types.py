"""What goes into a separation and what comes out, whichever model does the work."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np

from ppl_bss._errors import InputError

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the work done in it, and its total."""

EXPECTING = "expecting "
"""Opens the name of the stage that states the expected time and memory, just before the work starts."""

ON_DEVICE = " on "


def no_progress(stage: str, done: int, total: int) -> None:
    """The `Progress` of a caller who wants none."""


@dataclass(frozen=True)
class Options:
    """The arguments of `separate`. A setting left as None comes from the data or from the recipe."""

    num_sources: int | None = None
    rate: float | None = None
    model: Any = "auto"
    inference: Any = "default"
    seed: int = 0
    reference: int = 0
    taps: int | None = None
    ar_order: int | None = None
    noise: float | None = None
    drift: float | None = None
    particles: int | None = None
    lag: int | None = None
    chains: int | None = None
    backend: str = "auto"
    keep_extremes: bool = False
    device: str | None = None

    def placement(self) -> str:
        """The back end, with any device but the CPU. Raises `InputError` if the filters cannot run there."""
        if self.device is None or str(self.device) == "cpu":
            return self.backend
        if self.backend == "fused":
            raise InputError(f"the fused back end runs on the CPU, not on {str(self.device)!r}")
        import torch

        try:
            torch.ones(1, dtype=torch.float64, device=self.device).item()
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"PyTorch cannot compute in float64 on the device {str(self.device)!r}: {cause}"
            ) from None
        return f"torch{ON_DEVICE}{self.device}"

    def estimated(self) -> list[str]:
        """The settings of the model that are left to the data."""
        names = ("num_sources", "taps", "ar_order", "noise", "drift")
        return [name for name in names if getattr(self, name) is None]


@dataclass(frozen=True)
class Estimate:
    """Posterior means and standard deviations over a run of samples.

    Attributes:
        sources: (samples, sources). Each source's image at the reference sensor, in the input's units.
        dry: (samples, sources). Each source with the channel removed.
        source_sd: The standard deviations of `sources`, in the same shape.
        dry_sd: Those of `dry`.
        posteriors: The pieces of the engine's posterior that they came from.
    """

    sources: np.ndarray
    dry: np.ndarray
    source_sd: np.ndarray
    dry_sd: np.ndarray
    posteriors: tuple[Any, ...] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.sources)

    def limits(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Gaussian credible limits of `sources`.

        Args:
            level: The probability between the limits.

        Returns:
            The lower and the upper limit, each (samples, sources).

        Raises:
            ValueError: If `level` is not between 0 and 1.
        """
        return _limits(self.sources, self.source_sd, level)

    def dry_limits(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Gaussian credible limits of `dry`. The argument, result and errors are those of `limits`."""
        return _limits(self.dry, self.dry_sd, level)

    def scaled(self, level: float) -> Estimate:
        """With the sources multiplied by `level`. The dry sources have no units."""
        return replace(self, sources=level * self.sources, source_sd=level * self.source_sd)

    def packed(self) -> np.ndarray:
        """The four arrays side by side, (samples, 4 * sources)."""
        return np.hstack([self.sources, self.dry, self.source_sd, self.dry_sd])

    @staticmethod
    def unpack(rows: np.ndarray, posteriors: tuple[Any, ...] = ()) -> Estimate:
        """The inverse of `packed`, from `rows` (samples, 4 * sources)."""
        sources, dry, source_sd, dry_sd = np.hsplit(rows, 4)
        return Estimate(sources, dry, source_sd, dry_sd, posteriors)

    @staticmethod
    def empty(num_sources: int) -> Estimate:
        """An estimate of `num_sources` sources with no samples."""
        return Estimate(*np.zeros((4, 0, num_sources)))

    @staticmethod
    def join(pieces: Sequence[Estimate]) -> Estimate:
        """Consecutive estimates as one.

        Args:
            pieces: One or more, in order, such as the results of `feed` and `flush`.
        """
        posteriors = tuple(posterior for piece in pieces for posterior in piece.posteriors)
        return Estimate.unpack(np.concatenate([piece.packed() for piece in pieces]), posteriors)


class Turn(NamedTuple):
    """The source with this number, from 0, speaks from `start` to `stop`, in seconds of the input."""

    source: int
    start: float
    stop: float


@dataclass(frozen=True, kw_only=True)
class Separation(Estimate):
    """The estimate of a whole recording, with how it was made.

    Attributes:
        posterior: The engine's posterior. `to_arviz` exports it.
        settings: Every choice that was made. `settings["estimated"]` names those that came from the data.
        warnings: What may be wrong with the input or the result, in sentences.
        channel: (sensors, sources, taps). The filters from `dry` to the sensors at the start of the
            recording, at `settings["working_rate"]`. None for a model that has no such filters.
        rate: Samples a second, if known.
        recording: The input, (samples, input columns).
        mixing: (input columns, sources), for the instantaneous model. Each `dry` source's weight in every
            column, those set aside included.
        activity: Who spoke when. None for data that are not sound.
    """

    posterior: Any = field(repr=False)
    settings: dict[str, Any]
    warnings: list[str]
    channel: np.ndarray | None = field(repr=False)
    rate: float | None
    recording: np.ndarray | None = field(default=None, repr=False)
    mixing: np.ndarray | None = field(default=None, repr=False)
    activity: tuple[Turn, ...] | None = field(default=None, repr=False)

    @cached_property
    def images(self) -> np.ndarray:
        """Each source as every input column holds it, (samples, input columns, sources). It has no gaps.

        It is computed when first asked for. In a room it includes the source's reverberation.

        Raises:
            InputError: If the result does not hold its `recording`.
        """
        count = self.sources.shape[1]
        return self._images([[source] for source in range(count)])

    def without(self, sources: int | Iterable[int]) -> np.ndarray:
        """The input less the images of some sources, (samples, input columns).

        All else stays: offsets, noise and gaps.

        Args:
            sources: Their numbers, from 0.

        Raises:
            InputError: If there is no such source.
        """
        from ppl_bss.separation.images import source_numbers

        removed = self._images([source_numbers(sources, self.sources.shape[1])])[..., 0]
        return self.recording - removed

    def _images(self, groups: list[list[int]]) -> np.ndarray:
        """The summed images of each group of sources, (samples, input columns, groups)."""
        from ppl_bss.separation.images import images_of

        if self.recording is None:
            raise InputError("this result does not hold its input, from which the images are computed")
        reader = images_of(
            self.recording, self.sources if self.mixing is None else self.dry, self.mixing, self.rate
        )
        images = np.empty((*self.recording.shape, len(groups)))
        for start in range(0, len(self), reader.step):
            for index, group in enumerate(groups):
                images[start : start + reader.step, :, index] = reader.read(start, start + reader.step, group)
        return images

    def to_arviz(self) -> Any:
        """The posterior, with the settings, as ArviZ reads it."""
        from ppl_bss._arviz import to_arviz
        from ppl_bss.diagnostics.archives import archive_of

        return to_arviz(archive_of(self))


class Separator(Protocol):
    """Takes a recording in blocks of any size, and returns its sources `latency` samples later at most."""

    @property
    def latency(self) -> int:
        """The most samples by which the estimates lag behind what has been fed."""

    @property
    def settings(self) -> dict[str, Any]:
        """Every choice that was made, as in `Separation.settings`."""

    @property
    def warnings(self) -> list[str]:
        """What may be wrong so far. The list can grow until `flush`."""

    @property
    def channel(self) -> np.ndarray | None:
        """(sensors, sources, taps) or None, as in `Separation.channel`."""

    def feed(self, block: np.ndarray) -> Estimate:
        """Takes the next samples.

        Args:
            block: (samples, sensors), of any length. NaN means missing.

        Returns:
            The samples that are ready, which may be none.

        Raises:
            InputError: If the block is complex, or has another number of sensors.
            RuntimeError: If `flush` has been called.
        """

    def flush(self) -> Estimate:
        """Ends the recording and returns the remaining samples. A second call returns none."""

    def state_dict(self) -> dict[str, Any]:
        """All that `restore` needs, as NumPy arrays and JSON values."""


def _limits(mean: np.ndarray, sd: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level}")
    reach = NormalDist().inv_cdf(0.5 + level / 2) * sd
    return mean - reach, mean + reach
