"""Learns the number of sources, their mixing and the sensors' noise. Signals are (count, samples) here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ppl_bss.separation.methods.instantaneous import ica, interference
from ppl_bss.separation.methods.instantaneous.dynamics import ORDER, negentropy
from ppl_bss.separation.methods.instantaneous.noise import (
    Factors,
    count_factors,
    quietest_level,
    refine_with_noise,
    sensor_factors,
    white_share,
)

_LEAST_NEGENTROPY = 0.02
"""In nats a sample, beyond the BIC's penalty. A Laplace source has 0.07, and a uniform one 0.18."""

_NEGLIGIBLE_NOISE, _LEAST_NOISE = 1e-3, 1e-10
"""Unseen noise is put at the first share of what there is room for, and over the second of the signal."""

_FAINT = 2e-3
"""What a filter leaves of a source that it was to remove is under this share of the strongest."""

_SAME_DIRECTION = 0.995
_TAIL = 4
"""Drift still shows above the noise at this multiple of the frequency under which it is sought."""


@dataclass
class MixingFit:
    """The sensors are `matrix` (sensors, sources) @ sources, in white noise of variance `noise` (sensors,).

    The sources have unit variance with their share of the noise. `leakage` is that of `ica.Demixing`.
    Where the noise could not be told from the sources, `possible_noise` times `noise` may yet be there.
    """

    matrix: np.ndarray
    noise: np.ndarray
    leakage: np.ndarray
    possible_noise: float

    @property
    def count(self) -> int:
        """The number of sources."""
        return self.matrix.shape[1]

    @property
    def whitened(self) -> np.ndarray:
        """The matrix to sensors that are scaled to unit noise."""
        return self.matrix / np.sqrt(self.noise)[:, None]

    @property
    def demixing(self) -> np.ndarray:
        """The unbiased estimator of least variance, (sources, sensors)."""
        return np.linalg.pinv(self.whitened) / np.sqrt(self.noise)

    @property
    def output_noise(self) -> np.ndarray:
        """The variance (sources,) of the noise that `demixing` lets through."""
        return self.demixing**2 @ self.noise

    def split(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and the components that hold no source, each scaled to unit noise."""
        spare = null_space(self.whitened.T).T / np.sqrt(self.noise)
        rows = self.demixing / np.sqrt(self.output_noise)[:, None]
        return np.tensordot(rows, signals, 1), np.tensordot(spare, signals, 1)

    def includes(self, other: "MixingFit") -> bool:
        """Whether each source of `other` that is not faint is also one of these."""
        ours, theirs = (each.matrix / np.linalg.norm(each.matrix, axis=0) for each in (self, other))
        powers = (other.matrix**2).sum(0)
        return bool((np.abs(ours.T @ theirs).max(0) > _SAME_DIRECTION)[powers > _FAINT * powers.max()].all())

    def sees_drift(self, stretches: np.ndarray, limit: float, *, broadband: bool) -> bool:
        """Whether `stretches`, (sensors, stretches, samples), hold more under `limit` than these sources.

        They are `broadband` if all of them were found without the slow part.
        """
        if self.count == len(self.matrix):
            outputs = self.split(stretches)[0]
            return interference.raises_all(outputs, limit) or (
                broadband and interference.ends_abruptly(outputs, limit)
            )
        return interference.fills_spare(stretches / np.sqrt(self.noise)[:, None, None], self.whitened, limit)

    def drift(self, stretches: np.ndarray, limit: float) -> np.ndarray:
        """The drift that the outputs hold, as the sensors see it. Both are (sensors, stretches, samples)."""
        drifts = interference.drift(*self.split(stretches), limit)
        return np.tensordot(self.matrix * np.sqrt(self.output_noise), drifts, 1)


class LearnedMixing(NamedTuple):
    """`cleaned` is the signals without the hum at `lines` and the drift under `slow_limit`, if not 0."""

    mixing: MixingFit
    lines: list[float]
    slow_limit: float
    cleaned: np.ndarray


@dataclass(frozen=True)
class MixingLearner:
    """What stays the same while the mixing is fitted in several ways.

    Attributes:
        known: (sensors, samples), False where a value is only a provisional fill.
        stretches: The number of equal pieces, from different times, that the samples consist of.
        noise: (sensors,), the variances that the user gave.
        most: The most sources that may be counted.
        starts: How many starts each fit tries; at least three.
        tick: Called after each iteration.
    """

    known: np.ndarray
    stretches: int
    noise: np.ndarray | None
    most: int
    starts: int
    seed: int
    tick: Callable[[], None]

    def weights(self, count: int) -> np.ndarray:
        """1 for the samples that have enough sensors for `count` sources, and a past; else 0."""
        present = self.known.sum(0)
        enough = present >= min(count, np.quantile(present[present > 0], 0.75, method="lower"))
        return 1.0 * (enough & (np.arange(len(enough)) % (len(enough) // self.stretches) >= ORDER))

    def _factors(self, signals: np.ndarray, count: int) -> Factors:
        if self.noise is None:
            return sensor_factors(signals, count)
        return Factors.of(signals @ signals.T / signals.shape[1], self.noise)

    def fit(
        self, signals: np.ndarray, count: int, rival: MixingFit | None = None, *, rough: bool = False
    ) -> MixingFit:
        """The mixing of `count` sources, with `rival` as a further start. A `rough` one counts them."""
        factors, weights, sensors = self._factors(signals, count), self.weights(count), len(signals)
        components, gains = factors.rows @ signals, np.sqrt(factors.values[:count])
        white, shape = components[:count] / gains[:, None], np.diag(gains**-2)
        level = 1.0 if self.noise is not None else 0.0
        if self.noise is None and count < sensors:
            # A filled value adds no noise to the spare directions.
            heard = max(np.maximum(self.known.sum(0) - count, 0).mean() / (sensors - count), 0.25)
            level = white_share(components[:count], components[count:]) / heard
        problem = ica.ICAProblem(white, weights, level * shape, self.tick)
        rivals = [np.linalg.pinv(factors.rows[:count] @ rival.matrix / gains[:, None])] if rival else []
        found = ica.best_start(problem, rivals, self.starts, self.seed)
        if level and not rough:
            found = ica.refine(problem, found)
        elif not rough:
            found, level = refine_with_noise(problem, found, shape)
        room = 0 if level else quietest_level(white, shape)
        level = max(level, _NEGLIGIBLE_NOISE * room, _LEAST_NOISE * factors.values[0])
        to_sensors = np.sqrt(factors.noise)[:, None] * factors.axes[:, :count] * gains
        return MixingFit(
            to_sensors @ np.linalg.inv(found.matrix), level * factors.noise, found.leakage, room / level
        )

    def structured(self, signals: np.ndarray, mixing: MixingFit) -> np.ndarray:
        """Which outputs are not steady white Gaussian noise."""
        weights = self.weights(count := mixing.count)
        penalty = (count + ORDER) * np.log(weights.sum()) / (2 * weights.sum())
        return negentropy(mixing.demixing @ signals, weights) > _LEAST_NEGENTROPY + penalty

    def count(self, signals: np.ndarray) -> tuple[int, MixingFit | None]:
        """The number of sources, and their rough mixing if that was found on the way.

        A source either stands above the noise in the covariance, or differs from noise in kind.
        """
        samples, most = signals.shape[1], min(len(signals), self.most)
        loud = count_factors(signals @ signals.T / samples, self.weights(1).sum(), most)
        tried = min(loud + 2, most)
        while True:
            mixing = self.fit(signals, tried, rough=True)
            structured = int(self.structured(signals, mixing).sum())
            if structured < tried or tried == most:
                break
            tried = min(2 * tried, most)
        count = max(structured, loud)
        return count, mixing if count == tried else None

    def _rank_beside(self, part: np.ndarray, signals: np.ndarray, count: int) -> int:
        """In how many directions `part` stands above the noise, outside the `count` sources of `signals`."""
        factors = self._factors(signals, count)
        whole = factors.rows @ part
        spare, least = whole[count:], _FAINT * whole.var(1).sum()
        powers = np.linalg.eigvalsh(spare @ spare.T / part.shape[1])
        return int(np.sum(powers > max(0.3 * factors.values[count:].mean(), least)))

    def _broadband(self, signals: np.ndarray, mixing: MixingFit) -> int:
        """How many of the outputs hold a source."""
        count, powers = mixing.count, (mixing.matrix**2).sum(0)
        if count < len(signals):
            return count_factors(signals @ signals.T / signals.shape[1], self.weights(1).sum(), count)
        return int(np.sum(self.structured(signals, mixing) & (powers > _FAINT * powers.max())))

    def _fit_beside(
        self, cleaned: np.ndarray, count: int | None, parts: list[np.ndarray], tail: np.ndarray
    ) -> tuple[MixingFit, list[bool]]:
        """The mixing of the signals less their narrow `parts`, and which of those proved to be sources.

        Where there is room for further sources, a part that comes from few directions takes it. Sources are
        counted without the `tail` of the last part, which drift spreads over all directions.
        """
        room, broad = count or min(len(cleaned), self.most), cleaned - tail
        if count:
            mixing: MixingFit | None = self.fit(cleaned, count)
            taken = self._broadband(cleaned, mixing) if mixing and parts else count
        else:
            (taken, rough), mixing = self.count(broad), None
        restored = []
        for part in parts:
            whole = part + tail * (part is parts[-1])
            rank = self._rank_beside(whole, broad, taken) if taken < room else 0
            # Drift of each sensor's own fills every spare direction.
            restored.append(0 < rank <= room - taken and (bool(count) or rank < max(len(broad) - taken, 3)))
            if restored[-1]:
                cleaned, broad, taken, mixing, rough = cleaned + part, broad + whole, taken + rank, None, None
        return mixing or self.fit(cleaned, count or taken, rough), restored

    def learn(
        self, signals: np.ndarray, count: int | None, lines: list[float], slow_limit: float
    ) -> LearnedMixing:
        """Fits the mixing, undisturbed by hum at `lines` and by drift under `slow_limit` (0 for none)."""
        stretches = signals.reshape(len(signals), self.stretches, -1)
        known = self.known.reshape(stretches.shape).swapaxes(0, 1)
        hums = [interference.hums(stretches[:, k], lines, each) for k, each in enumerate(known)]
        parts = [np.hstack(pieces) for pieces in zip(*hums, strict=True)]
        tail = np.zeros(signals.shape)
        if slow := interference.is_slow(stretches, slow_limit):
            parts.append(interference.below(stretches, slow_limit).reshape(signals.shape))
            tail = interference.below(stretches, _TAIL * slow_limit).reshape(signals.shape) - parts[-1]
        mixing, restored = self._fit_beside(signals - sum(parts), count, parts, tail * (not count))

        def foreign_under(mixing: MixingFit) -> list[float]:
            first = stretches[:, 0] / np.sqrt(mixing.noise)[:, None]
            doubtful = [line for line, is_source in zip(lines, restored, strict=False) if not is_source]
            return [line for line in doubtful if not interference.is_own_line(first, line, mixing.whitened)]

        if foreign := foreign_under(mixing):
            # A tone may be a source that lost its place to another's residue. Then it displaces no real one.
            other = self.fit(signals - (parts[-1] if slow and not restored[-1] else 0), mixing.count, mixing)
            if other.includes(mixing) and len(fewer := foreign_under(other)) < len(foreign):
                mixing, foreign = other, fewer
        whole = signals - sum(parts[lines.index(line)] for line in foreign)
        stretches = whole.reshape(stretches.shape)
        if slow and mixing.sees_drift(stretches, slow_limit, broadband=not restored[-1]):
            return LearnedMixing(
                mixing, foreign, slow_limit, whole - mixing.drift(stretches, slow_limit).reshape(whole.shape)
            )
        if len(foreign) + sum(restored) < len(parts):
            mixing = self.fit(whole, mixing.count, mixing)
        return LearnedMixing(mixing, foreign, 0.0, whole)


def in_order(mixing: MixingFit, reference: int) -> MixingFit:
    """With the strongest source first, and each of positive weight at the sensor `reference`."""
    power = (mixing.matrix**2).sum(0) * np.maximum(1 - mixing.output_noise, 0.01)
    order = np.argsort(-power)
    matrix = mixing.matrix[:, order] * np.where(mixing.matrix[reference, order] < 0, -1, 1)
    return replace(mixing, matrix=matrix, leakage=mixing.leakage[np.ix_(order, order)])
