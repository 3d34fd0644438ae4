"""How well the rays resolve each place."""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI
from scipy.linalg import solve

from ..distribution.regridding import regridded
from ..distribution.scatter import Scatter
from ..distribution.slabs import Slabs, Window
from ..experiment.geometry import Array, Grid
from ..fitting.data_terms import DataTerms
from ..measurement.misfit import Errors, Misfit
from ..views.view import View

PROBES, THICKNESS = 16, 0.25
"""Resolution is that of inclusions so many times smaller than the prism, and of this optical thickness."""
CHARGE = 400.0
"""By so much must the misfit fall for one inclusion to outweigh the fit's prior, in each layer of cells along x2."""
PLANNED = 1e-3
"""The error in ln u that a plan expects the fit's cells to leave, besides the noise."""


def resolution(
    views: Sequence[View], image: Array, grid: Grid, errors: Sequence[float], factor: float, watch: Callable[[], None]
) -> Array:
    """The share, 0 to 1, of a small inclusion's contrast that a linear estimate puts back in its place.

    It is the diagonal of (G + r)^-1 G on a coarse grid of inclusions. G is the Gauss-Newton matrix of all views'
    misfit at the image, given the `errors` of their models, and r makes one inclusion cost CHARGE. In 3-D each layer
    along x2 is solved by itself, with the rays that mostly lie in it. The result is on the case's grid.
    """
    case, comm = views[0].case, views[0].comm
    coarse = Grid(grid.domain, tuple(min(PROBES, n) for n in case.cells))
    terms, (nx, *between, ny) = DataTerms(views, coarse, factor), coarse.cells
    slabs, layers = terms.slabs, Slabs((int(np.prod(between)), nx * ny, nx * ny), comm)
    place = np.broadcast_to(np.arange(nx * ny).reshape(ny, nx), slabs.shape)[slabs.part]
    layer = np.broadcast_to(np.arange(layers.shape[0]).reshape(*between, 1, 1), slabs.shape)[slabs.part].astype("f4")
    normals, image = np.zeros(layers.local), regridded(image, grid, coarse, comm).astype(np.float32)
    for rays, operator, error in zip(terms.rays, terms.operators, errors, strict=True):
        watch()
        operator.linearise(image.clip(0))
        misfit = Misfit(rays, np.zeros_like(rays.value), Errors(rays.noise, error), hold_out=False)
        whole, moment = (operator.unscattered.tangent(each) for each in (np.ones_like(layer), layer))
        root, used = np.sqrt(misfit.weight), (whole != 0) & (misfit.weight > 0)
        nearest = np.rint(moment[used] / whole[used] + 1e-3).clip(0, layers.shape[0] - 1).astype(int)
        changes = ((place == probe).astype(np.float32) for probe in range(nx * ny))
        columns = np.array([(root * misfit.reduced(operator.tangent(change)))[used] for change in changes])
        parts = (columns[:, nearest == index].astype(float) for index in np.unique(nearest))
        products = np.reshape([part @ part.T for part in parts], (-1, *layers.shape[1:]))
        Scatter(layers.bounds, np.unique(nearest), comm).add(products, normals)
    ridge = CHARGE * (coarse.spacing[[0, -1]].prod() / THICKNESS**2) * np.prod(case.cells[1:-1]) / layers.shape[0]
    ridge = max(ridge, 1e-12 * comm.allreduce(normals.max(initial=0), MPI.MAX)) * np.eye(nx * ny)
    shares = np.reshape([solve(normal + ridge, normal, assume_a="pos").diagonal() for normal in normals], (-1, ny, nx))
    shares = shares if between else Window(layers, 0, 1).fetch(shares)[0, slabs.part]
    return regridded(shares, coarse, case.grid, comm, smooth=True).clip(0, 1)
