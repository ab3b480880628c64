"""Reduces the sensors to what they say of each small group of sources.

One Kalman filter over all sources costs the cube of their number, so each group has its own. For a group, the
other sources are integrated out as white Gaussian noise of unit variance. The likelihood that is left equals
that of as many observations as the group has sources, each with unit noise. With a single group those are
sufficient statistics, and the posterior is exact. A missing sensor only changes them for that sample.
"""

from typing import NamedTuple

import numpy as np

_UNINFORMATIVE = 1e-5
"""An observation with less than this ratio of signal to noise counts as missing."""

_CHUNK = 256


class Observations(NamedTuple):
    """`values` (samples, groups, size) is `mixing` (samples, groups, size, size) @ sources + noise."""

    values: np.ndarray
    mixing: np.ndarray


def choose_groups(whitened: np.ndarray, most: int) -> np.ndarray:
    """Groups the sources whose noise is most alike, since those have most to tell each other.

    Args:
        whitened: (sensors, sources), the mixing to sensors of unit noise.

    Returns:
        (groups, size), each group's sources in order. The number of sources marks an empty place.
    """
    count = whitened.shape[1]
    size = -(-count // -(-count // most))
    covariance = np.linalg.inv(whitened.T @ whitened + np.eye(count))
    coupling = covariance**2 / np.outer(np.diag(covariance), np.diag(covariance))
    left, groups = list(np.argsort(-np.diag(covariance))), []
    while left:
        group = [left.pop(0)]
        while left and len(group) < size:
            group.append(left.pop(int(coupling[np.ix_(left, group)].sum(1).argmax())))
        groups.append(sorted(group) + [count] * (size - len(group)))
    return np.array(groups)


def reduce(sensors: np.ndarray, whitened: np.ndarray, groups: np.ndarray) -> Observations:
    """The observations of each group, from `sensors` (samples, sensors) of unit noise, NaN where missing."""
    count, places = whitened.shape[1], groups.copy()
    places[groups == count] = np.arange(count, groups.size)
    whitened = np.pad(whitened, ((0, 0), (0, groups.size - count)))
    pieces = [
        _reduce(rows, whitened, places) for rows in np.split(sensors, range(_CHUNK, len(sensors), _CHUNK))
    ]
    return Observations(*map(np.concatenate, zip(*pieces, strict=True)))


def _reduce(sensors: np.ndarray, whitened: np.ndarray, groups: np.ndarray) -> Observations:
    present = ~np.isnan(sensors)
    _, first, pattern = np.unique(np.packbits(present, 1), return_index=True, return_inverse=True, axis=0)
    heard, pattern = present[first, :, None] * whitened, pattern.ravel()
    # The posterior under a unit prior for every source, from which each group's own prior is then divided.
    covariance = np.linalg.inv(heard.mT @ heard + np.eye(groups.size))
    pull = np.nan_to_num(sensors) @ whitened
    mean = pull @ covariance[0] if len(first) == 1 else (covariance[pattern] @ pull[..., None])[..., 0]
    variances, axes = np.linalg.eigh(covariance[:, groups[:, :, None], groups[:, None, :]])
    variances = variances.clip(1e-15, 1)
    precisions = 1 / variances - 1
    roots = np.sqrt(np.where(precisions > _UNINFORMATIVE, precisions, np.nan))
    values = (axes.mT[pattern] @ mean[:, groups, None])[..., 0] / (variances * roots)[pattern]
    return Observations(values, (np.nan_to_num(roots)[..., None] * axes.mT)[pattern])
