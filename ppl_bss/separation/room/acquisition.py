"""The start of the room model: a demixing matrix for each band, and a first guess of its taps.

Dereverberation and separation each need the other done first, so they alternate, with one set of
prediction taps for each source (Nakatani et al., 2020). Variances that all bands share give the bands a
common order of sources, and each band's own variances then sharpen the result.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ppl_bss.models.room import RoomModel
from ppl_bss.separation.acquisition.iva import auxiva
from ppl_bss.separation.acquisition.permutations import align_bins, best_orders
from ppl_bss.separation.acquisition.spectra import power
from ppl_bss.separation.room.gaps import Heard
from ppl_bss.separation.room.prediction import TINY, fit_late, local_mean, local_variance
from ppl_bss.separation.room.variances import noise_floor
from ppl_bss.separation.types import Progress

_ROUNDS = 2
_DIRECTION_WEIGHT = 0.3
"""How much a source's direction counts in ordering a band, against its activity over time."""


class Start(NamedTuple):
    """`demixing` (bands, outputs, sensors) gives each source at its RMS level over the sensors, and `gains`
    (bands, sources) take that to the reference sensor. `taps` is (bands, sources, regressors),
    `covariance` (bands, sensors, sensors) is that of the sensors, and `noise` (bands, sources) is the
    variance of the steady noise in each source's output."""

    demixing: np.ndarray
    gains: np.ndarray
    taps: np.ndarray
    covariance: np.ndarray
    noise: np.ndarray


def covariance_of(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted covariance (bands, channels, channels), loaded so that it can be inverted."""
    weighted = spectra * weights[..., None, :].astype(np.float32)
    covariance = (weighted @ spectra.conj().mT).astype(complex) / spectra.shape[-1]
    load = 1e-6 * np.einsum("fmm->f", covariance).real + TINY
    return covariance + load[:, None, None] * np.eye(spectra.shape[1])


def cold_start(heard: Heard, model: RoomModel, reference: int) -> Start:
    """For one source: its output is the reference sensor itself, and nothing is known of the room."""
    bands, sensors, _ = heard.spectra.shape
    demixing = np.tile(np.roll(np.eye(sensors, dtype=np.complex64), -reference, 0), (bands, 1, 1))
    taps = np.zeros((bands, *model.regressors()[1].shape), np.complex64)
    covariance = covariance_of(heard.spectra, heard.trust())
    return Start(demixing, np.ones((bands, 1), np.float32), taps, covariance, np.zeros((bands, 1)))


def dereverberate(heard: Heard, model: RoomModel) -> np.ndarray:
    """The sensors' spectra less their late part, with one variance for all sources together."""
    early, lags = heard.spectra, np.arange(model.spec.delay, model.memory + 1)
    for _ in range(2):
        weights = heard.trust() / local_variance(power(early).mean(1))
        _, early = fit_late(heard.spectra, lags, weights, model.prior_var(lags))
    return early


def acquire(heard: Heard, model: RoomModel, reference: int, progress: Progress) -> Start:
    count, trust = model.num_sources, heard.trust()
    lags = np.arange(model.spec.delay, model.memory + 1)
    progress("acquiring", 0, _ROUNDS + 1)
    demixer = _Demixer(dereverberate(heard, model), trust, count, reference)
    for _ in range(2):
        demixer.refine(4)
        demixer.align()
    for done in range(_ROUNDS):
        progress("acquiring", done + 1, _ROUNDS + 1)
        weights = trust / local_variance(power(demixer.sources()))
        fits = [fit_late(heard.spectra, lags, weights[:, n], model.prior_var(lags)) for n in range(count)]
        demixer.early = [early for _, early in fits]
        demixer.refine(3)
        demixer.align()
    progress("acquiring", _ROUNDS + 1, _ROUNDS + 1)

    demixing = demixer.matrix
    mixing = np.linalg.inv(demixing)
    bands, sensors, _ = mixing.shape
    taps = np.zeros((bands, *model.regressors()[1].shape), np.complex64)
    weights = trust / local_variance(power(demixer.sources()))
    for n in range(count):
        on_sensors = (
            demixing[:, n, None] @ fit_late(heard.spectra, lags, weights[:, n], model.prior_var(lags))[0]
        )
        taps[:, n, -len(lags) * sensors :] = (on_sensors.reshape(bands, -1, sensors) @ mixing).reshape(
            bands, -1
        )
    gains = np.abs(mixing[:, reference, :count]).astype(np.float32)
    noise = noise_floor(demixer.sources()[..., trust >= np.median(trust)])
    return Start(demixing.astype(np.complex64), gains, taps, covariance_of(heard.spectra, trust), noise)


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
        """Iterative projection over all sensors, so that spare ones cancel noise (Scheibler and Ono, 2019)."""
        total = covariance_of(sum(self.early[1:], self.early[0]), self.trust)
        identity = np.eye(total.shape[-1])
        for _ in range(iterations):
            weights = self.trust / local_variance(power(self.sources()))
            for n, early in enumerate(self.early):
                row = np.linalg.solve(self.matrix @ covariance_of(early, weights[:, n]), identity[:, n, None])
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


def order_bands(source_power: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """One order (bands, sources) from each source's activity (bands, sources, frames) and its direction.

    Activity alone can leave a whole range of bands swapped. A source's delay between two sensors, read
    from `steering` (bands, sensors, sources), is the same in every band, which ties such ranges together.
    """
    order = align_bins(source_power)
    bands = np.arange(len(order))[:, None]
    activity = _standardised(source_power / (source_power.sum(1, keepdims=True) + TINY))
    distance = np.abs(bands - bands.T)
    nearness = np.where(distance > 0, 1 / (1 + distance / 16), 0).astype(np.float32)
    first, second = np.triu_indices(steering.shape[1], 1)
    phases = np.exp(1j * np.angle(steering[:, first] * steering[:, second].conj())).mT
    for _ in range(4):
        correlation = fft.irfft(phases[bands, order], 8 * (len(order) - 1), axis=0)
        expected = np.exp(-2j * np.pi * bands[..., None] * correlation.argmax(0) / len(correlation))
        likeness = _standardised(np.tensordot(nearness, activity[bands, order], 1)) @ activity.mT
        order = best_orders(likeness + _DIRECTION_WEIGHT * (expected @ phases.conj().mT).real / len(first))
    return order


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(-1, keepdims=True)
    return centred / (np.linalg.norm(centred, axis=-1, keepdims=True) + TINY)
