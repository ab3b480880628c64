"""The start offset and clock error between two recorders of one sound, and resampling to one clock.

A rough offset comes from the onsets in 16 bands. The clock error is the one under which the cross-spectra
of frames across the recording add up most coherently once its linear phase is taken
out. That holds for any number of talkers: each keeps its own delay only on the right clock.
Only short pieces are read, so memory does not depend on the length.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d

from ppl_bss.dsp.spectra import power

MOST_PPM = 260
"""Two recorders that are each within about 100 ppm, and some room."""
SEARCHED_SECONDS = 1200
"""The rough search reads this much of each file, which bounds the offset."""
CLEAR_PEAK = 8.0
"""Standard deviations by which a correlation peak must stand out. Unrelated sound reaches about 5."""

_FRAME_SECONDS, _TOP_HZ = 0.128, 4000
_RUNS, _RUN_FRAMES = 64, 7
_FIRST_SPAN_SECONDS, _SPAN_GROWTH = 32, 4
_ONSET_RATE, _ONSET_BANDS, _PROBE_SECONDS, _PROBES = 100, 16, 15, 6
_REACH, _PHASES = 24, 2048
"""The interpolator's half length, and the fractions of a sample at which it is tabled."""


class DelayTrack(NamedTuple):
    """A signal of `length` samples. `read(start, stop)` gives (samples, channels) from inside it."""

    read: Callable[[int, int], np.ndarray]
    length: int

    def padded(self, start: int, stop: int) -> np.ndarray:
        """As `read`, with NaN outside the signal."""
        low, high = np.clip([start, stop], 0, self.length).tolist()
        inside = self.read(low, high) if low < high else self.read(0, 1)[:0]
        before = min(max(-start, 0), stop - start)
        after = stop - start - before - len(inside)
        return np.pad(np.asarray(inside, float), ((before, after), (0, 0)), constant_values=np.nan)


class Clock(NamedTuple):
    """The reference's sample n is the other's sample `offset + n * (1 + drift)`."""

    offset: float
    drift: float

    def at(self, samples: np.ndarray) -> np.ndarray:
        """The other's position, in samples, for each of the reference's."""
        return self.offset + samples * (1 + self.drift)


class Match(NamedTuple):
    """A clock, its correlation `peak` in standard deviations, and its coherence over that without drift."""

    clock: Clock
    peak: float
    gain: float


def find_clock(reference: DelayTrack, other: DelayTrack, rate: float) -> Match | None:
    """How `other` runs against the one channel of `reference`; None if they share no sound."""
    match = _follow(reference, other, rate, 0, 0.0)
    if match is None:
        for centre, offset in _rough_offsets(reference, other, rate):
            if match := _follow(reference, other, rate, centre, offset):
                break
    return match


def match_openings(reference: DelayTrack, others: DelayTrack, rate: float) -> list[Match]:
    """For each channel of `others`, the best clock near zero offset, from the opening alone. It is quick."""
    span = (0, min(round(_FIRST_SPAN_SECONDS * rate), reference.length))
    spectra = _CrossSpectra.of(reference, others, rate, Clock(0, 0), span)
    channels = np.split(spectra.runs, spectra.runs.shape[1], 1)
    return [spectra._replace(runs=runs).best(MOST_PPM * 1e-6) for runs in channels]


def _follow(
    reference: DelayTrack, other: DelayTrack, rate: float, centre: int, offset: float
) -> Match | None:
    """Finds the clock about the reference's sample `centre`, then refines it over ever longer spans."""
    clock, reach, width = Clock(offset, 0), MOST_PPM * 1e-6, round(_FIRST_SPAN_SECONDS * rate)
    first, last = max(0, round(-offset)), min(reference.length, round(other.length - offset))
    found, confirmed = None, False
    while last - first > rate:
        low = max(min(centre - width // 2, last - width), first)
        span = (low, min(low + width, last))
        spectra = _CrossSpectra.of(reference, other, rate, clock, span)
        match = spectra.best(reach)
        if match.peak < CLEAR_PEAK:
            break
        if found and span == (first, last):
            midway = Clock(match.clock.offset + match.clock.drift * (first + last) / 2, 0)
            still = _CrossSpectra.of(reference, other, rate, midway, span)
            return match._replace(gain=spectra.coherence(match.clock.drift) / still.coherence(0))
        # A lag of over half a frame passes for another, so the first span is read twice.
        confirmed, width = bool(found), width * (_SPAN_GROWTH if found else 1)
        found, clock = match, match.clock
        reach = 2 * rate / _TOP_HZ / (span[1] - span[0])  # two turns of the top bin's phase
    return found if confirmed else None


class _CrossSpectra(NamedTuple):
    """Phase-only cross-spectra, (runs, channels, bins), after `clock`, at the samples `times` (runs,)."""

    runs: np.ndarray
    times: np.ndarray
    frame: int
    clock: Clock

    @staticmethod
    def of(
        reference: DelayTrack, other: DelayTrack, rate: float, clock: Clock, span: tuple[int, int]
    ) -> "_CrossSpectra":
        frame = 2 * fft.next_fast_len(round(_FRAME_SECONDS * rate / 2), real=True)
        hop, bins = frame // 2, round(min(_TOP_HZ / rate, 0.45) * frame)
        length, taper = (_RUN_FRAMES + 1) * hop, np.hanning(frame)
        count = int(np.clip(-(-(span[1] - span[0]) // length), 2, _RUNS))
        firsts = np.linspace(span[0], max(span[1] - length, span[0]), count).astype(int)

        def spectra(track: DelayTrack, first: int) -> np.ndarray:
            piece = np.nan_to_num(track.padded(first, first + length), posinf=0, neginf=0)
            return fft.rfft(sliding_window_view(piece, frame, axis=0)[::hop] * taper)[..., :bins]

        runs = []
        for first in firsts:
            centres = first + hop * np.arange(1, _RUN_FRAMES + 1)
            lags = clock.at(centres) - centres
            whole = round(lags.mean())
            cross = spectra(other, first + whole) * spectra(reference, first).conj()
            turn = np.exp(2j * np.pi * np.outer(lags - whole, np.arange(bins)) / frame)
            runs.append((np.exp(1j * np.angle(cross)) * (cross != 0) * turn[:, None]).sum(0))
        return _CrossSpectra(np.array(runs, np.complex64), firsts + length / 2, frame, clock)

    def _turns(self, change: float) -> np.ndarray:
        lags = change * (self.times - self.times.mean())
        angles = 2 * np.pi * np.outer(lags, np.arange(self.runs.shape[-1])) / self.frame
        return np.exp(1j * angles).astype(np.complex64)[:, None]

    def _summed(self, drift: float) -> np.ndarray:
        return (self.runs * self._turns(drift - self.clock.drift)).sum(0)

    def coherence(self, drift: float) -> float:
        return float(power(self._summed(drift)).sum()) + 1e-30

    def best(self, reach: float) -> Match:
        """The most coherent clock whose drift is within `reach` of the present one."""
        # A step turns the top bin by an eighth of a cycle over the span.
        step = self.frame / self.runs.shape[-1] / max(np.ptp(self.times), 1) / 8
        count = int(np.ceil(reach / step))
        turned, turn, heights = self.runs * self._turns(-count * step), self._turns(step), []
        for _ in range(2 * count + 1):
            heights.append(float(power(turned.sum(0)).sum()))
            turned *= turn
        top = int(np.clip(np.argmax(heights), 1, 2 * count - 1))
        before, at, after = heights[top - 1 : top + 2]
        vertex = np.clip((after - before) / max(2 * (2 * at - before - after), 1e-30), -1, 1)
        change = float(step * (top - count + vertex))
        drift = self.clock.drift + change

        correlation = np.abs(fft.irfft(self._summed(drift), self.frame)).max(0)
        lag = (int(correlation.argmax()) + self.frame // 2) % self.frame - self.frame // 2
        deviation = np.median(correlation) / 0.6745 + 1e-30
        clock = Clock(float(self.clock.offset + lag - change * self.times.mean()), drift)
        return Match(clock, float(correlation.max() / deviation), self.coherence(drift) / self.coherence(0))


def _rough_offsets(reference: DelayTrack, other: DelayTrack, rate: float) -> list[tuple[int, float]]:
    """A sample of the reference and the offset there, for each of a few probes; the clearest first."""
    hop = round(rate / _ONSET_RATE)
    ours, theirs = _onsets(reference, rate, hop), _onsets(other, rate, hop)
    # The probes come from the shorter, since more of it lies inside the other.
    swapped = len(theirs) < len(ours)
    probed, searched = (theirs, ours) if swapped else (ours, theirs)
    length, found = min(_PROBE_SECONDS * _ONSET_RATE, len(probed)), []
    count = min(-(-len(probed) // max(length, 1)), 4 * _PROBES)
    size = fft.next_fast_len(len(searched) + length, real=True)
    transformed = fft.rfft(searched, size, axis=0)
    for first in np.linspace(0, len(probed) - length, count).astype(int):
        probe = probed[first : first + length][::-1]
        likeness = fft.irfft((transformed * fft.rfft(probe, size, axis=0)).sum(1), size)
        place = int(likeness.argmax()) - (length - 1)
        here, there = (place, first) if swapped else (first, place)
        found.append((likeness.max() / (likeness.std() + 1e-30), here + length // 2, there - here))
    return [(hop * centre, float(hop * lag)) for _, centre, lag in sorted(found, reverse=True)[:_PROBES]]


def _onsets(track: DelayTrack, rate: float, hop: int) -> np.ndarray:
    """The quick changes of log power, (frames, bands), which differ little from place to place in a room."""
    frame, block, levels = 3 * hop, 500 * hop, []
    edges = np.unique(
        (np.geomspace(150, min(_TOP_HZ, rate / 2), _ONSET_BANDS + 1) * frame / rate).astype(int)
    )
    for first in range(0, min(track.length, round(SEARCHED_SECONDS * rate)), block):
        piece = np.nan_to_num(track.padded(first, first + block + frame - hop), posinf=0, neginf=0)
        spectra = fft.rfft(sliding_window_view(piece, frame, axis=0)[::hop] * np.hanning(frame))
        levels.append(np.add.reduceat(power(spectra).sum(1), edges, axis=1)[:, :-1])
    level = np.concatenate(levels)[: -(-track.length // hop)]
    level = np.log(level + 1e-4 * level.mean(0) + 1e-300).astype(np.float32)
    return np.clip(level - uniform_filter1d(level, _ONSET_RATE // 5, axis=0), -2, 2)


@cache
def _interpolators() -> np.ndarray:
    """Kaiser-windowed sincs, (phases + 1, taps), for each fraction of a sample."""
    distance = np.arange(1 - _REACH, _REACH + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    return np.sinc(distance) * np.i0(7 * np.sqrt(1 - (distance / _REACH) ** 2)) / np.i0(7)


def on_clock(track: DelayTrack, clock: Clock, start: int, stop: int) -> np.ndarray:
    """`track` at the reference's samples from `start` to `stop`, (samples, channels); NaN where it has none.

    A sample's value does not depend on the block in which it is read.
    """
    pieces = [track.padded(0, 0)]
    for first in range(start, stop, 8192):
        positions = clock.at(np.arange(first, min(first + 8192, stop)))
        whole = np.floor(positions).astype(int)
        taps = _interpolators()[np.rint((positions - whole) * _PHASES).astype(int)]
        around = track.padded(whole[0] + 1 - _REACH, whole[-1] + _REACH + 1)
        windows = sliding_window_view(around, 2 * _REACH, axis=0)[whole - whole[0]]
        pieces.append(np.einsum("nct,nt->nc", np.ascontiguousarray(windows), taps))
    return np.concatenate(pieces)
