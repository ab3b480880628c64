"""The trial fit of a room: late reverberation by WPE, then a free direction for each source in each bin."""

from dataclasses import replace

import numpy as np

from ppl_bss.dsp.gaps import bridge
from ppl_bss.dsp.spectra import local_variance, power, smooth, spatial_covariance
from ppl_bss.dsp.stft import stft
from ppl_bss.dsp.wpe import Regressors, fit
from ppl_bss.separation.identification import starts, variances
from ppl_bss.separation.identification.whittle import Frames
from ppl_bss.separation.trials import DB_PER_NAT, Stretch, TrialFit, held_out_db

_LAGS, _TAP_VARIANCE = np.array([2, 3, 4]), 0.03
"""In half frames: 32 to 64 ms, past the reach of a frame's own samples."""
_SHRINKAGES = (0.0, 0.5, 1.0)
"""Taps from a few seconds do best when shrunk, and in a dry recording when left out."""
_EM_ROUNDS = 3
_FIRST_BACKGROUND_BIN = 16
"""500 Hz. Below it, a talker's own recording often brings rumble along."""
_OVER_NOISE = 1.8
"""Steady sources pass for diffuse noise, which fits well and separates nothing. Talkers stand out more."""
_QUIET_SHARE, _NOISE_BINS = 0.3, 3
"""Diffuse noise is measured in this share of the frames, and averaged over about 100 Hz to each side."""


def trial(stretch: Stretch) -> TrialFit:
    """Fits the training frames of `stretch`. The held-out ones choose the shrinkage and the noise's kind."""
    frames, training = stretch.frames, stretch.fitted
    late = _late_reverberation(frames, training)
    steering = stretch.filter_fit.steering
    early = [replace(frames, spectra=frames.spectra - share * late) for share in _SHRINKAGES]
    best = max(early, key=lambda each: held_out_db(stretch, TrialFit(steering, each.spectra)))
    if len(frames.spectra) == 1:
        return TrialFit(steering, best.spectra)
    steering = _free_directions(best[training], stretch.num_sources)
    whitening = _noise_whitening(best[training])
    white = np.ascontiguousarray((whitening @ best.spectra.swapaxes(0, 1)).swapaxes(0, 1))
    if power(white).mean() < _OVER_NOISE * frames.noise:
        return TrialFit(steering, best.spectra)
    diffuse = TrialFit(
        np.einsum("fij,jnf->inf", whitening, steering),
        white,
        float(2 * DB_PER_NAT * np.linalg.slogdet(whitening)[1].mean() / len(best.spectra)),
    )
    return max(TrialFit(steering, best.spectra), diffuse, key=lambda each: held_out_db(stretch, each))


def _noise_whitening(frames: Frames) -> np.ndarray:
    """Matrices (bins, sensors, sensors) that give the quietest frames of each bin the level of the noise."""
    level = smooth(frames.total_power, _NOISE_BINS * 2)
    quiet = level <= np.quantile(level, _QUIET_SHARE, axis=1, keepdims=True)
    covariance = spatial_covariance(frames.spectra.swapaxes(0, 1), quiet / quiet.mean(1, keepdims=True))
    covariance = smooth(covariance.swapaxes(0, 1), _NOISE_BINS, 0).swapaxes(0, 1)
    return np.linalg.inv(np.linalg.cholesky(covariance / frames.noise)).astype(np.complex64)


def coloured_background(samples: np.ndarray, hop: int) -> float:
    """The share of the power of (samples, sensors) that is steady, and more than white noise."""
    cells = smooth(
        power(stft(bridge(samples / np.sqrt(np.nanmean(samples**2))), hop, 2)).mean(1), _NOISE_BINS
    )
    cells = cells[_FIRST_BACKGROUND_BIN:]
    floor = np.quantile(cells, _QUIET_SHARE / 2, axis=1)
    return float(np.maximum(floor - np.median(floor), 0).sum() / cells.mean(1).sum())


def _late_reverberation(frames: Frames, training: np.ndarray) -> np.ndarray:
    """What earlier frames predict, (sensors, bins, frames), by taps fitted to the `training` frames."""
    spectra = frames.spectra.swapaxes(0, 1)
    lags, columns = np.meshgrid(_LAGS, range(spectra.shape[1]))
    regressors = Regressors(lags.ravel(), columns.reshape(1, -1), np.full(lags.size, _TAP_VARIANCE))
    weights = np.isin(np.arange(len(frames)), training) / local_variance(power(spectra).mean(1))
    return (spectra - fit(spectra, spectra, regressors, weights)[1]).swapaxes(0, 1)


def _free_directions(frames: Frames, num_sources: int) -> np.ndarray:
    """Steering vectors (sensors, sources, bins) by AuxIVA, then by EM on the shared likelihood."""
    steering = next(starts.first_guesses(frames, num_sources, np.random.default_rng(0))).steering
    for _ in range(_EM_ROUNDS):
        sources = variances.settle(frames, steering.transpose(1, 2, 0)[..., None].astype(np.complex64), 2)
        weighted = (sources.mean.conj() * frames.precision).transpose(1, 2, 0)
        gram = sources.mean.swapaxes(0, 1) @ weighted
        gram += (sources.covariance * frames.precision).sum(-1).transpose(2, 0, 1)
        steering = frames.spectra.swapaxes(0, 1) @ weighted @ np.linalg.inv(gram.astype(complex))
        steering /= np.sqrt(power(steering).sum(1, keepdims=True) + 1e-20)
    return steering.transpose(1, 2, 0)
