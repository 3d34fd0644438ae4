"""Which planes of a fan each rank sweeps."""

from bisect import bisect_right

import numpy as np

from ...experiment.fan import Fan
from ...experiment.geometry import Array
from ...numerics.lanes import in_batches, width_for

GEOMETRY = 2.0
"""A block's planes share the geometry of their rays, which costs as much as so many lanes."""
READINGS = 0.1
"""The work on a plane's readings, however short it is, against that of sweeping a whole one."""


def blocks(heights: Array) -> list[tuple[int, float]]:
    """The planes and the height of each block that a rank makes of planes with these heights."""
    heights = np.sort(heights)[::-1]
    return [(batch.stop - batch.start, heights[batch.start]) for batch in in_batches(len(heights))]


def plane_bounds(fan: Fan, ranks: int) -> Array:
    """Bounds of runs of planes whose dearest costs least. A block costs its empty lanes and its tallest plane."""
    heights, count = fan.rows / fan.cells[1], len(fan.rows)

    def cost(start: int, stop: int) -> float:
        swept = sum(height * (GEOMETRY + width_for(planes)) for planes, height in blocks(heights[start:stop]))
        return swept + READINGS * (stop - start)

    def filled(limit: float) -> list[int]:
        bounds = [0]
        while len(bounds) <= ranks and (start := bounds[-1]) < count:
            bounds.append(start + bisect_right(range(start + 1, count + 1), limit, key=lambda stop: cost(start, stop)))
        return bounds

    low, high = 0.0, cost(0, count)
    while high - low > 0.01 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if filled(middle)[-1] == count else (middle, high)
    bounds = filled(high)
    return np.pad(bounds, (0, ranks + 1 - len(bounds)), mode="edge")
