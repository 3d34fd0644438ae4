"""The paper's model on one plane or a block of them, in two parts.

The scattered light is swept on a grid of its own, which may be coarser across than the image's. The rays of the real
sources cross the image's own cells, so that shadows stay sharp, and gather that light on their way to the detectors.
"""

from dataclasses import dataclass

import numpy as np

from ...distribution.regridding import cell_shares
from ...experiment.fan import Fan
from ...experiment.geometry import Array
from ...experiment.medium import Medium
from .marching import Paths
from .rim import Rim
from .sightlines import EXACT, Sightlines
from .sweep import Sweep
from .tangent import Tangent, paths_of

ROUGH, FINE = 24, 48
"""Directions a radian that scatter: in the sweep that is differentiated, and in those that predict."""
CLEAR = 6.0
"""Up to this scattering depth the direct light carries the detail, and the case's cells do for the scattered light.
Beyond it, the detail that is left is in the scattered light, which then needs the image's cells."""
FEWEST, MOST = 32, 160
"""For the scattered light, fewer cells across are cut in two at most, and none are cut into more than this."""
NARROW = 48
"""With at most so many cells across, a bundle has two rays to a cell, or it would blur the shadows. In a clear medium
the derivative takes no more cells than this for the scattered light, or half of the case's."""
CROWDED = 6
"""In 2-D each reading has a ray of its own in the derivative too, up to so many detectors for each cell across."""
RANK = 3e-7
"""Components of the kernel below this part of the largest are left out of a prediction."""


@dataclass(frozen=True, eq=False)
class Setting:
    """What all blocks share. This rank reads the `own` sources, and the case has so many `cells` across."""

    medium: Medium
    rim: Rim
    sources: Array
    own: slice
    cells: int

    def sweep(self, fan: Fan, per_radian: int) -> Sweep:
        return Sweep(self.medium, fan, self.sources, self.medium.directions(per_radian), fit=True)

    def sightlines(self, fan: Fan, pitch: float, spread: Array, cells: int) -> Sightlines:
        return Sightlines(fan, self.rim, self.sources[self.own], pitch, spread[self.own], cells)


def light_cells(medium: Medium, case: int, image: int) -> tuple[int, int]:
    """The scattered light's cells across, given the case's and the image's: to predict, and to differentiate."""
    if medium.rate * medium.domain.depth > CLEAR:
        return (max(case, min(2 * image if image <= NARROW else image, MOST)),) * 2
    cells = max(case, min(2 * case, FEWEST))
    return cells, min(cells, max(NARROW, case // 2))


def _across(matrix: Array, values: Array) -> Array:
    """A matrix times each row of (rows, cells, planes)."""
    return matrix @ values if values.shape[2] > 1 else (values[..., 0] @ matrix.T)[..., None]


def _read(lines: Sightlines, medium: Medium, fan: Fan, mu_a: Array, scattered: Array, linearise: bool) -> Array:
    mu_s = fan.cell_means(medium.scattering.mu_s).astype(np.float32)
    return lines.read(mu_a[: len(mu_s)] + mu_s, mu_s, scattered, linearise)


def swept(setting: Setting, fan: Fan, mu_a: Array, scale: int) -> Array:
    """ln(u / u0), as (planes, sources, detectors), for mu_a (rows, cells, planes). It is second order in 1 / scale."""
    medium, cells = setting.medium, scale * light_cells(setting.medium, setting.cells, fan.cells[0])[0]
    up, across = scale * medium.sublayers(fan.cells[1]), 2 * scale if callable(medium.scattering.mu_s) else 1
    sweep = setting.sweep(fan.recut(cells, up), FINE)
    kernels, spread = sweep.kernels(0)[1][:, sweep.split :], np.eye(len(setting.sources), dtype=np.float32)
    if len(kernels) == 1:
        spread, sizes, _ = np.linalg.svd(kernels[0], full_matrices=False)
        spread = spread[:, sizes > RANK * sizes[0]]
    scattered = np.zeros((sweep.rows, spread.shape[1], cells, len(fan.tilts)), dtype=np.float32)
    if not medium.scattering.absent:
        steps = sweep.steps(_across(cell_shares(cells, fan.cells[0]).astype(np.float32), mu_a).repeat(up, axis=0))
        for components, step in zip(scattered, steps, strict=False):
            components[...] = np.tensordot(spread, step.source[sweep.split :], (0, 0))
    fan, mu_a = fan.refined(across, up), mu_a.repeat(up, axis=0).repeat(across, axis=1)
    return _read(setting.sightlines(fan, EXACT, spread, cells), medium, fan, mu_a, scattered, False)


def predicted(setting: Setting, fan: Fan, mu_a: Array) -> Array:
    """Extrapolated from two sweeps."""
    return (4 * swept(setting, fan, mu_a, 2) - swept(setting, fan, mu_a, 1)) / 3


class Derivative:
    """The exact derivative of a rougher sweep. Changes are (rows, cells, lanes), and readings (readings, lanes)."""

    def __init__(self, setting: Setting, fan: Fan, sweep: Sweep, paths: Paths, spread: Array) -> None:
        self._medium, (nx, ny), solid = setting.medium, fan.cells, setting.medium.domain.dim == 3
        self._up, self._means = self._medium.sublayers(ny), cell_shares(sweep.n, nx).astype(np.float32)
        self._fan, self.light = fan.refined(1, self._up), Tangent(sweep, paths, spread)
        pitch = EXACT if not solid and len(setting.rim.up) <= CROWDED * nx else 0.5 if nx <= NARROW else 1.0
        self.lines = setting.sightlines(self._fan, pitch, spread[sweep.split :], sweep.n)

    @classmethod
    def of(cls, setting: Setting, fans: list[Fan]) -> list["Derivative"]:
        medium, sweeps = setting.medium, []
        for fan in fans:
            cells = light_cells(medium, setting.cells, fan.cells[0])[1]
            sweeps.append(setting.sweep(fan.recut(cells, medium.sublayers(fan.cells[1])), ROUGH))
        shared = [paths_of(sweep) for sweep in sweeps[:1]]
        return [cls(setting, fan, sweep, *shared[0]) for fan, sweep in zip(fans, sweeps, strict=True)]

    def linearise(self, mu_a: Array) -> Array:
        """Sets the absorption (rows, cells, planes) at which to differentiate, and returns the readings there."""
        mu_a = mu_a.repeat(self._up, axis=0)
        scattered = self.light.linearise(_across(self._means, mu_a))
        return _read(self.lines, self._medium, self._fan, mu_a, scattered, True)

    def forward(self, change: Array) -> Array:
        change = change.repeat(self._up, axis=0) if self._up > 1 else change
        return self.lines.forward(change, self.light.forward(_across(self._means, change)))

    def backward(self, weights: Array) -> Array:
        change, scattered = self.lines.backward(weights)
        change += _across(self._means.T, self.light.backward(scattered))
        return change.reshape(-1, self._up, *change.shape[1:]).sum(axis=1) if self._up > 1 else change
