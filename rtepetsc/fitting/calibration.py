"""Which moves of the panel a fit follows, and what it tells the user of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import require
from ..experiment.case import Case
from ..runtime.progress import Progress
from ..views.scans import ScanView, pixel_views
from ..views.triangulation import COLUMNS, MOVES, ROLL, ROWS, VISIBLE, visibility
from ..views.view import View
from .hardening import HARDENING, bent

WORDS = {COLUMNS: "shift along its rows", ROWS: "shift along its columns", ROLL: "roll"}
SPARSE = 0.25
"""With fewer shots than this part of the cells across, the prior biases a fitted axis, and an exact one is kept."""
DOUBTFUL = 1.0
"""A move is in doubt if its uncertainty shifts the panel's edge by so many pixels."""


def wanted_moves(case: Case, views: Sequence[View]) -> dict[str, float]:
    """With the visibility of each. An axis that was searched for is refined, unless solver.fit_geometry is false."""
    scans = pixel_views(views)
    asked = case.solver.fit_geometry
    require(
        len(scans) == len(views) or not asked,
        'solver.fit_geometry needs scans, in direct light or with scattering.model = "physical"',
    )
    refining = asked is None and len(scans) == len(views) and all(map(_has_rough_axis, scans))
    moves = MOVES[: 1 if case.domain.dim == 2 else 3] if asked else MOVES[: int(refining)]
    return {move: visibility([view.panel for view in scans], case.domain, move) for move in moves}


def _has_rough_axis(view: ScanView) -> bool:
    sparse = len(view.places) < SPARSE * view.case.cells[0]
    return bool(view.axis and view.axis.searched and not (view.axis.exact and sparse))


def followed(visibilities: dict[str, float]) -> list[str]:
    return [move for move, share in visibilities.items() if share >= VISIBLE]


def moved_views(views: Sequence[View], moves: dict[str, float]) -> Sequence[View]:
    """After the moves of the panel and the bends of the response. Collective."""
    if not moves:
        return views
    scans = [view.moved(moves) for view in pixel_views(views)]
    if HARDENING in moves:
        response = bent(scans, moves)
        return [view.responding(response) for view in scans]
    return scans


def report_geometry(
    views: Sequence[View], visibilities: dict[str, float], fit: dict[str, Any], progress: Progress
) -> None:
    """Puts the fit's moves in the record, in the columns and rows that were used and in degrees, and says them.

    `fit` is its report, which is empty if its image was discarded.
    """
    moves: dict[str, float] = fit.get("moves", {})
    first, report = views[0], dict[str, Any]()
    if not isinstance(first, ScanView) or not (visibilities or (first.axis and first.axis.searched)):
        return
    for move, share in visibilities.items():
        if move not in moves:
            report.setdefault("not_fitted", []).append(move)
            why = "this rig can hardly tell it from a move of the object" if share < VISIBLE else "the fit was not kept"
            progress.say(f"the panel's {WORDS[move]} is left as given: {why}")
            continue
        error = fit["move_errors"][move] / share  # the image takes up the rest of a move
        scale, unit = (np.degrees(1), "degrees") if move == ROLL else (1.0, move)
        report |= {move: moves[move] * scale, f"{move}_uncertainty": error * scale}
        progress.say(f"the panel's {WORDS[move]} is {moves[move] * scale:+.2f} +- {error * scale:.2f} {unit}")
        if error * (first.panel.counts.max() / 2 if move == ROLL else 1) > DOUBTFUL * first.coarseness:
            progress.warn(f"the data hardly fix the panel's {WORDS[move]}; measure it, or give it in [instrument]")
    if first.axis:
        report["axis"] = first.axis.column - moves.get(COLUMNS, 0.0) * first.axis.width
        progress.say(f"the axis falls on column {report['axis']:.2f}; instrument.axis takes that")
    progress.record["geometry"] = report
