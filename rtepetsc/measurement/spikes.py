"""Readings and detectors that stand out from their neighbours as no shadow does.

Along an axis, a value has three predictions: the line from the left, the line from the right, and the mean of its two
neighbours. At a slope, a kink or a step, one of them reaches it. Only a spike lies beyond all three.
"""

import numpy as np

from ..experiment.geometry import Array
from .robust import mean, median, spread

Places = tuple[Array, ...]

SIGMAS = 7.5
"""A spike is so many standard deviations high: noise does that to its predictions once in 1e9 readings."""
ROUGHNESS = 2.0
"""It is also so many times higher than its predictions differ beyond noise, as they do among sharp shadows."""
CUSP = 5.0
"""Shadows that cross make cusps. A spike passes the range of its neighbours, or so many times that on one axis."""
LEAST = 0.02
"""Smaller spikes in ln u do no harm, and exact data have them."""
TRACK = 4
"""A slit makes spikes too, but again in the shots before and after, within so many detectors."""
PERSISTENT = 0.9
"""A detector is at fault if it stands out in this share of the shots."""
STEADY, DEEP = 0.15, np.log(10)
"""A small absorber next to a detector dims it too. A fault varies by less than this share, or dims more than this."""


def _neighbour(values: Array, at: Places, axis: int, step: int) -> Array:
    index = at[axis] + step
    inside = (index >= 0) & (index < values.shape[axis])
    return np.where(inside, values[(*at[:axis], index * inside, *at[axis + 1 :])], np.nan)


def _around(values: Array, at: Places, axis: int) -> Array:
    return np.stack([_neighbour(values, at, axis, step) for step in (-2, -1, 1, 2)])


def predictions(w: Array, at: Places, axis: int, nodes: Array | None = None) -> Array:
    """With shape (3, ...). The `nodes` along the axis are evenly spaced unless given."""
    near = _around(w, at, axis)
    x = np.array([-2, -1, 1, 2]) if nodes is None else _around(nodes, (at[axis],), 0) - nodes[at[axis]]
    return np.stack([(near[i] * x[j] - near[j] * x[i]) / (x[j] - x[i]) for i, j in ((0, 1), (2, 3), (1, 2))])


def _height(misses: Array, noise: Array | float, roughness: float = ROUGHNESS, fewest: int = 3) -> Array:
    """The least of the misses (predictions, n) if they make a spike, and otherwise 0."""
    low, high = np.fmin.reduce(misses), np.fmax.reduce(misses)
    limit = np.maximum(SIGMAS * noise, LEAST) + roughness * np.maximum(high - low - SIGMAS / 2 * noise, 0)
    return np.where((np.isfinite(misses).sum(axis=0) >= fewest) & (low > limit), low, 0.0)


def _bulge(w: Array, axis: int) -> Array:
    """Each value less the mean of its neighbours."""
    result = np.full_like(w, np.nan)
    w, out = np.moveaxis(w, axis, 0), np.moveaxis(result, axis, 0)
    out[1:-1] = w[1:-1] - (w[2:] + w[:-2]) / 2
    return result


def lone_readings(w: Array, sigma: Array, blank: Array, along: Array) -> tuple[Places, Array]:
    """The readings that are spikes along one axis and off along the others, and their signed heights.

    At ends, at gaps and among sharp shadows there are no such predictions. There a spike must tower over all around it.

    `blank` is the logarithm of what was divided out of w. Dips count only if it has the spike, or if sigma is NaN,
    which marks a reading with no light: others may be the shadows of small things.
    """
    bulge, least = _bulge(w, 2), np.maximum(SIGMAS / 2 * sigma, LEAST / 2)
    at = np.nonzero(~(abs(bulge) < least) & ~(abs(_bulge(w, 1)) < least) & ~np.isnan(w))
    misses = np.stack([w[at] - predictions(w, at, axis, nodes) for axis, nodes in enumerate((None, along, None))])
    noises = [np.maximum(_neighbour(sigma, at, axis, -1), _neighbour(sigma, at, axis, 1)) for axis in range(3)]
    typical = median(misses, axis=1)
    sign = np.sign(np.nansum(typical, axis=0))
    height = np.max([_height(sign * miss, noise) for miss, noise in zip(misses, noises, strict=True)], axis=0)
    height[(sign * typical < height / 3).any(axis=0)] = 0
    steps = np.stack([sign * (w[at] - _around(w, at, axis)) for axis in range(3)])
    noise = np.fmax.reduce(np.concatenate([_around(sigma, at, axis) for axis in range(3)]))
    ranges = np.ptp(steps, axis=1) - SIGMAS / 2 * noise
    height[height < np.fmin(CUSP * np.fmin.reduce(ranges), np.fmax.reduce(ranges))] = 0
    height = np.maximum(height, _height(np.concatenate(steps), noise, ROUGHNESS / 2, fewest=4))
    found = height > 0
    at, height = tuple(index[found] for index in at), (sign * height)[found]
    in_blank = np.fmin(*(blank[at] - median(predictions(blank, at, axis)) for axis in (1, 2))) > -height / 2
    found = np.where(height > 0, ~_on_a_track(bulge, at, height / 2 - least[at]), in_blank | np.isnan(sigma[at]))
    return tuple(index[found] for index in at), height[found]


def _on_a_track(bulge: Array, at: Places, least: Array) -> Array:
    seen = []
    for step in (-1, 1):
        shot = at[1] + step
        shot = np.where((shot < 0) | (shot >= bulge.shape[1]), at[1] - step, shot)
        near = np.stack([_neighbour(bulge, (at[0], shot, at[2]), 2, k) for k in range(-TRACK, TRACK + 1)])
        seen.append((near > least).any(axis=0))
    return seen[0] & seen[1]


def odd_detectors(w: Array, means: Array, rows: Array, axis: int, constant: Array, noise: float) -> tuple[Array, Array]:
    """(rows, columns): which detectors read too much, and too little, in nearly every shot.

    `means`, with its `noise`, is that of w for the detectors of all ranks, and `rows` numbers ours. Only the axis along
    which shadows move is looked at: across it, a thin plate looks the same from every source.
    """
    scatter = max(spread(_bulge(means, axis // 2)) / np.sqrt(1.5), noise)
    at = np.nonzero(np.ones((len(rows), means.shape[1]), dtype=bool))
    placed = rows[at[0]], at[1]
    misses = means[placed] - predictions(means, placed, axis // 2)
    height = _height(misses, scatter, ROUGHNESS / 8, 2) - _height(-misses, scatter, ROUGHNESS / 8, 2)
    bulge = abs(_bulge(means, axis // 2))
    height[bulge[placed] < np.fmax.reduce(_around(bulge, placed, axis // 2)[1:3])] = 0
    row, column, height = at[0][height != 0], at[1][height != 0], height[height != 0]
    each = tuple(np.broadcast_arrays(row[:, None], np.arange(w.shape[1]), column[:, None]))
    offsets = (w[each] - median(predictions(w, each, axis))) / height[:, None]
    share = mean(np.where(np.isnan(offsets), np.nan, offsets > 0.3), axis=1)
    usual = median(offsets, axis=1)[:, None].clip(0.5)
    steady = mean(np.where(np.isnan(offsets), np.nan, abs(offsets / usual - 1) < STEADY), axis=1) > 2 / 3
    result = np.zeros((len(rows), means.shape[1]))
    telling = (height > 0) | (height < -DEEP) | constant[row, column]
    result[row, column] = height * (steady | (telling & (share >= PERSISTENT)))
    return result > 0, result < 0
