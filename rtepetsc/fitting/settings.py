"""The second stage's settings, and the rules that fill in those that the user left open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import require
from ..experiment.case import Case
from ..experiment.fields import Field
from ..experiment.geometry import Array, Grid
from ..experiment.settings import Reasons, SecondStage
from ..views.view import View, moments


@dataclass(frozen=True, kw_only=True)
class Rule:
    """How the fit treats one kind of readings.

    `coarse` and `cuts` give the rounds. The first ones merge the case's cells by so much, but keep `lean` times as many
    across the rays; a case too small for that starts on its own grid. The others cut cells into so many parts across
    the rays, and `widest` has, by number of cuts, the most cells across at which those are worth their time. Rounds
    that would repeat a grid a third time are dropped, down to the `fewest`. A round takes at most `steps`. A dict goes
    by dimension. `tails` and `offset` are Misfit's, `rounding` Prior's.

    If `by_signal`, an edge costs `price` times the signal of one cell over the noise, which is what noise alone could
    gain by making it. Otherwise all edges together cost `price`. `mass` is the weight of the mass against that. If
    `levels_suffice`, known levels take the place of the reweighting and the mass.
    """

    coarse: dict[int, tuple[int, ...]]
    lean: int
    fewest: dict[int, int]
    cuts: dict[int, tuple[int, ...]]
    widest: dict[int, dict[int, int]]
    steps: dict[int, int]
    tails: float
    offset: float
    rounding: float
    by_signal: bool
    price: dict[int, float]
    mass: dict[int, float]
    levels_suffice: bool


SWEPT = Rule(
    coarse={2: (), 3: (32, 16, 8, 4, 2)}, lean=2, fewest={2: 4, 3: 3},
    cuts={2: (2, 2, 2, 4, 4), 3: (2, 2, 4)}, widest={2: {4: 50, 2: 100}, 3: {4: 25, 2: 128}},
    steps={2: 120, 3: 40}, tails=0.3, offset=0.3, rounding=0.05, by_signal=False,
    price={2: 700.0, 3: 1800.0}, mass={2: 12.0, 3: 6.0}, levels_suffice=False,
)  # fmt: skip
"""For readings at points, under the paper's model. A cell's signal falls by orders of magnitude with its depth, so no
one signal can set the price. Shadows are sharper than any image, and the error along their edges has heavy tails."""
TRACED = Rule(
    coarse={2: (4, 2, 2), 3: (4, 2, 2)}, lean=1, fewest={2: 5, 3: 4},
    cuts={2: (1, 2, 2), 3: (1, 2, 2)}, widest={2: {2: 160}, 3: {2: 64}},
    steps={2: 80, 3: 60}, tails=3.0, offset=0.0, rounding=0.005, by_signal=True,
    price={2: 0.7, 3: 0.7}, mass={2: 6.0, 3: 6.0}, levels_suffice=True,
)  # fmt: skip
"""For pixels that see direct light. They average over their width, and heavy tails would write off a small absorber
that the image still lacks as an outlier."""
TURBID = replace(TRACED, price={2: 0.45, 3: 0.45})
"""For pixels that also see physically scattered light. Their signal is weak and smooth, and at the full price
absorbers that lie one behind another merge."""
MURK, MURKIEST = 5.7, 12.0
"""Under the paper's model the price falls by a factor e for each MURK of scattering depth, up to this depth. The
sharp part of a cell's signal fades with that depth, and with it the danger of fitting what the cells cannot hold."""
ACROSS = 0.6
"""An axis lies across a view's rays if it holds less than this part of their squared direction."""
COARSEST = 16
"""No round merges the cells to fewer than so many along an axis."""
ALONE = 4
"""The further rounds that a start from nothing gets."""
TOLERANCE = 4e-3
"""A round has converged when ten steps change the image by less than this part of it."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """`ladder` has the grid of each round; `steps` and `price` are the rule's for this case."""

    grid: Grid
    rule: Rule
    ladder: tuple[Grid, ...]
    steps: int
    price: float
    bounds: tuple[float, float]
    levels: tuple[float, ...]
    clear: Field | None
    variation: float | None
    scattering: bool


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


def rule_for(case: Case, swept: bool) -> Rule:
    """`swept` says that the model is the paper's."""
    return SWEPT if swept else TRACED if case.scattering.absent else TURBID


def finest_grid(case: Case, directions: Sequence[Array], rule: Rule, reasons: Reasons, parts: int = 4) -> Grid:
    """The case's grid, cut into at most so many parts along the axes that lie across some view's rays.

    `directions` holds each view's moments.
    """
    across = np.min(directions, axis=0) < ACROSS
    widest = int(np.max(np.multiply(case.cells, across)))
    worth = max((cuts for cuts, cells in rule.widest[case.domain.dim].items() if widest <= cells), default=1)
    most = reasons.pick("fit_cuts", case.solver.fit_cuts, worth, f"the most worth their time at {widest} cells across")
    cuts = np.where(across, min(parts, most, max(rule.cuts[case.domain.dim]), 2 if across[[0, -1]].all() else 4), 1)
    cuts[1:-1] = cuts[1:-1].clip(max=2)
    return Grid(case.domain, tuple((cuts * case.cells).tolist()))


def plan_for(case: Case, views: Sequence[View], reasons: Reasons) -> Plan:
    given, dim, rule = case.solver, case.domain.dim, rule_for(case, any(view.swept for view in views))
    directions = [moments(case.domain, view.places) for view in views]
    kept = np.where(np.min(directions, axis=0) < ACROSS, rule.lean, 1) * case.cells
    merged = (-(-kept // k) for k in rule.coarse[dim] if min(case.cells) >= COARSEST * k)
    ladder = [Grid(case.domain, tuple(cells.tolist())) for cells in merged] or [case.grid]
    ladder += [finest_grid(case, directions, rule, reasons, parts) for parts in rule.cuts[dim]]
    while ladder[-3:] == ladder[-1:] * 3 and len(ladder) > rule.fewest[dim] and not given.levels:
        ladder.pop()
    depth = max(view.medium.rate * view.medium.domain.depth for view in views)
    return Plan(
        grid=case.grid,
        rule=rule,
        ladder=(*ladder[:1] * ALONE * (given.second_stage == "alone"), *ladder),
        steps=rule.steps[dim],
        price=rule.price[dim] * float(np.exp(-min(depth, MURKIEST) / MURK)),
        bounds=given.bounds,
        levels=given.levels or (),
        clear=given.clear,
        variation=given.fit_variation,
        scattering=bool(given.fit_scattering),
    )
