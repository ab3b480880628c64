"""Scores of estimated sources against the true ones. Signals are (samples, sources), NumPy or torch."""

from typing import Any

import numpy as np

from ppl_bss._alignment import best_assignment

# Ratios stop here, so that a perfect or an empty estimate still has a finite score.
LIMIT_DB = 300.0


def _signals(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values, dtype=float)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.size or array.shape[0] < array.shape[1]:
        raise ValueError(f"The {name} must be (samples, sources), but its shape is {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"The {name} holds NaN or infinity, so it cannot be scored.")
    return array


def _pair(estimate: Any, truth: Any, *, spare_outputs: bool = False) -> tuple[np.ndarray, np.ndarray]:
    estimate, truth = _signals(estimate, "estimate"), _signals(truth, "truth")
    spare = estimate.shape[1] - truth.shape[1]
    if len(estimate) != len(truth) or spare < 0 or (spare and not spare_outputs):
        raise ValueError(
            f"The estimate is {estimate.shape} and the truth {truth.shape}: they need the same number of "
            "samples, and an estimate for each true source."
        )
    return estimate, truth


def _ratio_db(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = 10 * (np.log10(numerator) - np.log10(denominator))
    return np.clip(np.nan_to_num(ratio, nan=-LIMIT_DB), -LIMIT_DB, LIMIT_DB)


def _rescaled(signals: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Each column of `signals` times the gain that brings it nearest to its target."""
    peak = np.abs(signals).max(0)
    signals = signals / np.where(peak > 0, peak, 1)
    power = (signals**2).sum(0)
    return signals * (signals * targets).sum(0) / np.where(power > 0, power, 1)


def decibels(power: Any) -> Any:
    """A power in decibels.

    Args:
        power: A number or an array.

    Returns:
        10 log10 of it, in the same shape, held within ±300.
    """
    return _ratio_db(np.asarray(power, float), np.ones(()))


def si_sdr(estimate: Any, truth: Any) -> np.ndarray:
    """The scale-invariant signal-to-distortion ratio (Le Roux et al., 2019), column by column.

    Args:
        estimate: (samples, sources).
        truth: (samples, sources).

    Returns:
        (sources,), in dB.

    Raises:
        ValueError: If the shapes do not match, a value is not finite, or a true source is all zeros.
    """
    estimate, truth = _pair(estimate, truth)
    if not truth.any(0).all():
        raise ValueError("A true source is all zeros, so its SI-SDR is not defined.")
    target = _rescaled(truth, estimate)
    return _ratio_db((target**2).sum(0), ((estimate - target) ** 2).sum(0))


def assigned_si_sdr(estimate: Any, truth: Any) -> tuple[np.ndarray, np.ndarray]:
    """SI-SDR under the best permutation of the outputs.

    Args:
        estimate: (samples, outputs), with at least as many outputs as true sources.
        truth: (samples, sources).

    Returns:
        The scores in dB and the order, each (sources,). `estimate[:, order]` matches `truth`.

    Raises:
        ValueError: As for `si_sdr`.
    """
    estimate, truth = _pair(estimate, truth, spare_outputs=True)
    table = np.stack([si_sdr(np.broadcast_to(out[:, None], truth.shape), truth) for out in estimate.T], 1)
    order = best_assignment(table)
    return table[np.arange(len(order)), order], order


def mse(estimate: Any, truth: Any) -> float:
    """The mean squared error over samples and sources (Daly, eq. 31, for one trial).

    Args:
        estimate: (samples, sources).
        truth: (samples, sources).

    Returns:
        The error, with no order, gain or delay fitted.

    Raises:
        ValueError: If the shapes do not match, or a value is not finite.
    """
    estimate, truth = _pair(estimate, truth)
    return float(np.mean((estimate - truth) ** 2))


def mse_db(estimate: Any, truth: Any) -> float:
    """`mse` in dB, with the same arguments and errors."""
    return float(decibels(mse(estimate, truth)))


def _shifts(signals: np.ndarray, max_delay: int) -> np.ndarray:
    """The signals advanced by each of -max_delay to max_delay samples, (shifts, signals, samples)."""
    if max_delay < 0:
        raise ValueError(f"max_delay must be zero or more, not {max_delay}.")
    padded = np.pad(signals, ((max_delay, max_delay), (0, 0)))
    return np.lib.stride_tricks.sliding_window_view(padded, len(signals), axis=0)


def matching_outputs(estimate: Any, truth: Any, max_delay: int = 8) -> tuple[np.ndarray, np.ndarray]:
    """For each true source, the output that fits it best at any gain and delay.

    Args:
        estimate: (samples, outputs), with at least as many outputs as true sources.
        truth: (samples, sources).
        max_delay: The largest shift that is tried, in samples either way.

    Returns:
        The outputs' numbers, and by how many samples each is late; both (sources,).

    Raises:
        ValueError: If the shapes do not match, a value is not finite, or `max_delay` is negative.
    """
    estimate, truth = _pair(estimate, truth, spare_outputs=True)
    shifts = _shifts(estimate, max_delay)
    errors = np.array(
        [
            [((_rescaled(shifted.T, source[:, None]) - source[:, None]) ** 2).sum(0) for shifted in shifts]
            for source in truth.T
        ]
    )  # (sources, shifts, outputs)
    order = best_assignment(-errors.min(1))
    return order, errors[np.arange(len(order)), :, order].argmin(1) - max_delay


def align(estimate: Any, truth: Any, max_delay: int = 8) -> np.ndarray:
    """The estimate in the order, and with the gain, sign and whole-sample delay, that best fit the truth.

    A blind method cannot know these. Samples shifted in are zero, and count as error.

    Args:
        estimate: (samples, outputs), with at least as many outputs as true sources.
        truth: (samples, sources).
        max_delay: The largest shift that is tried, in samples either way.

    Returns:
        (samples, sources).

    Raises:
        ValueError: As for `matching_outputs`.
    """
    estimate, truth = _pair(estimate, truth, spare_outputs=True)
    order, delays = matching_outputs(estimate, truth, max_delay)
    return _rescaled(_shifts(estimate, max_delay)[delays + max_delay, order].T, truth)


def aligned_mse(estimate: Any, truth: Any, max_delay: int = 8) -> float:
    """The mean squared error after `align`, with the same arguments and errors."""
    return mse(align(estimate, truth, max_delay), truth)


def aligned_mse_db(estimate: Any, truth: Any, max_delay: int = 8) -> float:
    """`aligned_mse` in dB, with the same arguments and errors."""
    return float(decibels(aligned_mse(estimate, truth, max_delay)))


def performance_index(system: Any) -> Any:
    """How far a system is from a scaled permutation: the index PI of Todorović et al., section 5.

    Args:
        system: The demixing matrix times the mixing matrix, (..., sources, sources).

    Returns:
        An index for each matrix. It is 0 for perfect separation.

    Raises:
        ValueError: If a matrix is not square, is under 2 by 2 or not finite, or has a row or column of zeros.
    """
    gains = np.abs(np.asarray(system, float))
    if gains.ndim < 2 or gains.shape[-1] != gains.shape[-2] or gains.shape[-1] < 2:
        raise ValueError(f"The system matrix must be square and at least 2 by 2, not {gains.shape}.")
    if not (np.isfinite(gains).all() and gains.any(-1).all() and gains.any(-2).all()):
        raise ValueError("The system matrix must be finite, with no row or column of zeros.")
    size = gains.shape[-1]
    leaks = sum((gains.sum(axis) / gains.max(axis) - 1).sum(-1) for axis in (-1, -2))
    return leaks / (size * (size - 1))


def siri_db(estimate: Any, mixture: Any, truth: Any) -> np.ndarray:
    """The signal-to-interference-ratio improvement of each source.

    It is E(x_i - s_i)^2 / E(y_i - s_i)^2 (Todorović et al., section 5), once the order and scale of the
    estimate y are resolved.

    Args:
        estimate: (samples, outputs), with at least as many outputs as true sources.
        mixture: The sensors x, (samples, sources).
        truth: Each source s_i at the level at which sensor x_i hears it, (samples, sources).

    Returns:
        (sources,), in dB.

    Raises:
        ValueError: If the shapes do not match, or a value is not finite.
    """
    mixture, truth = _pair(mixture, truth)
    residual = align(estimate, truth, max_delay=0) - truth
    return _ratio_db(((mixture - truth) ** 2).sum(0), (residual**2).sum(0))
