"""How far to trust a result: its misfit to the data, and how well the data resolve each place."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.linalg import solve
from scipy.ndimage import zoom

from ..convexification.choices import Choices
from ..experiment.fan import Fan, Images
from ..experiment.geometry import Array, Grid
from ..runtime.parallel import say
from ..runtime.progress import Progress
from .edges import PRICE
from .misfit import Whitening, without_gains
from .model import Model
from .plane import Plane
from .stage import FLOOR, total

PROBES, THICKNESS = 16, 0.25
"""Resolution is that of inclusions so many times smaller than the prism, and of this optical thickness."""


def assess(choices: Choices, planes: dict[int, Plane], images: Images, progress: Progress) -> Images:
    """Records the misfit of the images, warns if it is too large, and returns their resolution.

    Besides the noise, the limit allows a share of the signal for the size of the cells and, unless the forward model
    was fitted, for the truncation to N modes. The signal is the misfit of the medium without absorber.
    """
    comm, white, gain = progress.comm, choices["white_noise"], choices.gain_size
    residuals = {p: plane.residual(images[p]) for p, plane in planes.items()}
    report = misfit(residuals, comm)
    noise = float(np.hypot(white, gain))
    sources = comm.bcast(next((plane.sources.tolist() for plane in planes.values()), None))
    signal = misfit({p: plane.residual(plane.empty) for p, plane in planes.items()}, comm)["rms"]
    fitted = progress.record.get("second_stage", {}).get("kept", False)
    cells = min(choices.fan.cells)
    limit = 3 * noise + 1e-3 + signal * (0.4 / cells if fitted else 2.5 / cells + 0.03)
    progress.record["misfit"] = report | {"noise": noise, "signal": signal, "limit": limit, "sources": sources}
    say(comm, f"misfit of a forward solve: {report['rms']:.1e} in ln u, against noise of {noise:.1e}")
    if report["rms"] > limit:
        progress.warn(
            f"the result does not explain the data: the misfit is {report['rms']:.1e} in ln u, where noise and the "
            f"grid account for {limit:.1e} at most. Check mu_s, the kernel, the source strength and the axes"
        )
    sigma = max(report["rms_without_gains"], white, FLOOR)
    return {p: resolution(plane, images[p], residuals[p], sigma, gain) for p, plane in planes.items()}


def misfit(residuals: Images, comm: MPI.Comm) -> dict[str, Any]:
    """Root mean squares of the residual in ln u: in all, by source, and less each detector's mean."""
    sums = total({p: _sums(r) for p, r in residuals.items()}, comm)
    count, whole, shape = sums.sum(axis=1)
    by_source = np.sqrt(sums[1] / sums[0].clip(1))
    return {"rms": np.sqrt(whole / count), "rms_without_gains": np.sqrt(shape / count), "by_source": by_source.tolist()}


def _sums(residual: Array) -> Array:
    return np.nansum([np.isfinite(residual), residual**2, without_gains(residual) ** 2], axis=1)


def resolution(plane: Plane, image: Array, residual: Array, sigma: float, gain: float) -> Array:
    """The share, 0 to 1, of a small inclusion's contrast that a linear estimate puts back in its place.

    It is the diagonal of (G + r)^-1 G on a coarse grid of inclusions. G is the Gauss-Newton matrix of the whitened
    misfit at the image, and r makes one inclusion cost what the fit's prior would charge for it.
    """
    domain, fan = plane.medium.domain, plane.fan
    rows = max(1, round(PROBES * len(image) / fan.cells[1]))
    coarse = Fan(Grid(domain, (PROBES,) * domain.dim), fan.tilts, np.array([rows]))
    model = Model(plane.medium, coarse, plane.sources, plane.places, across=2)
    model.linearise(_resized(image, (4 * rows, 4 * PROBES)).reshape(rows, 4, PROBES, 4).mean(axis=(1, 3)).clip(0))
    white = Whitening(residual, np.isfinite(residual), sigma, gain)
    jacobian = white.columns(model.jacobian(np.arange(rows * PROBES).reshape(rows, PROBES)))
    normal = jacobian.T @ jacobian
    ridge = max(PRICE * (domain.depth / PROBES / THICKNESS) ** 2, 1e-12 * normal.diagonal().max())
    shares = solve(normal + ridge * np.eye(len(normal)), normal, assume_a="pos").diagonal()
    return _resized(shares.reshape(rows, PROBES), (len(image), fan.cells[0])).clip(0, 1)


def _resized(image: Array, shape: tuple[int, int]) -> Array:
    return zoom(image, np.divide(shape, image.shape), order=1, mode="nearest", grid_mode=True)
