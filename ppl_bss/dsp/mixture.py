"""The complex angular central Gaussian mixture model (cACGMM) of Ito, Araki and Nakatani (2016).

Each point of a multichannel STFT belongs to one class, and a class is known by the distribution of the
direction of its vectors. The classes' weights change from frame to frame and are shared by all bins, which
gives the bins one order and says who speaks when (Boeddeker et al., 2022).

A Hermitian matrix is packed as the real numbers whose dot product is the trace of a product.
"""

from typing import NamedTuple

import numpy as np

from ppl_bss.dsp.spectra import TINY, power

_LOADING = 1e-4
"""The share of a class's trace that is added to its diagonal, for single precision and for few points."""
_LEAST_WEIGHT, _PRIOR_COUNT = 1e-4, np.float32(1e-2)
"""A class with no weight could never gain any."""


class Mixture(NamedTuple):
    """A fitted mixture."""

    shapes: np.ndarray  # (bins, classes, channels, channels), each with a trace of one
    weights: np.ndarray  # (classes, frames)
    masks: np.ndarray  # (bins, classes, frames), the posterior of each point's class
    log_likelihood: float  # for one point, over that of a uniform direction


def pack(matrices: np.ndarray) -> np.ndarray:
    """Hermitian (..., size, size) as real (..., size * size)."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1).astype(np.float32)


def unpack(packed: np.ndarray) -> np.ndarray:
    """The inverse of `pack`."""
    size = round(packed.shape[-1] ** 0.5)
    square = packed.reshape(*packed.shape[:-1], size, size).astype(float)
    return (square + square.mT + 1j * (square - square.mT)) / 2


def directions(spectra: np.ndarray) -> np.ndarray:
    """The packed outer products of the unit-length vectors of `spectra`, (bins, channels ** 2, frames)."""
    bins, channels, frames = spectra.shape
    packed = np.empty((bins, channels, channels, frames), np.float32)
    for own, spectrum in zip(packed, spectra + np.float32(TINY), strict=True):
        unit = spectrum / np.sqrt(power(spectrum).sum(0))
        own[:] = (unit[:, None] * ((1 - 1j) * unit.conj())).real
    return packed.reshape(bins, -1, frames)


def normalised(matrices: np.ndarray, loading: float = _LOADING) -> np.ndarray:
    """Covariances (..., size, size) at a trace of about one, with `loading` on the diagonal."""
    size = matrices.shape[-1]
    matrices = matrices + TINY * np.eye(size)
    return matrices / np.einsum("...ii", matrices).real[..., None, None] + loading / size * np.eye(size)


def densities(points: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each class's density at `points` over the uniform one, and the inverse of its quadratic form.

    Both are (bins, classes, frames).
    """
    size = shapes.shape[-1]
    balanced = shapes * np.exp(-np.linalg.slogdet(shapes)[1] / size)[..., None, None]
    inverse_form = 1 / np.maximum(pack(np.linalg.inv(balanced)) @ points, 1e-4)
    density = inverse_form.copy()
    for _ in range(size - 1):
        density *= inverse_form
    return density, inverse_form


def responsibilities(density: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The masks (bins, classes, frames), and the mixture's density (bins, frames)."""
    masks = density * weights
    total = masks.sum(1) + np.float32(1e-30)
    masks /= total[:, None]
    return masks, total


def scatter(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sums (bins, classes, channels, channels) of `points` under `weights` (bins, classes, frames).

    With masks times the inverse forms of `densities` as the weights, this is EM's step for the shapes.
    """
    return unpack(weights @ points.mT)


def posterior(
    shapes: np.ndarray, weights: np.ndarray, density: np.ndarray, reliability: np.ndarray
) -> Mixture:
    """The mixture with its masks and likelihood, given the `density` of each class at the points."""
    masks, total = responsibilities(density, weights)
    return Mixture(shapes, weights, masks, float(np.average(np.log(total), weights=reliability + TINY)))


def frame_weights(masks: np.ndarray, reliability: np.ndarray) -> np.ndarray:
    """The classes' shares (classes, frames) of the points, which count by `reliability` (bins, frames)."""
    counts = np.einsum("fkt,ft->kt", masks, reliability) + _PRIOR_COUNT
    return counts / counts.sum(0) + np.float32(_LEAST_WEIGHT)


def fit_mixture(
    points: np.ndarray,
    reliability: np.ndarray,
    masks: np.ndarray,
    noise: np.ndarray,
    rounds: int,
    *,
    by_bin: bool = False,
    weights: np.ndarray | None = None,
) -> Mixture:
    """EM from `masks` (bins, classes, frames), on `points` from `directions`.

    The last class keeps the shape `noise` (bins, channels, channels), or it could take a talker for its own.
    With `by_bin`, the weights are constant in time and each bin has its own, and so its own order of classes.
    Given `weights` (classes, frames) are kept.
    """
    inverse_form, held = np.ones((1, 1, 1), np.float32), weights is not None
    for left in reversed(range(rounds)):
        weighted = masks * reliability[:, None]
        if by_bin:
            counts = weighted.sum(2, keepdims=True) + _PRIOR_COUNT
            weights = counts / counts.sum(1, keepdims=True)
        elif not held:
            weights = frame_weights(masks, reliability)
        assert weights is not None
        shapes = normalised(scatter(points, weighted * inverse_form))
        shapes[:, -1] = noise
        density, inverse_form = densities(points, shapes)
        masks = responsibilities(density, weights)[0] if left else masks
    assert weights is not None
    return posterior(shapes, weights, density, reliability)


def fit_weights(density: np.ndarray, reliability: np.ndarray, allowed: np.ndarray, rounds: int) -> np.ndarray:
    """EM for the frames' weights (classes, frames) alone, among those `allowed` (classes, 1)."""
    weights = allowed * np.ones(density.shape[2], np.float32)
    for _ in range(rounds):
        # The masks are never formed, which saves most of the work.
        pulls = reliability / (np.einsum("fkt,kt->ft", density, weights) + np.float32(1e-30))
        counts = weights * np.einsum("fkt,ft->kt", density, pulls) + _PRIOR_COUNT
        weights = allowed * counts / counts.sum(0)
    return weights


def principal(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalue (...,) of each matrix, and its unit eigenvector (..., channels)."""
    values, vectors = np.linalg.eigh(shapes)
    return values[..., -1], vectors[..., -1]
