"""How far to trust a result: its misfit to the data, and how well the data resolve each place."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.linalg import solve
from scipy.ndimage import zoom

from ..choices import Choices
from ..parallel import say
from ..physics.fan import Fan, Images
from ..physics.geometry import Array, Grid
from ..progress import Progress
from .edges import PRICE
from .misfit import Whitening, without_gains
from .model import Model
from .plane import Plane
from .stage import FLOOR, peak_of, total

PROBES = 16
"""Resolution is that of inclusions which are this many times smaller than the prism."""


def assess(choices: Choices, planes: dict[int, Plane], images: Images, progress: Progress) -> Images:
    """Records the misfit of the images, warns if it is too large, and returns their resolution."""
    comm, white, gain = progress.comm, choices["white_noise"], choices.gain_size
    residuals = {p: plane.residual(images[p]) for p, plane in planes.items()}
    report = misfit(residuals, comm)
    noise = float(np.hypot(white, gain))
    sources = comm.bcast(next((plane.sources.tolist() for plane in planes.values()), None))
    progress.record["misfit"] = report | {"noise": noise, "sources": sources}
    say(comm, f"misfit of a forward solve: {report['rms']:.1e} in ln u, against noise of {noise:.1e}")
    peak = peak_of(images, choices.case.domain.depth, comm)
    sigma = max(report["rms_without_gains"], white, FLOOR)
    errors, contrast = (sigma, gain), max(peak, 1 / choices.case.domain.depth)
    return {p: resolution(plane, images[p], residuals[p], errors, contrast) for p, plane in planes.items()}


def misfit(residuals: Images, comm: MPI.Comm) -> dict[str, Any]:
    """Root mean squares of the residual in ln u: in all, by source, and less each detector's mean."""
    sums = total({p: _sums(r) for p, r in residuals.items()}, comm)
    count, whole, shape = sums.sum(axis=1)
    by_source = np.sqrt(sums[1] / sums[0].clip(1))
    return {"rms": np.sqrt(whole / count), "rms_without_gains": np.sqrt(shape / count), "by_source": by_source.tolist()}


def _sums(residual: Array) -> Array:
    return np.nansum([np.isfinite(residual), residual**2, without_gains(residual) ** 2], axis=1)


def resolution(plane: Plane, image: Array, residual: Array, errors: tuple[float, float], peak: float) -> Array:
    """The share, 0 to 1, of a small inclusion's contrast that a linear estimate puts back in its place.

    It is the diagonal of (G + 1 / peak^2)^-1 G, where G is the Gauss-Newton matrix of the whitened misfit at the
    image, on a coarse grid of inclusions. `errors` are the sizes of a reading's error and of a gain.
    """
    domain, fan = plane.medium.domain, plane.fan
    rows = max(1, round(PROBES * len(image) / fan.cells[1]))
    coarse = Fan(Grid(domain, (PROBES,) * domain.dim), fan.tilts, np.array([rows]))
    model = Model(plane.medium, coarse, plane.sources, plane.places, across=2)
    model.linearise(_resized(image, (4 * rows, 4 * PROBES)).reshape(rows, 4, PROBES, 4).mean(axis=(1, 3)).clip(0))
    white = Whitening(residual, np.isfinite(residual), *errors)
    jacobian = white.columns(model.jacobian(np.arange(rows * PROBES).reshape(rows, PROBES)))
    normal = jacobian.T @ jacobian
    ridge = max(PRICE / peak**2, 1e-12 * normal.diagonal().max())
    shares = solve(normal + ridge * np.eye(len(normal)), normal, assume_a="pos").diagonal()
    return _resized(shares.reshape(rows, PROBES), (len(image), fan.cells[0])).clip(0, 1)


def _resized(image: Array, shape: tuple[int, int]) -> Array:
    return zoom(image, np.divide(shape, image.shape), order=1, mode="nearest", grid_mode=True)
