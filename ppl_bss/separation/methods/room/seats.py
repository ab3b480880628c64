"""Fits the seats in a recording: the places from which somebody speaks, each a class of a spatial mixture.

Three initialisations serve different recordings. Clustering short windows (Boeddeker et al., 2022) needs
moments when one talker dominates. Independent vector analysis needs a microphone for each seat. Clustering
each bin by itself (Sawada et al., 2011) needs neither, and is the least sharp. The best fit is kept.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.ndimage import uniform_filter1d

from ppl_bss.dsp import mixture
from ppl_bss.dsp.iva import auxiva, steering_vectors
from ppl_bss.dsp.mixture import Mixture
from ppl_bss.dsp.permutation import align_permutations
from ppl_bss.dsp.spectra import TINY, power, smooth

_QUIET_SHARE = 0.1
"""This share of a bin's frames is taken to hold only noise."""
_SURROUNDINGS = 4, 3
"""The bins and frames to each side."""
_WINDOW_SECONDS, _TURN_SECONDS = 0.128, 1.5
"""A syllable, in which one talker may dominate; and a span that bridges the pauses within a turn."""
_SPARE_CLUSTERS = 1
_DEPENDENCE_COST = 0.1
"""Nats for a unit of correlation between the classes' envelopes. The likelihood alone cannot tell talkers
from the same talkers exchanged over a range of bins."""
TAKING_TURNS = 0.45
"""Seats with less `concurrence` than this take turns."""


def noise_floor(cell_power: np.ndarray, frame_weights: np.ndarray) -> np.ndarray:
    """The power (bins, 1) of the quietest of the whole frames in `cell_power` (bins, frames)."""
    whole = frame_weights >= 0.9 * frame_weights.max()
    return np.quantile(smooth(cell_power)[:, whole], _QUIET_SHARE, axis=1, keepdims=True) + np.float32(TINY)


@dataclass(frozen=True)
class Points:
    """Dereverberated spectra (bins, sensors, frames), at `rate` frames a second, as a mixture sees them."""

    spectra: np.ndarray
    frame_weights: np.ndarray
    floor: np.ndarray
    rate: float

    @cached_property
    def directions(self) -> np.ndarray:
        return mixture.directions(self.spectra)

    @cached_property
    def power(self) -> np.ndarray:
        return power(self.spectra).mean(1)

    @cached_property
    def reliability(self) -> np.ndarray:
        """A point's direction counts as far as it stands above the noise."""
        return (self.frame_weights * self.power / (self.power + 4 * self.floor)).astype(np.float32)

    def _quietness(self, cell_power: np.ndarray) -> np.ndarray:
        return (2 * self.floor / (cell_power + 2 * self.floor)) ** 2

    @cached_property
    def noise(self) -> np.ndarray:
        """The shape of the points in quiet surroundings, (bins, sensors, sensors).

        Points that are themselves quiet lack the noise's strongest directions, which a seat would then take.
        """
        weights = (self._quietness(smooth(self.power, *_SURROUNDINGS)) * self.frame_weights).astype(
            np.float32
        )
        return mixture.normalised(mixture.scatter(self.directions, weights[:, None])[:, 0])

    def with_noise(self, shares: np.ndarray) -> np.ndarray:
        """Masks from the seats' `shares` (bins or 1, seats, frames), with the quiet points as noise."""
        shares = (shares + TINY) / (shares + TINY).sum(1, keepdims=True)
        quiet = self._quietness(self.power)[:, None]
        return np.concatenate([shares * (1 - quiet), quiet + 0.02], 1).astype(np.float32)

    def fit(self, masks: np.ndarray, rounds: int, *, by_bin: bool = False) -> Mixture:
        return mixture.fit_mixture(
            self.directions, self.reliability, masks, self.noise, rounds, by_bin=by_bin
        )

    def realigned(self, fitted: Mixture) -> np.ndarray:
        """The masks, with each bin's seats in the order that their activity and directions call for."""
        masks, steering = fitted.masks.copy(), mixture.principal(fitted.shapes[:, :-1])[1].mT
        if masks.shape[1] > 2:
            order = align_permutations(smooth(masks[:, :-1] * self.power[:, None]), steering)
            masks[:, :-1] = np.take_along_axis(masks[:, :-1], order[..., None], 1)
        return masks

    def activity(self, fitted: Mixture) -> np.ndarray:
        """How much of each frame is each seat's, from 0 to 1, (seats, frames)."""
        return np.einsum("fkt,ft->kt", fitted.masks[:, :-1], self.reliability) / len(self.spectra)


def clustered(points: Points, most: int) -> dict[int, Mixture]:
    """Fits with each number of seats up to `most`: too many clusters of windows, merged pair by pair."""
    width = max(round(_WINDOW_SECONDS * points.rate), 1)
    loud = points.reliability**4
    starts = np.arange(0, loud.shape[1], width)
    sums, mass = (
        np.add.reduceat(each, starts, -1) for each in (points.directions * loud[:, None], loud[:, None])
    )
    centred = (sums - mass * sums.sum(-1, keepdims=True) / (mass.sum(-1, keepdims=True) + TINY)) / (mass + 1)
    heard = mass.mean((0, 1)) >= np.quantile(mass.mean((0, 1)), 0.2)
    signatures = centred.reshape(-1, len(starts)).T[heard]
    signatures /= np.linalg.norm(signatures, axis=1, keepdims=True) + TINY
    squares = 2 - 2 * (signatures @ signatures.T)[np.triu_indices(len(signatures), 1)]
    count, labels = most + _SPARE_CLUSTERS, np.zeros(len(starts), int)
    if len(signatures) > 1:
        labels[heard] = fcluster(linkage(np.sqrt(squares.clip(0)), "ward"), count, "maxclust")
    shares = np.repeat(labels == np.arange(1, count + 1)[:, None], width, 1)[:, : loud.shape[1]]
    fits = {count: points.fit(points.with_noise(shares[None] + 0.02), 5)}
    for seats in range(count - 1, 0, -1):
        fits[seats] = _merged(points, fits[seats + 1])
    return fits


def _merged(points: Points, fitted: Mixture) -> Mixture:
    """A fit with one seat fewer."""
    masks, (first, second) = fitted.masks.copy(), _cheapest_merge(points, fitted)
    masks[:, second] += masks[:, first]
    return points.fit(np.delete(masks, first, 1), 3)


def _cheapest_merge(points: Points, fitted: Mixture) -> tuple[int, int]:
    """The two classes whose union costs the least likelihood. The second may be the noise."""
    directions, reliability, masks = points.directions[::3], points.reliability[::3], fitted.masks[::3]
    density, inverse_form = mixture.densities(directions, fitted.shapes[::3])
    total = (density * fitted.weights).sum(1)
    scatter = mixture.scatter(directions, masks * inverse_form * reliability[:, None])

    def log_likelihood(pair: tuple[int, int]) -> float:
        both = list(pair)
        shape = mixture.normalised(scatter[:, both].sum(1, keepdims=True))
        union = density[:, -1:] if pair[1] == masks.shape[1] - 1 else mixture.densities(directions, shape)[0]
        others = total * np.maximum(1 - masks[:, both].sum(1), 0)
        return float((reliability * np.log(others + union[:, 0] * fitted.weights[both].sum(0))).sum())

    return max(combinations(range(masks.shape[1]), 2), key=log_likelihood)


def best_fit(points: Points, from_windows: Mixture, rng: np.random.Generator) -> Mixture:
    """The best of the initialisations, for as many seats as `from_windows` has."""
    (_, sensors, frames), seats = points.spectra.shape, len(from_windows.weights) - 1
    # With too many talkers at once, windows cluster by sounds and not talkers, and that fits as well.
    starts = [from_windows] if seats <= sensors or apart(points, from_windows).any() else []
    if seats <= sensors:
        spectra = points.spectra * np.sqrt(points.frame_weights, dtype=np.float32)
        demixing = auxiva(spectra, seats, iterations=15)
        demixing = auxiva(spectra, seats, iterations=6, start=demixing, variance=lambda p: smooth(p) + 0.02)
        gains = power(steering_vectors(spectra, demixing)).sum(1)[..., None]
        starts.append(points.fit(points.with_noise(gains * power(demixing @ spectra)), 1))
    for _ in range(1 + (seats > sensors)):
        shares = rng.dirichlet(np.full(seats, 0.3), frames).T[None]
        starts.append(points.fit(points.with_noise(shares + 1e-3), 12, by_bin=True))
    return max((_polished(points, start) for start in starts), key=lambda fitted: merit(points, fitted))


def _polished(points: Points, start: Mixture) -> Mixture:
    return points.fit(points.realigned(points.fit(points.realigned(start), 4)), 4)


def improved(points: Points, fitted: Mixture, larger: Mixture) -> Mixture:
    """The better of `fitted` and `larger` less a seat. A spare seat frees the others from a poor optimum."""
    return max(fitted, _polished(points, _merged(points, larger)), key=lambda each: merit(points, each))


def merit(points: Points, fitted: Mixture) -> float:
    """The log likelihood for each spare sensor, less a cost for seats whose levels rise and fall together."""
    heard = smooth(fitted.masks[:, :-1].swapaxes(0, 1) * points.power)
    level = np.log(heard + 0.03 * points.power.mean(1, keepdims=True) + TINY)
    envelopes = smooth(level - level.mean(-1, keepdims=True), 12, 0)[:, ::4].reshape(len(level), -1)
    pairs = np.corrcoef(envelopes)[np.triu_indices(len(level), 1)] if len(level) > 1 else np.zeros(1)
    return fitted.log_likelihood / (points.spectra.shape[1] - 1) - _DEPENDENCE_COST * float(pairs.mean())


def concurrence(activity: np.ndarray, rate: float) -> np.ndarray:
    """(seats, seats): near 1 for seats that are heard in the same turns, and 0 if they never are."""
    turns = uniform_filter1d(activity, max(round(_TURN_SECONDS * rate), 1), mode="constant")
    turns = turns / (np.linalg.norm(turns, axis=1, keepdims=True) + TINY)
    return turns @ turns.T


def apart(points: Points, fitted: Mixture, limit: float = TAKING_TURNS) -> np.ndarray:
    """(seats, seats): whether two take turns. A seat does not with itself."""
    table = concurrence(points.activity(fitted), points.rate)
    return (table < limit) & ~np.eye(len(table), dtype=bool)


def likeness_of_direction(shapes: np.ndarray) -> np.ndarray:
    """The mean squared cosine (seats, seats) of the seats' steering vectors, whitened by all the classes."""
    root = np.linalg.cholesky(mixture.normalised(shapes.mean(1), 1e-2))
    steering = np.linalg.solve(root, mixture.principal(shapes[:, :-1])[1].mT)
    steering /= np.linalg.norm(steering, axis=1, keepdims=True)
    return power(steering.conj().mT @ steering).mean(0)
