"""Mains hum and slow drift: finding them, telling them from sources, and taking them out.

Both can outweigh the sources, and neither need come from one direction. So the mixing is first fitted without
the narrow bands that they may occupy. What those bands hold is interference only if the sources do not
account for it: a slow or a pure source is left whole. Signals are (count, samples) here.
"""

from itertools import pairwise

import numpy as np
from scipy import fft
from scipy.linalg import null_space
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.signal import get_window
from scipy.stats import chi2

from ppl_bss.dsp.gaps import bridge
from ppl_bss.separation.preprocess.defects import runs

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

_EXCESS = 9.0
"""Drift raises a slow band over the band above it by at least this factor."""

_STRAY_SHARE = 0.01
"""Errors in the mixing leave less than this share of a slow source in the spare directions."""

_CLEAR = 100.0
"""The drift's level comes from few coefficients, so only an output this far above it is a source."""

_TRANSIENT = 7.0
"""Times the median size: nearly five standard deviations of a Gaussian."""

_CLIFF = 20.0
"""A random walk, a square wave and a sawtooth fall by a factor of 4 in an octave."""

_DRIFT_REACH, _CHANCE = 8, 0.01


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


def hums(signals: np.ndarray, lines: list[float], known: np.ndarray) -> list[np.ndarray]:
    """The `hum` at each of `lines`, each fitted to what the earlier ones leave."""
    parts: list[np.ndarray] = []
    for line in lines:
        parts.append(hum(signals - sum(parts), line, known))
    return parts


def is_own_line(signals: np.ndarray, frequency: float, mixing: np.ndarray) -> bool:
    """Whether the line at `frequency` in `signals` comes from the direction of one column of `mixing`."""
    steps = np.arange(signals.shape[1])
    amplitudes = signals @ (get_window("hann", len(steps)) * np.exp(2j * np.pi * frequency * steps))
    along = (mixing / np.linalg.norm(mixing, axis=0)).T @ amplitudes
    return bool(np.abs(along).max() ** 2 > (1 - _OWN_LINE) * (np.abs(amplitudes) ** 2).sum())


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


def is_slow(signals: np.ndarray, limit: float) -> bool:
    """Whether any of `signals`, (count, stretches, samples), is far stronger under `limit` than above."""
    if not _octaves(signals.shape[-1], limit):
        return False
    return bool(_excess(_octave_powers(fft.dct(signals, norm="ortho"), limit)).max() > _EXCESS)


def _excess(powers: np.ndarray) -> np.ndarray:
    return powers[..., :-1].max(-1) / powers[..., -1]


def below(signals: np.ndarray, limit: float) -> np.ndarray:
    """What lies under the frequency `limit`."""
    spectra = fft.dct(signals, norm="ortho")
    spectra[..., int(2 * signals.shape[-1] * limit) :] = 0
    return fft.idct(spectra, norm="ortho")


def fills_spare(signals: np.ndarray, mixing: np.ndarray, limit: float) -> bool:
    """Whether slow power comes from directions that hold no source, and so is drift.

    `signals` (sensors, stretches, samples) and `mixing` (sensors, sources) are scaled to unit noise.
    """
    spectra, directions = fft.dct(signals, norm="ortho"), null_space(mixing.T).T
    spare, whole = (
        _octave_powers(each, limit).mean(0) for each in (np.tensordot(directions, spectra, 1), spectra)
    )
    return bool(_excess(spare) > _EXCESS and spare[:-1].sum() > _STRAY_SHARE * whole[:-1].sum())


def raises_all(outputs: np.ndarray, limit: float) -> bool:
    """Whether most `outputs`, (count, stretches, samples), rise at slow frequencies, and move together there.

    That is how drift shows when no sensor is spare. Slow sources would stay independent.
    """
    spectra = fft.dct(outputs, norm="ortho")
    if len(outputs) < 2 or np.median(_excess(_octave_powers(spectra, limit))) < _EXCESS:
        return False
    # Each frequency counts alike, however steep the spectrum.
    slow = np.concatenate(
        [
            (part := spectra[..., octave].reshape(len(spectra), -1)) / (part.std(1, keepdims=True) + 1e-150)
            for octave in _octaves(spectra.shape[-1], limit)
        ],
        1,
    )
    slow /= np.linalg.norm(slow, axis=1, keepdims=True) + 1e-150
    correlations = (slow @ slow.T)[np.triu_indices(len(slow), 1)]
    return bool(chi2.sf(slow.shape[1] * correlations @ correlations, len(correlations)) < _CHANCE)


def ends_abruptly(outputs: np.ndarray, limit: float) -> bool:
    """Whether every output's spectrum falls off a cliff under `limit`, as it does above a smooth drift."""
    powers = _octave_powers(fft.dct(outputs, norm="ortho"), limit)
    falls = (powers[:, :-1] / powers[:, 1:]).max(1)
    return bool(len(outputs) > 1 and np.min(falls) > _CLIFF and np.min(_excess(powers)) > _CLEAR)


def _without_transients(outputs: np.ndarray, limit: float) -> np.ndarray:
    """With straight lines across brief, large events such as blinks, whose slow part is no drift."""
    period, rows = round(1 / limit), outputs.reshape(-1, outputs.shape[-1]).copy()
    for row, size in zip(rows, np.abs(rows - below(rows, limit)), strict=True):
        # The filter rings beside an event, at up to about a third of its height.
        large = size > np.maximum(_TRANSIENT * np.median(size), maximum_filter1d(size, 4 * period) / 2.5)
        for first, last in runs(maximum_filter1d(large, period // 4)):
            if last - first < period:
                row[first:last] = np.nan
    return bridge(rows.T).T.reshape(outputs.shape)


def drift(outputs: np.ndarray, spare: np.ndarray, limit: float) -> np.ndarray:
    """The drift in each output, by a Wiener filter in each slow octave.

    A source is taken to keep the power density that it has above the drift, unless its output stands well
    clear of it. Each row of both arrays, (count, stretches, samples), is scaled to the same noise.
    """
    spectra, wide = fft.dct(_without_transients(outputs, limit), norm="ortho"), _DRIFT_REACH * limit
    share = np.zeros((len(outputs), 1, outputs.shape[-1]))
    if octaves := _octaves(outputs.shape[-1], wide):
        powers = _octave_powers(spectra, wide)
        level = np.median(powers, 0)
        is_low = np.array([part.start < int(2 * outputs.shape[-1] * limit) - 1 for part in octaves])
        # Above the limit, only what the spare directions show is drift.
        seen = _octave_powers(fft.dct(spare, norm="ortho"), wide).mean(0) if len(spare) else 0 * level
        upper = np.clip((seen - seen[-1]) / powers, 0, 0.9)
        own = (powers * (1 - upper))[:, ~is_low][:, :1]
        lower = np.minimum(1 - own / powers, (_CLEAR * np.maximum(level, seen) / powers) ** 2).clip(0, 1)
        for part, shares in zip(octaves, np.where(is_low, lower, upper).T, strict=True):
            share[:, 0, part] = shares[:, None]
    return fft.idct(share * spectra, norm="ortho")
