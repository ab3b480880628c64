"""Estimates what the room model is given: each seat's beam, and the variances of what is in it.

Two steps alternate. The local Gaussian model (`dsp.wiener`) splits the early sound among the seats and the
noise. Then the late sound is predicted from the microphones' past, as in WPE, and from each talker's, as in
forward convolutive prediction (Wang, Wichern and Le Roux, 2021), which also serves with more talkers than
microphones. Bands are independent here, so they are worked in groups.
"""

from typing import NamedTuple

import numpy as np

from ppl_bss.dsp import mixture, wiener, wpe
from ppl_bss.dsp.spectra import TINY, VARIANCE_FLOOR, power, smooth

_LEAST_VARIANCE = 1e-6
_COVARIANCE_PRIOR_FRAMES = 20
"""A seat's spatial covariance moves half way to a segment's own estimate once it holds this many points."""
_BEAM_LOADING = 1e-3
"""Keeps a beam from cancelling its own talker, through a slight error in the direction."""


class Bands(NamedTuple):
    """A segment, in some of the bands. The first axis of every field is the band."""

    window: np.ndarray  # (sensors + seats, memory + frames): the microphones, then the talkers' past
    early: np.ndarray  # (sensors, frames), the microphones after WPE
    reference: np.ndarray  # (sensors,), the weights that give the reference microphone
    moments: np.ndarray  # (regressors + sensors, the same), of the prediction in earlier segments
    taps: np.ndarray  # (sensors, regressors)
    rivalry: np.ndarray  # (seats, seats + 1), each class's power over each seat's, summed over earlier frames


class Beams(NamedTuple):
    """What is found. The last three are those of `Bands`, with this segment in them."""

    outputs: np.ndarray  # (seats, sensors, frames): a seat's beam, then the microphones with it blocked
    rough: np.ndarray  # (seats, frames), the Wiener estimate of each talker
    others: np.ndarray  # (seats, frames), the sum of the other talkers', as each seat's direction takes them
    source_var: np.ndarray  # (seats, frames)
    residual_var: np.ndarray  # (seats, frames), of what even the best beam of that frame lets through
    gains: np.ndarray  # (seats, 1), from a beam to the reference microphone
    moments: np.ndarray
    taps: np.ndarray
    rivalry: np.ndarray


class Effort(NamedTuple):
    """The rounds of prediction, and whether they refit the taps and the spatial covariances."""

    rounds: int
    refits_taps: bool
    refits_covariances: bool


def form_beams(
    bands: Bands,
    classes: tuple[np.ndarray, np.ndarray],
    gate: np.ndarray,
    frame_weights: np.ndarray,
    regressors: wpe.Regressors,
    effort: Effort,
) -> Beams:
    """Starts from the masks and shapes of the spatial mixture's `classes`, of which the last is the noise.

    `gate` (seats, frames) is 0 where a seat is silent. `frame_weights` (frames,) weigh the fits.
    """
    window, early, taps, moments = bands.window.copy(), bands.early, bands.taps, bands.moments
    sensors, frames = early.shape[1:]
    observed = window[:, :sensors, -frames:]
    model = _LocalGaussian(bands, *classes, gate, effort.refits_covariances)
    model.improve(early, 4)
    for _ in range(effort.rounds):
        window[:, sensors:, -frames:] = model.talkers(early)[0]
        total = model.variances.sum(1) / sensors
        precision = frame_weights / (total + VARIANCE_FLOOR * total.mean(1, keepdims=True))
        past = wpe.delayed(window, regressors, frames)
        moments = bands.moments + wpe.moments(observed, past, precision)
        taps = wpe.solve(moments, regressors.prior_var) if effort.refits_taps else taps
        early = observed - taps @ past
        model.improve(early, 3)

    rough, source_var, residual_var = model.talkers(early)
    steering, variances = model.steering()[1], model.variances
    own = variances[:, :-1] + VARIANCE_FLOOR * variances.sum(1, keepdims=True).mean(2, keepdims=True)
    rivalry = bands.rivalry + (gate * frame_weights / own) @ variances.mT
    outputs = _beamformers(steering, model.covariances, rivalry, bands.reference) @ early[:, None]
    overlaps = (steering.conj() @ steering.mT - np.eye(len(gate))).astype(np.complex64)
    gains = np.abs(steering @ bands.reference[..., None]).astype(np.float32)
    return Beams(outputs, rough, overlaps @ rough, source_var, residual_var, gains, moments, taps, rivalry)


def _beamformers(
    steering: np.ndarray, covariances: np.ndarray, rivalry: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """(bands, seats, sensors, sensors): the weighted MPDR beam, and then a blocking matrix."""
    total = mixture.normalised(np.einsum("fkj,fjmn->fkmn", rivalry, covariances), _BEAM_LOADING)
    beams = np.linalg.solve(total, steering[..., None]).conj().mT
    blocking = np.eye(steering.shape[-1]) - steering[..., None] * steering[..., None, :].conj()
    dropped = int(power(reference).sum(0).argmax())
    rows = [beams / (beams @ steering[..., None]), np.delete(blocking, dropped, 2)]
    return np.concatenate(rows, 2).astype(np.complex64)


class _LocalGaussian:
    """The classes' `variances` (bands, classes, frames) and `covariances`, which have a trace of one."""

    def __init__(
        self, bands: Bands, masks: np.ndarray, shapes: np.ndarray, gate: np.ndarray, refits: bool
    ) -> None:
        heard = power(bands.early).sum(1, keepdims=True)
        self._gate = np.r_[gate, np.ones((1, gate.shape[1]), np.float32)]
        self._floor = _LEAST_VARIANCE * heard.mean(2, keepdims=True) + np.float32(TINY)
        self._reference, self._refits = bands.reference, refits
        points = masks.sum(2)[..., None, None]
        self._step = points / (points + _COVARIANCE_PRIOR_FRAMES)
        self._step[:, -1] = 0  # a free covariance would let the noise take part of a talker
        self.variances = (masks + np.float32(1e-3) * self._gate) * heard + self._floor
        self.covariances = shapes

    def improve(self, early: np.ndarray, rounds: int) -> None:
        """Multiplicative updates of the covariances, and of the variances over neighbouring frames."""
        for _ in range(rounds):
            if self._refits:
                found = wiener.statistics(early, self.variances, self.covariances)
                moved = (
                    self._step * wiener.geometric_update(self.covariances, found)
                    + (1 - self._step) * self.covariances
                )
                self.variances = self.variances * np.einsum("...ii", moved).real[..., None].astype(np.float32)
                self.covariances = mixture.normalised(moved)
            found, variances = wiener.statistics(early, self.variances, self.covariances), self.variances
            observed, expected = smooth(variances**2 * found.observed), smooth(variances * found.expected)
            self.variances = (
                np.where(self._gate > 0, observed / (expected + np.float32(TINY)), 0) + self._floor
            )

    def steering(self) -> tuple[np.ndarray, np.ndarray]:
        """Each seat's share of power in its main direction, and that direction in the reference's phase."""
        shares, vectors = mixture.principal(self.covariances[:, :-1])
        return shares, vectors * np.exp(-1j * np.angle(vectors @ self._reference[..., None]))

    def talkers(self, early: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each talker's part in its main direction: the Wiener estimate, its variance, and that of the rest.

        What a seat's covariance holds beside that direction is mostly reverberation.
        """
        shares, steering = self.steering()
        seats, variances = steering.shape[1], self.variances
        lines = steering[..., None] * steering[..., None, :].conj()
        # Classes with no variance change nothing, and their `expected` is the precision along each line.
        silent = np.zeros_like(variances[:, :-1])
        found = wiener.statistics(
            early, np.concatenate([variances, silent], 1), np.concatenate([self.covariances, lines], 1)
        )
        own = variances[:, :-1] * shares[..., None].astype(np.float32)
        rest = np.maximum(1 / np.maximum(found.expected[:, -seats:], np.float32(1e-20)) - own, self._floor)
        return own * (steering.conj().astype(np.complex64) @ found.whitened), own, rest
