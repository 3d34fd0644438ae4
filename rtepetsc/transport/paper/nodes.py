"""The radiance at the top and side nodes of a grid, to a tolerance: what simulations start from."""

from contextlib import nullcontext

import numpy as np
from mpi4py import MPI

from ...distribution.scatter import Scatter
from ...distribution.slabs import Slabs
from ...errors import require
from ...experiment.fan import Fan
from ...experiment.fields import Field
from ...experiment.geometry import Array, Grid
from ...experiment.medium import Medium
from ...runtime.parallel import agreed, say
from .radiance import batches, log_radiance

TOLERANCE = 1e-3
"""The rms correction to ln u at which refinement stops. The extrapolated values are several times closer."""
FINEST = {2: 640, 3: 320}
"""By dimension, the cells across beyond which the internal grid is not refined again."""
FOR_SHAPES = 1280
"""The cells across for a fit of shapes, which itself cuts a cell into up to 10, and has at most about 400."""


def boundary_radiance(
    medium: Medium, grid: Grid, absorption: Field | float, sources: Array, comm: MPI.Comm, shapes: bool = False
) -> tuple[Array, Array]:
    """The nodes, and this rank's slab of ln u (nodes, sources), from an internal grid at least twice as fine.

    If `shapes` are to be fitted to them, a 2-D grid is finer again.
    """
    nx, ny = grid.cells[0], grid.cells[-1]
    finest, detectors = FINEST[grid.domain.dim], Detectors(grid)
    across = max(1, round(finest / 4 / nx))
    if shapes and grid.domain.dim == 2:
        across = max(across, int(np.ceil(min(FOR_SHAPES / 2 / nx, 16))))
    while True:
        up = max(medium.sublayers(ny), round(across * nx / ny / 2))
        w, error = detectors.read(medium, absorption, sources, (across, up), comm)
        say(comm, f"simulate: {2 * across * nx} x {2 * up * ny} cells a plane, rms correction to ln u {error:.1e}")
        if error < TOLERANCE or 4 * across * nx > 1.25 * finest:
            break
        across *= 2
    with agreed(comm):
        require((np.isfinite(w) & (w < 700)).all(), "the simulated radiance is not finite: check the coefficients")
    return detectors.points, w


class Detectors:
    """Each detector as a node of one plane or, on the x1 faces of a 3-D prism, a blend of two."""

    def __init__(self, grid: Grid) -> None:
        self.points = grid.detectors()
        index = np.rint((self.points - np.transpose(grid.domain.spans)[0]) / grid.spacing).astype(int)
        self.node, self.level = index[:, 0], index[:, -1]
        tilts = _tilts(grid)
        tilt = self.points[:, 1] / self.points[:, 2] if grid.domain.dim == 3 else np.zeros(len(index))
        place = np.interp(tilt, tilts, np.arange(len(tilts))).round(7)
        self.planes = np.stack([np.floor(place), np.ceil(place)]).astype(int)
        self.weights = np.stack([1 - place % 1, place % 1])
        rows = np.ones(len(tilts), dtype=np.int64)
        np.maximum.at(rows, self.planes, np.broadcast_to(self.level, self.planes.shape))
        self.fan = Fan(grid, tilts, rows)

    def read(
        self, medium: Medium, absorption: Field | float, sources: Array, cuts: tuple[int, int], comm: MPI.Comm
    ) -> tuple[Array, float]:
        """This rank's slab of ln u, and the rms of its extrapolation. Ranks share planes, or in 2-D directions."""
        flat, slabs = medium.domain.dim == 2, Slabs((len(self.points), len(sources)), comm)
        own = batches(len(self.fan.tilts))[slice(None) if flat else slice(comm.rank, None, comm.size)]
        wanted = np.flatnonzero(np.isin(self.planes, np.r_[0:0, *own]).any(axis=0))
        planes, levels, nodes, weights = (a[..., wanted] for a in (self.planes, self.level, self.node, self.weights))
        total = np.zeros((len(wanted), 2, len(sources)))
        with nullcontext() if flat else agreed(comm):  # in 2-D all ranks see the same medium, and communicate
            for batch in own:
                within = (batch.start <= planes) & (planes < batch.stop)
                team = comm if flat else MPI.COMM_SELF
                for level, pair in enumerate(log_radiance(medium, self.fan[batch], absorption, sources, cuts, team)):
                    side, row = np.nonzero(within & (levels == level))
                    values = np.array(pair)[:, :, nodes[row], planes[side, row] - batch.start]
                    np.add.at(total, row, (values * weights[side, row]).transpose(2, 0, 1))
        total = total[slabs.part] if flat else Scatter(slabs.bounds, wanted, comm).add(total)
        return total[:, 0], float(np.sqrt(slabs.mean(total[:, 1] ** 2)))


def _tilts(grid: Grid) -> Array:
    """Planes through the nodes of the top, half way between them, and through the nodes of the x2 faces."""
    if grid.domain.dim == 2:
        return np.zeros(1)
    _, x2, y = grid.edges
    sides = x2[-1] / y[:-1]
    return np.sort(np.concatenate([-sides, np.linspace(x2[0], x2[-1], 2 * len(x2) - 1) / y[-1], sides]))
