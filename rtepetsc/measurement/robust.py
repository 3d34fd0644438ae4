"""Statistics that NaN gaps and the edges of shadows do not upset."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from ..experiment.geometry import Array


def spread(values: Array, share: float = 0.5) -> float:
    """The standard deviation of a centred normal sample, from a quantile of the sizes of its finite values."""
    values = values[np.isfinite(values)]
    return float(np.quantile(abs(values), share) / ndtri((1 + share) / 2)) if values.size else 0.0


def rms(values: Array) -> float:
    values = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(values**2))) if values.size else 0.0


def median(values: Array, axis: int = 0) -> Array:
    """The median of the values that are not NaN, and NaN where there are none."""
    ordered, count = np.sort(values, axis=axis), (~np.isnan(values)).sum(axis=axis, keepdims=True)
    middle = [np.take_along_axis(ordered, index, axis) for index in ((count - 1) // 2, count // 2)]
    return (middle[0] + middle[1]).squeeze(axis) / 2


def mean(values: Array, axis: int) -> Array:
    """The mean of the values that are not NaN, and NaN where there are none."""
    live = ~np.isnan(values)
    count = live.sum(axis=axis)
    return np.where(live, values, 0).sum(axis=axis, dtype=float) / np.where(count, count, np.nan)


def differences(values: Array, nodes: Array, window: int, axis: int = 1) -> Array:
    """Divided differences over so many nodes along an axis, scaled so that white noise keeps its size."""
    window = min(window, len(nodes))
    places = sliding_window_view(nodes, window)
    weights = 1 / (places[:, :, None] - places[:, None, :] + np.eye(window)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    values = np.moveaxis(values, axis, -1)
    terms = [values[..., k : k + len(weights)] * weights[:, k] for k in range(window)]
    return np.moveaxis(np.sum(terms, axis=0), -1, axis)


def by_detector(values: Array) -> Array:
    """(rows, shots, columns) as (detectors, shots), column after column, less the detectors with no reading."""
    table = values.transpose(2, 0, 1).reshape(-1, values.shape[1])
    return table[~np.isnan(table).all(axis=1)]
