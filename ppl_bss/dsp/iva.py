"""Independent vector analysis by auxiliary functions (Ono, 2011): one demixing matrix a frequency bin."""

from collections.abc import Callable

import numpy as np

from ppl_bss.dsp.spectra import power


def shared_envelope(source_power: np.ndarray) -> np.ndarray:
    """The source model of IVA: one variance a frame. (sources, bins, frames) -> (sources, 1, frames)."""
    return source_power.mean(1, keepdims=True)


def whitening(spectra: np.ndarray, num_sources: int, *, instantaneous: bool = False) -> np.ndarray:
    """Maps each bin to its strongest principal components at unit power, (bins, sources, sensors)."""
    covariance = spectra @ spectra.conj().mT / spectra.shape[-1]
    if instantaneous:
        covariance = np.broadcast_to(covariance.real.mean(0), covariance.shape)
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 1e-7 * values[:, -1:] + 1e-20)
    return (vectors / np.sqrt(values[:, None])).conj().mT[:, ::-1][:, :num_sources].astype(spectra.dtype)


def iterative_projection(demixing: np.ndarray, covariance: np.ndarray, source: int) -> None:
    """Sets one row of `demixing` (bins, size, size) to its best, given that source's weighted covariance."""
    row = np.linalg.solve(demixing @ covariance, np.eye(demixing.shape[1], dtype=demixing.dtype)[:, [source]])
    demixing[:, source] = (row.conj() / np.sqrt(np.abs(row.conj().mT @ covariance @ row)))[..., 0]


def auxiva(
    spectra: np.ndarray,
    num_sources: int,
    *,
    iterations: int = 20,
    variance: Callable[[np.ndarray], np.ndarray] = shared_envelope,
    start: np.ndarray | None = None,
    instantaneous: bool = False,
) -> np.ndarray:
    """Demixing matrices (bins, sources, sensors) for `spectra` (bins, sensors, frames).

    `variance` maps the sources' power (sources, bins, frames) to their modelled variance. `start` is a
    first guess of the result, or a (sources, sources) rotation of the principal components. With
    `instantaneous`, all bins share one real matrix.
    """
    whiten = whitening(spectra, num_sources, instantaneous=instantaneous)
    white = whiten @ spectra
    bins, size, frames = white.shape
    identity = np.eye(size, dtype=white.dtype)
    start = identity if start is None else start
    first = start if start.ndim == 2 else start @ np.linalg.pinv(whiten)
    demixing = np.array(np.broadcast_to(first, (bins, size, size)), dtype=white.dtype)
    products = (white[:, :, None] * white[:, None].conj()).reshape(bins, size * size, frames)
    for _ in range(iterations):
        source_power = power(demixing @ white).swapaxes(0, 1)
        source_power /= source_power.mean((1, 2) if instantaneous else 2, keepdims=True) + 1e-20
        weights = 1 / (variance(source_power) + 1e-3) / frames
        covariances = (products @ weights.transpose(1, 2, 0)).reshape(bins, size, size, size)
        if instantaneous:
            covariances = np.broadcast_to(covariances.real.mean(0), covariances.shape)
        for source in range(size):
            iterative_projection(demixing, covariances[..., source] + 1e-5 * identity, source)
    return demixing @ whiten


def steering_vectors(spectra: np.ndarray, demixing: np.ndarray) -> np.ndarray:
    """How each demixed source reaches the sensors, by least squares: (bins, sensors, sources)."""
    sources = demixing @ spectra
    gram = sources @ sources.conj().mT
    return spectra @ sources.conj().mT @ np.linalg.pinv(gram, hermitian=True)
