"""The prior means of the `speech` model at each sample, from the STFT-domain fit of a stretch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

from ppl_bss.dsp.lpc import levinson
from ppl_bss.separation.identification import variances
from ppl_bss.separation.identification.filters import knot_weights, responses
from ppl_bss.separation.identification.spectra import dry_autocovariance
from ppl_bss.separation.identification.tracking import Tracker
from ppl_bss.separation.identification.whittle import Frames, SourcePosterior

_ROUNDS = 12
_HOLD = 8
"""Samples for which one set of AR coefficients stands."""

_ORDERS = (1, 2, 4, 6, 8, 10, 12, 16)


@dataclass(frozen=True)
class PriorMeans:
    """The centres of the `speech` model and their spreads, by covariate, each with a first axis of samples.

    `unknown` (samples, sources) is the share of the excitation's variance that the sensors leave unknown.
    """

    covariates: dict[str, np.ndarray]
    unknown: np.ndarray

    def __getitem__(self, span: slice) -> PriorMeans:
        return PriorMeans(
            {name: values[span] for name, values in self.covariates.items()}, self.unknown[span]
        )

    def following(self, dry: np.ndarray, first: PriorMeans) -> PriorMeans:
        """An EM step: moves the excitation variance towards that of the smoothed `dry`."""
        coefficients, variance = self.covariates["a_centre"], self.covariates["source_var_centre"]
        order = coefficients.shape[-1]
        past = sliding_window_view(np.pad(dry, ((order, 0), (0, 0))), order, axis=0)[:-1, :, ::-1]
        expected = (dry - (coefficients * past).sum(-1)) ** 2 + self.unknown * variance
        local = 0.8 * gaussian_filter1d(expected, 5, axis=0) + 0.2 * first.covariates["source_var_centre"]
        return PriorMeans(self.covariates | {"source_var_centre": local}, self.unknown)


def choose_order(frames: Frames, sources: SourcePosterior, tracker: Tracker) -> int:
    """The AR order that Akaike's criterion prefers, frame by frame, for the louder half of the frames."""
    orders = np.array([order for order in _ORDERS if order <= frames.frame // 4])
    autocovariance = dry_autocovariance(frames, sources, tracker, 0)[..., : orders[-1] + 1]
    loud = autocovariance[..., 0] >= np.median(autocovariance[..., 0], 0)
    errors = np.log(levinson(autocovariance[loud])[1]).mean(0)[orders]
    return int(orders[np.argmin(frames.frame / 2 * errors + 2 * orders)])


def prior_means(
    frames: Frames, first_frame: int, tracker: Tracker, samples: np.ndarray, order: int
) -> PriorMeans:
    """The prior means at `samples`, which are consecutive, from the frames around them."""
    hop, taps = frames.frame // 2, tracker.path.shape[-1]
    weights = tracker.weights(first_frame + np.arange(len(frames)))
    steering = responses(tracker.path, frames.spectra.shape[1], weights)[0]
    sources = variances.settle(frames, steering, _ROUNDS)

    # A source is heard later than it sounds, by about the centre of its filters' energy.
    delay = np.average(np.arange(taps), weights=(tracker.path[-1] ** 2).sum((0, 1)))
    between = knot_weights(samples[::_HOLD] + _HOLD / 2 + delay - first_frame * hop, len(frames), hop)
    autocovariance = dry_autocovariance(frames, sources, tracker, first_frame)[..., : order + 1]
    autocovariance = np.tensordot(between, autocovariance, (0, 0))
    coefficients, errors = levinson(autocovariance)
    unknown = between.T @ (sources.posterior_variance / sources.variance).mean(1).T
    coefficients, variance, unknown, power = (
        np.repeat(values, _HOLD, 0)[: len(samples)]
        for values in (coefficients, errors[..., -1], unknown, autocovariance[..., 0])
    )
    weights = tracker.weights(samples / hop).T
    shape, spreads = (len(samples), *tracker.path.shape[1:]), weights @ tracker.spreads
    return PriorMeans(
        {
            "a_centre": coefficients if order else np.zeros((*variance.shape, 1)),
            "source_var_centre": variance,
            "h_centre": np.tensordot(weights, tracker.path, 1),
            "h_spread": np.broadcast_to(spreads[:, None, :, None], shape),
            "image_spread": spreads * np.sqrt(taps * power),
        },
        unknown,
    )
