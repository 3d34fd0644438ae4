"""Simulated measurements at the top and side nodes of a case's grid."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..errors import require
from ..experiment.case import Case
from ..experiment.fan import Fan
from ..experiment.fields import Field
from ..experiment.geometry import Array, Grid
from ..experiment.medium import Medium
from ..measurement.data import Data, check_size
from ..runtime.parallel import agreed, say
from ..transport.radiance import batches, log_radiance
from ..views.tables import turned

TOLERANCE = 1e-3
"""The rms correction to ln u at which refinement stops. The extrapolated values are several times closer."""
FINEST = {2: 640, 3: 320}
"""By dimension, the cells across beyond which the internal grid is not refined again."""
APART = 1_000_003
"""The step between the seeds of two views, so that those of different cases do not meet."""


def simulate_table(case: Case, view: int, comm: MPI.Comm) -> Data:
    """The table of one of the instrument's turns. Each has noise of its own."""
    turn = case.instrument.turns[view]
    with agreed(comm):
        rig = turned(case, turn)[1]
        medium, sources = Medium(rig.domain, rig.sources, rig.scattering), case.sources.positions
        check_size("the simulated table", len(rig.grid.detectors()) * len(sources))
    points, w = boundary_radiance(medium, rig.grid, rig.absorption or 0.0, sources, comm)
    noise = replace(case.noise, seed=case.noise.seed + view * APART)
    return Data(points, sources, noise.applied_to(np.exp(w)), turn=turn)


def boundary_radiance(
    medium: Medium, grid: Grid, absorption: Field | float, sources: Array, comm: MPI.Comm
) -> tuple[Array, Array]:
    """The top and side nodes of the grid, and ln u there, from an internal grid at least twice as fine."""
    nx, ny = grid.cells[0], grid.cells[-1]
    finest, detectors = FINEST[grid.domain.dim], Detectors(grid)
    across = max(1, round(finest / 4 / nx))
    while True:
        up = max(medium.sublayers(ny), round(across * nx / ny / 2))
        w, error = detectors.read(medium, absorption, sources, (across, up), comm)
        say(comm, f"simulate: {2 * across * nx} x {2 * up * ny} cells a plane, rms correction to ln u {error:.1e}")
        if error < TOLERANCE or 4 * across * nx > 1.25 * finest:
            break
        across *= 2
    require(np.isfinite(w).all() and w.max() < 700, "the simulated radiance is not finite: check the coefficients")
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
        """ln u (detectors x sources), and the rms of its extrapolation. Ranks share planes, or in 2-D directions."""
        flat = medium.domain.dim == 2
        total = np.zeros((2, len(self.points), len(sources)))
        with nullcontext() if flat else agreed(comm):  # in 2-D all ranks see the same medium, and communicate
            for batch in batches(len(self.fan.tilts))[slice(None) if flat else slice(comm.rank, None, comm.size)]:
                within = (batch.start <= self.planes) & (self.planes < batch.stop)
                team = comm if flat else MPI.COMM_SELF
                for level, pair in enumerate(log_radiance(medium, self.fan[batch], absorption, sources, cuts, team)):
                    side, row = np.nonzero(within & (self.level == level))
                    values = np.array(pair)[:, :, self.node[row], self.planes[side, row] - batch.start]
                    np.add.at(total.transpose(1, 0, 2), row, (values * self.weights[side, row]).transpose(2, 0, 1))
        if not flat:
            comm.Allreduce(MPI.IN_PLACE, total)
        return total[0], float(np.sqrt(np.mean(total[1] ** 2)))


def _tilts(grid: Grid) -> Array:
    """Planes through the nodes of the top, half way between them, and through the nodes of the x2 faces."""
    if grid.domain.dim == 2:
        return np.zeros(1)
    _, x2, y = grid.edges
    sides = x2[-1] / y[:-1]
    return np.sort(np.concatenate([-sides, np.linspace(x2[0], x2[-1], 2 * len(x2) - 1) / y[-1], sides]))
