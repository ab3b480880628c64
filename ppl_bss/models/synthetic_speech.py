"""Speech-like signals from a source-filter model, for demonstrations and tests that need no recordings.

A talker utters words of one to three syllables, with pauses between. A syllable is an optional fricative
and a vowel: glottal pulses at a wandering pitch, through four formant resonators that glide between two
vowels. This is deliberately not a draw from the model that is used for inference.
"""

import numpy as np
from scipy.signal import lfilter

# Rough first three formants of an adult's vowels, in Hz.
_VOWELS = np.array(
    [
        [280, 2250, 2950],
        [400, 1950, 2550],
        [550, 1800, 2500],
        [680, 1700, 2400],
        [720, 1100, 2450],
        [570, 850, 2400],
        [320, 880, 2250],
        [490, 1350, 1700],
    ]
)
_FOURTH_FORMANT = 3400
_BANDWIDTHS = (80, 110, 160, 220)
_GLIDE_SECONDS = 0.005
_ROOM_TONE = 2e-3
_LOWEST_RATE = 2000


def synthetic_speech(samples: int, num_sources: int = 1, rate: float = 8000, seed: int = 0) -> np.ndarray:
    """Independent synthetic talkers.

    Args:
        samples: The length; 2 or more.
        num_sources: The number of talkers.
        rate: Samples a second; 2,000 or more.
        seed: Fixes the voices and what they say.

    Returns:
        (samples, sources), each with zero mean and unit variance.

    Raises:
        ValueError: If an argument is under its least value.
    """
    if samples < 2 or num_sources < 1 or rate < _LOWEST_RATE:
        raise ValueError(
            f"Synthetic speech needs 2 samples, 1 source and {_LOWEST_RATE} Hz at least; "
            f"got {samples}, {num_sources} and {rate}."
        )
    generators = np.random.default_rng(seed).spawn(num_sources)
    speech = np.stack([_talker(samples, rate, rng) for rng in generators], 1)
    speech -= speech.mean(0)
    return speech / speech.std(0)


def _talker(samples: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    pitch = np.exp(rng.uniform(np.log(95), np.log(240)))
    tract = (pitch / 120) ** 0.2  # Higher voices have shorter vocal tracts.
    pieces = [np.zeros(min(int(rng.uniform(0, 0.1) * rate), samples // 4))]
    while sum(map(len, pieces)) < samples:
        for _ in range(rng.integers(1, 4)):
            if rng.random() < 0.5:
                pieces.append(_shaped(_fricative(rate, rng), rng.uniform(0.08, 0.3)))
            vowel = _vowel(rate, pitch * np.exp(0.1 * rng.normal()), tract, rng)
            pieces.append(_shaped(vowel, np.exp(0.35 * rng.normal())))
        pieces.append(np.zeros(int(rng.uniform(0.04, 0.25) * rate)))
    return np.concatenate(pieces)[:samples] + _ROOM_TONE * rng.normal(size=samples)


def _shaped(sound: np.ndarray, level: float) -> np.ndarray:
    """`sound` at about the RMS `level`, with a quick rise and a slower fall."""
    envelope = np.sin(np.pi * np.linspace(0, 1, len(sound)) ** 0.7)
    return level * envelope * sound / sound.std()


def _resonator(frequency: float, bandwidth: float, rate: float) -> np.ndarray:
    radius = np.exp(-np.pi * bandwidth / rate)
    return np.array([1, -2 * radius * np.cos(2 * np.pi * frequency / rate), radius**2])


def _fricative(rate: float, rng: np.random.Generator) -> np.ndarray:
    noise = rng.normal(size=int(rng.uniform(0.04, 0.11) * rate))
    centre = min(rng.uniform(2000, 5500), 0.42 * rate)
    return lfilter([1, -0.5], _resonator(centre, 0.35 * centre, rate), noise)


def _vowel(rate: float, pitch: float, tract: float, rng: np.random.Generator) -> np.ndarray:
    length = int(rng.uniform(0.1, 0.26) * rate)
    time = np.linspace(0, 1, length)
    contour = pitch * np.exp(rng.normal(-0.05, 0.12) * time + 0.02 * np.sin(rng.uniform(4, 12) * time))
    phase = 2 * np.pi * (rng.random() + np.cumsum(contour) / rate)
    harmonics = np.arange(1, int(0.48 * rate / contour.max()) + 1)
    sound = np.sin(np.outer(phase, harmonics)) @ (1 / harmonics) + 0.06 * rng.normal(size=length)

    first, last = (tract * np.append(vowel, _FOURTH_FORMANT) for vowel in rng.choice(_VOWELS, 2))
    hop = int(_GLIDE_SECONDS * rate)
    for start_hz, end_hz, bandwidth in zip(first, last, _BANDWIDTHS, strict=True):
        if max(start_hz, end_hz) > 0.48 * rate:
            continue
        memory = np.zeros(2)
        for start in range(0, length, hop):
            poles = _resonator(start_hz + 0.6 * time[start] * (end_hz - start_hz), bandwidth, rate)
            span = slice(start, start + hop)
            sound[span], memory = lfilter([poles.sum()], poles, sound[span], zi=memory)
    return sound
