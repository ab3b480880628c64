"""Learns a declared model's priors from a recording.

The sizes, the drifts and the taps' profile are chosen to raise the variational bound on the evidence (type
II maximum likelihood).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.dsp.gaps import bridge
from ppl_bss.models import SourceChannelModel, from_data
from ppl_bss.separation.methods.variational.bound import Problem, VariationalFit, maximise_bound
from ppl_bss.separation.methods.variational.priors import ModelPriors, rotations
from ppl_bss.separation.types import Options, Progress

_ORDERS, _TAPS = (1, 2, 4, 6, 8, 12), (1, 6, 12, 24)
_HOLD = 8
_CLEAR_GAIN = 4.0
"""Nats by which another size must win. The bound is loose, and more so for a larger model."""

_SIZE, _DRIFT = "channel.coefficients.initial_var", "channel.coefficients.drift_var"
_AR_DRIFTS, _CHANNEL_DRIFTS = (1e-8, 3e-3), (1e-9, 1e-3)


class Priors(NamedTuple):
    """Tap l has the variance `size * exp(-l / width)`, and each step adds `channel_drift` of that."""

    order: int
    taps: int
    ar_drift: float
    channel_drift: float
    size: float
    width: float


class Learned(NamedTuple):
    priors: Priors
    problem: Problem
    paths: VariationalFit


@dataclass(frozen=True)
class Learner:
    """Varies the priors that `spec` leaves to the data and `options` do not state. `y` has a level near 1."""

    spec: Any
    options: Options
    y: np.ndarray

    def model(self, priors: Priors) -> SourceChannelModel:
        """The declared model, with `priors` at the keys that it leaves to the data."""
        learned = {
            "source.coefficients.drift_var": priors.ar_drift,
            "channel.profile_width": priors.width / priors.taps,
            _SIZE: priors.size,
            _DRIFT: priors.size * priors.channel_drift,
        }
        left = {*self.spec.from_data, *([] if self.options.drift is None else [_DRIFT])}
        changes = {key: value for key, value in learned.items() if key in left}
        changes |= {"source.order": priors.order, "channel.taps": priors.taps, "priors_from_data": False}
        return models.load(from_data.declaration(self.spec), **changes)

    def search(self, starts: int, progress: Progress) -> list[Learned]:
        """The best fit, and then its rivals."""
        rng, first, fits = np.random.default_rng(self.options.seed), self._first_priors(), []
        parts, problem = self._problem(first)
        for _ in range(starts):
            guess = np.sqrt(parts.h.variance) * rng.normal(size=parts.h.mean.shape)
            fits.append(self.fit(first, parts.paths(problem, guess, np.full(len(guess), 0.03)), 3))
            progress("acquiring", len(fits), 2 * starts)
        finalists = [self.fit(each.priors, each.paths, 12) for each in _ranked(fits)[:2]]
        if len(parts.a.mean) <= self.y.shape[1]:
            finalists.append(self._instantaneous(first))
        best, *others = _ranked(finalists)
        if self.options.taps is None:
            best = self._walk(best, "taps", _TAPS)
        if self.options.ar_order is None:
            best = self._walk(best, "order", _ORDERS)
        return _ranked([best, *others, *(self.fit(best.priors, each, 2) for each in rotations(best.paths))])

    def fit(self, priors: Priors, paths: VariationalFit, rounds: int) -> Learned:
        for _ in range(rounds):
            problem, before = self._problem(priors)[1], paths.bound
            paths = maximise_bound(problem, paths, 1, 12)
            priors = self._updated(priors, problem, paths)
            if abs(paths.bound - before) < 0.1:
                break
        return Learned(priors, problem, paths)

    def _instantaneous(self, priors: Priors) -> Learned:
        """From one tap, by the correlations at lag 1 (AMUSE; Tong et al., 1991). Random filters seldom
        find a mixture without delays, since a source and its filters can trade an all-pass factor."""
        y, single = (
            bridge(self.y),
            priors._replace(
                taps=1, size=1 / self.spec.num_sources if _SIZE in self.spec.from_data else priors.size
            ),
        )
        parts, problem = self._problem(single)
        powers, axes = (each[..., -len(parts.a.mean) :] for each in np.linalg.eigh(y.T @ y / len(y)))
        roots = np.sqrt(np.maximum(powers, 1e-12))
        white = y @ axes / roots
        lagged = white[1:].T @ white[:-1] / len(y)
        likeness, rotation = np.linalg.eigh((lagged + lagged.T) / 2)
        h = axes * roots @ rotation * np.sqrt(np.maximum(1 - likeness**2, 1e-4))
        paths = parts.paths(problem, h, np.full(len(h), 0.003), likeness[:, None] * np.eye(1, priors.order))
        single = single._replace(taps=self.options.taps or 1)
        return self.fit(single, _resized(paths, single), 12)

    def _first_priors(self) -> Priors:
        source, channel, options = self.spec.source, self.spec.channel, self.options

        def number(value: Any, least: float) -> float:
            return least if isinstance(value, str) else max(float(np.mean(value)), least)

        size, taps = number(channel.coefficients.initial_var, 1e-6), int(np.max(channel.taps))
        drift = number(channel.coefficients.drift_var, _CHANNEL_DRIFTS[0] * size) / size
        return Priors(
            order=options.ar_order or int(np.max(source.order)),
            taps=options.taps or taps,
            ar_drift=number(source.coefficients.drift_var, _AR_DRIFTS[0]),
            channel_drift=drift if options.drift is None else options.drift**2 / (options.rate or 1),
            size=size / self.spec.num_sources if _SIZE in self.spec.from_data else size,
            width=(channel.profile_width or 1) * taps,
        )

    def _problem(self, priors: Priors) -> tuple[ModelPriors, Problem]:
        parts = ModelPriors.of(self.model(priors))
        if parts is None or not parts.own_source:
            raise InputError(
                'priors_from_data needs source.kind = "tvar", channel.kind = "fir", '
                'and a source.stability other than "lattice"'
            )
        return parts, parts.problem(self.y, _HOLD)

    def _updated(self, priors: Priors, problem: Problem, paths: VariationalFit) -> Priors:
        assert paths.a_posterior and paths.h_posterior
        ar_drift = np.clip(
            priors.ar_drift * problem.a_knots.drift_factor(paths.a, paths.a_posterior), *_AR_DRIFTS
        )
        drift = priors.channel_drift
        if self.options.drift is None and _DRIFT in self.spec.from_data:
            drift = np.clip(
                drift * problem.h_knots.drift_factor(paths.h, paths.h_posterior), *_CHANNEL_DRIFTS
            )
        squares = paths.h**2 + np.einsum("...ii->...i", paths.h_posterior.covariance)
        profile, lags = squares.reshape(-1, priors.taps).mean(0), np.arange(priors.taps)
        slope = np.polyfit(lags, np.log(profile), 1, w=profile**0.25)[0] if priors.taps > 1 else -1
        slope = np.clip(slope, -3, -0.02)
        size = np.exp(np.average(np.log(profile) - slope * lags, weights=np.sqrt(profile)))
        size = size if _SIZE in self.spec.from_data else priors.size
        return Priors(
            priors.order, priors.taps, float(ar_drift), float(drift), float(size), float(-1 / slope)
        )

    def _walk(self, best: Learned, name: str, sizes: tuple[int, ...]) -> Learned:
        """Goes to smaller sizes, or else to larger ones, for as long as that raises the bound."""
        first = getattr(best.priors, name)
        most = len(self.y) // (16 * len(best.paths.a))
        for onward in ([n for n in sizes[::-1] if n < first], [n for n in sizes if first < n <= most]):
            for size in onward:
                priors = best.priors._replace(**{name: size})
                trial = self.fit(priors, _resized(best.paths, priors), 4)
                best = self.fit(best.priors, best.paths, 4)  # or more rounds would pass for a gain
                if trial.paths.bound < best.paths.bound + _CLEAR_GAIN:
                    break
                best = trial
            if getattr(best.priors, name) != first:
                break
        return best


def _ranked(fits: list[Learned]) -> list[Learned]:
    return sorted(fits, key=lambda each: -each.paths.bound)


def _resized(paths: VariationalFit, priors: Priors) -> VariationalFit:
    def to(size: int, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros((*values.shape[:-1], size))], -1)[..., :size]

    h = to(priors.taps, paths.h.reshape(*paths.h.shape[:2], len(paths.a), -1))
    return VariationalFit(
        to(priors.order, paths.a), h.reshape(*h.shape[:2], -1), paths.source_var, paths.noise_var
    )
