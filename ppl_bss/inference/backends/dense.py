"""The matrix kernels of a dense Kalman step, batched over a first axis, in PyTorch or in NumPy.

An update whitens the innovation with the Cholesky factor L of its covariance: with W = L^-1 H P, the
covariance becomes P - W'W. Means and covariances are separate passes: only the means depend on the data.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from ppl_bss.inference.planning.dense import Coefficients, DenseStep

Array = Any


class DenseKernels:
    """Works on arrays `like` this one. `varying` is (batch, numbers); means are columns, (batch, size, 1)."""

    def __init__(self, step: DenseStep, like: Array) -> None:
        self.step, self._like = step, like
        self._xp: Any = torch if isinstance(like, Tensor) else np
        self._stages: list[Any] = [
            (*(each and self._placed(each) for each in stage[:4]), self._array(stage.kept))
            for stage in step.stages
        ]
        # BLAS multiplies small matrices fastest when neither is a transposed view.
        self._transposed = [
            self._array(each.constant.T[None].copy()) if each and not len(each.places) else None
            for each, *_ in step.stages
        ]
        self._fillers: dict[int, Array] = {}
        self._in_order = [bool((stage.kept == np.arange(len(stage.kept))).all()) for stage in step.stages]
        self._fixed_noises = [
            None if len(stage.factor.places) else self._noise(self._array(stage.factor.constant[None]))
            for stage in step.stages
        ]
        tables = step.means_before, step.covariances_before, step.means_after, step.covariances_after
        self._means_before, self._covariances_before, self._means_after, self._stored = map(
            self._array, tables
        )

    def unpack(self, values: Array) -> tuple[Array, Array]:
        """The means and covariances in (batch, rows)."""
        return values[:, self._means_before, None], values[:, self._covariances_before]

    def pack(self, rows: Array, mean: Array, covariance: Array, log_density: Array) -> None:
        places, first, second = self._stored
        rows[:, self._means_after], rows[:, places] = mean[..., 0], covariance[:, first, second]
        if self.step.likelihood_row is not None:
            rows[:, self.step.likelihood_row] += log_density

    def covariances(self, covariance: Array, varying: Array) -> tuple[Array, list[Any]]:
        """The covariance after the step, symmetric to rounding, and what `means` needs of each stage."""
        xp, gains = self._xp, list[Any]()
        for (slopes, _, factor, present, kept), noise, in_order, transposed in zip(
            self._stages, self._fixed_noises, self._in_order, self._transposed, strict=True
        ):
            if slopes is None:
                whole = in_order and len(kept) == covariance.shape[-1]
                covariance = covariance if whole else covariance[:, kept[:, None], kept]
                gains.append(None)
                continue
            matrix, noise = (
                self._filled(slopes, varying),
                self._noise(self._filled(factor, varying)) if noise is None else noise,
            )
            if present is not None:
                covariance, gain = self._updated(
                    covariance, matrix, noise, self._filled(present, varying) != 0
                )
                gains.append(gain)
                continue
            cross = matrix @ covariance
            own = cross @ (matrix.mT if transposed is None else transposed)
            own += noise
            if len(kept):
                cross, old = cross[:, :, kept], covariance[:, kept[:, None], kept]
                own = xp.concatenate(
                    [xp.concatenate([old, cross.mT], -1), xp.concatenate([cross, own], -1)], -2
                )
            covariance = own
            gains.append(matrix)
        return covariance, gains

    def means(self, mean: Array, varying: Array, gains: list[Any]) -> tuple[Array, Array]:
        """The mean after the step, and the log density of its observations."""
        xp, log_density = self._xp, 0.0
        for (slopes, offset, _, present, kept), gain, in_order in zip(
            self._stages, gains, self._in_order, strict=True
        ):
            if slopes is None:
                mean = mean if in_order and len(kept) == mean.shape[1] else mean[:, kept]
            elif present is None:
                own = gain @ mean + self._filled(offset, varying)
                mean = xp.concatenate([mean[:, kept], own], -2) if len(kept) else own
            else:
                matrix, seen, whitening, spread, log_scale = gain
                innovation = whitening @ xp.where(seen, matrix @ mean + self._filled(offset, varying), 0.0)
                mean = mean - spread.mT @ innovation
                log_density = log_density + log_scale - 0.5 * (innovation.mT @ innovation)[:, 0, 0]
        return mean, log_density

    def _updated(self, covariance: Array, matrix: Array, noise: Array, seen: Array) -> tuple[Array, Any]:
        xp = self._xp
        if (
            xp is torch or np.count_nonzero(seen) < seen.size
        ):  # a missing number becomes an independent one with density one
            filler = self._fillers.get(size := seen.shape[-2])
            if filler is None:
                filler = self._fillers[size] = self._eye(size) / (2 * math.pi)
            matrix, noise = xp.where(seen, matrix, 0.0), xp.where(seen & seen.mT, noise, filler)
        cross = matrix @ covariance
        whitening = self._inverse_factor(cross @ matrix.mT + noise)
        spread = whitening @ cross
        log_scale = xp.log(whitening.diagonal(0, -2, -1) / math.sqrt(2 * math.pi)).sum(-1)
        # NumPy would take the same array twice for a symmetric product, which it fills in slowly.
        updated = (-spread).mT @ spread
        updated += covariance
        return updated, (matrix, seen, whitening, spread, log_scale)

    def _inverse_factor(self, matrices: Array) -> Array:
        """NaN for a matrix that is not positive definite. It may overwrite them."""
        if self._xp is torch:
            factor, failed = torch.linalg.cholesky_ex(matrices)
            inverse = torch.linalg.solve_triangular(factor, self._eye(factor.shape[-1]), upper=False)
            return torch.where(failed[:, None, None] == 0, inverse, torch.nan)
        for index in range(len(matrices)):
            factor, failed = lapack.dpotrf(matrices[index].T, 0, 1, 1)  # upper, cleaned, in place
            matrices[index] = np.nan if failed else lapack.dtrtri(factor, 0, 0, 1)[0].T
        return matrices

    def _noise(self, factor: Array) -> Array:
        diagonal = factor.shape[-1] == 1
        return factor * factor * self._eye(factor.shape[-2]) if diagonal else factor @ factor.mT

    def _eye(self, size: int) -> Array:
        return self._xp.eye(size, dtype=self._like.dtype, device=self._like.device)

    def _filled(self, coefficients: Any, varying: Array) -> Array:
        constant, places, sources = coefficients
        if not len(places):
            return constant
        if len(places) == math.prod(constant.shape):
            return varying[:, sources].reshape(-1, *constant.shape[1:])
        filled = self._xp.tile(constant, (len(varying), 1, 1))
        filled.reshape(len(varying), -1)[:, places] = varying[:, sources]
        return filled

    def _placed(self, coefficients: Coefficients) -> tuple[Array, ...]:
        return tuple(map(self._array, (coefficients.constant[None], *coefficients[1:])))

    def _array(self, values: np.ndarray) -> Array:
        if self._xp is np:
            return values
        tensor = torch.from_numpy(np.ascontiguousarray(values))
        return (tensor.to(self._like.dtype) if tensor.is_floating_point() else tensor).to(self._like.device)

    def complete(self, values: Tensor, outputs: Tensor) -> Tensor:
        """The program's `outputs` for these `values`, with the Kalman step done: rows, then weight."""
        flat, end = outputs.flatten(1).T, len(outputs) - 1 - self.step.num_varying
        mean, covariance = self.unpack(values.flatten(1).T)
        covariance, gains = self.covariances(covariance, flat[:, end:-1])
        mean, log_density = self.means(mean, flat[:, end:-1], gains)
        rows = torch.cat([flat[:, :end], (flat[:, -1] + log_density)[:, None]], 1)
        self.pack(rows, mean, covariance, log_density)
        return rows.T.unflatten(1, outputs.shape[1:])
