"""What the fit assumes of the image x: total variation and mass, bounds, and perhaps known levels.

The cost of a cell is edges * huber(|d|) + mass * |x|, where d holds the weighted differences to the next cells. The
image is continued by zero, as the medium is: without that, absorber drains out through the unseen side.
"""

from dataclasses import dataclass

import numpy as np

from ..experiment.geometry import Array
from ..numerics.compiled import inline, kernel
from ..numerics.slabs import Slabs, Window

f32 = np.float32


def solid(image: Array) -> Array:
    """A view of an image with three axes. In 2-D the second has one cell."""
    return image if image.ndim == 3 else image[:, None]


class Differences:
    """d, for a weight along each axis of an image. `weights` are those of the axes of `solid`. All is collective."""

    def __init__(self, slabs: Slabs, weights: Array) -> None:
        self.slabs, self.weights = slabs, (weights if len(weights) == 3 else np.insert(weights, 1, 0)).astype(f32)
        self._windows = [Window(slabs, start, start + 1) for start in (slabs.part.start - 1, slabs.part.stop)]

    @property
    def norm(self) -> float:
        """The largest eigenvalue of d^T d."""
        return float(4 * self.weights @ self.weights)

    def beyond(self, image: Array, end: int) -> Array:
        """The layer before (0) or after (1) this rank's slab."""
        layer = solid(self._windows[end].fetch(image))
        return layer[0] if len(layer) else np.zeros(layer.shape[1:], dtype=f32)

    def __call__(self, image: Array) -> Array:
        ends = self.beyond(image, 1)[None], f32(0), f32(0)
        return np.stack([w * np.diff(solid(image), axis=a, append=ends[a]) for a, w in enumerate(self.weights)])

    def back(self, flux: Array) -> Array:
        """The transpose."""
        starts = self.beyond(flux[0].reshape(self.slabs.local), 0)[None], f32(0), f32(0)
        parts = [w * np.diff(flux[a], axis=a, prepend=starts[a]) for a, w in enumerate(self.weights)]
        return -np.sum(parts, axis=0).reshape(self.slabs.local)

    def slopes(self, image: Array) -> Array:
        """|d| in each cell."""
        return np.linalg.norm(self(image), axis=0).reshape(image.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior:
    """Arrays are this rank's slab. Huber's function is round up to `rounding`, and `upper` is 0 where a cell is clear.

    Between two `levels`, a concave term of slope `pull` * edges drives x to the nearer. A cell's steps are shortened
    by its `mobility`. The dual variable `flux` has |flux| <= edges.
    """

    differences: Differences
    edges: Array
    rounding: float
    mass: Array
    mobility: Array
    lower: float
    upper: Array
    levels: Array
    pull: float

    def cost(self, image: Array) -> tuple[float, Array]:
        """The cost, without the concave term, and its gradient."""
        d, slopes = self.differences, self.differences.slopes(image)
        inner = np.minimum(slopes, self.rounding)
        push = d.back(d(image) * solid(self.edges / slopes.clip(self.rounding)))
        cost = d.slabs.total(self.edges * (slopes - inner + inner**2 / (2 * self.rounding)) + self.mass * abs(image))
        return cost, push + np.where(image < 0, -self.mass, self.mass)

    def primal(self, x: Array, force: Array, flux: Array, step: float, relax: float, ahead: Array, new: Array) -> None:
        """Steps x against the force, the flux and the mass. `new` is the step before relaxing, `ahead` twice it."""
        arrays = [
            solid(part) for part in (x, force, *flux, self.mass, self.mobility, self.upper, self.edges, ahead, new)
        ]
        numbers = np.array([step, relax, max(self.lower, -1e30), self.pull, *self.differences.weights], dtype=f32)
        _primal(*arrays, self.differences.beyond(flux[0], 0), self.levels, numbers)

    def dual(self, ahead: Array, flux: Array, step: float, relax: float) -> None:
        arrays = [solid(part) for part in (ahead, *flux, self.edges)]
        numbers = np.array([step * self.rounding, relax, *step * self.differences.weights], dtype=f32)
        _dual(*arrays, self.differences.beyond(ahead, 1), numbers)


@kernel
def _primal(
    x: Array, force: Array, p0: Array, p1: Array, p2: Array, mass: Array, mobility: Array, upper: Array, edges: Array,
    ahead: Array, new: Array, before: Array, levels: Array, numbers: Array,
) -> None:  # fmt: skip
    n, (step, relax, lower, pull, w0, w1, w2) = x.shape[2], numbers
    push, nothing = np.empty(n, dtype=f32), np.zeros(n, dtype=f32)
    for a, b in np.ndindex(x.shape[:2]):
        below, beside, along = p0[a - 1, b] if a else before[b], p1[a, b - 1] if b else nothing, p2[a, b]
        for c in range(n):
            push[c] = force[a, b, c] + w0 * (below[c] - p0[a, b, c]) + w1 * (beside[c] - p1[a, b, c]) - w2 * along[c]
        rest = push[1:]
        for c in range(n - 1):
            rest[c] += w2 * along[c]
        for level in range(len(levels) - 1):
            low, high = levels[level], levels[level + 1]
            for c in range(n):
                part = (f32(x[a, b, c]) - low) / (high - low)
                inside = (part >= 0 or level == 0) and (part < 1 or level == len(levels) - 2)
                push[c] += pull * edges[a, b, c] * (f32(1) - f32(2) * part) if inside else f32(0)
        for c in range(n):
            length = step * mobility[a, b, c]
            value, shrink = f32(x[a, b, c]) - length * push[c], length * mass[a, b, c]
            value = min(max(value - min(max(value, -shrink), shrink), lower), upper[a, b, c])
            push[c] = value if upper[a, b, c] else f32(0)
        for c in range(n):
            old, value = f32(x[a, b, c]), push[c]
            new[a, b, c], ahead[a, b, c], x[a, b, c] = value, value + value - old, _flushed(old + relax * (value - old))


@kernel
def _dual(x: Array, p0: Array, p1: Array, p2: Array, edges: Array, after: Array, numbers: Array) -> None:
    n, (rounding, relax, w0, w1, w2) = x.shape[2], numbers
    right, nothing = np.zeros(n, dtype=f32), np.zeros(n, dtype=f32)
    for a, b in np.ndindex(x.shape[:2]):
        here, above, limit = x[a, b], x[a + 1, b] if a + 1 < len(x) else after[b], edges[a, b]
        beside, q0, q1, q2, rest = (
            x[a, b + 1] if b + 1 < x.shape[1] else nothing,
            p0[a, b],
            p1[a, b],
            p2[a, b],
            here[1:],
        )
        for c in range(n - 1):
            right[c] = rest[c]
        for c in range(n):
            f0, f1, f2 = q0[c], q1[c], q2[c]
            g0, g1, g2 = f0 + w0 * (above[c] - here[c]), f1 + w1 * (beside[c] - here[c]), f2 + w2 * (right[c] - here[c])
            scale = relax * limit[c] / max(limit[c] + rounding, np.sqrt(g0 * g0 + g1 * g1 + g2 * g2))
            q0[c] = _flushed(f0 - relax * f0 + scale * g0)
            q1[c] = _flushed(f1 - relax * f1 + scale * g1)
            q2[c] = _flushed(f2 - relax * f2 + scale * g2)


@inline
def _flushed(value: float) -> float:
    """Values that decay towards zero would become subnormal, and those are slow."""
    return value if abs(value) > 1e-18 else value - value
