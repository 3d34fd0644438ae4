"""Shapes to start from, cut out of blurred images. The random ones are seeded. All is collective."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.ndimage import gaussian_filter, gaussian_filter1d, maximum_filter

from ..distribution.regridding import along_axes, regridded
from ..experiment.geometry import Array, Grid
from .level_sets import Shape
from .settings import ANNEALING, Search
from .splines import Splines

FAR = 2.0
"""Far from any body, a level set is at minus this."""
FAINTEST, MARGINS = 0.08, (2, 7)
"""Bodies may lie where the cell image exceeds this part of its largest value, and so many spans beyond: across the
rays, and along them."""
RIM = 3
"""The spans over which a blurred body fades."""
FACTORS = 1.1, 1.6, 2.2
"""The starts' values, against the cell image's. Blur only ever lowers those."""
SHAKE = 0.35
"""A shaken image is multiplied by a smooth field whose logarithm has this rms."""
BINS = 256
CELLS = "the cell image"


class Move(NamedTuple):
    """A shape is smeared along the rays over so many spans, and mixed with this share of the cell image.

    Cut out anew, with its values times a factor, its bodies may have joined or split.
    """

    smear: float
    cells: float
    factor: float
    shaken: bool = False


MOVES = Move(2.5, 0.0, 1.0), Move(2.0, 0.5, 0.8), Move(1.0, 0.5, 1.0, shaken=True), Move(1.5, 0.0, 1.15, shaken=True)


class Starts:
    """`cells` and `convexified` are the two stages' images, on the case's grid.

    Only the `free` coefficients move. `values` are the known levels, or else those that the cell image suggests.
    """

    def __init__(self, search: Search, splines: Splines, cells: Array, convexified: Array | None) -> None:
        self.case, self.splines, self.cells = search.case, splines, cells
        case, levels = search.case, search.case.solver.levels
        self._background, self._lateral = levels[0] if levels else 0.0, np.roll(search.lateral, -1)
        self._images = {CELLS: self._blurred(cells, case.grid)}
        if convexified is not None:
            self._images["convexification"] = self._blurred(convexified, case.grid)
        blurred = self._images[CELLS]
        self._peak = max(splines.comm.allreduce(blurred.max(initial=0), MPI.MAX), 1e-6 / case.domain.depth)
        self.free = self._largest(blurred, np.where(self._lateral, *MARGINS)) >= FAINTEST * self._peak
        self.values = np.array(levels[1:]) if levels else self._clusters(blurred, case.materials)

    def nearness(self, grid: Grid) -> Array:
        """1 in the object, falling to 0 far from it. For a rank that holds all of a 2-D image."""
        image = regridded(self.cells - self._background, self.case.grid, grid, self.splines.comm)
        widths = 1.6 * np.divide(grid.cells, self.splines.spans.cells)[::-1]
        return (5 * gaussian_filter(image, widths) / self._peak).clip(0, 1).astype(np.float32)

    def first(self, number: int) -> tuple[str, Shape]:
        """From the cell image and from convexification in turn, with rising values, and after those at random."""
        turn, source = divmod(number, len(self._images))
        name, blurred = list(self._images.items())[source]
        factors = FACTORS[:1] if self.case.solver.levels else FACTORS
        values = self._scaled(self.values, factors[turn % len(factors)])
        if turn >= len(factors):
            name, blurred = f"{name}, shaken", blurred * self._random(2 * number)
        return name, self.cut_out(blurred, values, apart=number != 1)

    def moved(self, best: Shape, image: Array, grid: Grid, number: int) -> Shape:
        """The best shape, whose image this is, changed by each of the MOVES in turn, and after those shaken too."""
        move, along = MOVES[number % len(MOVES)], ~self._lateral
        widths = move.smear * np.where(along, 1, 0.2 if along.any() else 0.5)
        blurred = self._smoothed(self._blurred(image, grid), widths)
        blurred += move.cells * (self._images[CELLS] - blurred)
        if move.shaken or number >= len(MOVES):
            blurred *= self._random(2 * number + 1)
        return self.cut_out(blurred, self._scaled(best.values, move.factor), apart=not move.shaken)

    def _scaled(self, values: Array, factor: float) -> Array:
        return self.values if self.case.solver.levels else np.minimum(values * factor, self.case.solver.bounds[1])

    def cut_out(self, blurred: Array, values: Array, apart: bool) -> Shape:
        """Bodies of these values where the image is largest, with about as much absorber as it has.

        If the materials lie `apart`, a body's faint rim is of its own material, and otherwise of a fainter one.
        """
        rises, (levels, counts) = np.sort(values) - self._background, self._histogram(blurred)
        scales, between = np.geomspace(0.05, 2, 200), _between(rises)
        masses = np.append(0, rises)[np.searchsorted(between, levels / scales[:, None])] @ counts
        scale = scales[abs(masses - levels[1:] @ counts[1:]).argmin()]
        nearby = self._largest(blurred, np.full(blurred.ndim, RIM)) if apart else blurred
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

    def _largest(self, blurred: Array, spans: Array) -> Array:
        """The largest value within so many spans along each axis."""
        return self.splines.slabs.filtered(lambda part: maximum_filter(part, 2 * spans + 1), blurred, spans[0])

    def _histogram(self, blurred: Array) -> tuple[Array, Array]:
        """Values from zero to the largest, and how many coefficients have each."""
        largest = max(self.splines.comm.allreduce(blurred.max(initial=0), MPI.MAX), self._peak / 2)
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
