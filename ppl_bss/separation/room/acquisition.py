"""The start of the room model: a demixing matrix for each band, and a first guess of its taps.

Dereverberation and separation each need the other done first, so they alternate, with one set of
prediction taps for each source (Nakatani et al., 2020). Variances that all bands share give the bands a
common order of sources, and each band's own variances then sharpen the result.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ppl_bss.models.room import Regressors, RoomModel
from ppl_bss.separation.acquisition.iva import auxiva
from ppl_bss.separation.acquisition.spectra import local_mean, power
from ppl_bss.separation.room.gaps import Heard
from ppl_bss.separation.room.ordering import order_bands
from ppl_bss.separation.room.prediction import TINY, fit, local_variance, with_rough_talkers
from ppl_bss.separation.room.variances import noise_floor
from ppl_bss.separation.types import Progress

_ROUNDS = 2


class Start(NamedTuple):
    demixing: np.ndarray  # (bands, outputs, sensors); gives each source at its RMS level over the sensors
    gains: np.ndarray  # (bands, sources), from that level to the reference sensor's
    late_taps: np.ndarray  # (bands, sources, late regressors), for the rough estimates of the talkers
    taps: np.ndarray  # (bands, sources, regressors), for the first variances
    covariance: np.ndarray  # (bands, sensors, sensors), of the sensors
    noise: np.ndarray  # (bands, sources), the variance of the steady noise in each source's output


def covariance_of(spectra: np.ndarray, weights: np.ndarray, loading: float = 1e-6) -> np.ndarray:
    """The weighted covariance (bands, channels, channels), with `loading` of its trace on the diagonal."""
    weighted = spectra * weights[..., None, :].astype(np.float32)
    covariance = (weighted @ spectra.conj().mT).astype(complex) / spectra.shape[-1]
    load = loading * np.einsum("fmm->f", covariance).real + TINY
    return covariance + load[:, None, None] * np.eye(spectra.shape[1])


def cold_start(heard: Heard, model: RoomModel, reference: int) -> Start:
    """For one source and no leakage: its output is the reference sensor, and nothing is known of the room."""
    bands, sensors, _ = heard.spectra.shape
    demixing = np.tile(np.roll(np.eye(sensors, dtype=np.complex64), -reference, 0), (bands, 1, 1))
    taps = np.zeros((bands, *model.regressors().columns.shape), np.complex64)
    covariance = covariance_of(heard.spectra, heard.trust())
    return Start(demixing, np.ones((bands, 1), np.float32), taps, taps, covariance, np.zeros((bands, 1)))


def dereverberate(heard: Heard, model: RoomModel) -> np.ndarray:
    """The sensors' spectra less their late part, with one variance for all sources together."""
    early = spectra = heard.spectra
    for _ in range(2):
        weights = heard.trust() / local_variance(power(early).mean(1))
        _, early = fit(spectra, spectra, model.late_regressors(), weights)
    return early


def acquire(heard: Heard, model: RoomModel, reference: int, progress: Progress) -> tuple[Start, np.ndarray]:
    """The start, and the sources (bands, sources, frames) that it finds in the excerpt."""
    count, spectra, trust = model.num_sources, heard.spectra, heard.trust()
    progress("acquiring", 0, _ROUNDS + 2)
    demixer = _Demixer(dereverberate(heard, model), trust, count, reference)
    for _ in range(2):
        demixer.refine(4)
        demixer.align()
    for done in range(_ROUNDS):
        progress("acquiring", done + 1, _ROUNDS + 2)
        weights = trust / local_variance(power(demixer.sources()))
        demixer.early = [
            fit(spectra, spectra, model.late_regressors(), weights[:, n])[1] for n in range(count)
        ]
        demixer.refine(3)
        demixer.align()
    progress("acquiring", _ROUNDS + 1, _ROUNDS + 2)

    demixing = demixer.matrix.astype(np.complex64)
    outputs = demixing @ spectra
    late_taps, sources = _refit(demixer.sources(), outputs, model.late_regressors(), trust)
    padded = np.pad(outputs, ((0, 0), (0, 0), (model.memory, model.spec.lookahead)))
    frames = with_rough_talkers(padded, late_taps, model)
    for _ in range(2):
        taps, sources = _refit(sources, frames, model.regressors(), trust)
    progress("acquiring", _ROUNDS + 2, _ROUNDS + 2)
    gains = np.abs(np.linalg.inv(demixer.matrix)[:, reference, :count]).astype(np.float32)
    noise = noise_floor(sources[..., trust >= np.median(trust)])
    return Start(demixing, gains, late_taps, taps, covariance_of(spectra, trust), noise), sources


def _refit(
    sources: np.ndarray, frames: np.ndarray, regressors: Regressors, trust: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each source's taps under the variances of the present `sources`, and the sources that they leave."""
    weights = trust / local_variance(power(sources))
    fits = [fit(frames[:, n, None], frames, regressors, weights[:, n], n) for n in range(sources.shape[1])]
    return np.concatenate([taps for taps, _ in fits], 1), np.concatenate([rest for _, rest in fits], 1)


class _Demixer:
    """A square matrix for each band, whose first rows each take one source from its own `early` spectra."""

    def __init__(self, early: np.ndarray, trust: np.ndarray, count: int, reference: int) -> None:
        self.early, self.trust, self.count, self.reference = [early] * count, trust, count, reference
        bands, sensors, _ = early.shape
        self.matrix = np.zeros((bands, sensors, sensors), complex)
        self.matrix[:, :count] = auxiva(early * np.sqrt(trust), count, iterations=15)
        self._complete(covariance_of(early, trust))
        self._rescale()

    def sources(self) -> np.ndarray:
        rows = self.matrix.astype(np.complex64)
        return np.concatenate([rows[:, n, None] @ early for n, early in enumerate(self.early)], 1)

    def refine(self, iterations: int) -> None:
        """Iterative projection over all sensors, spare ones included (Scheibler and Ono, 2019)."""
        total = covariance_of(sum(self.early[1:], self.early[0]), self.trust)
        identity = np.eye(total.shape[-1])
        # Spare sensors could otherwise cancel the source itself, through the slightest mismatch.
        loading = 5e-4 if self.count < len(identity) else 1e-6
        for _ in range(iterations):
            weights = self.trust / local_variance(power(self.sources()))
            for n, early in enumerate(self.early):
                row = np.linalg.solve(
                    self.matrix @ covariance_of(early, weights[:, n], loading), identity[:, n, None]
                )
                self.matrix[:, n] = row[..., 0].conj() / np.linalg.norm(row, axis=1)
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
        order = order_bands(local_mean(power(self.sources())), np.linalg.inv(self.matrix)[..., : self.count])
        self.matrix[:, : self.count] = np.take_along_axis(self.matrix, order[..., None], 1)
        stacked = np.stack(self.early)
        self.early = [stacked[column, np.arange(len(order))] for column in order.T]
