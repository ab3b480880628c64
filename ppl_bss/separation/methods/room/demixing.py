"""The start of the room model: a demixing matrix for each band, and a first guess of its taps.

Dereverberation and separation each need the other done first, so they alternate, with one set of
prediction taps for each source (Nakatani et al., 2020). Variances that all bands share give the bands a
common order of sources, and each band's own variances then sharpen the result.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ppl_bss.dsp.iva import auxiva, iterative_projection
from ppl_bss.dsp.permutation import align_permutations
from ppl_bss.dsp.spectra import local_variance, power, smooth, spatial_covariance
from ppl_bss.dsp.wpe import Regressors, dereverberate, fit, predict
from ppl_bss.models.room import RoomModel
from ppl_bss.separation.methods.room.frames import Heard
from ppl_bss.separation.types import Progress

_QUIET = 0.1
"""The share of a band's frames that are taken to hold only steady noise."""
_ROUNDS = 2


@dataclass
class Demixing:
    demixing: np.ndarray  # (bands, outputs, sensors); gives each source at its RMS level over the sensors
    gains: np.ndarray  # (bands, sources), from that level to the reference sensor's
    late_taps: np.ndarray  # (bands, sources, late regressors), for the rough estimates of the talkers
    taps: np.ndarray  # (bands, sources, regressors), for the first variances
    covariance: np.ndarray  # (bands, sensors, sensors), of the sensors
    noise: np.ndarray  # (bands, sources), the variance of the steady noise in each source's output


def cold_start(heard: Heard, model: RoomModel, reference: int) -> Demixing:
    """For one source and no leakage: its output is the reference sensor, and nothing is known of the room."""
    bands, sensors, _ = heard.spectra.shape
    demixing = np.tile(np.roll(np.eye(sensors, dtype=np.complex64), -reference, 0), (bands, 1, 1))
    taps = np.zeros((bands, *model.regressors().columns.shape), np.complex64)
    covariance = spatial_covariance(heard.spectra, heard.frame_weights())
    return Demixing(demixing, np.ones((bands, 1), np.float32), taps, taps, covariance, np.zeros((bands, 1)))


def acquire(
    heard: Heard, model: RoomModel, reference: int, progress: Progress
) -> tuple[Demixing, np.ndarray]:
    """The start, and the sources (bands, sources, frames) that it finds in the excerpt."""
    count, spectra, weights = model.num_sources, heard.spectra, heard.frame_weights()
    progress("acquiring", 0, _ROUNDS + 2)
    demixer = _Demixer(dereverberate(spectra, model.late_regressors(), weights), weights, count, reference)
    for _ in range(2):
        demixer.refine(4)
        demixer.align()
    for done in range(_ROUNDS):
        progress("acquiring", done + 1, _ROUNDS + 2)
        precision = weights / local_variance(power(demixer.sources()))
        demixer.early = [
            fit(spectra, spectra, model.late_regressors(), precision[:, n])[1] for n in range(count)
        ]
        demixer.refine(3)
        demixer.align()
    progress("acquiring", _ROUNDS + 1, _ROUNDS + 2)

    demixing = demixer.matrix.astype(np.complex64)
    outputs = demixing @ spectra
    late_taps, sources = _refit(demixer.sources(), outputs, model.late_regressors(), weights)
    padded = np.pad(outputs, ((0, 0), (0, 0), (model.memory, model.spec.lookahead)))
    frames = with_rough_talkers(padded, late_taps, model)
    for _ in range(2):
        taps, sources = _refit(sources, frames, model.regressors(), weights)
    progress("acquiring", _ROUNDS + 2, _ROUNDS + 2)
    gains = np.abs(np.linalg.inv(demixer.matrix)[:, reference, :count]).astype(np.float32)
    noise = 2 * np.quantile(smooth(power(sources[..., weights >= np.median(weights)])), _QUIET, axis=-1)
    return Demixing(demixing, gains, late_taps, taps, spatial_covariance(spectra, weights), noise), sources


def with_rough_talkers(outputs: np.ndarray, late_taps: np.ndarray, model: RoomModel) -> np.ndarray:
    """The model's frames (bands, columns, frames), but for the first `memory` and last `lookahead`.

    The rough estimate of a talker is its output less what the fixed `late_taps` predict.
    """
    frames = outputs.shape[-1] - model.memory - model.spec.lookahead
    rough = outputs[:, : model.num_sources, -frames:] - predict(
        outputs, late_taps, model.late_regressors(), frames
    )
    return np.concatenate([outputs[..., model.memory : model.memory + frames], rough], 1)


def _refit(
    sources: np.ndarray, frames: np.ndarray, regressors: Regressors, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each source's taps under the variances of the present `sources`, and the sources that they leave."""
    precision = weights / local_variance(power(sources))
    fits = [fit(frames[:, n, None], frames, regressors, precision[:, n], n) for n in range(sources.shape[1])]
    return np.concatenate([taps for taps, _ in fits], 1), np.concatenate([rest for _, rest in fits], 1)


class _Demixer:
    """A square matrix for each band, whose first rows each take one source from its own `early` spectra."""

    def __init__(self, early: np.ndarray, weights: np.ndarray, count: int, reference: int) -> None:
        self.early, self.weights, self.count, self.reference = (
            [early] * count,
            weights,
            count,
            reference,
        )
        bands, sensors, _ = early.shape
        self.matrix = np.zeros((bands, sensors, sensors), complex)
        self.matrix[:, :count] = auxiva(early * np.sqrt(weights), count, iterations=15)
        self._complete(spatial_covariance(early, weights))
        self._rescale()

    def sources(self) -> np.ndarray:
        rows = self.matrix.astype(np.complex64)
        return np.concatenate([rows[:, n, None] @ early for n, early in enumerate(self.early)], 1)

    def refine(self, iterations: int) -> None:
        """Iterative projection over all sensors, spare ones included (Scheibler and Ono, 2019)."""
        total = spatial_covariance(sum(self.early[1:], self.early[0]), self.weights)
        # Spare sensors could otherwise cancel the source itself, through the slightest mismatch.
        loading = 5e-4 if self.count < total.shape[-1] else 1e-6
        for _ in range(iterations):
            precision = self.weights / local_variance(power(self.sources()))
            for n, early in enumerate(self.early):
                iterative_projection(self.matrix, spatial_covariance(early, precision[:, n], loading), n)
                self._complete(total)
            self._rescale()

    def _complete(self, covariance: np.ndarray) -> None:
        """Fills the spare rows with outputs that are uncorrelated with the sources."""
        if self.count < covariance.shape[-1]:
            basis = np.linalg.qr(covariance @ self.matrix[:, : self.count].conj().mT, mode="complete").Q
            self.matrix[:, self.count :] = basis[..., self.count :].conj().mT

    def _rescale(self) -> None:
        """Gives each output its RMS level over the sensors, and its phase at the reference."""
        mixing = np.linalg.inv(self.matrix)
        scale = np.sqrt(power(mixing).mean(1)) * np.exp(1j * np.angle(mixing[:, self.reference]))
        self.matrix *= scale[..., None]

    def align(self) -> None:
        if self.count == 1:
            return
        order = align_permutations(
            smooth(power(self.sources())), np.linalg.inv(self.matrix)[..., : self.count]
        )
        self.matrix[:, : self.count] = np.take_along_axis(self.matrix, order[..., None], 1)
        stacked = np.stack(self.early)
        self.early = [stacked[column, np.arange(len(order))] for column in order.T]
