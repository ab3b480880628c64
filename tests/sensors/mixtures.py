"""Small instantaneous mixtures with known sources. Most have three, so that tests share a compiled model."""

import numpy as np
from scipy.signal import lfilter

SAMPLES = 3000
STEPS = np.arange(SAMPLES)
MIXING = np.array([[1, 0.7, -0.6], [0.4, -1, 0.8], [-0.5, 0.3, 1], [0.9, 0.8, 0.4], [0.2, -0.6, -0.7]])


def standard(*columns):
    sources = np.stack(columns, 1)
    return (sources - sources.mean(0)) / sources.std(0)


def make_sources(kind, seed=0):
    generator = np.random.default_rng(seed)
    white = generator.normal(size=(3, SAMPLES))
    if kind == "shape":
        return standard(generator.laplace(size=SAMPLES), generator.uniform(size=SAMPLES), np.sign(white[0]))
    if kind == "spikes":
        return standard(generator.standard_t(1.5, SAMPLES), white[0] * (white[1] > 2.4), white[2])
    if kind == "power":
        return standard(*white * np.repeat(generator.uniform(0.1, 2, (3, SAMPLES // 150)), 150, 1))
    poles = 0.93 * np.exp(1j * np.array([0.25, 0.6, 1.1]))
    return standard(
        *(lfilter([1], np.poly([p, p.conj()]).real, row) for p, row in zip(poles, white, strict=True))
    )


def mix(sources, noise=0.03, sensors=5, seed=0):
    clean = sources @ MIXING[:sensors, : sources.shape[1]].T
    return clean + noise * np.random.default_rng(seed + 99).normal(size=clean.shape)


def match(sources, outputs):
    """Each source's best output, and their absolute correlation."""
    table = np.abs(np.corrcoef(sources.T, outputs.T)[: sources.shape[1], sources.shape[1] :])
    return table.argmax(1), table.max(1)
