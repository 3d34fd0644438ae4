"""The first stage's settings, and the rules that fill in those that the user left open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import require
from ..experiment.case import Case
from ..experiment.fan import Fan, Slices
from ..experiment.fields import Field
from ..experiment.geometry import Grid
from ..experiment.medium import Medium
from ..experiment.settings import Reasons, Settings
from ..views.view import LineView, Noisiness
from .basis import Basis
from .control import Control
from .recipe import Recipe
from .series import Expansion

ITERATIONS = {"gauss-newton": 100, "newton": 200, "quasi-newton": 5000, "descent": 5000}
ROUGHLY = 1e-2
"""The tolerance of Gauss-Newton in 3-D, and on a grid coarser than the case's. The grid's own error is far larger."""
CEILING = 50.0
"""In the darkest shadow the scattering term nears the attenuation, which cannot be imaged past this optical depth."""
IMAGE_SMOOTHING = 1 / 40
"""The image's share of the smoothing. It has edges, which the radiance has not."""
LEAST_SIGNAL = 0.05
"""The least signal, as a change in ln u, that the weights are scaled to."""
SLACK = 10.0
"""The boundary values are at least so many times softer along a detector's gain."""
FEWEST_ROWS, ENOUGH_ROWS = 16, 48
"""A plane's rows are not merged to fewer than the first, and past the second they grow more slowly."""
ENOUGH = 1.02
"""Modes are enough once they leave no more than this times the noise."""


class Weights(NamedTuple):
    """Those of a view's terms. `variation` is per unit of signal, and `stiffness` per unit of (signal / error)^2."""

    coupling: float
    bounds: float
    smoothing: float
    variation: float
    stiffness: float
    last_equation: float


ONE_VIEW = Weights(coupling=10.0, bounds=0.3, smoothing=1e-6, variation=4e-7, stiffness=7e-4, last_equation=1.0)
SEVERAL_VIEWS = Weights(coupling=0.2, bounds=0.03, smoothing=3e-7, variation=3e-6, stiffness=3e-3, last_equation=0.03)
"""Each view's attenuation (3.48) has a truncation error of its own, and in 3-D it is sampled on planes of its own. A
tight coupling would force the views' disagreement into the image. So theirs is loose, and the prior counts for more.
The equation of the highest degree in alpha, which holds most of that error, counts for less."""


@dataclass(frozen=True, kw_only=True)
class ViewPlan:
    """All that is settled for one view before its boundary values are known. `recipe` still lacks their weights."""

    recipe: Recipe
    weights: Weights
    noise: Noisiness
    unexplained: float


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The same on every grid of a sequence. `rows` is solver.plane_rows, and `paper` asks for the start (6.8)."""

    views: tuple[ViewPlan, ...]
    control: Control
    rows: int | str | None
    paper: bool

    def fans(self, views: Sequence[LineView], grid: Grid) -> list[Fan]:
        """Each view's planes, for a grid of the object."""
        return fans_of(views[0].case, [view.seen(grid) for view in views], self.rows)

    @property
    def sequenced(self) -> bool:
        """Whether the solve starts on coarser grids. The paper's recipe and the slow methods keep their own start."""
        newton = self.control.optimizer in ("gauss-newton", "newton")
        return newton and self.views[0].recipe.scheme == "box" and not self.paper


def slices_only(case: Case) -> bool:
    """Whether the scheme works on parallel planes, which no transport model serves."""
    return case.domain.dim == 3 and _scheme(case) == "central"


def _scheme(case: Case) -> str:
    return case.solver.scheme or ("central" if case.solver.preset == "paper" else "box")


def start_grid(case: Case, coarse: int | None, reasons: Reasons) -> Grid:
    """The first stage's grid, in the object's coordinates: the case's own, or `coarse` cells if a fit follows."""
    why = "enough for a start" if coarse else "no fit follows"
    most = reasons.pick("start_cells", case.solver.start_cells, coarse or "full", why)
    if isinstance(most, str) or max(case.cells) <= most:
        return case.grid
    cells = np.maximum(
        np.multiply(case.cells, most / max(case.cells)).round(), np.minimum(case.cells, max(most // 2, 4))
    )
    return Grid(case.domain, tuple(int(n) for n in cells))


def most_modes(settings: Settings, medium: Medium, sources: int) -> int:
    """The given N, or enough for the aperture: a wider one sweeps more of a shadow past each detector."""
    wanted = round(6 * medium.aperture) + (6 if medium.domain.dim == 2 else 4)
    return settings.modes or (3 if settings.preset == "paper" else max(2, min(wanted, sources // 2)))


def fans_of(case: Case, seen: Sequence[Grid], rows: int | str | None) -> list[Fan]:
    """The planes for each view's grid of its rig. With at most so many `rows`, their cells across are the grid's."""
    fans = []
    for grid in seen:
        *across, up = grid.cells
        if rows is None:
            cells = _tall_cells(case, grid, len(seen))
        else:
            cells = (*across, up if isinstance(rows, str) else min(up, rows))
        fans.append((Slices if slices_only(case) else Fan).through(Grid(grid.domain, cells)))
    return fans


def _tall_cells(case: Case, grid: Grid, views: int) -> tuple[int, ...]:
    """The default cells of a view's planes, which are about twice as tall against their width as the grid's.

    The box scheme is most accurate where a ray crosses about one cell in each row, and most rays are steep. In 3-D rows
    are merged, since the time to factor a plane grows as their square. In 2-D several views keep the cells' area, and
    one view keeps the grid, since its plane holds the image.
    """
    *across, up = grid.cells
    if _scheme(case) != "box" or case.solver.preset == "paper" or (case.domain.dim == 2 and views == 1):
        return grid.cells
    if case.domain.dim == 2:
        return round(across[0] * np.sqrt(2)), max(min(up, FEWEST_ROWS), round(up / np.sqrt(2)))
    return *across, max(min(up, FEWEST_ROWS), min(-(-up // 2), ENOUGH_ROWS), -(-up // 3))


def _weights(views: int) -> Weights:
    return ONE_VIEW if views == 1 else SEVERAL_VIEWS


def outline(case: Case, medium: Medium, modes: int, views: int, reasons: Reasons) -> Recipe:
    """The recipe of one of so many views, without the weights that depend on the data."""
    given, paper = case.solver, case.solver.preset == "paper"
    reasons.pick("nonnegative", given.nonnegative, not paper, "preset")
    smoothing = reasons.pick("smoothing", given.smoothing, 0.0 if paper else _weights(views).smoothing, "preset")
    priors = np.isfinite(given.bounds).any() or given.clear is not None or given.variation
    return Recipe(
        modes=modes,
        carleman=reasons.pick("carleman", given.carleman, 5.0 if paper else 2.0, "preset"),
        scheme=reasons.pick("scheme", given.scheme, "central" if paper else "box", "preset"),
        quadrature="trapezoid" if paper else "gauss",
        background=not (paper or slices_only(case)),
        balanced=not paper,
        last_equation=_weights(views).last_equation,
        ceiling=1e100 if paper else max(CEILING, 3 * medium.rate * medium.domain.depth),
        coupling=_weights(views).coupling if priors or views > 1 or not paper else 0.0,
        smoothing=smoothing,
        image_smoothing=smoothing * IMAGE_SMOOTHING,
        bound_penalty=_weights(views).bounds,
    )


def control_for(given: Settings, rough: bool, reasons: Reasons) -> Control:
    paper = given.preset == "paper"
    optimizer = reasons.pick("optimizer", given.optimizer, "quasi-newton" if paper else "gauss-newton", "preset")
    tolerance = 1e-4 if optimizer != "gauss-newton" else ROUGHLY if rough else 2e-3
    return Control(
        optimizer=optimizer,
        max_iterations=reasons.pick("max_iterations", given.max_iterations, ITERATIONS[optimizer], "preset"),
        tolerance=reasons.pick("tolerance", given.tolerance, tolerance, "preset"),
        target=reasons.pick("target", given.target, 1e-2 if paper else 0.0, "preset"),
        step=given.step,
        radius=given.radius,
        preconditioned=not paper,
    )


def plan_for(views: Sequence[LineView], grid: Grid, reasons: Reasons, weight: Field | None = None) -> Plan:
    """The plan for some views on a grid of the object. `weight` replaces the Carleman weight. Collective."""
    case = views[0].case
    plans = [_view_plan(view, grid, len(views), reasons) for view in views]
    seen = views[0].seen(grid)
    rows, up = _tall_cells(case, seen, len(views))[-1], seen.cells[-1]
    reasons.pick(
        "plane_rows", case.solver.plane_rows, rows, "steep rays suit tall cells" if rows < up else "the grid's"
    )
    return Plan(
        views=tuple(replace(plan, recipe=replace(plan.recipe, weight=weight)) for plan in plans),
        control=control_for(case.solver, grid != case.grid or case.domain.dim == 3, reasons),
        rows=case.solver.plane_rows,
        paper=case.solver.preset == "paper",
    )


def _view_plan(view: LineView, grid: Grid, views: int, reasons: Reasons) -> ViewPlan:
    """N is the least that leaves only noise on the top."""
    given, medium, seen, count = view.case.solver, view.medium, view.seen(grid), len(view.sources)
    require((given.modes or 0) <= count, f"solver.modes is more than the {count} sources")
    noise, (top, weights) = view.noisiness(seen), view.top(seen)

    def left_over(modes: int) -> float:
        return Expansion(Basis(medium.d, modes, medium.centre), view.sources).left_over(top, weights > 0)

    modes = most = most_modes(given, medium, count)
    reason = (
        "preset" if given.preset == "paper" else f"for {count} sources over {np.degrees(medium.aperture):.0f} degrees"
    )
    for fewer in range(max(min(6, most), most - 4), most) if not given.modes else ():
        if left_over(fewer) <= ENOUGH * noise.white:
            modes, reason = fewer, "more would fit only noise"
            break
    recipe = outline(view.case, medium, reasons.pick("modes", given.modes, modes, reason), views, reasons)
    require(
        recipe.background or not view.relative or medium.scattering.absent,
        "a reference measurement needs the default preset and scheme",
    )
    return ViewPlan(recipe=recipe, weights=_weights(views), noise=noise, unexplained=max(left_over(modes), noise.white))


def weighted(plan: ViewPlan, view: LineView, signal: float, reasons: Reasons) -> Recipe:
    """The whole recipe, given the typical change in ln u that the absorber makes.

    The truncation error of the system inside the prism grows with that signal, and the priors keep in step with it.
    The data pull on the boundary values in inverse proportion to their own squared error. A detector's gain is taken
    to be off by twice the gains' scatter, since they need not be centred on 1.
    """
    given, recipe, (white, gain, _) = view.case.solver, plan.recipe, plan.noise
    paper = given.preset == "paper"
    signal = max(signal, LEAST_SIGNAL) if recipe.background else 1.0
    error = plan.unexplained**2 + white**2 * (4 * recipe.modes / len(view.sources) - 1) + 1e-9 * signal**2
    why = f"in proportion to the signal, {signal:.2g} in ln u"
    variation = reasons.pick(
        "variation", given.variation, *((0.0, "preset") if paper else (plan.weights.variation * signal, why))
    )
    pull, why = (
        plan.weights.stiffness * signal**2 / error,
        f"the modes leave {plan.unexplained:.1e} of ln u unexplained",
    )
    stiffness = reasons.pick("stiffness", given.stiffness, *(("exact", "preset") if paper else (pull, why)))
    pull, slack = (
        np.inf if stiffness == "exact" else float(stiffness),
        SLACK + 4 * recipe.modes * (2 * gain) ** 2 / error,
    )
    return replace(recipe, variation=variation, stiffness=pull, gain_stiffness=pull / slack)
