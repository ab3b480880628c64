"""Makes a real recording fit for the model, and puts the results back on the recording's scale and clock.

The model expects zero-mean signals of moderate size with some noise on every sensor. So offsets and
gain are removed, sensors that add nothing are dropped, digital silence is cut out, and samples that
cannot be trusted become missing. Two passes in blocks decide all this, and the cleaned samples are
then computed on demand, so memory does not grow with length.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io.arrays import as_matrix, is_sideways
from ppl_bss.io.recording import AUDIO_RATE, BLOCK, Alignment, Recording, Signal, bounds, numbered
from ppl_bss.separation.arrays import as_array
from ppl_bss.separation.preprocess.defects import Screen, clipping, source_directions
from ppl_bss.separation.preprocess.limits import MIN_SAMPLES, check_sensors
from ppl_bss.separation.preprocess.recorders import align_channels, notices
from ppl_bss.separation.preprocess.survey import choose_sensors, survey

_RELIABLE_SAMPLES = 400
_LEVEL_RATIO = 30.0
_SPLICE_GAP = 16  # Missing samples left where silence is cut, so that the model expects no continuity.


class Timeline:
    """Maps between the samples of the input and the steps that remain when its silences are cut out.

    Args:
        silences: (count, 2), the first and one-past-last sample of each, in order.
        samples: The length of the input.
    """

    def __init__(self, silences: np.ndarray, samples: int) -> None:
        self.silences, self.samples = silences, samples
        interior = (silences[:, 0] > 0) & (silences[:, 1] < samples)
        self._starts = np.r_[0, silences[:, 1]]
        self._stops = np.r_[np.minimum(silences[:, 0] + _SPLICE_GAP * interior, silences[:, 1]), samples]
        self._first_steps = np.r_[0, np.cumsum(self._stops - self._starts)]
        self.steps = int(self._first_steps[-1])

    def positions(self, steps: np.ndarray) -> np.ndarray:
        """The input sample of each step."""
        piece = np.searchsorted(self._first_steps[:-1], steps, "right") - 1
        return self._starts[piece] + steps - self._first_steps[piece]

    def steps_at(self, positions: np.ndarray) -> np.ndarray:
        """The step of each input sample, or -1 in silence."""
        piece = np.searchsorted(self.silences[:, 1], positions, "right")
        silent = positions >= np.r_[self.silences[:, 0], self.samples][piece]
        return np.where(silent, -1, self._first_steps[piece] + positions - self._starts[piece])


@dataclass(frozen=True)
class Restored:
    """Values per step, seen on the input's time axis: zero in silence, and times `gain`."""

    values: Signal
    timeline: Timeline
    gain: float

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), *self.values.shape[1:]

    def __len__(self) -> int:
        return self.timeline.samples

    def __getitem__(self, span: slice) -> np.ndarray:
        steps = self.timeline.steps_at(np.arange(*bounds(span, len(self))))
        restored = np.zeros((len(steps), *self.shape[1:]))
        if len(heard := steps[steps >= 0]):
            restored[steps >= 0] = self.gain * self.values[heard[0] : heard[-1] + 1][heard - heard[0]]
        return restored


@dataclass(frozen=True)
class Conditioned:
    """`signal[start:stop]` is (steps, kept sensors): zero mean, about unit power, NaN where missing.

    Attributes:
        sensors: The input columns that were kept.
        reference: The index, among those, of the sensor as which the sources are heard.
        offsets, scales: (kept sensors,). The input is `offsets + scales * signal`.
        warnings: What was set aside.
        clip_limits: (2, kept sensors), the low and high value of `signal` at which each sensor clips;
            -inf and inf where it does not. Clipped samples stay in the signal.
        alignment: The corrections of separate recorders. `screen.signal` is the input after them.
    """

    screen: Screen
    timeline: Timeline
    sensors: tuple[int, ...]
    reference: int
    offsets: np.ndarray
    scales: np.ndarray
    warnings: tuple[str, ...]
    clip_limits: np.ndarray
    alignment: tuple[Alignment, ...]

    @property
    def scale(self) -> float:
        """Input units in one unit of the reference sensor."""
        return float(self.scales[self.reference])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.sensors)

    def __len__(self) -> int:
        return self.timeline.steps

    def __getitem__(self, span: slice) -> np.ndarray:
        positions = self.positions(np.arange(*bounds(span, len(self))))
        groups = np.split(positions, np.flatnonzero(np.diff(positions // BLOCK)) + 1)
        pieces = [self.screen.read(at[0], at[-1] + 1).values[at - at[0]] for at in groups if len(at)]
        values = np.concatenate(pieces)[:, self.sensors] if pieces else np.empty((0, len(self.sensors)))
        return np.ascontiguousarray((values - self.offsets) / self.scales)

    def positions(self, steps: np.ndarray) -> np.ndarray:
        """The input sample of each step."""
        return self.timeline.positions(np.asarray(steps))

    def restored(self, values: Signal, *, level: bool = True) -> Restored:
        """`values`, (steps, ...), on the input's time axis and, with `level`, in its units; lazily."""
        return Restored(values, self.timeline, self.scale if level else 1.0)

    def restore(self, values: np.ndarray, *, level: bool = True) -> np.ndarray:
        """`restored`, as an array (samples, ...)."""
        return self.restored(values, level=level)[:]


def _as_signal(y: Any, warnings: list[str]) -> Signal:
    if isinstance(y, Recording):
        return y
    try:
        matrix = as_matrix(as_array(y))
    except ValueError as error:
        raise InputError(f"y must be an array (samples, sensors) of real numbers: {error}") from None
    if is_sideways(matrix.shape):
        warnings.append(f"y has shape {matrix.shape} and was taken as (sensors, samples)")
        return matrix.T
    return matrix


def _measure(
    screen: Screen, sensors: list[int], warnings: list[str], *, excused: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's mean and standard deviation over its trusted samples. Reports the other samples.

    Missing ones are `excused` where recorders were aligned, since that report covers them.
    """
    centres, levels = screen.centres[sensors], screen.levels[sensors]
    count, total, squares = np.zeros((3, len(sensors)))
    tally = dict.fromkeys(("missing or infinite", "in dropouts", "at spikes or bursts"), 0)
    for start in range(0, len(screen.signal), BLOCK):
        values, flat, spikes = (array[:, sensors] for array in screen.read(start, start + BLOCK))
        silent = (np.isnan(values).all(1) & flat.any(1))[:, None]
        missing = np.isnan(values) & ~(flat | spikes | silent)
        for cause, mask in zip(tally, (missing, flat & ~silent, spikes), strict=True):
            tally[cause] += int(mask.sum())
        standard = (values - centres) / levels
        count += np.sum(~np.isnan(standard), 0)
        total += np.nansum(standard, 0)
        squares += np.nansum(standard**2, 0)
    tally["missing or infinite"] *= not excused
    percent = 100 / (len(screen.signal) * len(sensors))
    warnings += [
        f"{number} value(s) {cause} ({number * percent:.2g}%) were treated as gaps"
        for cause, number in tally.items()
        if number
    ]
    mean = total / count
    return centres + levels * mean, levels * np.sqrt(squares / count - mean**2)


def condition(
    y: Any, reference: int = 0, *, rate: float | None = None, keep_extremes: bool = False
) -> Conditioned:
    """Prepares a recording for separation.

    Args:
        y: (samples, sensors) or its transpose: a NumPy array, a tensor, nested lists or a `Recording`.
        reference: The column as which the sources are to be heard.
        rate: Samples a second; by default a `Recording`'s. Channels of sound are put on one clock.
        keep_extremes: Trust spikes and bursts, as for a source that is itself a train of spikes.

    Raises:
        InputError: If too little signal is left.
    """
    warnings: list[str] = []
    signal = _as_signal(y, warnings)
    samples, width = signal.shape
    if samples < MIN_SAMPLES or not width:
        raise InputError(
            f"the recording has {samples * bool(width)} samples, and at least {MIN_SAMPLES} are needed"
        )
    check_sensors(width)
    if reference not in range(width):
        raise InputError(f"the reference sensor must be one of the {width} channels")
    names = y.names if isinstance(y, Recording) else numbered(width)
    if not isinstance(signal, Recording):
        matrix = signal
        signal = Recording(lambda start, stop: matrix[start:stop], samples, names, None, "array", "an array")
    signal = align_channels(replace(signal, rate=rate if isinstance(rate, Real) else signal.rate), reference)
    warnings += notices(signal)

    found = survey(signal, keep_extremes=keep_extremes)
    if len(found.rows) < MIN_SAMPLES or np.isnan(found.levels).all():
        raise InputError(
            "nothing to separate: the channels are silent, constant or missing (almost) throughout"
        )
    sensors = choose_sensors(found, reference, names, warnings)
    if not sensors:
        raise InputError("nothing to separate: every channel is almost wholly missing")
    if sensors[0] != reference:
        reference = sensors[0]
        warnings.append(f"the sources are given as channel {names[reference]} hears them")
    sensors.sort()
    if silent := int(np.diff(found.silences).sum()):
        warnings.append(f"{silent} samples of digital silence were skipped, and are zero in the sources")

    ordinary = np.where(np.isnan(found.ordinary()), np.nan, found.rows)
    shares, *limits = np.array([clipping(ordinary[:, sensor]) for sensor in sensors]).T
    if clipped := [
        f"{names[k]} ({100 * share:.2g}%)" for k, share in zip(sensors, shares, strict=True) if share
    ]:
        warnings.append(f"clipping in channel {', '.join(clipped)}")
    if len(found.rows) < _RELIABLE_SAMPLES:
        warnings.append(f"{len(found.rows)} samples are too few to learn a channel reliably")

    # In sound a spike is a click, wherever it comes from.
    candidates = found.rows[: 0 if (signal.rate or 0) >= AUDIO_RATE else None]
    trusted = source_directions((candidates - found.centres) / found.levels)
    screen = Screen(signal, found.centres, found.levels, found.bursts, keep_extremes, trusted)
    offsets, deviations = _measure(screen, sensors, warnings, excused=bool(signal.alignment))
    # One gain keeps the sensors' relative levels, which say how noisy each is, unless the units differ.
    ratios = deviations / (own := deviations[sensors.index(reference)])
    apart = (ratios > _LEVEL_RATIO) | (ratios < 1 / _LEVEL_RATIO)
    warnings += [
        f"channel {names[sensor]} has {ratio:.2g} times the reference's level, and was rescaled"
        for sensor, ratio in zip(np.compress(apart, sensors), ratios[apart], strict=True)
    ]
    scales = np.where(apart, deviations, own * np.sqrt(np.mean(ratios[~apart] ** 2)))
    timeline = Timeline(found.silences, samples)
    return Conditioned(
        screen,
        timeline,
        tuple(sensors),
        sensors.index(reference),
        offsets,
        scales,
        tuple(warnings),
        (limits - offsets) / scales,
        signal.alignment,
    )
