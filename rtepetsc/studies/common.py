"""What the studies share: the paper's setting, running jobs on many ranks, and writing the report."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..convexification.basis import Basis
from ..convexification.building import functional_for
from ..convexification.control import Control, Outcome
from ..convexification.functional import Functional
from ..convexification.imaging import absorption_at_sites, on_planes
from ..convexification.minimise import Minimiser
from ..convexification.settings import Plan, plan_for
from ..convexification.stopping import Watch, unwatched
from ..experiment.case import Case
from ..experiment.fan import Fan
from ..experiment.fields import cell_means
from ..experiment.geometry import Array
from ..experiment.medium import Medium
from ..experiment.quadrature import gauss
from ..experiment.settings import Reasons, Settings
from ..experiment.shapes import Letter
from ..intake import model_for
from ..io.results.folders import write_text
from ..io.results.saving import json_text
from ..measurement.data import Data
from ..runtime.parallel import say
from ..runtime.timing import Clock
from ..transport.paper.radiance import log_radiance
from ..views.tables import TableView

ALONE = MPI.COMM_SELF


def letter(name: Literal["A", "Omega", "SZ"] = "A", c: float = 5.0, cells: int = 40) -> Case:
    """The paper's medium and sources, which are the defaults, with a letter of absorption c."""
    return Case(cells=(cells, cells), absorption=Letter(name, c))


def with_solver(case: Case, cells: int | None = None, **settings: Any) -> Case:
    return replace(case, cells=(cells, cells) if cells else case.cells, solver=Settings(**settings))


def truth(case: Case) -> Array:
    assert case.absorption
    return cell_means(case.absorption, case.grid, case.grid.whole, 12)


def distance(found: Array, wanted: Array) -> float:
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))


def true_modes(case: Case, modes: int) -> Array:
    """The coefficients W (rows, columns, modes) of the true radiance at the nodes. No reconstruction sees them."""
    assert case.absorption
    medium, cuts = Medium(case.domain, case.sources, case.scattering), max(1, 80 // case.cells[0])
    alpha, weights = gauss(medium.d, 64)
    levels = log_radiance(medium, Fan.through(case.grid), case.absorption, alpha, (cuts, cuts), ALONE)
    return np.array([w[..., 0].T for w, _ in levels]) @ Basis(medium.d, modes).projection(alpha, weights)


def prepared(case: Case, data: Data) -> tuple[TableView, Plan]:
    """The table as a view on one rank, and the plan of its first stage at full size."""
    view = TableView(model_for(replace(case, absorption=None), table=True), data, "the table", ALONE)
    return view, plan_for([view], case.grid, Reasons(case.solver))


@contextmanager
def functional_of(case: Case, data: Data) -> Iterator[Functional]:
    view, plan = prepared(case, data)
    functional = functional_for([view], plan, case.grid, Reasons(case.solver))
    yield functional
    functional.destroy()


def minimise(functional: Functional, x: PETSc.Vec, control: Control, watch: Watch = unwatched) -> Outcome:
    """Overwrites the start x with the minimiser, on the functional's own grid alone."""
    with Minimiser(functional, control, Clock()) as minimiser:
        return minimiser.solve(x, watch)


def image_of(functional: Functional, x: PETSc.Vec) -> Array:
    """mu_a (rows, columns) in 2-D, with no bounds applied."""
    return on_planes(functional, absorption_at_sites(functional, x))[0]


def spread(title: str, work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], comm: MPI.Comm) -> list[Any]:
    """work(*job) for each job, on every rank. The jobs themselves report no progress."""
    logger, done = logging.getLogger("rtepetsc"), {}
    for index in range(comm.rank, len(jobs), comm.size):
        if index // comm.size % max(1, len(jobs) // comm.size // 5) == 0:
            say(comm, f"{title}: {index + 1} of {len(jobs)}")
        disabled, logger.disabled = logger.disabled, True
        try:
            done[index] = work(*jobs[index])
        finally:
            logger.disabled = disabled
    joined = {index: value for part in comm.allgather(done) for index, value in part.items()}
    return [joined[index] for index in range(len(jobs))]


def table(rows: Sequence[dict[str, Any]]) -> str:
    """Rows with the same keys, in Markdown."""

    def line(values: Any) -> str:
        return "| " + " | ".join(f"{v:.3g}" if isinstance(v, float) else str(v) for v in values) + " |\n"

    return line(rows[0]) + line(["---"] * len(rows[0])) + "".join(line(row.values()) for row in rows)


def write_report(out: Path, tables: dict[str, list[dict[str, Any]]], notes: Sequence[str] = (), **extra: Any) -> None:
    """summary.json for programs, and tables.md for people."""
    write_text(out / "summary.json", json_text({"format_version": 1, **extra, "notes": notes, "tables": tables}))
    sections = [f"## {title}\n\n{table(rows)}" for title, rows in tables.items()]
    write_text(out / "tables.md", "\n".join([*(f"{note}\n" for note in notes), *sections]))
