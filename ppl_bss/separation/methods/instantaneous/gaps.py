"""A provisional fill of missing samples, for steps that need whole rows. The engine sees the gaps."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator, cg

from ppl_bss.dsp.gaps import bridge
from ppl_bss.separation.methods.instantaneous.dynamics import filtered, whitening_filters

_ORDER, _ROUNDS, _ITERATIONS = 6, 5, 12


@dataclass
class Filler:
    """Principal `axes` (sensors, sensors), and `filters` that whiten the component along each."""

    axes: np.ndarray
    filters: np.ndarray

    @staticmethod
    def of(signals: np.ndarray) -> "Filler":
        """From whole signals, (sensors, samples)."""
        changes = np.diff(signals)  # Drift would decide the axes of the signals themselves.
        axes = np.linalg.eigh(changes @ changes.T)[1]
        filters = whitening_filters(components := axes.T @ signals, _ORDER)
        deviations = filtered(components, filters)[:, _ORDER:].std(1, keepdims=True)
        return Filler(axes, filters / (deviations + 1e-6 * deviations.max() + 1e-150))

    def fill(self, signals: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """`signals` (sensors, samples) with each NaN at its likeliest value, by conjugate gradients."""
        missing = np.isnan(signals)
        if not missing.any():
            return signals
        filled = bridge(signals.T).T if guess is None else guess.copy()

        def gradient(values: np.ndarray) -> np.ndarray:
            errors = filtered(self.axes.T @ values, self.filters)
            errors[:, :_ORDER] = 0
            return (self.axes @ filtered(errors, self.filters, adjoint=True))[missing]

        def curvature(change: np.ndarray) -> np.ndarray:
            values = np.zeros(signals.shape)
            values[missing] = change
            return gradient(values)

        diagonal = (self.axes**2 @ (self.filters**2).sum(1))[np.nonzero(missing)[0]]
        operator = LinearOperator((len(diagonal),) * 2, curvature, dtype=float)
        filled[missing] -= cg(operator, gradient(filled), maxiter=_ITERATIONS, M=diags_array(1 / diagonal))[0]
        return filled


def learn_and_fill(signals: np.ndarray) -> tuple[Filler, np.ndarray]:
    """Alternates between fitting a `Filler` and filling the gaps of `signals`, (sensors, samples)."""
    filled = bridge(signals.T).T
    for _ in range(_ROUNDS if np.isnan(signals).any() else 1):
        filler = Filler.of(filled)
        filled = filler.fill(signals, filled)
    return filler, filled
