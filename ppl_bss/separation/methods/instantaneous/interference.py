"""Mains hum and slow drift: finding them, telling them from sources, and taking them out.

Both can outweigh the sources, and neither need come from one direction. So the mixing is first fitted without
the narrow bands that they may occupy. What those bands hold is interference only if the sources do not
account for it: a slow or a pure source is left whole. Signals are (count, samples) here.
"""

from itertools import pairwise

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import get_window
from scipy.stats import chi2

_MAINS, _HARMONICS, _MAINS_TOLERANCE = (50, 60), 5, 0.01
_MOST_LINES = 5
_LINE_OVER_NEIGHBOURS, _LINE_SHARE = 12.0, 1e-3
"""A line has this much of the power density beside it, and at least this share of all the power."""

_HUM_REACH = 401
"""The samples over which the hum's amplitude and phase are averaged. Its notch is about 1/600 cycles wide."""

_OWN_LINE = 0.05
"""A line is a source's own if that source's direction leaves less than this share of it."""

_SLOW_HERTZ, _SLOW_LIMITS = 1.0, (0.002, 0.004, 0.008)
"""Drift lies under 1 Hz. In cycles a sample: the least limit, the one without a rate, and the greatest."""

_EXCESS = 3.0
"""Drift raises a slow band over the band above it by at least this factor."""


def slow_limit(rate: float | None) -> float:
    """The frequency under which drift is sought, in cycles a sample."""
    least, usual, most = _SLOW_LIMITS
    return float(np.clip(_SLOW_HERTZ / rate, least, most)) if rate else usual


def find_lines(signals: np.ndarray, rate: float | None) -> list[float]:
    """The frequencies, in cycles a sample, of sharp peaks: those of the mains, or any if there is no rate."""
    length = signals.shape[1]
    size, taper = fft.next_fast_len(4 * length, real=True), get_window("hann", length)
    power = np.zeros(size // 2 + 1)
    for row in signals:
        power += np.abs(fft.rfft(row * taper, size)) ** 2
    frequencies, coarse = fft.rfftfreq(size), max(size // 4096, 1)
    smoothed = uniform_filter1d(power, max(coarse, 9))
    beside = np.repeat(median_filter(smoothed[::coarse], max(size // coarse // 60, 65)), coarse)[: len(power)]
    allowed = (frequencies > 4 * slow_limit(rate)) & (frequencies < 0.5 - 1 / _HUM_REACH)
    if rate:
        mains = np.outer(_MAINS, np.arange(1, _HARMONICS + 1)).ravel() / rate
        aliased = np.abs(mains - mains.round())
        allowed &= (np.abs(frequencies[:, None] - aliased) < _MAINS_TOLERANCE * mains + 1 / length).any(1)
    share = smoothed * max(coarse, 9) / power[allowed | (frequencies > slow_limit(rate))].sum()
    peaks = power * (allowed & (smoothed > _LINE_OVER_NEIGHBOURS * beside) & (share > _LINE_SHARE))
    lines: list[float] = []
    while peaks.any() and len(lines) < _MOST_LINES:
        lines.append(float(frequencies[peaks.argmax()]))
        peaks[np.abs(frequencies - lines[-1]) < max(2 / _HUM_REACH, 6 / length)] = 0
    return lines


def hum(signals: np.ndarray, frequency: float, known: np.ndarray) -> np.ndarray:
    """The sinusoid, of slowly changing amplitude and phase, that fits the `known` samples best."""

    def around(values: np.ndarray) -> np.ndarray:
        return uniform_filter1d(
            uniform_filter1d(values, _HUM_REACH, mode="constant"), _HUM_REACH, mode="constant"
        )

    carrier = np.exp(2j * np.pi * frequency * np.arange(signals.shape[1]))
    # Differences are fitted, so that offsets and drift do not leak into the estimate.
    known = np.c_[np.zeros(len(known), bool), known[:, 1:] & known[:, :-1]]
    known = known[:1] if (known == known[0]).all() else known
    seen = around(np.diff(signals, prepend=0) * known * carrier.conj())
    count, mirror = around(known * 1.0) + 1e-3, around(known * carrier.conj() ** 2)
    amplitude = 2 * (count * seen - mirror * seen.conj()) / (count**2 - np.abs(mirror) ** 2)
    return (amplitude * carrier / (1 - np.exp(-2j * np.pi * frequency))).real


def is_own_line(line: np.ndarray, mixing: np.ndarray) -> bool:
    """Whether `line` (sensors, samples) comes from the direction of one column of `mixing`."""
    along = (mixing / np.linalg.norm(mixing, axis=0)).T @ line
    return bool((along**2).sum(1).max() > (1 - _OWN_LINE) * (line**2).sum())


def _octaves(length: int, limit: float) -> list[slice]:
    """The cosine coefficients of each octave under `limit`, the slowest first, then those just above it."""
    edges = [2 * int(2 * length * limit), int(2 * length * limit)]
    while edges[-1] >= 6:
        edges.append(edges[-1] // 2)
    return [slice(low, high) for low, high in pairwise([0, *edges[::-1]])] if edges[1] >= 3 else []


def _octave_powers(spectra: np.ndarray, limit: float) -> np.ndarray:
    """(count, octaves + 1). Stretches, if `spectra` has them on a middle axis, are pooled."""
    powers = [
        spectra[..., part].reshape(len(spectra), -1) ** 2 for part in _octaves(spectra.shape[-1], limit)
    ]
    return np.stack([each.mean(1) for each in powers], 1) + 1e-300


def slow_part(signals: np.ndarray, limit: float) -> np.ndarray:
    """What lies under the frequency `limit`, if that is far stronger than what is just above; else zeros.

    `signals` is (count, stretches, samples).
    """
    spectra, octaves = fft.dct(signals, norm="ortho"), _octaves(signals.shape[-1], limit)
    if not octaves:
        return np.zeros(signals.shape)
    *slow, above = _octave_powers(spectra, limit).T
    # One drifting sensor is enough, so each is compared with itself.
    if np.max(slow / above) < _EXCESS**2:
        return np.zeros(signals.shape)
    spectra[..., octaves[-1].start :] = 0
    return fft.idct(spectra, norm="ortho")


def has_drift(outputs: np.ndarray, spare: np.ndarray, limit: float) -> bool:
    """Whether the slow bands hold more than independent sources would put there.

    Then they show in the `spare` directions, which hold no source. Without those, they raise every output
    and make the outputs move together. Both arrays are (count, stretches, samples).
    """
    spectra = fft.dct(spare if len(spare) else outputs, norm="ortho")
    powers = _octave_powers(spectra, limit)
    if len(spare):
        return bool(powers[:, :-1].sum(0).max() > _EXCESS**2 * powers[:, -1].sum())
    if len(outputs) < 2 or np.median(powers[:, :-1].max(1) / powers[:, -1]) < _EXCESS**2:
        return False
    # Each frequency counts alike, however steep the spectrum.
    slow = spectra[..., 1 : _octaves(spectra.shape[-1], limit)[-1].start].reshape(len(spectra), -1)
    slow = slow / np.sqrt(powers[:, -1:])
    slow /= np.linalg.norm(slow, axis=0) + 1e-150
    slow /= np.linalg.norm(slow, axis=1, keepdims=True) + 1e-150
    correlations = (slow @ slow.T)[np.triu_indices(len(slow), 1)]
    return bool(chi2.sf(slow.shape[1] * correlations @ correlations, len(correlations)) < 1e-3)


def drift(outputs: np.ndarray, spare: np.ndarray, limit: float) -> np.ndarray:
    """The drift in each output, by a Wiener filter in each slow octave.

    A source is taken to keep the power density that it has just above `limit`, unless its output stands well
    clear of the drift. Each row of both arrays, (count, stretches, samples), is scaled to the same noise.
    """
    spectra, octaves = fft.dct(outputs, norm="ortho"), _octaves(outputs.shape[-1], limit)
    share = np.zeros((len(outputs), 1, outputs.shape[-1]))
    if octaves:
        powers = _octave_powers(spectra, limit)
        level = (
            _octave_powers(fft.dct(spare, norm="ortho"), limit).mean(0)
            if len(spare)
            else np.median(powers, 0)
        )
        # The level comes from few coefficients, so only an output far above it is trusted to be a source.
        shares = np.minimum(1 - powers[:, -1:] / powers, (_EXCESS**3 * level / powers) ** 2).clip(0, 1)
        for octave, part in enumerate(octaves[:-1]):
            share[:, 0, part] = shares[:, octave, None]
    return fft.idct(share * spectra, norm="ortho")
