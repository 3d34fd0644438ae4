"""The first stage's solve: a minimisation on each grid of a sequence, with progress, frames and checkpoints."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..experiment.geometry import Array, Grid
from ..runtime.progress import Progress, time_left
from ..views.view import LineView
from .control import Outcome
from .functional import Functional
from .imaging import absorption
from .layout import factor_sizes
from .minimise import Minimiser
from .planes import least_singular_value
from .sequencing import coarser_grids, prolonged
from .settings import ROUGHLY, Plan

STAGE = "convexification"
SINGULAR = 1e-13
"""D_N counts as singular where its least singular value is below this part of its largest."""
USUAL_STEPS, USUAL_STEPS_PROLONGED = 16, 10
"""Gauss-Newton takes about so many steps from the usual start, and from a coarser grid's minimiser."""
SHORT_STEPS = 50
"""Of the many short steps of quasi-Newton and descent, only one in so many is reported and saved."""

Opener = Callable[[Grid, Plan], AbstractContextManager[Minimiser]]
"""Gives the minimiser of the functional on a grid, for the length of a block."""


def minimise_in_sequence(
    views: Sequence[LineView], grid: Grid, plan: Plan, opened: Opener, progress: Progress
) -> PETSc.Vec:
    """A new vector with the minimiser on `grid`, which the record then reports. Raises Interrupted if asked to stop.

    Meanwhile the record's "sequence" lists the coarser grids and those that are finished, so that a solve can resume.
    """
    wanted = [list(each.cells) for each in coarser_grids(grid)] if plan.sequenced else []
    sequence = progress.record.setdefault("sequence", {"coarser": wanted, "finished": []})
    grids = [*(Grid(grid.domain, tuple(cells)) for cells in sequence["coarser"]), grid]
    rough = replace(plan, control=replace(plan.control, tolerance=max(plan.control.tolerance, ROUGHLY)))
    work = [factor_sizes(plan.fans(views, each), 1).sum() for each in grids]
    coarse: tuple[Functional, PETSc.Vec] | None = None
    with ExitStack() as previous:
        for index in range(len(sequence["finished"]), len(grids)):
            last = index == len(grids) - 1
            with ExitStack() as current:
                minimiser = current.enter_context(opened(grids[index], plan if last else rough))
                functional = minimiser.functional
                x = functional.start(plan.paper)
                if coarse:
                    prolonged(*coarse, functional, x)
                    coarse[1].destroy()
                previous.close()
                previous.push(current.pop_all())
            coarse = functional, x
            name = STAGE if last else f"{STAGE} on {_size(grids[index])}"
            steps = USUAL_STEPS_PROLONGED if index else USUAL_STEPS
            later = USUAL_STEPS_PROLONGED * sum(work[index + 1 :]) / work[index]
            outcome = _WatchedSolve(name, minimiser, views, grid, progress, steps, later).run(x)
            sequence["finished"].append({"cells": list(grids[index].cells)} | _counts(outcome))
    coarser = progress.record.pop("sequence")["finished"][:-1]
    report(views, functional, x, outcome, progress)
    progress.record[STAGE]["coarser_grids"] = coarser
    return x


def announce(views: Sequence[LineView], grid: Grid, plan: Plan, progress: Progress) -> None:
    modes = "/".join(dict.fromkeys(str(each.recipe.modes) for each in plan.views))
    shared = f", shared by {len(views)} views" * (len(views) > 1)
    hint = "" if grid == views[0].case.grid else '; solver.start_cells = "full" takes the whole grid'
    progress.say(f"{STAGE}: {_size(grid)}{shared}, N = {modes}{hint}")


def report(
    views: Sequence[LineView], functional: Functional, x: PETSc.Vec, outcome: Outcome, progress: Progress
) -> None:
    """Records how the minimisation ended, and J by term at x. Collective."""
    counts, recipes = _counts(outcome), functional.recipes
    values = list(map(least_singular_value, functional.boundaries, recipes))
    each = [
        {"name": view.name, "modes": recipe.modes, "least_singular_value": value} | counts
        for view, recipe, value in zip(views, recipes, values, strict=True)
    ]
    least, gradient = min(values), x.duplicate()
    terms = functional.evaluate(x, gradient)
    gradient.destroy()
    progress.record[STAGE] = counts | {"least_singular_value": least, "terms": terms, "views": each}
    if least < SINGULAR:
        progress.warn("the matrix D_N is singular in part of the prism, where the convergence theorems do not hold")


def _counts(outcome: Outcome) -> dict[str, Any]:
    return {name: value for name, value in asdict(outcome).items() if name != "history"}


def _size(grid: Grid) -> str:
    return " x ".join(map(str, grid.cells)) + " cells"


class _WatchedSolve:
    """One grid's minimisation, which reports and saves each iterate, and goes on from the last that was saved.

    `name` is that of its history in the record, and frames show the image on `grid`. It is expected to take so many
    `steps`, and the finer grids as long as `later` more.
    """

    def __init__(
        self,
        name: str,
        minimiser: Minimiser,
        views: Sequence[LineView],
        grid: Grid,
        progress: Progress,
        steps: int,
        later: float,
    ) -> None:
        self.name, self.minimiser, self.views, self.grid = name, minimiser, views, grid
        self.progress, self.steps, self.later = progress, steps, later
        self.histories = progress.record["history"]
        self.resumed = len(self.histories.get(name, []))
        self._newton = minimiser.control.optimizer in ("gauss-newton", "newton")
        self._stepped = progress.clock.elapsed

    def _slabs(self, x: PETSc.Vec, readonly: bool) -> dict[str, tuple[Array, int]]:
        """For each part of x, this rank's planes or rows, and the number of the first."""
        unknowns = self.minimiser.functional.unknowns
        arrays = unknowns.arrays(x, readonly)
        return {name: (each.slab(arrays[name]), each.slabs.part.start) for name, each in unknowns.layouts.items()}

    def run(self, x: PETSc.Vec) -> Outcome:
        """Overwrites the start x with the minimiser."""
        if self.resumed:
            for name, (slab, first) in self._slabs(x, readonly=False).items():
                self.progress.restore(name, slab, first)
            x.stateIncrease()
        outcome = self.minimiser.solve(x, self._between, self.histories.get(self.name, [])[:-1])
        if not outcome.converged:
            self.progress.stop_if_due()
        self.histories[self.name] = list(outcome.history)
        self.progress.say(f"{self.name}: {outcome.reason}")
        return outcome

    def _between(self, outcome: Outcome, x: PETSc.Vec) -> bool:
        """Returns whether to stop. An iterate that has converged is not saved as one to go on from."""
        progress, count, steps = self.progress, len(outcome.history) - 1, len(outcome.history) - self.resumed
        stop = any(progress.comm.allgather(progress.due))
        fresh = len(outcome.history) > len(self.histories.get(self.name, []))
        if fresh and (stop or outcome.reason or self._newton or count % SHORT_STEPS == 0):
            left = self._seconds_left(count, bool(outcome.reason)) if self._newton and count > 0 else np.inf
            self._stepped = progress.clock.elapsed
            progress.say(f"{self.name} {count:4}: J = {outcome.history[-1]:.6e}{time_left(left)}")
            progress.frame(lambda: absorption(self.minimiser.functional, x, self.views, self.grid), self.grid)
            if not outcome.converged:
                self.histories[self.name] = list(outcome.history)
                slabs = self._slabs(x, readonly=True)
                progress.save(STAGE, {name: dict(enumerate(*slab)) for name, slab in slabs.items()})
        return stop and steps > 0

    def _seconds_left(self, count: int, ended: bool) -> float:
        """For the whole stage, from the time that the last step took."""
        steps = 0 if ended else max(self.steps - count, 1)
        return (self.progress.clock.elapsed - self._stepped) * (steps + self.later)
