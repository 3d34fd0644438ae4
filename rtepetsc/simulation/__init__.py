"""Simulated measurements: tables at the top and side nodes of a case's grid, or scans."""

from typing import Any

from mpi4py import MPI

from ..experiment.case import Case
from ..runtime.parallel import agreed, private
from ..runtime.startup import one_thread
from ..views.geometries import planned_panel
from .scans import simulate_scan
from .tables import simulate_table


def simulate(case: Case, *, comm: MPI.Comm | None = None) -> Any:
    """The case's data, with its noise, from a finer grid than a reconstruction uses. The same on every rank.

    That is a Scan if the instrument has a panel, and otherwise a Data, or a list of them for several turns.
    """
    return simulated(case, private(comm), whole=True)


def simulated(case: Case, comm: MPI.Comm, whole: bool = False) -> Any:
    """The same. A rank that does not ask for them `whole` keeps only what a reconstruction on `comm` reads there."""
    with agreed(comm):
        panel = planned_panel(case)
    with one_thread():
        if panel:
            return simulate_scan(case, panel, comm, whole)
        tables = [simulate_table(case, view, comm, whole) for view in range(len(case.instrument.turns))]
    return tables if len(tables) > 1 else tables[0]
