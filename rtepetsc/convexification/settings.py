"""The first stage's settings, and the rules that fill in those that the user left open."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import require
from ..experiment.case import Case
from ..experiment.fan import Fan, Slices
from ..experiment.geometry import Grid
from ..experiment.medium import Medium
from ..experiment.pose import Pose
from ..experiment.settings import Reasons, Settings
from ..views.view import LineView, Noisiness
from .basis import Basis
from .control import Control
from .recipe import Recipe
from .series import Expansion

ITERATIONS = {"gauss-newton": 100, "newton": 200, "quasi-newton": 5000, "descent": 5000}
ROUGHLY = 1e-2
"""The tolerance of Gauss-Newton on a grid coarser than the case's, whose own error is far larger."""
CEILING = 50.0
"""In the darkest shadow the scattering term nears the attenuation, which cannot be imaged past this optical depth."""
TIE, WALL = 10.0, 0.3
"""The weights that tie the image to (3.48), and that keep it within its bounds."""
IMAGE_SMOOTHING = 1 / 40
"""The image's share of the smoothing. It has edges, which the radiance has not."""
LEAST_SIGNAL = 0.05
"""The least signal, as a change in ln u, that the weights are scaled to."""
VARIATION, STIFFNESS = 4e-7, 7e-4
"""The total variation for each unit of signal, and the pull of the data for each unit of (signal / error)^2."""
SLACK = 10.0
"""The boundary values are at least so many times softer along a detector's gain."""
ENOUGH = 1.02
"""Modes are enough once they leave no more than this times the noise."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """All that is settled for one view before its boundary values are known. `recipe` still lacks their weights."""

    fan: Fan
    recipe: Recipe
    control: Control
    paper: bool
    noise: Noisiness
    unexplained: float


def slices_only(case: Case) -> bool:
    """Whether the scheme works on parallel planes, which no transport model serves."""
    solver = case.solver
    return case.domain.dim == 3 and (solver.scheme or ("central" if solver.preset == "paper" else "box")) == "central"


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


def outline(case: Case, medium: Medium, pose: Pose, grid: Grid, modes: int, reasons: Reasons) -> tuple[Fan, Recipe]:
    """The planes of a grid of the rig, and the recipe without the weights that depend on the data."""
    given, paper, (lower, upper) = case.solver, case.solver.preset == "paper", case.solver.bounds
    reasons.pick("nonnegative", given.nonnegative, not paper, "preset")
    smoothing = reasons.pick("smoothing", given.smoothing, 0.0 if paper else 1e-6, "preset")
    clear = pose.field(given.clear or 0.0, case.domain, outside=1.0)
    priors = np.isfinite([lower, upper]).any() or callable(clear) or given.variation
    recipe = Recipe(
        modes=modes,
        carleman=reasons.pick("carleman", given.carleman, 5.0 if paper else 2.0, "preset"),
        scheme=reasons.pick("scheme", given.scheme, "central" if paper else "box", "preset"),
        quadrature="trapezoid" if paper else "gauss",
        background=not (paper or slices_only(case)),
        balanced=not paper,
        ceiling=1e100 if paper else max(CEILING, 3 * medium.rate * medium.domain.depth),
        tie=TIE if priors or not paper else 0.0,
        smoothing=smoothing,
        image_smoothing=smoothing * IMAGE_SMOOTHING,
        wall=WALL,
        lower=lower,
        upper=upper,
        clear=clear if callable(clear) else None,
    )
    return (Slices if slices_only(case) else Fan).through(grid), recipe


def control_for(given: Settings, coarse: bool, reasons: Reasons) -> Control:
    paper = given.preset == "paper"
    optimizer = reasons.pick("optimizer", given.optimizer, "quasi-newton" if paper else "gauss-newton", "preset")
    tolerance = 1e-4 if optimizer != "gauss-newton" else ROUGHLY if coarse else 2e-3
    return Control(
        optimizer=optimizer,
        max_iterations=reasons.pick("max_iterations", given.max_iterations, ITERATIONS[optimizer], "preset"),
        tolerance=reasons.pick("tolerance", given.tolerance, tolerance, "preset"),
        target=reasons.pick("target", given.target, 1e-2 if paper else 0.0, "preset"),
        step=given.step,
        radius=given.radius,
        preconditioned=not paper,
    )


def plan_for(view: LineView, grid: Grid, reasons: Reasons) -> Plan:
    """The plan for a view on a grid of the object. N is the least that leaves only noise on the top. Collective."""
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
    fan, recipe = outline(
        view.case, medium, view.pose, seen, reasons.pick("modes", given.modes, modes, reason), reasons
    )
    require(
        recipe.background or not view.relative or medium.scattering.absent,
        "a reference measurement needs the default preset and scheme",
    )
    control, unexplained = control_for(given, grid != view.case.grid, reasons), max(left_over(modes), noise.white)
    return Plan(
        fan=fan, recipe=recipe, control=control, paper=given.preset == "paper", noise=noise, unexplained=unexplained
    )


def weighted(plan: Plan, view: LineView, signal: float, reasons: Reasons) -> Recipe:
    """The whole recipe, given the typical change in ln u that the absorber makes.

    The truncation error of the system inside the prism grows with that signal, and the priors keep in step with it.
    The data pull on the boundary values in inverse proportion to their own squared error. A detector's gain is taken
    to be off by twice the gains' scatter, since they need not be centred on 1.
    """
    given, recipe, (white, gain, _) = view.case.solver, plan.recipe, plan.noise
    signal = max(signal, LEAST_SIGNAL) if recipe.background else 1.0
    error = plan.unexplained**2 + white**2 * (4 * recipe.modes / len(view.sources) - 1) + 1e-9 * signal**2
    why = f"in proportion to the signal, {signal:.2g} in ln u"
    variation = reasons.pick(
        "variation", given.variation, *((0.0, "preset") if plan.paper else (VARIATION * signal, why))
    )
    pull, why = STIFFNESS * signal**2 / error, f"the modes leave {plan.unexplained:.1e} of ln u unexplained"
    stiffness = reasons.pick("stiffness", given.stiffness, *(("exact", "preset") if plan.paper else (pull, why)))
    pull, slack = (
        np.inf if stiffness == "exact" else float(stiffness),
        SLACK + 4 * recipe.modes * (2 * gain) ** 2 / error,
    )
    return replace(recipe, variation=variation, stiffness=pull, gain_stiffness=pull / slack)
