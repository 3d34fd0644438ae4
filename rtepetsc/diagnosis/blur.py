"""Gaussian means of a view's readings, over about one cell of a coarse grid.

An image in cells misses each sharp edge, by errors that change sign across it. Those cancel in the means, and noise
shrinks, while the residual of a wrong set-up stays.
"""

import numpy as np
from scipy.ndimage import minimum_filter1d

from ..experiment.geometry import Array, Grid
from ..fitting.data_terms import Evaluation
from ..measurement.misfit import Errors, Misfit, counted
from ..measurement.rays import Rays
from ..measurement.rebinning import bins
from ..views.scans import ScanView
from ..views.view import View

f32 = np.float32


class Blur:
    """`widths` are its standard deviations in rows, shots and columns. Every method is collective.

    `trust` is 1 for most readings, and less for those that are over twice as noisy as is usual. Their neighbours within
    the blur count no more than they do, since the errors at an edge cancel only under equal weights.
    """

    def __init__(self, rays: Rays, residual: Array, widths: Array) -> None:
        slabs, live = rays.slabs, rays.weight > 0
        trust = np.where(live, (f32(4 * rays.noise**2) * counted(rays, residual)).clip(max=1), f32(1))
        self.slabs, self.trust = slabs, live * minimum_filter1d(trust, 2 * round(2 * widths[2]) + 1, axis=2)
        self._offsets = Misfit(rays, residual, Errors(rays.noise, rays.noise), hold_out=False)
        self._windows = [_windows(*each)[part] for *each, part in zip(slabs.shape, widths, slabs.box, strict=True)]
        self.count = max(slabs.total(self.trust**2), 1e-300)
        self.blurred_count = max(float((self.means(self.trust) ** 2).sum()), 1e-300)

    def weighted(self, values: Array) -> Array:
        """Times the trust, after the gains and the shots' power are taken out where those are in doubt."""
        return self.trust * self._offsets.reduced(values)

    def weighted_back(self, values: Array) -> Array:
        return self._offsets.reduced_back(self.trust * values)

    def means(self, values: Array, power: int = 1) -> Array:
        """The same small array on every rank. With the power 2, it takes variances to those of the means."""
        rows, shots, columns = (window**power for window in self._windows)
        return self.slabs.comm.allreduce(np.tensordot(rows.T, shots.T @ (values @ columns), 1).astype(float))

    def means_back(self, means: Array) -> Array:
        rows, shots, columns = self._windows
        return (shots @ np.tensordot(rows, means.astype(f32), 1)) @ columns.T

    def mean_square(self, weighted: Array) -> float:
        return self.slabs.total(weighted**2) / self.count

    def blurred_mean_square(self, weighted: Array) -> float:
        return float((self.means(weighted) ** 2).sum() / self.blurred_count)


def blurs_of(final: Evaluation, coarse: Grid) -> list[Blur]:
    """For each view. Collective."""
    parts = zip(final.terms.views, final.by_view(), strict=True)
    return [Blur(rays, residual, _widths(view, rays, final.terms.grid, coarse)) for view, (rays, residual) in parts]


def _widths(view: View, rays: Rays, grid: Grid, coarse: Grid) -> Array:
    """A cell of the coarse grid, in the rays of the other. Along the shots, shadows cross such a cell or two."""
    _, shots, detectors = rays.slabs.shape
    if isinstance(view, ScanView) and view.model.fits_pixels:
        columns, rows = 1 / (view.panel.beam(coarse)[[0, -1]] * bins(view.panel, grid))
    else:
        rows, columns = grid.cells[1] / coarse.cells[1], detectors / (coarse.cells[0] + 2 * coarse.cells[-1])
    return np.array([max(rows, 1), shots / max(coarse.cells) / 2, max(columns, 1)])


def _windows(length: int, width: float) -> Array:
    """(readings, windows): Gaussians of this standard deviation, about as far apart. Each sums to 1."""
    centres = np.linspace(0, length - 1, int(np.ceil(length / max(width, 1))))
    exponents = ((np.arange(length)[:, None] - centres) / width) ** 2 / 2
    windows = np.exp(-exponents) * (exponents < 10)
    return (windows / windows.sum(axis=0)).astype(f32)
