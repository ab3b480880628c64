"""Online separation of instantaneous mixtures of non-stationary sources (Todorović et al.).

Each demixer adapts a square matrix, one sample at a time, so that its outputs are uncorrelated at every
moment. They give point estimates, and do not undo echoes or delays.

    demixer = Demixer(2, "ekf")
    outputs = demixer.feed(block)    # (samples, 2); the result does not depend on the block size
"""

from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ppl_bss._config import Spec, validate
from ppl_bss.separation.arrays import as_floats

Method = Literal["ekf", "stochastic-gradient", "natural-gradient"]
METHODS: tuple[Method, ...] = get_args(Method)
_CHUNK = 4096
_LEAST_GAIN = 1e-3

PRINTED_SETTINGS = {
    "forgetting": 0.8,
    "learning_rate": 1e-4,
    "curvature_samples": 0,
    "first_drift_var": 1e-1,
    "last_drift_var": 1e-6,
}
"""The settings in section 5 of the paper. It does not say how fast Q decays."""


class DemixerSpec(Spec):
    """A recipe's `[demixer]` table. docs/demixers.md explains each key."""

    method: Method = "ekf"
    forgetting: Annotated[float, Field(gt=0, lt=1)] = 0.9
    learning_rate: Annotated[float, Field(gt=0, lt=1)] = 1e-3
    curvature_samples: Annotated[int, Field(ge=0)] = 20_000
    initial_var: PositiveFloat = 0.01
    first_drift_var: PositiveFloat = 1e-5
    last_drift_var: PositiveFloat = 1e-10
    settling_samples: NonNegativeFloat = 12_000.0


class Demixer:
    """An online demixer of an instantaneous mixture, with as many channels as sources.

    Args:
        num_sources: 2 or more.
        method: "ekf", "stochastic-gradient" or "natural-gradient".
        **settings: The keys of a recipe's `[demixer]` table, which docs/demixers.md lists.

    Raises:
        ValueError: If there are too few sources, or a setting is unknown or out of range.
    """

    def __init__(self, num_sources: int, method: str = "ekf", **settings: Any) -> None:
        if num_sources < 2:
            raise ValueError(f"A demixer needs at least 2 sources, not {num_sources}.")
        self.spec = validate(DemixerSpec, {"method": method, **settings}, "demixer")
        # The kernels see the channels in the order `_pivots`, and their outputs are multiplied by `_gains`.
        self._pivots, self._gains = np.arange(num_sources), np.ones(num_sources)
        square = (num_sources, num_sources)
        self._arrays = {"weights": np.zeros(square), "demixing": np.eye(num_sources), "level": np.zeros(2)}
        if method == "ekf":
            self._arrays["input_cov"] = np.zeros(square)
            self._arrays["weight_cov"] = self.spec.initial_var * np.eye(num_sources * (num_sources - 1))
        else:
            self._arrays["variances"] = np.zeros(num_sources)
            self._arrays["curvature"] = np.zeros(square)

    @property
    def matrix(self) -> np.ndarray:
        """The present demixing matrix, (sources, channels)."""
        return self._outward(self._arrays["demixing"])

    def adapt(self, block: Any) -> np.ndarray:
        """Learns from the next samples.

        Args:
            block: (samples, channels). NaN means missing.

        Returns:
            The demixing matrix that met each sample, (samples, sources, channels).

        Raises:
            ValueError: If the block is complex, or has another shape.
        """
        x, size = as_floats(block), len(self._pivots)
        if x.ndim != 2 or x.shape[1] != size:
            raise ValueError(f"A block must be (samples, {size}), but its shape is {x.shape}.")
        history, start = np.empty((len(x), size, size)), 0
        while start < len(x):
            span = history[start : start + _CHUNK]
            done, stuck = self._run(np.ascontiguousarray(x[start : start + _CHUNK, self._pivots]), span)
            span[:done] = self._outward(span[:done])
            start += done
            if stuck:
                self._choose_pivots()
        return history

    def _outward(self, matrices: np.ndarray) -> np.ndarray:
        return self._gains[:, None] * matrices[..., np.argsort(self._pivots)]

    def _run(self, x: np.ndarray, history: np.ndarray) -> tuple[int, bool]:
        from ppl_bss.separation.demixers import kernels

        spec = self.spec
        shared = {"forgetting": spec.forgetting, **self._arrays}
        if spec.method == "ekf":
            drift = (spec.first_drift_var, spec.last_drift_var, spec.settling_samples)
            return kernels.extended_kalman(x, history, drift=drift, max_weight_var=spec.initial_var, **shared)
        return kernels.gradient(
            x,
            history,
            learning_rate=spec.learning_rate,
            curvature_samples=spec.curvature_samples,
            natural=spec.method == "natural-gradient",
            **shared,
        )

    def _choose_pivots(self) -> None:
        """Ties each output to the channel that hears it best, and leaves `matrix` as it is.

        Lateral weights give source i a unit gain to channel i. An output that has taken the other source
        could reach its answer only through an infinite weight.
        """
        from ppl_bss._alignment import best_assignment

        arrays, identity = self._arrays, np.eye(len(self._pivots))
        mixing = identity + arrays["weights"]
        order = best_assignment(np.log(np.abs(mixing.T) + 1e-300))
        scales = mixing[order].diagonal()
        self._pivots, self._gains = self._pivots[order], self._gains / scales
        # Over many swaps the gains would otherwise shrink without limit.
        self._gains /= np.abs(self._gains).clip(max=_LEAST_GAIN) / _LEAST_GAIN
        arrays["weights"][...] = mixing[order] / scales - identity
        arrays["demixing"][...] = np.linalg.inv(identity + arrays["weights"])
        if self.spec.method == "ekf":
            arrays["input_cov"][...] = arrays["input_cov"][np.ix_(order, order)]
            arrays["weight_cov"][...] = self.spec.initial_var * np.eye(len(arrays["weight_cov"]))
        else:
            arrays["variances"] *= scales**2
            arrays["curvature"] *= (scales / scales[:, None]) ** 2

    def feed(self, block: Any) -> np.ndarray:
        """Learns from the next samples, and separates them.

        Args:
            block: (samples, channels). NaN means missing.

        Returns:
            (samples, sources). A sample with a missing value gives zeros.

        Raises:
            ValueError: If the block is complex, or has another shape.
        """
        x = as_floats(block)
        return demix(self.adapt(x), x)

    def state_dict(self) -> dict[str, Any]:
        """All that `restore` needs, as NumPy arrays and JSON values."""
        arrays = {"pivots": self._pivots, "gains": self._gains, **self._arrays}
        return {"spec": self.spec.model_dump(), **{key: array.copy() for key, array in arrays.items()}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Goes on from the `state_dict()` of a demixer with the same size and settings."""
        self._pivots, self._gains = np.array(state["pivots"]), np.array(state["gains"])
        for key, array in self._arrays.items():
            array[...] = state[key]

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Demixer":
        """The demixer whose `state_dict()` gave `state`."""
        demixer = cls(len(state["demixing"]), **state["spec"])
        demixer.load_state_dict(state)
        return demixer


def demix(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each sample of `x`, (samples, channels), times its own matrix; zero where the sample is incomplete."""
    complete = np.isfinite(x).all(1, keepdims=True)
    return (matrices * np.where(complete, x, 0)[:, None, :]).sum(-1)
