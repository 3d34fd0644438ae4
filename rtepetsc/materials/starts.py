"""Shapes to start from, cut out of blurred images. The random ones are seeded. All is collective."""

import numpy as np
from mpi4py import MPI
from scipy.ndimage import gaussian_filter, gaussian_filter1d, maximum_filter

from ..distribution.regridding import along_axes, regridded
from ..experiment.case import Case
from ..experiment.geometry import Array, Grid
from .level_sets import Shape
from .settings import ANNEALING
from .splines import Splines

FAR = 2.0
"""Far from any body, a level set is at minus this."""
FAINTEST, MARGIN = 0.08, 3
"""Bodies may lie within so many spans of where the cell image exceeds this part of its largest value."""
RIM = 3
"""The spans over which a blurred body fades."""
FACTORS = 1.1, 1.6, 2.2
"""The starts' values, against the cell image's. Blur only ever lowers those."""
MOVE, SHAKE = 2.5, 0.35
"""A move blurs a shape over so many spans, and a random start multiplies by a field with this rms logarithm."""
BINS = 256


class Starts:
    """`cells` and `convexified` are the two stages' images, on the case's grid. Only `free` coefficients move."""

    def __init__(self, case: Case, splines: Splines, cells: Array, convexified: Array | None) -> None:
        self.case, self.splines, self.cells, levels = case, splines, cells, case.solver.levels
        self._background = levels[0] if levels else 0.0
        self._images = {"the cell image": self._blurred(cells, case.grid)}
        if convexified is not None:
            self._images["convexification"] = self._blurred(convexified, case.grid)
        blurred = self._images["the cell image"]
        self.peak = max(splines.comm.allreduce(blurred.max(initial=0), MPI.MAX), 1e-6 / case.domain.depth)
        self.free = self._largest(blurred, MARGIN) >= FAINTEST * self.peak
        self._values = np.array(levels[1:]) if levels else self._clusters(blurred, case.materials)

    def nearness(self, grid: Grid) -> Array:
        """1 in the object, falling to 0 far from it. For a rank that holds all of a 2-D image."""
        image = regridded(self.cells - self._background, self.case.grid, grid, self.splines.comm)
        widths = 1.6 * np.divide(grid.cells, self.splines.spans.cells)[::-1]
        return (5 * gaussian_filter(image, widths) / self.peak).clip(0, 1).astype(np.float32)

    def first(self, number: int) -> tuple[str, Shape]:
        """From the cell image and from convexification in turn, with rising values, and after those at random."""
        turn, source = divmod(number, len(self._images))
        name, blurred = list(self._images.items())[source]
        values, factors = self._values, FACTORS[: 1 if self.case.solver.levels else None]
        if not self.case.solver.levels:
            values = np.minimum(values * factors[turn % len(factors)], self.case.solver.bounds[1])
        if turn >= len(factors):
            name, blurred = f"{name}, shaken", blurred * self._random(number)
        return name, self.cut_out(blurred, values, apart=number != 1)

    def moved(self, best: Shape, image: Array, grid: Grid, number: int) -> Shape:
        """The best shape, whose image this is, smeared along an axis or shaken, so that its bodies join or split."""
        dim = grid.domain.dim
        widths = MOVE * np.array([np.eye(dim)[-2], np.full(dim, 0.5), np.eye(dim)[-2] * 0.6][number % 3])
        blurred = self._smoothed(self._blurred(image, grid), widths)
        if number:
            blurred = (
                (blurred + self._images["the cell image"] * (number % 2))
                / (1 + number % 2)
                * self._random(1000 + number)
            )
        return self.cut_out(blurred, best.values, apart=number % 2 == 0)

    def cut_out(self, blurred: Array, values: Array, apart: bool) -> Shape:
        """Bodies of these values where the image is largest, with about as much absorber as it has.

        If the materials lie `apart`, a body's faint rim is of its own material, and otherwise of a fainter one.
        """
        rises, (levels, counts) = np.sort(values) - self._background, self._histogram(blurred)
        scales, between = np.geomspace(0.05, 2, 200), _between(rises)
        masses = np.append(0, rises)[np.searchsorted(between, levels / scales[:, None])] @ counts
        scale = scales[abs(masses - levels[1:] @ counts[1:]).argmin()]
        nearby = self._largest(blurred, RIM) if apart else blurred
        own = rises[np.searchsorted(scale * between[1:], nearby)] if apart else rises[0]
        heights = np.array([2 * blurred / own, *(nearby / threshold for threshold in between[1:])])
        return Shape(FAR * (self.free * heights / scale - 1).clip(-1, 2), np.sort(values), ANNEALING[0].width)

    def _blurred(self, image: Array, grid: Grid) -> Array:
        return self.splines.averages(image.astype(float) - self._background, grid).clip(0)

    def _smoothed(self, values: Array, widths: Array) -> Array:
        axes = zip(self.splines.slabs.shape, widths.clip(0.01), strict=True)
        return along_axes([gaussian_filter1d(np.eye(n), width, axis=0) for n, width in axes], values, self.splines.comm)

    def _random(self, seed: int) -> Array:
        """A smooth positive field about 1."""
        slabs = self.splines.slabs
        field = self._smoothed(slabs.random(seed).astype(float), np.full(len(slabs.shape), 1.5))
        return np.exp(SHAKE * field / np.sqrt(slabs.mean(field**2)) - SHAKE**2 / 2)

    def _largest(self, blurred: Array, spans: int) -> Array:
        """The largest value within so many spans."""
        return self.splines.slabs.filtered(lambda part: maximum_filter(part, 2 * spans + 1), blurred, spans)

    def _histogram(self, blurred: Array) -> tuple[Array, Array]:
        """Values from zero to the largest, and how many coefficients have each."""
        largest = max(self.splines.comm.allreduce(blurred.max(initial=0), MPI.MAX), self.peak / 2)
        counts, edges = np.histogram(blurred, BINS, (0, largest))
        return (edges[1:] + edges[:-1]) / 2, self.splines.comm.allreduce(counts)

    def _clusters(self, blurred: Array, count: int) -> Array:
        """So many typical values, by Lloyd's iteration. Large values weigh more in each, since edges lower a mean."""
        values, counts = self._histogram(blurred)
        centres = values[-1] * 0.8 * np.arange(1, count + 1) / count
        for _ in range(20):
            nearest = np.searchsorted(_between(centres), values)
            mass, moment = (np.bincount(nearest, counts * values**power, count + 1)[1:] for power in (2, 3))
            centres = np.where(mass > 0, moment / mass.clip(1e-300), centres)
        return centres


def _between(values: Array) -> Array:
    """Halfway from each value to the one before, or to zero."""
    return (values + np.append(0, values[:-1])) / 2
