"""Simulated measurements at the top and side nodes of a case's grid."""

import numpy as np
from mpi4py import MPI

from .errors import require
from .experiment.case import Case
from .experiment.fan import Fan
from .experiment.geometry import Array, Grid
from .experiment.medium import Medium
from .measurement.data import Data
from .runtime.parallel import agreed, say
from .transport.radiance import batches, log_radiance

TOLERANCE = 1e-3
"""The rms correction to ln u at which refinement stops. The extrapolated values are several times closer."""
FINEST = {2: 640, 3: 320}
"""By dimension, the cells across beyond which the internal grid is not refined again."""


def simulate(case: Case, *, comm: MPI.Comm | None = None) -> Data:
    """The case's data, with its noise, from an internal grid at least twice as fine. The same on every rank."""
    comm = MPI.COMM_WORLD if comm is None else comm
    with agreed(comm):
        medium = Medium(case.domain, case.sources, case.scattering)
    nx, ny = case.cells[0], case.cells[-1]
    finest, detectors = FINEST[case.domain.dim], _Detectors(case.grid)
    across = max(1, round(finest / 4 / nx))
    while True:
        up = max(medium.sublayers(ny), round(across * nx / ny / 2))
        w, error = detectors.read(case, medium, (across, up), comm)
        say(comm, f"simulate: {2 * across * nx} x {2 * up * ny} cells a plane, rms correction to ln u {error:.1e}")
        if error < TOLERANCE or 4 * across * nx > 1.25 * finest:
            break
        across *= 2
    require(np.isfinite(w).all() and w.max() < 700, "the simulated radiance is not finite: check the coefficients")
    return Data(detectors.points, case.sources.positions, case.noise.applied_to(np.exp(w)))


class _Detectors:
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

    def read(self, case: Case, medium: Medium, cuts: tuple[int, int], comm: MPI.Comm) -> tuple[Array, float]:
        """ln u (detectors x sources), and the rms of its extrapolation. Ranks share planes, or in 2-D directions."""
        sources, flat = case.sources.positions, case.domain.dim == 2
        total = np.zeros((2, len(self.points), len(sources)))
        absorption = 0.0 if case.absorption is None else case.absorption
        with agreed(comm):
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
