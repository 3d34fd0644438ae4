"""The Carleman-weighted system of a case and its data, as PETSc's objects. docs/convexification.md describes it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from types import TracebackType
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .briefing import announced_views
from .convexification import imaging
from .convexification.building import functional_for
from .convexification.control import Outcome
from .convexification.derivatives import derivative_errors
from .convexification.functional import AddedTerm
from .convexification.minimise import Minimiser, on_all_ranks
from .convexification.settings import Plan, plan_for, slices_only, start_grid
from .convexification.sparse import distributed, stacked
from .convexification.stage import STAGE, announce, minimise_in_sequence, report
from .diagnosis.examination import examine
from .diagnosis.set_up import SetUp
from .distribution.regridding import as_field, as_image
from .distribution.scatter import free_unused
from .distribution.slabs import field_box, image_slabs
from .errors import require
from .estimation import require_room
from .experiment.case import Case
from .experiment.fields import Field
from .experiment.geometry import Array, Grid
from .experiment.settings import Reasons
from .fitting.settings import without_fit
from .intake import Measured, listed
from .reporting import result_fields, result_summary
from .result import Result
from .runtime.parallel import private
from .runtime.progress import Progress
from .runtime.startup import one_thread
from .views.view import LineView


class Term(Protocol):
    """A term that a user adds to J: half the square of its residual. Both methods are collective.

    `problem` is that of the grid in hand, which is a coarser one in the first steps of `Convexification.solve`.
    """

    name: str

    def residual(self, problem: "Convexification", x: PETSc.Vec) -> PETSc.Vec: ...

    def jacobian(self, problem: "Convexification", x: PETSc.Vec) -> PETSc.Mat: ...


class ImageCells(NamedTuple):
    """This rank's cells of the image that are unknowns, for a term to act on.

    `points` (cells, dim) are their centres in the object's coordinates, and `volumes` their shares of the prism.
    `matrix` takes x to mu_a in them.
    """

    points: Array
    volumes: Array
    matrix: PETSc.Mat


class Convexification:
    """The functional J of all views, on the case's grid. It is a context manager, and all it does is collective.

    `weight` replaces the Carleman weight exp(2 lambda (y - b) / (b - a)). It is a function of points (..., dim) in each
    view's own coordinates, where the sources lie at y = 0. `terms` are added to J.
    The case's absorption and noise are never looked at, and nor are the settings of the fit.
    """

    def __init__(
        self,
        case: Case,
        data: Measured,
        *,
        weight: Field | None = None,
        terms: Iterable[Term] = (),
        comm: MPI.Comm | None = None,
    ) -> None:
        require(weight is None or callable(weight), f"weight must be a function of points, not {weight!r}")
        case, progress = replace(case, absorption=None, solver=without_fit(case.solver)), Progress(private(comm))
        with one_thread(), progress.clock("set-up"):
            require_room(case, data, progress.comm)
            self._sets, self._comm = listed(case, data, progress.comm), comm or MPI.COMM_WORLD
            self._all_views = announced_views(case, self._sets, progress)
            views, reasons = [view for view in self._all_views if isinstance(view, LineView)], Reasons(case.solver)
            grid = start_grid(case, None, reasons)
            progress.record |= {"start": STAGE, "start_cells": list(grid.cells)}
            self._build(views, grid, plan_for(views, grid, reasons, weight), list(terms), reasons, progress)

    @classmethod
    def _of_views(cls, *arguments: Any) -> Self:
        """A problem for the arguments of `_build`, which has no `result`: the pipeline's, or one on a coarser grid."""
        problem = cls.__new__(cls)
        problem._build(*arguments)
        return problem

    def _build(
        self, views: Sequence[LineView], grid: Grid, plan: Plan, terms: list[Term], reasons: Reasons, progress: Progress
    ) -> None:
        self._views, self._grid, self._plan, self._terms = views, grid, plan, terms
        self._reasons, self._progress = reasons, progress
        with progress.clock("set-up"):
            self._functional = functional_for(views, plan, grid, reasons)
        self._minimiser = Minimiser(self._functional, plan.control, progress.clock)
        self._exits = ExitStack()
        self._cells: ImageCells | None = None
        self._closed = False
        for term in terms:
            self._add(term)

    def _add(self, term: Term) -> None:
        name, taken = getattr(term, "name", None), [*self._functional.names, "gradient"]
        whole = isinstance(name, str) and all(callable(getattr(term, each, None)) for each in ("residual", "jacobian"))
        require(whole, f"a term needs a name, residual(problem, x) and jacobian(problem, x), which {term!r} lacks")
        require(name not in taken, f"a term's name must be its own, and {name!r} is one of {', '.join(taken)}")
        self._functional.added.append(AddedTerm(term.name, partial(term.residual, self), partial(term.jacobian, self)))
        x = self.initial_guess()
        residual, jacobian = term.residual(self, x), term.jacobian(self, x)
        require(
            isinstance(residual, PETSc.Vec) and isinstance(jacobian, PETSc.Mat),
            f"the term {name!r} must give a PETSc Vec as its residual, and a PETSc Mat as its Jacobian",
        )
        fits = jacobian.getLocalSize() == (residual.getLocalSize(), x.getLocalSize())
        require(
            all(self._functional.comm.allgather(fits)),
            f"the Jacobian of the term {name!r} must have its rows dealt to the ranks as its residual is, "
            "and its columns as x is",
        )
        x.destroy()

    def __enter__(self) -> Self:
        self._exits.enter_context(one_thread())
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        """Destroys the DM and the solvers. Vectors and matrices that were returned stay the caller's."""
        if self._closed:
            return
        self._closed = True
        self._minimiser.__exit__(kind, error, trace)
        self._exits.close()
        if on_all_ranks(error):
            if self._cells:
                self._cells.matrix.destroy()
            self._functional.destroy()
            free_unused(self._functional.comm)

    def _check(self, x: PETSc.Vec | None = None) -> None:
        """Refuses a problem that is closed, and an x that is not one of its vectors."""
        require(not self._closed, "this Convexification is closed; use it inside its with block")
        if x is not None:
            fits = isinstance(x, PETSc.Vec) and x and x.getLocalSize() == len(self._functional.unknowns.free)
            require(all(self._functional.comm.allgather(bool(fits))), "x must be a Vec of this problem's dm")

    @property
    def dm(self) -> PETSc.DM:
        """A DMDA for one view, and for several a composite of one for their modes and one for the image."""
        self._check()
        return self._functional.unknowns.dm

    @property
    def snes(self) -> PETSc.SNES:
        """Gauss-Newton on gradient = 0, with the options prefix carleman_."""
        self._check()
        return self._minimiser.snes

    @property
    def tao(self) -> PETSc.TAO:
        """L-BFGS if solver.optimizer asks for it, and else Newton's method, with the options prefix carleman_."""
        self._check()
        return self._minimiser.tao

    @property
    def image(self) -> ImageCells:
        """Where the image's unknowns are, and the matrix that takes x to mu_a there."""
        self._check()
        if self._cells is None:
            image, unknowns = self._functional.image, self._functional.unknowns
            require(image, "the paper's preset has no image among its unknowns; solver.nonnegative = true adds one")
            assert image
            rows = unknowns.rows_by_x()[1][np.flatnonzero(image.free)] / image.depth
            points = self._views[0].pose.to_object(image.points) if len(self._views) == 1 else image.points
            self._cells = ImageCells(points, image.volumes, distributed(rows, len(unknowns.free), unknowns.comm))
        return self._cells

    def initial_guess(self) -> PETSc.Vec:
        """A new vector whose modes interpolate the boundary values, and whose image is empty."""
        self._check()
        return self._functional.start(self._plan.paper)

    def terms(self, x: PETSc.Vec) -> dict[str, float]:
        """The terms of J by name. Their sum is J."""
        self._check(x)
        gradient = x.duplicate()
        values = self._functional.evaluate(x, gradient)
        gradient.destroy()
        return values

    def residual(self, x: PETSc.Vec) -> PETSc.Vec:
        """A new vector whose half square is J. Each rank holds its share of each term, in the order of `terms`."""
        self._check(x)
        values = np.concatenate([*self._functional.residuals(x).values()])
        vector = PETSc.Vec().create(self._functional.comm)
        vector.setSizes((len(values), None))
        vector.setUp()
        vector.setArray(values)
        return vector

    def jacobian(self, x: PETSc.Vec) -> PETSc.Mat:
        """A new assembled matrix of the derivatives of `residual` by x."""
        self._check(x)
        rows = stacked((rows for _, rows in self._functional.jacobians(x)), x.getSize())
        return distributed(rows, x.getLocalSize(), self._functional.comm)

    def check_derivatives(self, x: PETSc.Vec | None = None, seed: int = 0) -> dict[str, float]:
        """The relative error of each term's Jacobian, and of the "gradient" of J, against central differences.

        They are taken in a random direction, near x or near the initial guess. Right ones are below about 1e-5.
        """
        self._check(x)
        point = self.initial_guess() if x is None else x.copy()
        errors = derivative_errors(self._functional, point, seed)
        point.destroy()
        return errors

    def solve(self) -> PETSc.Vec:
        """A new vector that minimises J, by solver.optimizer. Newton-type methods start from coarser grids."""
        self._check()
        if self._progress.checkpoint is None:
            self._progress.record["history"] = {}
        with one_thread():
            return minimise_in_sequence(self._views, self._grid, self._plan, self._opened, self._progress)

    @contextmanager
    def _opened(self, grid: Grid, plan: Plan) -> Iterator[Minimiser]:
        """The minimiser of this problem, or of the same one on a coarser grid."""
        if grid == self._grid:
            yield self._minimiser
            return
        with self._of_views(self._views, grid, plan, self._terms, self._reasons, self._progress) as coarse:
            yield coarse._minimiser

    def result(self, x: PETSc.Vec, *, with_modes: bool = False) -> Result:
        """The image that x holds, on the case's grid. Unless solver.diagnostics is off, it is judged against the data.

        `with_modes` adds the fields W_0, W_1, ..., and the sizes of the weighted residuals of the equation and the
        coupling. With several views their names end in _view_1, _view_2, ...
        """
        self._check(x)
        views, functional, case = self._views, self._functional, self._views[0].case
        progress, box = copy(self._progress), field_box(case.grid, functional.comm)
        progress.record = record = deepcopy(self._progress.record)
        outcome = self._minimiser.outcome_at(x) or Outcome(reason="x is not where a solver of this problem ended")
        with one_thread():
            if record["history"].get(STAGE) != outcome.history:  # x is not from the last call of `solve`
                record["history"] = {STAGE: list(outcome.history)}
                report(views, functional, x, outcome, progress)
            images = {"mu_a": imaging.absorption(functional, x, views, case.grid)}
            images |= imaging.modes_and_residuals(functional, x, views, case.grid) if with_modes else {}
            fields, frame = result_fields(case, images, box), None
            if case.solver.diagnostics and not slices_only(case):
                with progress.clock("diagnostics"):
                    set_up = SetUp(case, self._sets, record)
                    field, frame = examine(set_up, self._all_views, as_image(fields["mu_a"]), progress)
                fields["resolution"] = as_field(field)
        summary = result_summary(self._all_views, self._reasons, progress, "") | {"diagnosed": "resolution" in fields}
        return Result(case.grid, box, fields, summary, self._comm, frame)


def first_stage(views: Sequence[LineView], grid: Grid, reasons: Reasons, progress: Progress) -> Array:
    """This rank's slab of the views' image on a grid of the object. It goes on from the checkpoint. Collective."""
    slabs, record = image_slabs(grid, progress.comm), progress.record
    if STAGE in record:
        return progress.restore("start", np.zeros(slabs.local), slabs.part.start)
    with progress.clock("set-up"):
        plan = plan_for(views, grid, reasons)
    plan = replace(plan, rows=record.get("sequence", {}).get("plane_rows", plan.rows))
    announce(views, grid, plan, progress)
    with Convexification._of_views(views, grid, plan, [], reasons, progress) as problem:
        x = problem.solve()
        start = imaging.absorption(problem._functional, x, views, grid)
        x.destroy()
    record["settings"], record["choices"] = reasons.values, reasons.reasons
    progress.save(STAGE, {"start": dict(enumerate(start, slabs.part.start))})
    return start
