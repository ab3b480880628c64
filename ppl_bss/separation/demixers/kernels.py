"""The sample-by-sample loops of the online demixers, compiled by Numba.

Equation numbers are those of Todorović et al. Each kernel takes a block `x`, (samples, sources), and
updates its state arrays in place. It writes to `history`, (samples, sources, sources), the demixing matrix
that held when each sample arrived. It returns the number of samples done, and whether it stopped
because the lateral weights need new pivots.

`level` is (mean input power, samples seen). A sample with a NaN, or with every channel zero, teaches
nothing. Variances are floored at a small share of the mean power, so that a pause is not divided by and its
noise is not taken for a source.
"""

import numpy as np

from ppl_bss._jit import compiled

POWER_FLOOR = 1e-5
LEVEL_SAMPLES = 50_000
# An update is refused if I + W would get an inverse with an entry larger than this.
MAX_GAIN = 1e3
# Two outputs need each other's pivot channels once |w_ij w_ji| exceeds this.
MAX_LOOP_GAIN = 2.0

_compile = compiled(nogil=True, error_model="numpy")


@_compile
def _variance_floor(sample: np.ndarray, level: np.ndarray) -> float:
    """Tracks the mean power and returns the floor, or 0 if the sample is to be skipped."""
    power = 0.0
    for value in sample:
        power += value * value / len(sample)
    if not 1e-100 < power < 1e100:
        return 0.0
    level[1] += 1
    level[0] += (power - level[0]) / min(level[1], LEVEL_SAMPLES)
    return POWER_FLOOR * level[0]


@_compile
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@_compile
def _multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@_compile
def _shift_weights(weights: np.ndarray, demixing: np.ndarray, change: np.ndarray, trial: np.ndarray) -> bool:
    """Adds `change` to W and keeps `demixing` = (I + W)^-1, row by row. True if new pivots are needed."""
    size = len(demixing)
    _copy(demixing, trial)
    for row in range(size):
        for j in range(size):  # The row `size` of trial holds change[row] @ inverse.
            total = 0.0
            for k in range(size):
                total += change[row, k] * trial[k, j]
            trial[size, j] = total
        pivot = 1 + trial[size, row]
        if not pivot > 0:  # I + W would pass through a singular matrix.
            return False
        for i in range(size):
            factor = trial[i, row] / pivot
            for j in range(size):
                trial[i, j] -= factor * trial[size, j]
    for i in range(size):
        for j in range(size):
            if not abs(trial[i, j]) < MAX_GAIN:
                return False
    _copy(trial[:size], demixing)
    loop_gain = 0.0
    for i in range(size):
        for j in range(i):
            weights[i, j] += change[i, j]
            weights[j, i] += change[j, i]
            loop_gain = max(loop_gain, abs(weights[i, j] * weights[j, i]))
    return loop_gain > MAX_LOOP_GAIN


@_compile
def gradient(
    x: np.ndarray,
    history: np.ndarray,
    weights: np.ndarray,
    demixing: np.ndarray,
    level: np.ndarray,
    variances: np.ndarray,
    curvature: np.ndarray,
    forgetting: float,
    learning_rate: float,
    curvature_samples: float,
    natural: bool,
) -> tuple[int, bool]:
    """The stochastic gradient of eq. 6 on lateral weights, or the natural gradient of eq. 8.

    If `curvature_samples` is positive, each weight's step is divided by `curvature`, the mean ratio of the
    two outputs' variances over that many samples, which is the weight's Fisher information.
    """
    size = x.shape[1]
    y, change, work = np.empty((size, 1)), np.zeros((size, size)), np.empty((size + 1, size))
    for k in range(len(x)):
        _copy(demixing, history[k])
        floor = _variance_floor(x[k], level)
        if floor == 0:
            continue
        _multiply(demixing, x[k : k + 1].T, y)
        for i in range(size):
            variances[i] += (1 - forgetting) * (y[i, 0] ** 2 - variances[i])
        for i in range(size):
            for j in range(size):
                if j != i:
                    change[i, j] = learning_rate * y[i, 0] * y[j, 0] / (variances[i] + floor)
                    if curvature_samples > 0:
                        ratio = (variances[j] + floor) / (variances[i] + floor)
                        curvature[i, j] += (ratio - curvature[i, j]) / min(level[1], curvature_samples)
                        # Never sped up, or the louder output could be the first to cancel a lone source.
                        change[i, j] /= max(curvature[i, j], 1.0)
        if not natural:
            if _shift_weights(weights, demixing, change, work):
                return k + 1, True
            continue
        _multiply(change, demixing, work)
        for i in range(size):
            # The diagonal of eq. 8 only rescales the rows, without bound. Unit rows take its place.
            norm = 0.0
            for j in range(size):
                demixing[i, j] -= work[i, j]
                norm += demixing[i, j] ** 2
            for j in range(size):
                demixing[i, j] /= np.sqrt(norm)
            variances[i] /= norm
    return len(x), False


@_compile
def extended_kalman(
    x: np.ndarray,
    history: np.ndarray,
    weights: np.ndarray,
    demixing: np.ndarray,
    level: np.ndarray,
    input_cov: np.ndarray,
    weight_cov: np.ndarray,
    forgetting: float,
    drift: tuple[float, float, float],
    max_weight_var: float,
) -> tuple[int, bool]:
    """The filter of eqs. 14 to 16. `weight_cov` (P) is over the off-diagonal weights, row by row.

    The observations are the cross-correlations of the outputs, recomputed at the current weights from the
    moving `input_cov`. Their noises are independent, so they are taken one at a time. `drift` is Q's first
    value, its last value, and the number of samples between.

    The slope H keeps only the leak of output j into output i and the reverse, as in Pham's joint
    diagonalisation. The full eq. 16 also rewards shrinking both outputs, and settles on a wrong answer.

    """
    size, count = x.shape[1], len(weight_cov)
    output_cov, change, work = np.empty((size, size)), np.empty((size, size)), np.empty((size + 1, size))
    rows, columns = np.nonzero(1 - np.eye(size))
    first, last, settling = drift
    slope, gain = np.empty(count), np.empty(count)
    for k in range(len(x)):
        _copy(demixing, history[k])
        floor = _variance_floor(x[k], level)
        if floor == 0:
            continue
        for i in range(size):
            for j in range(size):
                input_cov[i, j] += (1 - forgetting) * (x[k, i] * x[k, j] - input_cov[i, j])
                change[i, j] = 0.0
        _multiply(demixing, input_cov, work)
        _multiply(work[:size], demixing.T, output_cov)
        drift_var = last if level[1] >= settling else first * (last / first) ** (level[1] / settling)
        for m in range(count):
            weight_cov[m, m] += min(drift_var, max(max_weight_var - weight_cov[m, m], 0.0))
        for i in range(size):
            for j in range(i):
                residual = output_cov[i, j]
                for m in range(count):
                    row, column = rows[m], columns[m]
                    other = i if column == j else j
                    paired = column in (i, j)
                    slope[m] = -demixing[other, row] * output_cov[column, column] if paired else 0.0
                    residual += slope[m] * change[row, column]
                # R = I holds for correlation coefficients; a correlation's variance is the product below.
                spread = (output_cov[i, i] + floor) * (output_cov[j, j] + floor)
                for m in range(count):
                    gain[m] = 0.0
                    for n in range(count):
                        gain[m] += weight_cov[m, n] * slope[n]
                    spread += slope[m] * gain[m]
                for m in range(count):
                    change[rows[m], columns[m]] -= gain[m] * residual / spread
                    for n in range(count):
                        weight_cov[m, n] -= gain[m] * gain[n] / spread
        if _shift_weights(weights, demixing, change, work):
            return k + 1, True
    return len(x), False
