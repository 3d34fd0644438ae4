"""The second stage's settings, and the rules that fill in those that the user left open."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import require
from ..experiment.case import Case
from ..experiment.fields import Field
from ..experiment.geometry import Array, Grid
from ..experiment.settings import Reasons, SecondStage
from ..views.view import View, moments

SIDEWAYS = 0.3
"""The least weight of differences across the rays, which the data resolve well, against those along them."""
SWEPT = (1, 2, 2, 4, 4)
TRACED = (1, 1, 2, 2)
COARSE = (4, 2, 2)
COARSEST = 16
ACROSS = 0.6
TOLERANCE, STEPS = 3e-3, 120
WIDEST = {True: {2: {4: 50, 2: 100}, 3: {4: 25, 2: 64}}, False: {2: {2: 160}, 3: {}}}
"""By dimension and number of cuts, the most cells across at which those are worth their time."""
ALONE = 4
"""The further rounds that a start from nothing gets."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """`ladder` has the grid of each round. `shape` is the prior's metric, in the object's coordinates."""

    grid: Grid
    ladder: tuple[Grid, ...]
    shape: Array
    bounds: tuple[float, float]
    levels: tuple[float, ...]
    clear: Field | None
    variation: float | None
    scattering: bool
    tolerance: float
    steps: int


def second_stage(case: Case, impossible: bool, reasons: Reasons) -> SecondStage:
    """Whether the fit runs. It is `impossible` after a first stage on parallel planes."""
    given = case.solver
    usual: SecondStage = "never" if given.preset == "paper" or impossible else "auto"
    why = "it needs the box scheme in 3-D" if impossible else "preset"
    mode = reasons.pick("second_stage", given.second_stage, usual, why)
    require(mode == "never" or not impossible, 'in 3-D, solver.second_stage needs scheme = "box"')
    for name in ("levels", "fit_scattering"):
        require(mode != "never" or not getattr(given, name), f"solver.{name} needs the second stage")
    require(not (given.fit_scattering and case.scattering.absent), "solver.fit_scattering needs mu_s > 0 to start from")
    return mode


def finest_grid(case: Case, directions: Sequence[Array], swept: bool, reasons: Reasons, parts: int = 4) -> Grid:
    """The case's grid, cut into at most so many parts along the axes that lie across some view's rays.

    `directions` holds each view's moments, and `swept` says that the model is the paper's.
    """
    across = np.min([np.diag(each) for each in directions], axis=0) < ACROSS
    widest = int(np.max(np.multiply(case.cells, across)[[0, -1]]))
    worth = max((cuts for cuts, cells in WIDEST[swept][case.domain.dim].items() if widest <= cells), default=1)
    most = reasons.pick("fit_cuts", case.solver.fit_cuts, worth, f"the most worth their time at {widest} cells across")
    cuts = np.where(across, min(parts, most, 2 if across[[0, -1]].all() else 4), 1)
    cuts[1:-1] = cuts[1:-1].clip(max=2)
    return Grid(case.domain, tuple((cuts * case.cells).tolist()))


def plan_for(case: Case, views: Sequence[View], reasons: Reasons) -> Plan:
    given, swept = case.solver, any(view.swept for view in views)
    directions = [moments(case.domain, view.places) for view in views]
    values, axes = np.linalg.eigh(np.mean(directions, axis=0))
    ladder = [finest_grid(case, directions, swept, reasons, parts) for parts in (SWEPT if swept else TRACED)]
    coarse = [] if swept else [k for k in COARSE if min(case.cells) >= COARSEST * k]
    ladder[:0] = [Grid(case.domain, tuple(-(-n // k) for n in case.cells)) for k in coarse]
    return Plan(
        grid=case.grid,
        ladder=(*ladder[:1] * ALONE * (given.second_stage == "alone"), *ladder),
        shape=axes * np.sqrt(values.clip(0) / values[-1]).clip(SIDEWAYS) @ axes.T,
        bounds=given.bounds,
        levels=given.levels or (),
        clear=given.clear,
        variation=given.fit_variation,
        scattering=bool(given.fit_scattering),
        tolerance=TOLERANCE,
        steps=STEPS,
    )
