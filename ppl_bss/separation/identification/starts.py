"""First guesses of a channel: separate each frequency bin, then fit short filters through the bins.

The bins are separated by independent vector analysis (Ono, 2011) or by clustering, and put in one order by
permutation alignment (Sawada, Araki and Makino, 2011).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import eigh, toeplitz
from scipy.ndimage import maximum_filter1d

from ppl_bss.dsp.iva import auxiva, steering_vectors
from ppl_bss.dsp.permutation import align_permutations, best_orders
from ppl_bss.dsp.spectra import power, smooth
from ppl_bss.separation.identification.filters import ChannelFit, delays, responses, unit_norm
from ppl_bss.separation.identification.whittle import Frames


@dataclass(frozen=True)
class Directions:
    """Unit steering vectors (bins, sensors, sources), and the weight of each (bins, sources)."""

    steering: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(frames: Frames, steering: np.ndarray, source_power: np.ndarray, *, align: bool) -> Directions:
        """`source_power` is (bins, sources, frames), at the scale of `steering`."""
        gain = power(steering).sum(1) + 1e-20
        heard = source_power * gain[..., None]
        found = Directions(
            steering / np.sqrt(gain[:, None]), np.log1p(heard.mean(-1) / frames.noise / 2) ** 2 + 1e-6
        )
        return found.reordered(align_permutations(heard)) if align and steering.shape[2] > 1 else found

    def reordered(self, order: np.ndarray) -> Directions:
        return Directions(
            np.take_along_axis(self.steering, order[:, None], 2),
            np.take_along_axis(self.weights, order, 1),
        )

    def filters(self, taps: int) -> np.ndarray:
        """The still channel (1, sensors, sources, taps) that passes closest to the steering vectors.

        Each round solves a linearised problem (Sanathanan and Koerner, 1963) that listens less to the
        bins that fitted badly. In the later rounds a bin may also change the order of its sources.
        """
        target = self
        bins, sensors, sources = self.steering.shape
        basis = delays(bins, taps)
        channel = np.zeros((sensors, sources, taps))
        weight, error = self.weights, np.zeros(sources)
        for reach in np.geomspace(0.5, 0.02, 8):
            for n in range(sources):
                channel[:, n], error[n] = _closest_filters(
                    target.steering[..., n], weight[:, n], taps, error[n]
                )
            response = (channel @ basis).transpose(2, 0, 1)
            gain = power(response).sum(1)
            gain += 1e-3 * gain.mean(0)
            miss = 1 - power(response.conj().mT @ target.steering) / gain[..., None]
            if reach < 0.1 and sources > 1:
                order = best_orders(-np.log(np.maximum(miss, 0) + reach) * target.weights[:, None])
                target = target.reordered(order)
                miss = np.take_along_axis(miss, order[:, None], 2)
            weight = target.weights / gain / (np.diagonal(miss, axis1=1, axis2=2) + reach)
        return unit_norm(channel[None])


def _closest_filters(
    vectors: np.ndarray, weight: np.ndarray, taps: int, error: float
) -> tuple[np.ndarray, float]:
    """Filters (sensors, taps) with the least share of energy across `vectors` (bins, sensors), and it.

    With taps to spare, many filters fit alike. A charge on late taps, sized by the `error` of the round
    before, picks the shortest and keeps spurious zeros off the unit circle.
    """
    bins, sensors = vectors.shape
    basis, lag = delays(bins, taps), np.arange(taps)
    products = (weight[:, None, None] * vectors[:, :, None] * vectors[:, None].conj()).reshape(bins, -1)
    by_lag = (np.concatenate([basis[:0:-1], basis.conj()]) @ products).real
    along = by_lag[lag[:, None] - lag + taps - 1].reshape(taps, taps, sensors, sensors)
    along = along.transpose(2, 0, 3, 1).reshape(sensors * taps, -1)
    total = np.kron(np.eye(sensors), toeplitz((basis @ (weight + 1e-7 * weight.mean())).real))
    charge = np.diag(2 * error * total[0, 0] * np.tile(lag / taps, sensors))
    best = eigh(along - charge, total, subset_by_index=(len(total) - 1,) * 2, check_finite=False)[1][:, 0]
    return best.reshape(sensors, taps), max(1 - best @ along @ best, 0)


def of_fit(frames: Frames, fit: ChannelFit) -> Directions:
    """The directions of a fitted channel, midway if it moves."""
    return Directions.of(frames, _steering(frames, fit), power(fit.sources.mean).swapaxes(0, 1), align=False)


def crossings(directions: Directions, count: int) -> Iterator[Directions]:
    """Exchanges two sources above each bin where their directions come closest, as filters can do unseen."""
    bins, _, sources = directions.steering.shape
    likeness = power(directions.steering.conj().mT @ directions.steering)
    meetings = [
        (likeness[cut, a, b], cut, a, b)
        for a, b in combinations(range(sources), 2)
        for cut in np.flatnonzero(likeness[:, a, b] == maximum_filter1d(likeness[:, a, b], 7))
        if 0 < cut < bins - 1
    ]
    for closeness, cut, a, b in sorted(meetings, reverse=True)[:count]:
        if closeness > 0.6:
            yield _exchanged(directions, int(cut), a, b)


def exchanges(directions: Directions, count: int) -> Iterator[Directions]:
    """Exchanges each pair of sources above evenly spaced bins, about `count` times in all."""
    bins, _, sources = directions.steering.shape
    pairs = list(combinations(range(sources), 2))
    for a, b in pairs:
        for cut in np.linspace(0, bins, max(count // len(pairs), 3) + 2)[1:-1]:
            yield _exchanged(directions, int(cut), a, b)


def _exchanged(directions: Directions, cut: int, a: int, b: int) -> Directions:
    bins, _, sources = directions.steering.shape
    order = np.tile(np.arange(sources), (bins, 1))
    order[cut:, [a, b]] = b, a
    weights = directions.weights * np.minimum(np.abs(np.arange(bins) - cut + 0.5) / 6, 1)[:, None] ** 2
    return Directions(directions.steering, weights).reordered(order)


def first_guesses(frames: Frames, num_sources: int, rng: np.random.Generator) -> Iterator[Directions]:
    """An endless run of guesses, the likeliest to succeed first."""
    spectra = frames.spectra.swapaxes(0, 1)
    if num_sources <= spectra.shape[1]:
        demixing = auxiva(spectra, num_sources, iterations=12)
        yield _demixed(frames, _sharpen(spectra, demixing))
        yield _demixed(frames, demixing)
    while True:
        yield _clustered(frames, num_sources, rng)
        if num_sources <= spectra.shape[1]:
            rotation = np.linalg.qr(rng.normal(size=(num_sources, num_sources)))[0]
            yield _demixed(
                frames, _sharpen(spectra, auxiva(spectra, num_sources, iterations=8, start=rotation))
            )


def instantaneous_guess(frames: Frames, num_sources: int) -> np.ndarray:
    """A channel of one tap, from one real demixing matrix for all bins."""
    spectra = frames.spectra.swapaxes(0, 1)
    demixing = auxiva(spectra, num_sources, iterations=20, instantaneous=True)[0].real
    covariance = (spectra @ spectra.conj().mT).real.sum(0)
    return unit_norm(
        (covariance @ demixing.T @ np.linalg.pinv(demixing @ covariance @ demixing.T))[None, ..., None]
    )


def second_guess(frames: Frames, fit: ChannelFit) -> Directions:
    """Frees every bin of `fit` from its filters and orders the bins afresh, to leave a local optimum."""
    steering = _steering(frames, fit)
    if steering.shape[2] > steering.shape[1]:
        return Directions.of(frames, steering, power(fit.sources.mean).swapaxes(0, 1), align=True)
    return _demixed(frames, _sharpen(frames.spectra.swapaxes(0, 1), np.linalg.pinv(steering)))


def _steering(frames: Frames, fit: ChannelFit) -> np.ndarray:
    steering, _ = responses(fit.channel.mean(0, keepdims=True), frames.spectra.shape[1], np.ones((1, 1)))
    return steering[..., 0].transpose(2, 0, 1)


def _sharpen(spectra: np.ndarray, demixing: np.ndarray) -> np.ndarray:
    """Continues with variances that are local in frequency, which separate better but keep no order."""
    return auxiva(
        spectra, demixing.shape[1], iterations=8, start=demixing, variance=lambda p: smooth(p, 3) + 0.02
    )


def _demixed(frames: Frames, demixing: np.ndarray) -> Directions:
    spectra = frames.spectra.swapaxes(0, 1)
    return Directions.of(frames, steering_vectors(spectra, demixing), power(demixing @ spectra), align=True)


def _clustered(frames: Frames, num_sources: int, rng: np.random.Generator) -> Directions:
    """Gives each point of a bin to the nearest of a few lines. It needs no more sensors than sources."""
    spectra = frames.spectra.swapaxes(0, 1)
    bins, sensors, length = spectra.shape
    total = frames.total_power[:, None] + np.float32(sensors * frames.noise)
    points = spectra / np.sqrt(total)
    loudness = power(points).sum(1, keepdims=True)
    share = rng.dirichlet(np.full(num_sources, 0.3), length).T.astype(np.float32) * np.ones(
        (bins, 1, 1), np.float32
    )
    lines = np.ones((bins, sensors, num_sources), points.dtype)
    for _ in range(20):
        for _ in range(2):
            lines = points @ (points.conj().mT @ lines * (share * loudness).mT)
            lines /= np.sqrt(power(lines).sum(1, keepdims=True) + 1e-20)
        distance = np.maximum(1 - power(lines.conj().mT @ points), 0) + 0.01
        share = (smooth(share.swapaxes(0, 1), bins // 8 + 1, 0).swapaxes(0, 1) + 0.05) / distance**2
        share /= share.sum(1, keepdims=True)
    return Directions.of(frames, lines, share * frames.total_power[:, None], align=True)
