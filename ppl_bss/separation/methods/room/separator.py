"""Separates talkers in a room, one segment of STFT frames after another.

For each segment: WPE; the seats' shares of each frame (`seating`); who speaks, by the switching model on the
engine (`speaking`); a beam for each seat (`spatial`); and the room model on the engine, which removes what is
left in each beam of reverberation and of the other talkers (`bands`).
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss._errors import NOTE
from ppl_bss.dsp import wpe
from ppl_bss.dsp.spectra import TINY, VARIANCE_FLOOR, power, smooth
from ppl_bss.inference import Posterior
from ppl_bss.separation.methods.room import voices
from ppl_bss.separation.methods.room.bands import BandFilters, Variances, source_moments
from ppl_bss.separation.methods.room.framed import FramedSeparator
from ppl_bss.separation.methods.room.frames import Heard, demix, in_groups, search_bins
from ppl_bss.separation.methods.room.seating import Seating, adapted
from ppl_bss.separation.methods.room.seats import Points
from ppl_bss.separation.methods.room.spatial import Bands, Beams, Effort, form_beams
from ppl_bss.separation.methods.room.speaking import CONTEXT_STEPS, STEP_FRAMES, Speaking
from ppl_bss.separation.preprocess.defects import runs

LIVE_FRAMES, FOLLOWING_FRAMES, OFFLINE_FRAMES = 16, 64, 768
_WATCHED_FRAMES, _WATCH_EVERY = 128, 32
"""A stream looks for a new seat in its last two seconds, twice a second."""
_MEMORY_FRAMES = 1000
"""The statistics of the prediction and of the beams fade by a factor e over this many frames."""
_MOST_CHANGES = 20
_CLOSED = 0.1
"""A gate under this is shut."""


@dataclass
class Memory:
    """What one segment leaves for the next. The first axis is the band, except in `shares`."""

    past: np.ndarray  # (sensors + seats, frames): the microphones, then the talkers' Wiener estimates
    beams: np.ndarray  # (columns, frames), the room model's past
    recent: np.ndarray  # (sensors, frames), after WPE
    shares: np.ndarray  # (seats, frames)
    moments: np.ndarray  # this and the next two are as in `spatial.Bands`
    taps: np.ndarray
    rivalry: np.ndarray
    mean_power: np.ndarray  # (seats, 1)
    weight: np.ndarray  # (seats, 1), the frames in that mean


@dataclass(kw_only=True)
class RoomSeparator(FramedSeparator):
    """With `follows`, the recording could not be seen ahead, and the seats are looked for as it goes.

    Attributes:
        basis: (bands, sensors, microphones), to the principal components of many microphones.
        covariance: (bands, microphones, microphones), by which a gap in some is filled from the others.
        late_taps: (bands, sensors, regressors), of WPE.
        spoken: The source, and the first and last sample, of each stretch of speech so far.
    """

    seating: Seating
    memory: Memory
    basis: np.ndarray
    covariance: np.ndarray
    late_taps: np.ndarray
    follows: bool
    speaking_particles: int
    spoken: list[list[int]] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)

    def prepare(self, model: Any) -> None:
        own = self.settings
        self._model = models.load(own.model_spec)
        particles = own.recipe.particles if self._model.spec.variance_spread else 1
        self.engine = BandFilters(self._model, own.bands, particles, own.seed, own.backend)
        self.speaking = Speaking(self.seating.owners, self.speaking_particles, own.seed, own.backend)

    @property
    def segment_frames(self) -> int:
        if not self.follows:
            return OFFLINE_FRAMES
        return LIVE_FRAMES if self.settings.passes == 1 else FOLLOWING_FRAMES

    def notices(self) -> list[str]:
        return self.changes

    def turns(self) -> list[list[int]]:
        return self.spoken

    def infer(self, heard: Heard, first: int) -> tuple[np.ndarray, np.ndarray, Posterior]:
        count = heard.spectra.shape[2] - self._model.spec.lookahead
        beams, gate, gap_var = self.learn(heard, count, first)
        unheard = heard.lost.min(0)[:count]
        mean, variance, posterior = self._filter(beams, gate[:, :count], gap_var, unheard, first)
        owned = (np.arange(self.settings.num_sources)[:, None] == self.seating.owners).astype(np.float32)
        means = np.concatenate([owned @ (beams.gains * mean), owned @ mean], 1)
        return means, np.concatenate([owned @ (beams.gains**2 * variance), owned @ variance], 1), posterior

    def learn(self, heard: Heard, count: int, first: int | None) -> tuple[Beams, np.ndarray, np.ndarray]:
        """The beams, the gate and the variance from gaps. Only the first `count` frames are remembered.

        `first` is the number of the first frame; None for a rehearsal on the excerpt.
        """
        memory, seating, model = self.memory, self.seating, self._model
        spectra, gap_var = demix(heard, self.basis, self.covariance)
        sensors, frames = spectra.shape[1:]
        window = np.concatenate([memory.past, np.pad(spectra, ((0, 0), (0, len(seating.owners)), (0, 0)))], 2)
        late = model.late_regressors()
        (early,) = in_groups(
            lambda x, w, taps: [x - taps @ wpe.delayed(w, late, frames)], spectra, window, self.late_taps
        )
        frame_weights = heard.wholeness()
        if self.follows and first is not None:
            whole_frames = (early * (frame_weights > 0.5))[..., :count]
            memory.recent = np.concatenate([memory.recent, whole_frames], 2)[..., -_WATCHED_FRAMES:]
            if (first + count) % _WATCH_EVERY == 0 and first + count >= _WATCHED_FRAMES:
                self._watch(first + count)

        bins = search_bins(len(spectra), self._frame_rate)
        points = self._points(early, 1 - heard.lost.min(0), bins)
        weighed = seating.weigh(points, bins)
        shares = seating.shares(points, weighed)
        heard_from, gate = self.speaking.probabilities(memory.shares[:, : None if first else 0], shares)
        gate = np.where(gate < _CLOSED, 0, gate) * np.array(seating.taken, np.float32)[:, None]
        weights = weighed.weights * np.r_[gate, np.ones((1, frames), np.float32)]
        if first is not None:
            self._note_turns(heard_from[:, :count] > 0.5, first)

        whole = not self.follows or first is None
        refits = whole or (first or 0) % FOLLOWING_FRAMES == 0
        effort = Effort(self.settings.passes if whole else 1, refits, whole)
        fresh, fading = (
            frame_weights * (np.arange(frames) < count),
            np.float32(np.exp(-count / _MEMORY_FRAMES)),
        )

        def work(floor: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
            bands = Bands(arrays[0], arrays[1], *arrays[1:])
            own = Points(bands.early, frame_weights, floor, self._frame_rate)
            masks, shapes = adapted(own, bands.shapes, weights, 2 * whole)
            bands = bands._replace(masks=masks, shapes=shapes)
            return [shapes, *form_beams(bands, gate, fresh, model.prediction_regressors(), effort)]

        reference = self.basis[:, :, self.settings.reference].conj()
        carried = fading * memory.moments, memory.taps, fading * memory.rivalry
        shapes, *found = in_groups(work, seating.floor, window, early, seating.shapes, reference, *carried)
        beams = Beams(*found)
        if not self.follows:
            # A little of each segment stays, so that a talker who shifts slowly is followed.
            seating.shapes = 0.75 * seating.shapes + 0.25 * shapes
        elif refits:
            self.late_taps = wpe.solve(beams.moments, late.prior_var, sensors)
        window[:, sensors:, -frames:] = beams.rough
        memory.past = window[..., count : count + memory.past.shape[2]].copy()
        memory.shares = np.c_[memory.shares, shares[:, :count]][:, -CONTEXT_STEPS * STEP_FRAMES :]
        memory.moments, memory.taps, memory.rivalry = beams.moments, beams.taps, beams.rivalry
        return beams, gate, gap_var.mean(1, keepdims=True)[..., :count]

    @property
    def _frame_rate(self) -> float:
        return 1 / self._model.spec.hop_seconds

    def _points(self, early: np.ndarray, frame_weights: np.ndarray, bins: slice) -> Points:
        return Points(early[bins], frame_weights, self.seating.floor[bins], self._frame_rate)

    def _note_turns(self, heard: np.ndarray, first: int) -> None:
        hop = self.settings.hop
        for source in range(self.settings.num_sources):
            own = heard[(np.array(self.seating.owners) == source) & self.seating.taken].any(0)
            # Frame t is centred on the end of hop t - 2.
            for start, stop in (hop * (first + runs(own)) - 3 * hop // 2).tolist():
                latest = next((turn for turn in reversed(self.spoken) if turn[0] == source), None)
                if latest and latest[2] == start:
                    latest[2] = stop
                else:
                    self.spoken.append([source, max(start, 0), stop])

    def _watch(self, frame: int) -> None:
        """Gives a new seat to a talker if there is one, and otherwise follows the known seats."""
        seating, recent = self.seating, self.memory.recent
        bins, heard = search_bins(len(recent), self._frame_rate), power(recent).sum((0, 1)) > 0
        frame_weights = heard.astype(np.float32)
        points, full = (self._points(recent, frame_weights, each) for each in (bins, slice(None)))
        if heard.mean() < 0.5:
            return
        if not (found := seating.newcomer(points, bins)):
            # Only the oldest frames have been checked often enough to hold no newcomer.
            weights = seating.weigh(points, bins).weights[:, :_WATCH_EVERY]
            oldest = self._points(recent[..., :_WATCH_EVERY], frame_weights[:_WATCH_EVERY], slice(None))
            seating.shapes = adapted(oldest, seating.shapes, weights, 1)[1]
            return
        shapes = np.insert(seating.shapes, -1, seating.shapes[:, -1], 1)
        masks, shapes = adapted(full, shapes, found.weights, 6, newcomer=True)
        if (seat := seating.shifted(found)) is not None:
            seating.shapes[:, seat] = (seating.shapes[:, seat] + shapes[:, -2]) / 2
            return
        voice = voices.voice(full.power, masks[:, -2], self._frame_rate / 4)
        when = f"{(frame - _WATCHED_FRAMES / 2) / self._frame_rate:.0f} s"
        if not (successor := seating.successor(points, found, voice)):
            return
        seat, sure = successor
        source = seating.owners[seat] + 1
        joined = f"{NOTE}source {source} joined near {when}"
        self.changes.append(voices.seat_change(source, when, sure=sure) if seating.taken[seat] else joined)
        del self.changes[_MOST_CHANGES:]
        seating.voices[seat] = voice + seating.voices[seat] * sure
        if not seating.taken[seat]:
            self.settings.counted_sources = (self.settings.counted_sources or 0) + 1
        seating.shapes[:, seat], seating.taken[seat] = shapes[:, -2], True
        self.settings.seats = sum(seating.taken)
        self.memory.moments *= 0.25
        self.memory.rivalry *= 0.05
        self.engine.restart(frame - self.segment_frames, self.memory.beams)

    def _filter(
        self, beams: Beams, gate: np.ndarray, gap_var: np.ndarray, unheard: np.ndarray, first: int
    ) -> tuple[np.ndarray, np.ndarray, Posterior]:
        """The room model's mean and variance (bands, seats, frames) of each seat's talker."""
        model, filters, memory, passes = self._model, self.engine, self.memory, self.settings.passes
        count, lookahead = len(unheard), model.spec.lookahead
        columns = [beams.outputs[..., :count], beams.others[:, :, None, lookahead:]]
        frames = np.concatenate(columns, 2).swapaxes(1, 2).reshape(len(beams.gains), -1, count)
        window, absent = np.concatenate([memory.beams, frames], 2), (gate == 0) | (unheard > 0.999)
        source_var, residual = beams.source_var[..., :count], beams.residual_var[..., :count] + gap_var
        fading, present = np.exp(-count / _MEMORY_FRAMES), gate * (1 - unheard)
        total = fading * memory.weight * memory.mean_power + (source_var * present).sum(2, keepdims=True)
        memory.weight = fading * memory.weight + present.sum(1, keepdims=True)
        memory.mean_power = mean_power = total / (memory.weight + 1e-3)

        def given(source_var: np.ndarray) -> tuple[Variances, np.ndarray]:
            # The floor keeps quiet frames from deciding the taps. It leaves the ratio of the two as it is.
            inflation = 1 + (VARIANCE_FLOOR * mean_power + TINY) / (source_var + residual)
            return Variances(inflation * source_var + TINY, inflation * residual), inflation

        def local_power() -> np.ndarray:
            left = frames[:, : model.num_sources] - wpe.predict(
                window, filters.taps(), model.regressors(), count
            )
            return gate * smooth(power(left))

        for repeat in range(max(passes - 1, 1) if not self.follows else 1):
            if not self.follows:  # each segment has its own beams
                source_var = local_power() if repeat else source_var
                filters.restart(first, memory.beams)
            variances, inflation = given(local_power() if self.follows else source_var)
            posterior = filters.learn(frames, absent, variances)
        # The filter's variance counts the uncertainty of the taps, and bounds the smoothed one from above.
        mean, variance = source_moments(posterior)
        variance = variance / inflation
        if passes > 1:
            posterior = filters.smooth(
                first, memory.beams, frames, absent, Variances(local_power() + TINY, residual)
            )
            mean, _ = source_moments(posterior)
        memory.beams = window[..., count:].copy()
        return mean, variance + unheard * mean_power, posterior
