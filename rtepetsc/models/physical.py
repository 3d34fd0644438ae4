"""Light that scatters into all directions, on the pixels of a panel."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..distribution.petsc_objects import as_array, as_vector, shell_matrix
from ..distribution.slabs import Slabs
from ..errors import require
from ..experiment.case import Case
from ..experiment.geometry import Array, Domain, Grid
from ..experiment.panel import Panel, Parallel
from ..measurement.lines import Line
from ..measurement.rays import Rays
from ..transport.direct.operator import projector
from ..transport.operator import Operator
from ..transport.physical.beams import scattering_depths
from ..transport.physical.memory import peak_bytes
from ..transport.physical.operator import Physical
from ..transport.physical.resolution import limits, typical_mu_s
from ..transport.physical.sampling import clearances
from ..views.model import Defaults, Rig
from ..views.scans import ScanView
from ..views.view import View
from .direct import DirectModel

TV_WEIGHT = 0.45
"""The signal is weak and smooth, and at the weight for direct light, absorbers that lie one behind another merge."""
EDGE = 0.25
"""The part of a pixel to which the place of the prism's outline on the panel is trusted."""
START_FINENESS, SIMULATION_FINENESS = 0.6, 1.5
"""That of the scattered light's grids and angles, against the fit's."""
STEPS = 10
"""Steps towards the rough image from which the start's scatter is estimated. More would begin to fit the noise."""
LEAST_DIRECT_SHARE = 0.3
"""Where direct light is a smaller share of a reading than this, its detail is left damped rather than made noisy."""
CONTACT = 1e-4
"""A panel within this part of the prism's shortest side touches it."""
f32 = np.float32


class PhysicalModel(DirectModel):
    only_scatters = True
    slack = 0.05

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        require(case.scattering.kernel is None, "scattering.kernel belongs to the paper's model")

    @property
    def defaults(self) -> Defaults:
        return replace(super().defaults, tv_weight=TV_WEIGHT)

    def check(self, panel: Panel, line: Line | None) -> None:
        parallel = isinstance(panel, Parallel)
        require(parallel or panel.point_sources, "the physical model needs point sources or parallel beams")
        if parallel and self.case.instrument.orbit == "parallel":
            self._check_distance(panel)

    def _check_distance(self, panel: Panel) -> None:
        """Direct light does not care where a parallel beam's panel stands, so that may have been guessed or moved."""
        domain, given = self.case.domain, self.case.instrument.panel_distance
        require(
            given is not None,
            "scattered light spreads on its way to the panel, so the physical model needs instrument.panel_distance, "
            "from the axis to the panel",
        )
        behind = ((panel.centres - domain.centre) * panel.normals).sum(axis=1)
        needed = behind[_corners_touched(panel, domain) > 0].max(initial=0)
        require(
            needed <= (given or 0) + CONTACT * domain.sides.min(),
            f"at instrument.panel_distance = {given} the prism would turn through the panel, and the physical model "
            f"needs at least {needed:.4g}; check the distance, or crop the prism to the scattering medium",
        )

    def operator(self, grid: Grid, panel: Panel, slabs: Slabs, factor: float, simulating: bool) -> Operator:
        return Physical(grid, panel, slabs, self.scattering.scaled(factor), SIMULATION_FINENESS if simulating else 1.0)

    def undimmed(self, lengths: Array) -> bool:
        return False

    def warnings(self, views: Sequence[View]) -> Iterable[str]:
        domain = self.case.domain
        yield from limits(self.scattering, domain)
        panels = [view.panel for view in views if isinstance(view, ScanView)]
        depth = max((-clearances(panel, domain).min() for panel in panels), default=0)
        if depth > CONTACT * domain.sides.min():
            yield (
                f"the panel reaches {depth:.3g} into the prism, where the physical model gives it no scattered light. "
                f"The prism spans {domain.spans}; crop it to the scattering medium, or check the panel's distance"
            )
        panels = [panel for panel in panels if isinstance(panel, Parallel)]
        touched = np.concatenate([[], *(_corners_touched(panel, domain) for panel in panels)])
        if not self.case.instrument.orbit and ((touched > 0) & (touched < len(domain.corners) / 2)).any():
            yield (
                "the scan's vectors put the panel in or before the prism, so it is taken to stand just behind. "
                "Scattered light spreads on its way to the panel: give the panel's true centre"
            )

    def memory(self, rig: Rig, grid: Grid, ranks: int) -> tuple[Array | float, Array | float]:
        assert rig.panel
        held, passing = super().memory(rig, grid, ranks)
        more = peak_bytes(self.scattering, grid.domain, rig.panel, ranks)
        return held + more[0], passing + more[1]

    def rays(self, view: ScanView, grid: Grid) -> tuple[Rays, Panel]:
        """With less weight where the direct light jumps, as it does along a face seen edge on.

        There the least error in the geometry outweighs the noise. A reference shares that error, and so removes it.
        """
        rays, panel = view.binned(grid)
        if rays.relative:
            return rays, panel
        (rows, shots, _), tall = rays.slabs.box, panel.dim - 2
        wider = replace(panel, rows=panel.rows + 2 * tall, columns=panel.columns + 2)
        box = slice(rows.start, rows.stop + 2 * tall), shots
        direct = np.exp(-scattering_depths(grid.domain, wider, box, typical_mu_s(self.scattering, grid.domain), None))
        bend = abs(np.diff(direct, 2, axis=2))
        if tall:
            bend = bend[1:-1] + abs(np.diff(direct[..., 1:-1], 2, axis=0))
        error = (EDGE * bend * np.exp(-rays.value.clip(-20))).clip(max=1)
        return replace(rays, weight=rays.weight / (1 + rays.weight * error**2)), panel

    def start_rays(self, view: ScanView, grid: Grid) -> tuple[Rays, Panel]:
        """The rays that a clear medium with the same absorber would give, as far as they can be told.

        The absorber dims the scattered light too, and a rough image tells by how much. What that image leaves
        unexplained is sharp, and so is put down to the direct light.
        """
        rays, panel = self.rays(view, grid)
        operator = Physical(grid, panel, rays.slabs, self.scattering, START_FINENESS)
        empty = operator.linearise(np.zeros(operator.cells.local, f32))
        shadow = rays.value - (0 if rays.relative else empty)
        image = _least_squares(operator, rays.weight, shadow)
        share = np.maximum(operator.direct_share, f32(LEAST_DIRECT_SHARE))
        sharp = (shadow - operator.tangent(image)) * operator.direct_share / share**2
        value = projector(grid, panel, rays.slabs).predict(image) + sharp
        return replace(rays, value=value * (rays.weight > 0), weight=rays.weight * share**2), panel


def _corners_touched(panel: Panel, domain: Domain) -> Array:
    """For each shot, how many of the prism's corners lie in the panel's plane."""
    return (abs(panel.depths(domain.corners)) <= CONTACT * domain.sides.min()).sum(axis=1)


def _least_squares(operator: Operator, weight: Array, change: Array) -> Array:
    """The image after STEPS of conjugate gradients on the normal equations."""

    def normal(image: Array) -> Array:
        return operator.adjoint(weight * operator.tangent(image))

    cells = operator.cells
    with ExitStack() as stack:
        right, matrix = as_vector(operator.adjoint(weight * change), cells), shell_matrix(cells, cells, normal, normal)
        image, solver = right.duplicate(), PETSc.KSP().create(cells.comm)
        for made in right, matrix, image, solver:
            stack.callback(made.destroy)
        solver.setOperators(matrix)
        solver.setType("cg")
        solver.getPC().setType("none")
        solver.setTolerances(max_it=STEPS)
        solver.solve(right, image)
        return as_array(image, cells)
