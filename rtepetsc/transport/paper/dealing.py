"""Which planes of a fan each rank sweeps."""

from bisect import bisect_right

import numpy as np

from ...experiment.fan import Fan
from ...experiment.geometry import Array
from ...numerics.lanes import in_batches, width_for

GEOMETRY = 3.0
"""A block's planes share the geometry of their rays, which costs as much as so many lanes."""
READINGS, PREDICTION = 0.15, 0.45
"""In the same unit, a plane's own work: on its readings, and on its predictions and sketches if it is whole."""


def blocks(heights: Array) -> list[Array]:
    """The heights of the planes in each block that a rank makes of them, the tallest first."""
    heights = np.sort(heights)[::-1]
    return [heights[batch] for batch in in_batches(len(heights))]


def _steps(block: Array) -> float:
    """Those of a block's rays, against a whole plane's. One that ends on a side is read between rays, so needs more."""
    return block[0] * (2.1 - 0.55 * block[0] if block[-1] < 1 else 1)


def plane_bounds(fan: Fan, ranks: int) -> Array:
    """Bounds of runs of planes whose dearest costs least. A block costs its empty lanes and its tallest plane."""
    heights, count = fan.rows / fan.cells[1], len(fan.rows)

    def cost(start: int, stop: int) -> float:
        swept = sum(_steps(block) * (GEOMETRY + width_for(len(block))) for block in blocks(heights[start:stop]))
        return swept + (READINGS + PREDICTION * heights[start:stop]).sum()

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
