"""The first stage: convexification of each view in turn, from its boundary values to an image."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict

import numpy as np
from petsc4py import PETSc

from ..distribution.regridding import from_rig, to_cells
from ..distribution.slabs import image_slabs
from ..errors import InputError
from ..experiment.geometry import Array, Grid
from ..experiment.settings import Reasons
from ..runtime.progress import Layers, Progress, time_left
from ..views.view import LineView
from .basis import Basis
from .boundary import Boundary
from .control import Outcome
from .functional import Functional
from .layout import Layout, useful_ranks
from .minimise import minimise
from .settings import Plan, plan_for, weighted

STAGE = "convexification"
SINGULAR = 1e-13
"""D_N counts as singular where its least singular value is below this part of its largest."""
USUAL_STEPS = 18
"""Gauss-Newton takes about so many steps on any grid, which gives the time left."""
SHORT_STEPS = 50
"""Of the many short steps of quasi-Newton and descent, only one in so many is reported and saved."""


@contextmanager
def functional_for(view: LineView, plan: Plan, reasons: Reasons) -> Iterator[Functional | None]:
    """The functional, or None on ranks beyond the number of planes. Collective."""
    comm, medium = view.comm, view.medium
    working = comm.rank < useful_ranks(plan.fan, comm.size)
    with ExitStack() as stack:
        team = comm.Split(int(working))
        stack.callback(team.Free)
        boundary = None
        if working:
            layout = Layout(plan.fan, plan.recipe.block, team)
            stack.callback(layout.destroy)
            boundary = Boundary(view, layout, Basis(medium.d, plan.recipe.modes, medium.centre), plan.recipe.background)
        readings = view.boundary(boundary.points if boundary else np.zeros((0, medium.domain.dim)), plan.fan.grid)
        if boundary:
            boundary.fill(*readings)
        recipe = weighted(plan, view, comm.bcast(boundary.signal() if boundary else None), reasons)
        yield Functional(boundary, recipe) if boundary else None


def convexify(views: Sequence[LineView], grid: Grid, reasons: Reasons, progress: Progress) -> Array:
    """This rank's slab of the mean of the views' images. It goes on from the checkpoint, and reports in the record."""
    slabs, record = image_slabs(grid, progress.comm), progress.record
    start, done = np.zeros(slabs.local), record.get(STAGE, {}).get("views", [])
    if done:
        progress.restore("start", start, slabs.part.start)
    for view in views[len(done) :]:
        name = STAGE if view is views[0] else f"{STAGE} of {view.name}"
        with progress.clock("set-up"):
            plan = plan_for(view, grid, reasons)
        cells = " x ".join(map(str, plan.fan.grid.cells))
        hint = "" if grid == view.case.grid else '; solver.start_cells = "full" takes the whole grid'
        progress.say(f"{name}: {cells} cells, N = {plan.recipe.modes}{hint}")
        finished = {"start": dict(enumerate(start, slabs.part.start))}
        with ExitStack() as stack:
            with progress.clock("set-up"):
                functional = stack.enter_context(functional_for(view, plan, reasons))
            run = _Run(name, view, plan, grid, functional, progress, finished if done else {})
            stack.callback(run.destroy)
            done = [*done, run.minimise()]
            start += run.image() / len(views)
        record[STAGE] = _joined(done)
        record["settings"], record["choices"] = reasons.values, reasons.reasons
        progress.save(STAGE, finished)
    return start


def _joined(reports: list[dict]) -> dict:
    """The report of the first view that did not converge, or else of the first, with the steps of all."""
    steps = {name: sum(report[name] for report in reports) for name in ("iterations", "linear_iterations")}
    return min(reports, key=lambda report: report["converged"]) | steps | {"views": reports}


class _Run:
    """One minimisation, which reports and saves each iterate. The working ranks lead, and tell the others each time."""

    def __init__(
        self,
        name: str,
        view: LineView,
        plan: Plan,
        grid: Grid,
        functional: Functional | None,
        progress: Progress,
        kept: dict[str, Layers],
    ) -> None:
        self.name, self.view, self.plan, self.grid, self.functional = name, view, plan, grid, functional
        self.progress, self.comm, self.histories = progress, progress.comm, progress.record["history"]
        self.x: PETSc.Vec = None
        unknowns, first = np.zeros(0), 0
        if functional is not None:
            layout, self.x = functional.layout, functional.start(paper=plan.paper)
            flat, values = layout.shape[0] == 1, layout.array(self.x)
            unknowns, first = (values[0], layout.rows.start) if flat else (values, layout.planes.start)
        self.state = kept | {"unknowns": dict(enumerate(unknowns, first))}
        self.resumed, self.began = len(self.histories.get(name, [])), progress.clock.elapsed
        if self.resumed:
            progress.restore("unknowns", unknowns, first)

    def image(self) -> Array:
        """The present image on the stage's grid of the object."""
        fan, images = self.plan.fan, self.functional.images(self.x) if self.functional else {}
        cells = to_cells(fan, {p: m.clip(*self.view.case.solver.bounds) for p, m in images.items()}, self.comm)
        return from_rig(cells, fan.grid, self.view.pose, self.grid, self.comm)

    def minimise(self) -> dict:
        """The report. Raises Interrupted if it was asked to stop."""
        ending = self._follow() if self.functional is None else self._lead(self.functional)
        if isinstance(ending, InputError):
            raise ending
        if not ending["converged"]:
            self.progress.stop_if_due()
        self.histories[self.name] = ending.pop("history")
        self.progress.say(f"{self.name}: {ending['reason']}")
        if ending["least_singular_value"] < SINGULAR:
            self.progress.warn(
                "the matrix D_N is singular in part of the prism, where the convergence theorems do not hold"
            )
        return ending

    def _lead(self, functional: Functional) -> dict | InputError:
        """An InputError from the minimiser reaches all working ranks alike."""
        self.x.stateIncrease()
        least, earlier = functional.least_singular_value(), self.histories.get(self.name, [])[:-1]
        try:
            outcome = minimise(functional, self.x, self.plan.control, self.progress.clock, self._tell, earlier)
        except InputError as error:
            return self.comm.bcast(error)
        return self.comm.bcast(asdict(outcome) | {"least_singular_value": least})

    def _follow(self) -> dict | InputError:
        while isinstance(heard := self.comm.bcast(None), Outcome):
            self._between(heard)
        return heard

    def _tell(self, outcome: Outcome, x: PETSc.Vec) -> bool:
        return self._between(self.comm.bcast(outcome))

    def _between(self, outcome: Outcome) -> bool:
        """An iterate that has converged is not saved as one to go on from."""
        progress, count, steps = self.progress, len(outcome.history) - 1, len(outcome.history) - self.resumed
        stop, newton = any(self.comm.allgather(progress.due)), self.plan.control.optimizer in ("gauss-newton", "newton")
        fresh = len(outcome.history) > len(self.histories.get(self.name, []))
        if fresh and (stop or outcome.reason or newton or count % SHORT_STEPS == 0):
            left = (progress.clock.elapsed - self.began) * (USUAL_STEPS - count) * (newton and steps > 2)
            self.began = progress.clock.elapsed
            progress.say(f"{self.name} {count:4}: J = {outcome.history[-1]:.6e}{time_left(left)}")
            progress.frame(self.image, self.grid)
            if not outcome.converged:
                self.histories[self.name] = list(outcome.history)
                progress.save(STAGE, self.state)
        return stop and steps > 0

    def destroy(self) -> None:
        if self.x is not None:
            self.x.destroy()
