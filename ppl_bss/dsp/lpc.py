"""Linear prediction: the autoregression whose autocovariances are those of a given power spectrum.

The Levinson-Durbin recursion solves the Yule-Walker equations (Makhoul, 1975).
"""

import numpy as np


def levinson(autocovariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solves the Yule-Walker equations for lags 0 to p on the last axis.

    Returns stable coefficients (..., p), lag 1 first, and the prediction error variance (..., p + 1) of
    every order from 0 to p.
    """
    order = autocovariance.shape[-1] - 1
    coefficients = np.zeros((*autocovariance.shape[:-1], order))
    errors = np.empty(autocovariance.shape)
    errors[..., 0] = autocovariance[..., 0]
    for k in range(order):
        predicted = (coefficients[..., :k] * autocovariance[..., k:0:-1]).sum(-1)
        reflection = np.clip((autocovariance[..., k + 1] - predicted) / errors[..., k], -0.99999, 0.99999)
        coefficients[..., :k] -= reflection[..., None] * coefficients[..., :k][..., ::-1]
        coefficients[..., k] = reflection
        errors[..., k + 1] = errors[..., k] * (1 - reflection**2)
    return coefficients, errors


def reflection_coefficients(autocovariance: np.ndarray) -> np.ndarray:
    """The partial autocorrelations (..., p) of lags 0 to p: the last coefficient of each order."""
    orders = range(1, autocovariance.shape[-1])
    return np.stack([levinson(autocovariance[..., : order + 1])[0][..., -1] for order in orders], -1)
