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
from ppl_bss.separation.methods.room.bands import BandFilters, Variances, source_mean, source_variance
from ppl_bss.separation.methods.room.framed import FramedSeparator
from ppl_bss.separation.methods.room.frames import OVERLAP, Heard, demix, in_groups, search_bins
from ppl_bss.separation.methods.room.seating import NEWCOMER_ROUNDS, Seating, adapted
from ppl_bss.separation.methods.room.seats import Points
from ppl_bss.separation.methods.room.spatial import Bands, Beams, Effort, form_beams
from ppl_bss.separation.methods.room.speaking import CONTEXT_STEPS, STEP_FRAMES, Speaking
from ppl_bss.separation.preprocess.defects import runs

LIVE_FRAMES, FOLLOWING_FRAMES, OFFLINE_FRAMES = 16, 64, 768
_WATCHED_FRAMES, _WATCH_EVERY = 128, 32
"""A stream looks for a new seat in its last two seconds, twice a second."""
_MEMORY_FRAMES = 1000
"""The statistics of the prediction and of the beams fade by a factor e over this many frames."""
_SHIFT_STEP = 0.25
"""The share of a segment's own view of a seat that stays, so that a talker who shifts slowly is followed."""
_KEPT_MOMENTS, _KEPT_RIVALRY = 0.25, 0.05
"""The shares of the prediction's and the beams' statistics that outlast a new seat."""
_MOST_CHANGES = 20
"""A stream lists this many sure changes of seat, and as many unsure ones. It counts the rest."""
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
        changes: What a stream has told of new seats, and `unlisted` how many more notes and warnings it had.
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
    unlisted: list[int] = field(default_factory=lambda: [0, 0])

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
        notes, unsure = self.unlisted
        more = [f"{NOTE}there were {notes} later changes of seat"] * bool(notes)
        return (
            self.changes
            + more
            + [f"{unsure} later links of a new seat to a source are unsure"] * bool(unsure)
        )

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
        spectra, gap_var = demix(heard, self.basis, self.covariance)
        window, early = self._dereverberated(spectra)
        frame_weights = heard.wholeness()
        if self.follows and first is not None:
            self._watch((early * (frame_weights > 0.5))[..., :count], first + count)
        gate, weights = self._who_speaks(early, 1 - heard.lost.min(0), count, first)
        beams = self._beams(window, early, gate, weights, frame_weights, count, first)
        window[:, spectra.shape[1] :, -spectra.shape[2] :] = beams.rough
        self.memory.past = window[..., count : count + self.memory.past.shape[2]].copy()
        return beams, gate, gap_var.mean(1, keepdims=True)[..., :count]

    def _dereverberated(self, spectra: np.ndarray) -> list[np.ndarray]:
        """The `window` and the `early` sound of `spatial.Bands`."""
        late, frames = self._model.late_regressors(), spectra.shape[2]
        unknown_talkers = ((0, 0), (0, len(self.seating.owners)), (0, 0))
        window = np.concatenate([self.memory.past, np.pad(spectra, unknown_talkers)], 2)
        return [
            window,
            *in_groups(
                lambda x, w, taps: [x - taps @ wpe.delayed(w, late, frames)], spectra, window, self.late_taps
            ),
        ]

    def _who_speaks(
        self, early: np.ndarray, frame_weights: np.ndarray, count: int, first: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gate (seats, frames), and the mixture's weights (seats + 1, frames) behind it."""
        memory, seating = self.memory, self.seating
        bins = search_bins(len(early), self._frame_rate)
        points = self._points(early, frame_weights, bins)
        weighed = seating.weigh(points, bins)
        shares = seating.shares(points, weighed)
        heard_from, gate = self.speaking.probabilities(memory.shares[:, : None if first else 0], shares)
        memory.shares = np.c_[memory.shares, shares[:, :count]][:, -CONTEXT_STEPS * STEP_FRAMES :]
        if first is not None:
            self._note_turns(heard_from[:, :count] > 0.5, first)
        gate = np.where(gate < _CLOSED, 0, gate) * np.array(seating.taken, np.float32)[:, None]
        return gate, weighed.weights * np.r_[gate, np.ones((1, gate.shape[1]), np.float32)]

    def _beams(
        self,
        window: np.ndarray,
        early: np.ndarray,
        gate: np.ndarray,
        weights: np.ndarray,
        frame_weights: np.ndarray,
        count: int,
        first: int | None,
    ) -> Beams:
        """Forms the beams, and moves the statistics, the seats and a stream's WPE towards this segment."""
        memory, seating, model = self.memory, self.seating, self._model
        whole = not self.follows or first is None
        refits = whole or (first or 0) % FOLLOWING_FRAMES == 0
        effort = Effort(self.settings.passes if whole else 1, refits, whole)
        fresh = frame_weights * (np.arange(len(frame_weights)) < count)
        fading = np.float32(np.exp(-count / _MEMORY_FRAMES))

        def work(floor: np.ndarray, shapes: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
            bands = Bands(*arrays)
            points = Points(bands.early, frame_weights, floor, self._frame_rate)
            classes = adapted(points, shapes, weights, 2 * whole)
            return [
                classes[1],
                *form_beams(bands, classes, gate, fresh, model.prediction_regressors(), effort),
            ]

        reference = self.basis[:, :, self.settings.reference].conj()
        bands = Bands(window, early, reference, fading * memory.moments, memory.taps, fading * memory.rivalry)
        shapes, *found = in_groups(work, seating.floor, seating.shapes, *bands)
        beams = Beams(*found)
        memory.moments, memory.taps, memory.rivalry = beams.moments, beams.taps, beams.rivalry
        if not self.follows:
            seating.shapes = (1 - _SHIFT_STEP) * seating.shapes + _SHIFT_STEP * shapes
        elif refits:
            self.late_taps = wpe.solve(beams.moments, model.late_regressors().prior_var, early.shape[1])
        return beams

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

    def _watch(self, early: np.ndarray, frame: int) -> None:
        """Gives a new seat to a talker if there is one, and otherwise follows the known seats.

        `early` holds the frames since the last call, up to the number `frame`.
        """
        seating = self.seating
        recent = self.memory.recent = np.concatenate([self.memory.recent, early], 2)[..., -_WATCHED_FRAMES:]
        if frame % _WATCH_EVERY or frame < _WATCHED_FRAMES:
            return
        bins, heard = search_bins(len(recent), self._frame_rate), power(recent).sum((0, 1)) > 0
        frame_weights = heard.astype(np.float32)
        points, full = (self._points(recent, frame_weights, each) for each in (bins, slice(None)))
        if heard.mean() < 0.5:
            return
        known = seating.weigh(points, bins)
        if not (found := seating.newcomer(points, known)):
            # Only the oldest frames have been checked often enough to hold no newcomer.
            weights = known.weights[:, :_WATCH_EVERY]
            oldest = self._points(recent[..., :_WATCH_EVERY], frame_weights[:_WATCH_EVERY], slice(None))
            seating.shapes = adapted(oldest, seating.shapes, weights, 1)[1]
            return
        shapes = np.insert(seating.shapes, -1, seating.shapes[:, -1], 1)
        masks, shapes = adapted(full, shapes, found.weights, NEWCOMER_ROUNDS, newcomer=True)
        if (seat := seating.shifted(found)) is not None:
            seating.shapes[:, seat] = (seating.shapes[:, seat] + shapes[:, -2]) / 2
            return
        voice = voices.voice(full.power, masks[:, -2], self._frame_rate / OVERLAP)
        if successor := seating.successor(points, found, voice):
            self._reseat(*successor, shapes[:, -2], voice, frame)

    def _reseat(self, seat: int, sure: bool, shape: np.ndarray, voice: np.ndarray, frame: int) -> None:
        seating, hop, frame_rate = self.seating, self.settings.hop, self.settings.working_rate
        source = seating.owners[seat] + 1
        when = self.place((frame - _WATCHED_FRAMES // 2) * hop, frame_rate and frame_rate * hop)
        if seating.taken[seat]:
            self._tell(voices.seat_change(source, when, sure=sure))
        else:
            self._tell(f"{NOTE}source {source} joined near {when}")
            self.settings.counted_sources = (self.settings.counted_sources or 0) + 1
        seating.voices[seat] = voice + seating.voices[seat] * sure
        seating.shapes[:, seat], seating.taken[seat] = shape, True
        self.settings.seats = sum(seating.taken)
        self.memory.moments *= _KEPT_MOMENTS
        self.memory.rivalry *= _KEPT_RIVALRY
        self.engine.restart(frame - self.segment_frames, self.memory.beams)

    def _tell(self, change: str) -> None:
        is_note = change.startswith(NOTE)
        if sum(each.startswith(NOTE) == is_note for each in self.changes) < _MOST_CHANGES:
            self.changes.append(change)
        else:
            self.unlisted[not is_note] += 1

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
        mean_power = self._mean_power(source_var, gate * (1 - unheard))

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
        variance = source_variance(posterior) / inflation
        if passes > 1:
            posterior = filters.smooth(
                first, memory.beams, frames, absent, Variances(local_power() + TINY, residual)
            )
        memory.beams = window[..., count:].copy()
        return source_mean(posterior), variance + unheard * mean_power, posterior

    def _mean_power(self, source_var: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Each talker's fading mean variance (bands, seats, 1), over their `present` frames."""
        memory, fading = self.memory, np.exp(-present.shape[1] / _MEMORY_FRAMES)
        total = fading * memory.weight * memory.mean_power + (source_var * present).sum(2, keepdims=True)
        memory.weight = fading * memory.weight + present.sum(1, keepdims=True)
        memory.mean_power = total / (memory.weight + 1e-3)
        return memory.mean_power
