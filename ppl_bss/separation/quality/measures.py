"""What the recording and the outputs show of a separation, without the truth.

Three things are measured, in windows of about 8 s. The sensors are regressed on a few STFT frames of all the
outputs, and what remains over the steady noise is unexplained. Each output's share of eight bands is followed
in time, since one talker's bands rise and fall together. And each output gets a spatial signature every
1.5 s: the phase differences between sensors, in the points that it dominates.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import next_fast_len

from ppl_bss.dsp.gaps import bridge
from ppl_bss.dsp.spectra import TINY, power, smooth
from ppl_bss.dsp.stft import frame_means, stft
from ppl_bss.io.recording import AUDIO_RATE, Signal

_HOP_SECONDS, _HOP_SAMPLES = 0.032, 32
_WINDOW_FRAMES, _BLOCK_FRAMES, _SIGNATURE_FRAMES = 250, 31, 47
_SPEECH_BINS = slice(3, 257)
"""From 50 Hz to 4 kHz."""
_BAND_EDGES = np.array([0, 16, 28, 44, 64, 96, 140, 190])
_FIRST_SIGNATURE_BIN = 20
"""Under 350 Hz, all seats look alike to a small array."""
_BEFORE, _AFTER = 4, 1
"""The frames about its own on which a frame is regressed. They span the early reverberation."""
_MOST_SENSORS, _MOST_DETAILED_WINDOWS = 4, 40
_QUIET_SHARE, _FLOOR_BIAS = 0.2, 1.5
"""The noise is this quantile of a bin's smoothed power, times this factor."""
_MOST_LOST = 0.05


class Blocks(NamedTuple):
    """Mean powers in blocks of about a second, from the samples `starts` to `stops`; all (blocks, ...).

    `heard` and `unexplained` are over the steady noise, and `outputs` is (blocks, sources).
    """

    starts: np.ndarray
    stops: np.ndarray
    heard: np.ndarray
    unexplained: np.ndarray
    outputs: np.ndarray


class Signatures(NamedTuple):
    """Unit `vectors` (blocks, sources, features), their `weights` (blocks, sources) and first samples."""

    vectors: np.ndarray
    weights: np.ndarray
    starts: np.ndarray


@dataclass
class Measures:
    """All of `blocks`; and for sound, from up to 40 windows across the recording, the rest.

    Attributes:
        bands: (bands, sources, frames), the outputs' amplitudes.
        envelopes: (sources, sources), the covariance of their amplitudes in single bins.
    """

    blocks: Blocks
    bands: np.ndarray | None = None
    envelopes: np.ndarray | None = None
    signatures: Signatures | None = None


def measure(
    signal: Signal, outputs: Signal, count: int, reference: int, rate: float | None, *, moves: bool
) -> Measures | None:
    """Measures the first `count` columns of `outputs` against `signal` (samples, sensors); None if too short.

    The outputs are as the sensor `reference` hears them, and `signal` has about unit power. If a talker
    `moves`, the other sensors' filters jump, so only the reference is asked what is unexplained.
    """
    sound = (rate or 0) >= AUDIO_RATE
    hop = next_fast_len(round(_HOP_SECONDS * (rate or 0)), real=True) if sound else _HOP_SAMPLES
    bins, frames = _SPEECH_BINS if sound else slice(None), len(signal) // hop - 1
    sensors = sorted(range(signal.shape[1]), key=lambda sensor: sensor != reference)[:_MOST_SENSORS]
    edges = np.linspace(0, frames, max(round(frames / _WINDOW_FRAMES), 1) + 1).astype(int)
    stride = -(-(len(edges) - 1) // _MOST_DETAILED_WINDOWS)
    blocks, bands, envelopes, signatures = [], [], [], []
    for window in range(len(edges) - 1) if frames >= _BLOCK_FRAMES else ():
        span = slice(edges[window] * hop, (edges[window + 1] + 1) * hop)
        samples = signal[span][:, sensors]
        whole = frame_means(np.isnan(samples).astype(float), hop, 2).max(0) < _MOST_LOST
        if whole.sum() < max(_BLOCK_FRAMES, 2 * count * (_BEFORE + _AFTER + 1)):
            continue
        heard, sources = stft(bridge(samples), hop, 2)[bins], stft(outputs[span][:, :count], hop, 2)[bins]
        starts = span.start + hop * np.flatnonzero(whole)
        heard = heard[..., whole]
        asked = heard[:, :1] if moves else heard
        source_power = power(sources[..., whole])
        blocks.append(_in_blocks(starts, hop, asked, _unexplained(asked, sources, whole), source_power))
        if sound and window % stride == 0:
            bands.append(np.sqrt(smooth(np.add.reduceat(source_power, _band_edges(len(heard))))))
            swings = np.sqrt(source_power) - np.sqrt(source_power).mean(2, keepdims=True)
            envelopes.append((swings @ swings.mT).sum(0))
            signatures += [_signatures(starts, heard, source_power)] if len(sensors) > 1 else []
    if not blocks:
        return None
    found = Measures(Blocks(*map(np.concatenate, zip(*blocks, strict=True))))
    if bands:
        found.bands, found.envelopes = np.concatenate(bands, -1), np.sum(envelopes, 0)
    if signatures:
        found.signatures = Signatures(*map(np.concatenate, zip(*signatures, strict=True)))
    return found


def _band_edges(bins: int) -> np.ndarray:
    return _BAND_EDGES[bins > _BAND_EDGES]


def _unexplained(heard: np.ndarray, sources: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """The power (bins, frames) of what the outputs' frames do not predict of `heard`, the `whole` frames."""
    padded = np.pad(sources, ((0, 0), (0, 0), (_BEFORE, _AFTER)))
    regressors = sliding_window_view(padded, len(whole), 2)[..., whole].reshape(len(heard), -1, whole.sum())
    gram = (regressors @ regressors.conj().mT).astype(complex)
    # The ridge keeps a silent output's faint residue from standing in for a talker.
    ridge = 1e-4 * np.einsum("fkk->f", gram).real / (_BEFORE + _AFTER + 1) + TINY
    inverse = np.linalg.inv(gram + ridge[:, None, None] * np.eye(gram.shape[1]))
    residual = heard - (heard @ regressors.conj().mT @ inverse).astype(np.complex64) @ regressors
    freedom = 1 - np.einsum("fij,fji->f", gram, inverse).real / whole.sum()
    return power(residual).mean(1) / freedom[:, None]


def _in_blocks(
    starts: np.ndarray, hop: int, heard: np.ndarray, unexplained: np.ndarray, source_power: np.ndarray
) -> Blocks:
    noise = _FLOOR_BIAS * np.quantile(smooth(unexplained, 3), _QUIET_SHARE, axis=1).sum()
    edges = np.linspace(0, len(starts), len(starts) // _BLOCK_FRAMES + 1).astype(int)

    def means(values: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(values.sum(0), edges[:-1], -1) / np.diff(edges)).T

    powers = means(power(heard).mean(1)) - noise, means(unexplained) - noise, means(source_power)
    return Blocks(starts[edges[:-1]], starts[edges[1:] - 1] + hop, *powers)


def _signatures(starts: np.ndarray, heard: np.ndarray, source_power: np.ndarray) -> Signatures:
    heard, source_power = heard[_FIRST_SIGNATURE_BIN::2], source_power[_FIRST_SIGNATURE_BIN::2]
    total = power(heard).sum(1, keepdims=True) + TINY
    over_noise = total / (total + 4 * np.quantile(total, _QUIET_SHARE, axis=2, keepdims=True))
    of_outputs = source_power / (source_power.sum(1, keepdims=True) + TINY)
    masks = of_outputs**2 * np.minimum(source_power / (power(heard[:, :1]) + TINY), 1) * over_noise
    first, second = np.array(list(combinations(range(heard.shape[1]), 2))).T
    phases = heard[:, first] * heard[:, second].conj() / total
    edges = np.linspace(0, len(starts), max(len(starts) // _SIGNATURE_FRAMES, 1) + 1).astype(int)
    spans = list(map(slice, edges, edges[1:]))
    sums = np.array([masks[..., span] @ phases[..., span].mT for span in spans])
    vectors = (sums / np.sqrt(np.abs(sums) + TINY)).swapaxes(1, 2).reshape(len(spans), masks.shape[1], -1)
    vectors /= np.linalg.norm(vectors, axis=2, keepdims=True) + TINY
    weights = np.array([masks[..., span].mean((0, 2)) for span in spans])
    return Signatures(vectors.astype(np.complex64), weights, starts[edges[:-1]])
