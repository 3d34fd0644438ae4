"""The door: tables and scans become views."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..errors import require
from ..experiment.case import Case
from ..measurement.data import Data
from ..measurement.lines import lines_of
from ..measurement.scan import Scan
from ..runtime.parallel import agreed
from .scans import ScanView, panel_of
from .tables import TableView
from .view import View

Measured = Data | Scan | Sequence[Data | Scan]


def listed(case: Case, data: Measured) -> list[Data | Scan]:
    """The data sets. Several scans without vectors take one each of the instrument's turns."""
    sets = list(data) if isinstance(data, Sequence) else [data]
    require(sets and all(isinstance(each, Data | Scan) for each in sets), "data must be Data, a Scan or a list of them")
    bare = [index for index, each in enumerate(sets) if isinstance(each, Scan) and each.vectors is None]
    turns = case.instrument.turns
    if len(bare) > 1:
        require(len(bare) == len(turns), f"{len(bare)} scans have no vectors, so instrument.turns needs as many angles")
        for index, turn in zip(bare, turns, strict=True):
            scan = sets[index]
            assert isinstance(scan, Scan)
            vectors = panel_of(replace(case, instrument=replace(case.instrument, turns=(turn,))), scan).vectors
            sets[index] = replace(scan, vectors=np.reshape(vectors, (len(vectors), -1)))
    return sets


def views_of(case: Case, data: Measured, comm: MPI.Comm) -> list[View]:
    """A view for each table, and for each line or arc of each scan. Collective."""
    with agreed(comm):
        sets = listed(case, data)
    views: list[View] = []
    for each in sets:
        if isinstance(each, Data):
            views.append(TableView(case, each, f"view {len(views) + 1} (turn {each.turn:g})", comm))
            continue
        with agreed(comm):
            panel = panel_of(case, each)
            lines = lines_of(panel, case.domain)
        for line in lines:
            name = f"view {len(views) + 1} (shots {line.shots.min()} to {line.shots.max()})"
            views.append(ScanView(case, each, panel, line, name, comm))
    return views
