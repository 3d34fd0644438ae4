"""The second stage's settings, and the rules that fill in those that the user left open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import require
from ..experiment.case import Case
from ..experiment.geometry import Array, Grid
from ..experiment.settings import PriorName, Reasons, SecondStage, Settings
from ..views.model import Defaults, Model
from ..views.view import View, moments

ACROSS = 0.6
"""An axis lies across a view's rays if it holds less than this part of their squared direction."""
COARSEST = 16
"""No round merges the cells to fewer than so many along an axis."""
WIDEST_GAP = np.radians(50)
"""The light surrounds the object if, seen along some axis, no wider range of directions is missing from half a turn."""
FEWEST_ROUNDS = 4
"""The estimate of the errors needs so many to fall from the size of the shadows to that of the noise."""
ORBIT_TOLERANCE = 0.02
"""Where light surrounds the object the preconditioner is nearly the inverse, and a round can stop early."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """`ladder` has the grid of each round, and `tv_weight` is the default's for these views."""

    case: Case
    defaults: Defaults
    ladder: tuple[Grid, ...]
    tv_weight: float
    prior: PriorName
    tolerance: float
    """That of a round with the sharp prior."""
    moves: tuple[str, ...] = ()
    """Those of the panel that are fitted too."""


def second_stage(case: Case, impossible: bool, startable: bool, reasons: Reasons) -> SecondStage:
    """Whether the fit runs. It is `impossible` after a first stage on parallel planes.

    It runs alone unless convexification can start some view.
    """
    given = case.solver
    usual: SecondStage = "never" if given.preset == "paper" or impossible else "auto" if startable else "alone"
    why = "it needs the box scheme in 3-D" if impossible else "preset" if startable else "the sources lie on no line"
    mode = reasons.pick("second_stage", given.second_stage, usual, why)
    require(mode == "never" or not impossible, 'in 3-D, solver.second_stage needs scheme = "box"')
    require(
        mode != "never" or startable,
        "convexification needs sources on lines that miss the prism or, in 2-D, on arcs. For this rig, leave "
        "solver.preset, scheme and second_stage unset, and the fit will start from nothing",
    )
    for name in ("levels", "materials", "fit_scattering", "fit_geometry", "fit_response", "padding", "prior"):
        require(mode != "never" or not getattr(given, name), f"solver.{name} needs the second stage")
    require(not (given.fit_scattering and case.scattering.absent), "solver.fit_scattering needs mu_s > 0 to start from")
    return mode if startable else "alone"


def without_fit(given: Settings) -> Settings:
    """The settings for convexification alone. Of known levels, the largest stays as a bound."""
    names = [name for name in given.given() if name.startswith(("fit_", "shape_"))]
    dropped: dict[str, Any] = dict.fromkeys([*names, "levels", "materials", "padding", "prior"])
    upper = given.levels[-1] if given.levels else given.upper_bound
    return replace(given, second_stage="never", upper_bound=upper, **dropped)


def wanted_prior(case: Case, reasons: Reasons) -> PriorName:
    given = case.solver
    sharp = next((name for name in ("levels", "materials", "fit_variation") if getattr(given, name)), None)
    why = f"solver.{sharp} implies it" if sharp else "the held-out readings choose"
    return reasons.pick("prior", given.prior, "sharp" if sharp else "auto", why)


def defaults_of(models: Sequence[Model]) -> Defaults:
    """Those of the worst conditioned model, which is the one that needs the finest start."""
    return max((model.defaults for model in models), key=lambda defaults: defaults.start_cells)


def lateral_axes(case: Case, places: Sequence[Array]) -> Array:
    """Which axes lie across the rays of some view, given each view's sources."""
    return np.min([moments(case.domain, each) for each in places], axis=0) < ACROSS


def finest_grid(case: Case, lateral: Array, defaults: Defaults, reasons: Reasons, parts: int = 4) -> Grid:
    """The case's grid, cut into at most so many parts along the lateral axes.

    Where the prior goes by the signal, depth is known well enough for it to pay along all axes.
    """
    lateral = lateral | defaults.by_signal
    widest = int(np.max(np.multiply(case.cells, lateral)))
    worth = max((cuts for cuts, cells in defaults.widest.items() if widest <= cells), default=1)
    most = reasons.pick("fit_cuts", case.solver.fit_cuts, worth, f"the most worth their time at {widest} cells across")
    cuts = np.where(lateral, min(parts, most, max(defaults.cuts), 2 if lateral[[0, -1]].all() else 4), 1)
    cuts[1:-1] = cuts[1:-1].clip(max=2)
    return Grid(case.domain, tuple((cuts * case.cells).tolist()))


def surrounded(case: Case, places: Array) -> bool:
    """Whether the light from these sources has crossed the prism from all sides of an axis."""
    rays = case.domain.centre - places
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    for planar in (rays - rays.mean(axis=0), rays):  # about the axis of a whole turn, and of half of one
        across, along = np.linalg.eigh(planar.T @ planar)[1].T[-2:]
        angles = np.sort(np.arctan2(rays @ across, rays @ along) % np.pi)
        if np.diff(angles, append=angles[0] + np.pi).max() <= WIDEST_GAP:
            return True
    return False


def _merged(case: Case, lateral: Array, defaults: Defaults) -> list[Grid]:
    """The case's grid, halved again and again, the coarsest first."""
    kept = np.where(lateral, defaults.lateral_refinement, 1) * case.cells
    halvings = int(np.log2(min(case.cells) / COARSEST)) if defaults.merging else 0
    return [Grid(case.domain, tuple((-(-kept // 2**k)).tolist())) for k in range(halvings, 0, -1)]


def plan_for(case: Case, views: Sequence[View], alone: bool, reasons: Reasons, moves: Sequence[str] = ()) -> Plan:
    """An orbit has one round on each grid, and other rigs two or more on the last.

    An orbit sees every edge edge on in some shot. Those readings fit worst and tell most, so they keep their weight.
    """
    defaults, places = defaults_of([view.model for view in views]), [view.places for view in views]
    orbit = not any(view.straight for view in views) and surrounded(case, np.concatenate(places))
    lateral = lateral_axes(case, places)
    merged = _merged(case, lateral, defaults)
    ladder = merged + merged[-1:] * (defaults.by_signal and not orbit) or [case.grid]
    ladder += [finest_grid(case, lateral, defaults, reasons, parts) for parts in defaults.cuts]
    fewest = min(FEWEST_ROUNDS, len(defaults.cuts))
    while ladder[-3:] == ladder[-1:] * 3 and len(ladder) > fewest and not case.solver.levels:
        ladder.pop()
    if orbit and ladder[-1] == ladder[-2]:
        ladder.pop()
    repeats = max(FEWEST_ROUNDS - len(ladder), 0) if orbit else FEWEST_ROUNDS * alone
    return Plan(
        case=case,
        defaults=replace(defaults, tails=np.inf) if orbit else defaults,
        ladder=(*ladder[:1] * repeats, *ladder),
        tv_weight=defaults.tv_weight * min(view.model.tv_factor(view) for view in views),
        prior=wanted_prior(case, reasons),
        tolerance=ORBIT_TOLERANCE if orbit else defaults.tolerance,
        moves=tuple(moves),
    )
