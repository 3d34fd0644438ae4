"""The door: tables and scans become views."""

from collections.abc import Sequence
from dataclasses import replace
from pkgutil import resolve_name

import numpy as np
from mpi4py import MPI

from .errors import InputError, require
from .experiment.case import Case
from .experiment.geometry import Array
from .measurement.data import Data
from .measurement.scan import Scan
from .models.direct import DirectModel
from .parts import MODELS
from .runtime.parallel import agreed
from .views.geometries import split
from .views.model import Model
from .views.placing import Placed, placed
from .views.scans import LineScanView, ScanView
from .views.tables import TableView
from .views.view import View

Measured = Data | Scan | Sequence[Data | Scan]


def model_for(case: Case, table: bool = False) -> Model:
    """The one that the case names, for a boundary table or a scan."""
    name = case.scattering.model
    model = resolve_name(MODELS[name])(case)
    require(model.reads_tables or not table, f'scattering.model = "{name}" needs a scan, not a boundary table')
    return DirectModel(case) if case.scattering.absent and model.only_scatters and not table else model


def listed(
    case: Case, data: Measured, comm: MPI.Comm | None = MPI.COMM_SELF, arranging: bool = True
) -> list[Data | Placed]:
    """The data sets, each scan with its rays. Several scans without vectors take one each of the instrument's turns.

    See `placed` for the other arguments. Collective: what it refuses, it refuses on every rank.
    """
    sets = list(data) if isinstance(data, Sequence) else [data]
    require(sets and all(isinstance(each, Data | Scan) for each in sets), "data must be Data, a Scan or a list of them")
    raw = [(index, each) for index, each in enumerate(sets) if isinstance(each, Scan) and not isinstance(each, Placed)]
    bare, turns, cases = [index for index, scan in raw if scan.vectors is None], case.instrument.turns, {}
    if len(bare) > 1 and not case.instrument.orbit:
        require(len(bare) == len(turns), f"{len(bare)} scans have no vectors, so instrument.turns needs as many angles")
        for index, turn in zip(bare, turns, strict=True):
            cases[index] = replace(case, instrument=replace(case.instrument, turns=(turn,)))
    if not any(isinstance(each, Scan) for each in sets):
        for key in case.instrument.given(("use_shots", "use_rows", "binning")):
            raise InputError(f"instrument.{key} needs a scan, not a boundary table")
    return [
        each if isinstance(each, Data) else placed(cases.get(index, case), each, comm, arranging)
        for index, each in enumerate(sets)
    ]


def views_of(case: Case, data: Measured, comm: MPI.Comm) -> list[View]:
    """A view for each table, and for each line or arc of each scan. Collective."""
    views: list[View] = []
    for each in listed(case, data, comm):
        with agreed(comm):
            model = model_for(case, isinstance(each, Data))
        if isinstance(each, Data):
            views.append(TableView(model, each, f"view {len(views) + 1} (turn {each.turn:g})", comm))
            continue
        with agreed(comm):
            parts = split(model, each.panel)
        for shots, panel, line in parts:
            name = f"view {len(views) + 1} (shots {_ranges(each.numbers, shots)})"
            view = LineScanView(model, each, panel, line, name, comm) if line else None
            views.append(view or ScanView(model, each, panel, shots, name, comm))
    return views


def _ranges(numbers: Array, shots: Array) -> str:
    """The numbers of some of a scan's shots, as runs in which none of its others lies."""
    ordered = np.sort(numbers)
    places = np.searchsorted(ordered, np.sort(numbers[shots]))
    runs = np.split(ordered[places], 1 + np.flatnonzero(np.diff(places) > 1))
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(texts if len(texts) <= 3 else [*texts[:2], "...", texts[-1]])
