"""The TOML tables that declare coefficients and variances."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, PositiveFloat, model_validator

from ppl_bss._config import Spec
from ppl_bss.models.processes import (
    PINNED_STD,
    Dynamics,
    GaussMarkov,
    Given,
    Known,
    LearnedVariance,
    Process,
    WalkingVariance,
)


def _numbers(value: Any, wanted: str = "finite", lowest: float = -np.inf) -> Any:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError("the rows of an array must be of equal length; pad them with zeros") from None
    if array.dtype.kind not in "iuf" or not array.size:
        raise ValueError(f"must be a number or an array of numbers, not {value!r}")
    if not (np.isfinite(array) & (array >= lowest)).all():
        raise ValueError(f"must be {wanted}, not {value!r}")
    return array.astype(float).tolist()


def _drift(value: Any) -> Any:
    return value if value == "stationary" else _numbers(value, 'zero or more, or "stationary"', 0)


Numbers = Annotated[Any, BeforeValidator(_numbers)]
NonNegative = Annotated[Any, BeforeValidator(lambda value: _numbers(value, "zero or more", 0))]
Positive = Annotated[Any, BeforeValidator(lambda value: _numbers(value, "positive", 1e-300))]


def spread(value: Any, shape: tuple[int, ...], key: str) -> np.ndarray:
    """`value` broadcast to `shape`, or an error that names `key`."""
    try:
        return np.broadcast_to(np.asarray(value, float), shape).copy()
    except ValueError:
        raise ValueError(f"{key} has shape {np.shape(value)}, which does not broadcast to {shape}.") from None


class DynamicsSpec(Spec):
    """x_k = A x_{k-1} + B v_k, with A from `decay` or `transition`, and B from a `drift_` key."""

    decay: Numbers = 1.0
    transition: Numbers | None = None
    drift_var: Annotated[Any, BeforeValidator(_drift)] = 0.0
    drift_matrix: Numbers | None = None

    @model_validator(mode="after")
    def _one_form_each(self) -> Self:
        if self.transition is not None and self.decay != 1:
            raise ValueError("give decay or transition, not both")
        if self.drift_matrix is not None and self.drift_var != 0:
            raise ValueError("give drift_var or drift_matrix, not both")
        if self.drift_var == "stationary" and (self.transition is not None or np.abs(self.decay).max() > 1):
            raise ValueError('drift_var = "stationary" needs a decay of at most 1, and no transition matrix')
        return self

    @property
    def static(self) -> bool:
        return (self.decay, self.transition, self.drift_matrix) == (1, None, None) and not (
            self.drift_var != "stationary" and np.any(self.drift_var)
        )

    def dynamics(
        self, key: str, centre: np.ndarray, profile: np.ndarray, stationary_var: np.ndarray
    ) -> Dynamics:
        """Dynamics about `centre`. `profile` scales the variances; where it is 0 an entry is fixed."""
        shape, free = centre.shape, profile > 0
        square = (*shape, shape[-1])
        if self.transition is None:
            transition = spread(self.decay, shape, f"{key}.decay") * free
            offset = centre - transition * centre
        else:
            transition = self._matrices(self.transition, square, f"{key}.transition")
            transition *= free[..., None] & free[..., None, :]
            offset = centre - np.einsum("...ij,...j->...i", transition, centre)
        if self.drift_matrix is not None:
            wide = (*shape, np.shape(self.drift_matrix)[-1] if np.ndim(self.drift_matrix) else 1)
            root = (
                self._matrices(self.drift_matrix, wide, f"{key}.drift_matrix") * np.sqrt(profile)[..., None]
            )
            covariance = root @ root.swapaxes(-1, -2)
            # The jitter lets B have fewer columns than rows.
            jitter = (1e-10 * np.einsum("...ii->...i", covariance) + PINNED_STD**2)[..., None]
            return Dynamics(offset, transition, np.linalg.cholesky(covariance + jitter * np.eye(shape[-1])))
        if self.drift_var == "stationary":
            variance = (1 - transition**2) * stationary_var
        else:
            variance = spread(self.drift_var, shape, f"{key}.drift_var") * profile
        return Dynamics(offset, transition, np.maximum(np.sqrt(variance), PINNED_STD))

    @staticmethod
    def _matrices(value: Any, shape: tuple[int, ...], key: str) -> np.ndarray:
        if np.shape(value)[-2:] != shape[-2:]:
            raise ValueError(f"{key} must be a matrix of shape {shape[-2:]}, not {np.shape(value)}.")
        return spread(value, shape, key)


class CoefficientsSpec(DynamicsSpec):
    """Gaussian coefficients. With no decay and no drift they are static."""

    initial_mean: Numbers = 0.0
    initial_var: NonNegative = 1.0

    def build(self, name: str, key: str, profile: np.ndarray, fixed: np.ndarray | float = 0.0) -> GaussMarkov:
        mean = spread(self.initial_mean, profile.shape, f"{key}.initial_mean") * (profile > 0) + fixed
        variance = spread(self.initial_var, profile.shape, f"{key}.initial_var") * profile
        centre = np.zeros(profile.shape) + fixed
        dynamics = None if self.static else self.dynamics(key, centre, profile, variance)
        return GaussMarkov(name, mean, variance, dynamics)


class VarianceSpec(DynamicsSpec):
    """A variance for each source or sensor. A walk is of the log variance, about the log of `value`."""

    kind: Literal["known", "learned", "walk", "given"] = "known"
    value: Positive = 1.0
    concentration: PositiveFloat = 1.0
    initial_var: NonNegative = 1.0

    @model_validator(mode="before")
    @classmethod
    def _a_number_is_a_known_variance(cls, table: Any) -> Any:
        return {"value": table} if isinstance(table, int | float | list) else table

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        for key, field in type(self).model_fields.items():
            kind = {"kind": self.kind, "value": self.kind, "concentration": "learned"}.get(key, "walk")
            if kind != self.kind and getattr(self, key) != field.default:
                raise ValueError(f'{key} has no effect unless kind = "{kind}"')
        return self

    def build(self, name: str, key: str, size: int) -> Process:
        value = spread(self.value, (size,), f"{key}.value")
        if self.kind == "known":
            return Known(name, value)
        if self.kind == "given":
            return Given(name, (size,))
        if self.kind == "learned":
            return LearnedVariance(name, value, self.concentration)
        variance = spread(self.initial_var, (size,), f"{key}.initial_var")
        dynamics = None if self.static else self.dynamics(key, np.log(value), np.ones(size), variance)
        return WalkingVariance(name, GaussMarkov(f"log_{name}", np.log(value), variance, dynamics))
