"""Instantaneous mixtures with known sources, and the classical methods that `sensors.py` compares with."""

import warnings
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter

KINDS = ("shape", "colour", "power", "all three")


def make_sources(kind, count, samples, generator):
    """(samples, count), of unit variance, that differ from each other only in the way that `kind` names."""
    shapes = [
        lambda: generator.laplace(size=samples),
        lambda: generator.uniform(-1, 1, samples),
        lambda: generator.exponential(size=samples),
        lambda: generator.choice([-1, 1], samples) + 0.3 * generator.normal(size=samples),
    ]
    columns = []
    for k in range(count):
        source = shapes[k % 4]() if kind in ("shape", "all three") else generator.normal(size=samples)
        source = source - source.mean()
        if kind in ("power", "all three"):
            source = source * np.repeat(generator.uniform(0.1, 2, samples // 200 + 1), 200)[:samples]
        if kind in ("colour", "all three"):
            angle = np.pi * (k + generator.uniform(0.2, 0.8)) / (2.5 * count)
            source = lfilter([1], [1, -2 * 0.9 * np.cos(angle), 0.9**2], source)
        columns.append(source / source.std())
    return np.stack(columns, 1)


def make_case(kind, seed, *, count=4, sensors=6, samples=5000, snr=40, missing=0.0, whole_rows=False):
    """The sources, the mixing (sensors, count) and the recording, with `snr` dB and a share `missing`."""
    generator = np.random.default_rng(seed)
    sources, mixing = make_sources(kind, count, samples, generator), generator.normal(size=(sensors, count))
    clean = sources @ mixing.T
    y = clean + clean.std() * 10 ** (-snr / 20) * generator.normal(size=clean.shape)
    y[generator.random(samples if whole_rows else y.shape) < missing] = np.nan
    return sources, mixing, y


def correlations(sources, outputs):
    """Each source's absolute correlation with the output that is assigned to it."""
    count = sources.shape[1]
    table = np.abs(np.nan_to_num(np.corrcoef(sources.T, outputs.T)[:count, count:]))
    return table[linear_sum_assignment(-table)]


def si_sdr(sources, outputs):
    """The mean over the sources, in dB."""
    squared = correlations(sources, outputs) ** 2
    return float(np.mean(10 * np.log10(squared / (1 - squared))))


def _whitened(y, count):
    centred = y - y.mean(0)
    left = np.linalg.svd(centred, full_matrices=False)[0]
    return left[:, :count] * np.sqrt(len(y))


def sobi(y, count, lags):
    """Belouchrani et al. (1997): Jacobi rotations that jointly diagonalise lagged covariances."""
    white = _whitened(y, count)
    lagged = np.stack([white[lag:].T @ white[:-lag] for lag in range(1, lags + 1)])
    lagged, rotation = lagged + lagged.mT, np.eye(count)
    for _ in range(100):
        largest = 0
        for i, j in combinations(range(count), 2):
            on, off = lagged[:, i, i] - lagged[:, j, j], 2 * lagged[:, i, j]
            angle = np.arctan2(2 * on @ off, on @ on - off @ off) / 4
            turn = np.eye(count)
            turn[[i, i, j, j], [i, j, i, j]] = np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)
            lagged, rotation, largest = turn.T @ lagged @ turn, rotation @ turn, max(largest, abs(angle))
        if largest < 1e-6:
            break
    return white @ rotation


def _fills(y):
    """The ways to give a peer whole rows: straight lines, and regression on the other sensors."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    if not np.isnan(y).any():
        return [y]
    steps = np.arange(len(y))
    lines = np.stack([np.interp(steps, steps[~np.isnan(row)], row[~np.isnan(row)]) for row in y.T], 1)
    regressed = IterativeImputer(max_iter=20).fit_transform(y)
    return [lines, np.where(np.isnan(y).all(1, keepdims=True), lines, regressed)]


def peer_outputs(y, count, seed=0):
    """For each peer, its outputs under each of several settings. The benchmark keeps the best."""
    from picard import picard
    from sklearn.decomposition import FastICA

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fills = _fills(y)
        return {
            "FastICA": [
                FastICA(count, fun=fun, max_iter=500, random_state=seed).fit_transform(filled)
                for filled in fills
                for fun in ("logcosh", "exp", "cube")
            ],
            "Picard": [
                picard(filled.T, n_components=count, ortho=ortho, extended=True, random_state=seed)[2].T
                for filled in fills
                for ortho in (True, False)
            ],
            "SOBI": [sobi(filled, count, lags) for filled in fills for lags in (4, 12, 50)],
        }
