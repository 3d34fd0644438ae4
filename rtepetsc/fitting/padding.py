"""An object that reaches past the prism.

A fit on a wider prism finds what lies outside. Its line integrals are taken off the rays, and the stages then see only
what is inside. Everything is collective.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..distribution.regridding import regridded
from ..distribution.slabs import Slabs, Window, image_slabs
from ..errors import require
from ..experiment.case import Case
from ..experiment.geometry import Array, Domain, Grid
from ..experiment.settings import Reasons, Settings
from ..runtime.progress import Progress
from ..transport.direct.operator import projector
from ..views.scans import ScanView, pixel_views
from ..views.triangulation import moved
from ..views.view import View
from .hardening import BENDS
from .rounds import Fit
from .settings import defaults_of, finest_grid, plan_for
from .surroundings import Surroundings, behind, grown, lengths, shadows_reach_out

TRIAL_CELLS = {2: 20, 3: 10}
"""By dimension, the most cells along an axis of the prism in a trial."""
BETTER = 1.15
"""A trial is clearly better than another if its held-out misfit is so many times lower."""
NEAR_NOISE = 1.3
"""A fit is near the noise within this factor, besides the error of edges within cells."""
DECISIVE = 5.0
"""Padding that does not fit near the noise stays only if its trial is so many times better. A wrong pitch gives 4."""
TRIAL_ROUNDS = 4
"""So many bring a trial's estimate of the errors down from the size of the shadows."""


class Outside(NamedTuple):
    """`image` is this rank's slab of mu_a on a `grid`, with 0 in the prism, and `moves` are those of its fit.

    The rest are in ln u: the fit's held-out misfit, and the rms of the noise and of the readings.
    """

    grid: Grid
    image: Array
    moves: dict[str, float]
    misfit: float
    noise: float
    signal: float


class Padding(NamedTuple):
    """If `shaded`, the dimming of the rays that miss the prism is the object's shadow, and not a want of power."""

    outside: Outside
    shaded: bool


class _Aside(Progress):
    """That of a fit which keeps no record and says nothing, but stops when the solve must."""

    def __init__(self, solve: Progress) -> None:
        super().__init__(solve.comm)
        self.solve = solve

    def say(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        pass

    def pace(self, message: str, left: float) -> None:
        self.solve.pace("padding: fitting a wider prism", left)

    def stop_if_due(self) -> None:
        self.solve.stop_if_due()


def can_pad(case: Case, views: Sequence[View]) -> bool:
    direct = case.scattering.absent and len(pixel_views(views)) == len(views)
    require(direct or not case.solver.padding, "solver.padding needs scans in direct light, with mu_s = 0")
    return direct and case.solver.padding is not False


def find_padding(views: Sequence[View], moves: Sequence[str], progress: Progress) -> Padding | None:
    """Decides, and records what it found. A solve that resumes keeps its decision. `moves` are fitted as well."""
    scans, record = pixel_views(views), progress.record
    if record["stage"] != "start":
        return refitted(views, record.get("padding", {}), progress)
    forced = scans[0].case.solver.padding
    if not forced and not shadows_reach_out(scans):
        return None
    around = Surroundings(scans)
    inner = tuple(np.minimum(scans[0].case.cells, TRIAL_CELLS[around.domain.dim]).tolist())
    grid = around.grid(inner)
    bare = _fitted(scans, Grid(around.domain, inner), moves, progress, trial=True).misfit
    wide, shaded = _fitted(_prepared(scans, grid, False), grid, moves, progress, trial=True).misfit, False
    if any(view.dimming is not None for view in scans):
        misfit = _fitted(_prepared(scans, grid, True), grid, moves, progress, trial=True).misfit
        if shaded := misfit < BETTER * wide:
            wide = misfit
    report: dict[str, Any] = {"kept": False, "trial_misfit": wide, "trial_misfit_without": bare}
    record["padding"] = report
    if not forced and BETTER * wide >= bare:
        return None
    grid = _last_grid(scans, around)
    found = _fitted(_prepared(scans, grid, shaded), grid, moves, progress, trial=False)
    report["misfit"] = found.misfit
    across = min((around.domain.sides / grid.spacing)[[0, -1]])
    expected = np.hypot(NEAR_NOISE * found.noise, found.signal / across)
    if not forced and min(found.misfit, wide) > expected and DECISIVE * wide > bare:
        progress.say("padding: a wider prism explains the data better but not well, so it is not used")
        return None
    report |= {"kept": True, "cells": list(grid.cells), "spans": np.array(grid.domain.spans).tolist()}
    report |= {"shaded": shaded, "moves": list(moves)}
    return Padding(found, shaded)


def refitted(views: Sequence[View], report: dict[str, Any], progress: Progress) -> Padding | None:
    """The padding that a summary's entry describes."""
    if not report.get("kept"):
        return None
    domain, shaded = views[0].case.domain, report["shaded"]
    grid = Grid(grown(domain, (np.ptp(report["spans"], axis=1) - domain.sides) / 2), tuple(report["cells"]))
    prepared = _prepared(pixel_views(views), grid, shaded)
    return Padding(_fitted(prepared, grid, report["moves"], progress, trial=False), shaded)


def padded_views(views: Sequence[View], padding: Padding | None, progress: Progress) -> Sequence[View]:
    """Without the outside. The views may be those of one rank alone."""
    if padding is None:
        return views
    scans, grid, image = pixel_views(views), padding.outside.grid, padding.outside.image
    if scans[0].comm.size < progress.comm.size:
        slabs = image_slabs(grid, progress.comm)
        image = Window(slabs, 0, slabs.shape[0]).fetch(image)
    padded = []
    for view in _prepared(scans, grid, padding.shaded):
        rays, panel = view.rays, behind(moved(view.panel, padding.outside.moves), grid.domain)
        outside = -projector(grid, panel, rays.slabs).predict(image) * (rays.weight > 0)
        padded.append(view.reading(replace(rays, value=rays.value + outside, outside=outside)))
    return padded


def report_padding(padded: Sequence[View], progress: Progress) -> None:
    """Adds the outside's share of the shadows, on rays that cross the prism, to the record, and says it."""
    sums = np.zeros(2)
    for view in pixel_views(padded):
        rays, crossing = view.rays, lengths(view.case.domain, view.panel, view.rays.slabs) > 0
        assert rays.outside is not None
        sums += [rays.slabs.total(part * crossing) for part in (rays.outside, rays.outside - rays.value)]
    report = progress.record["padding"]
    report["share"] = share = float(sums[0] / sums[1]) if sums[1] > 0 else 0.0
    spans = " x ".join(f"[{low:.4g}, {high:.4g}]" for low, high in report["spans"])
    progress.say(
        f"padding: {share:.0%} of the shadows is put down to an object past the prism, within {spans}, and taken off"
        + ("; so is the dimming that was taken for the shots' power" if report["shaded"] else "")
        + ". If the prism holds the whole object, check the units"
    )


def _last_grid(views: Sequence[ScanView], around: Surroundings) -> Grid:
    """With the case's cells, unless that makes more than the fit's finest grid has, for which there is room."""
    case, defaults = views[0].case, defaults_of([view.model for view in views])
    most = np.prod(finest_grid(case, around.lateral, defaults, Reasons(case.solver)).cells, dtype=float)
    excess = max(np.prod(around.grid(case.cells).cells, dtype=float) / most, 1.0)
    inner = np.ceil(np.divide(case.cells, excess ** (1 / case.domain.dim))).clip(4)
    return around.grid(inner.astype(int).tolist())


def _prepared(views: Sequence[ScanView], grid: Grid, shaded: bool) -> list[ScanView]:
    around = Surroundings(views)
    return [around.within(view.shaded() if shaded else view, grid.domain) for view in views]


def _fitted(views: Sequence[ScanView], grid: Grid, moves: Sequence[str], progress: Progress, trial: bool) -> Outside:
    """A fit on a grid of any prism. It starts from an even image, since the prior keeps empty places empty.

    A trial leaves the response as given: on too small a prism, that would stand in for the outside.
    """
    moves = [move for move in moves if not (trial and move in BENDS)]
    given, aside = views[0].case, _Aside(progress)
    solver = Settings(fit_cuts=1, prior="sharp")
    case, views = replace(given, domain=grid.domain, cells=grid.cells, solver=solver), [copy(view) for view in views]
    for view in views:
        view.case, view.panel = case, behind(view.panel, grid.domain)
    slabs, plan = image_slabs(grid, progress.comm), plan_for(case, views, True, Reasons(solver), moves)
    plan = replace(plan, ladder=(grid,) * TRIAL_ROUNDS if trial else (*plan.ladder, grid))
    final = Fit(views, plan, aside, {}).run(np.full(slabs.local, _level(views, grid)), grid)
    report = aside.record["second_stage"]
    misfit = np.inf if report.get("failed") else max(final.misfit, report["error"])
    noise = float(np.sqrt(np.mean([errors.noise**2 for errors in final.errors])))
    signal = float(np.sqrt(np.mean([rays.slabs.mean(rays.value**2) for rays in final.terms.rays])))
    image = regridded(final.image, final.terms.grid, grid, progress.comm) * _outside(grid, given.domain, slabs)
    return Outside(grid, image, report.get("moves", {}), misfit, noise, signal)


def _level(views: Sequence[ScanView], grid: Grid) -> float:
    """The even mu_a whose shadows have the same sum as the readings."""
    sums = np.zeros(2)
    for view in views:
        rays, panel = view.binned(grid)
        paths = lengths(grid.domain, panel, rays.slabs) * (rays.weight > 0)
        sums += [rays.slabs.total(-rays.value), rays.slabs.total(paths)]
    return max(sums[0] / max(sums[1], 1e-30), 0.0)


def _outside(grid: Grid, domain: Domain, slabs: Slabs) -> Array:
    """Which of this rank's cells lie outside the prism."""
    inside = np.ones(slabs.local, dtype=bool)
    for axis, index in zip(np.roll(range(domain.dim), -1), np.ogrid[slabs.box], strict=True):
        inside &= abs(grid.centres[axis][index] - domain.centre[axis]) < domain.sides[axis] / 2
    return ~inside
