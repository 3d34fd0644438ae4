"""How well the rays resolve each place."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve

from ..experiment.geometry import Array, Grid
from ..transport.exchange import regridded
from ..views.view import View
from .evidence import Evidence
from .misfit import Errors, Misfit

PROBES, THICKNESS = 16, 0.25
"""Resolution is that of inclusions so many times smaller than the prism, and of this optical thickness."""
CHARGE = 400.0
"""By so much must the misfit fall for one inclusion to outweigh the fit's prior, in each layer of cells along x2."""
PLANNED = 1e-3
"""The error in ln u that a plan expects the fit's cells to leave, besides the noise."""


def resolution(views: Sequence[View], image: Array, grid: Grid, errors: Sequence[float], factor: float = 1.0) -> Array:
    """The share, 0 to 1, of a small inclusion's contrast that a linear estimate puts back in its place.

    It is the diagonal of (G + r)^-1 G on a coarse grid of inclusions. G is the Gauss-Newton matrix of all views'
    misfit at the image, given the `errors` of their models, and r makes one inclusion cost CHARGE. In 3-D each layer
    along x2 is solved by itself, with the rays that mostly lie in it. The result is on the case's grid.
    """
    case, comm = views[0].case, views[0].comm
    coarse = Grid(grid.domain, tuple(min(PROBES, n) for n in case.cells))
    evidence, (nx, *between, ny) = Evidence(views, coarse, factor), coarse.cells
    slabs, layers = evidence.slabs, int(np.prod(between))
    place = np.broadcast_to(np.arange(nx * ny).reshape(ny, nx), slabs.shape)[slabs.part]
    layer = np.broadcast_to(np.arange(layers).reshape(*between, 1, 1), slabs.shape)[slabs.part].astype(np.float32)
    normals, image = np.zeros((layers, nx * ny, nx * ny)), regridded(image, grid, coarse, comm).astype(np.float32)
    for (rays, model), error in zip(evidence.terms, errors, strict=True):
        model.linearise(image.clip(0))
        misfit = Misfit(rays, np.zeros_like(rays.value), Errors(rays.noise, error), hold_out=False)
        whole, moment = model.tangent(np.ones_like(layer)), model.tangent(layer)
        root, used = np.sqrt(misfit.weight), (whole != 0) & (misfit.weight > 0)
        nearest = np.rint(moment[used] / whole[used] + 1e-3).clip(0, layers - 1)
        changes = ((place == probe).astype(np.float32) for probe in range(nx * ny))
        columns = np.array([(root * misfit.reduced(model.tangent(change)))[used] for change in changes])
        for index in np.unique(nearest):
            part = columns[:, nearest == index].astype(float)
            normals[int(index)] += part @ part.T
    normals = comm.allreduce(normals)
    ridge = CHARGE * (coarse.spacing[[0, -1]].prod() / THICKNESS**2) * np.prod(case.cells[1:-1]) / layers
    ridge = max(ridge, 1e-12 * normals.max()) * np.eye(nx * ny)
    own = normals[slabs.part] if between else normals
    shares = np.reshape([solve(normal + ridge, normal, assume_a="pos").diagonal() for normal in own], (-1, ny, nx))
    shares = shares if between else shares[0, slabs.part]
    return regridded(shares, coarse, case.grid, comm, smooth=True).clip(0, 1)
