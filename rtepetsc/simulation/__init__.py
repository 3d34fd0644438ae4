"""Simulated measurements: tables at the top and side nodes of a case's grid, or scans."""

from typing import Any

from mpi4py import MPI

from ..experiment.case import Case
from ..runtime.startup import one_thread
from .scans import simulate_scan
from .tables import simulate_table


def simulate(case: Case, *, comm: MPI.Comm | None = None) -> Any:
    """The case's data, with its noise, from a finer grid than a reconstruction uses. The same on every rank.

    That is a Scan if the instrument has a panel, and otherwise a Data, or a list of them for several turns.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    with one_thread():
        if case.instrument.panel is not None:
            return simulate_scan(case, comm)
        tables = [simulate_table(case, view, comm) for view in range(len(case.instrument.turns))]
    return tables if len(tables) > 1 else tables[0]
