"""A scan becomes what a view takes: the chosen readings with their rays, in an order that suits the fit."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..experiment.case import Case
from ..experiment.geometry import Array, Domain
from ..experiment.instrument import ANGLE_KEYS
from ..experiment.orbit import orbit_angles
from ..experiment.panel import Panel
from ..measurement.axis import Found, find_axis
from ..measurement.lines import lines_of, path_through
from ..measurement.scan import STACKS, Scan
from ..measurement.selection import Selection
from ..runtime.parallel import on_root
from .choices import plane_row, selected_panel, selection_for
from .geometries import panel_of, planned_panel
from .triangulation import COLUMNS, PLAIN, visibility

CLEARLY = 1.5
"""Frames are transposed if shadows move so many times further along their columns than along their rows."""
SAME = 0.01
"""Two geometries whose shadows differ by less than this part of a pixel are one."""


@dataclass(frozen=True, kw_only=True)
class Axis:
    """The `column` of the file's frames on which an orbit's axis falls. A pixel is now `width` of those."""

    column: float
    width: int
    searched: bool
    exact: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Placed(Scan):
    """`panel` has its rays, `numbers` are its shots' in the file, and `axis` is set for the orbit of [instrument]."""

    panel: Panel
    numbers: Array
    axis: Axis | None = None
    warnings: list[str] = field(default_factory=list)


def placed(case: Case, scan: Scan, comm: MPI.Comm | None, arranging: bool = True) -> Placed:
    """Rank 0 of `comm` searches for an axis that the case leaves open. With no `comm`, that is the middle column.

    `arranging` puts an orbit's shots in the order of their path, and its axis along the frames' columns.
    """
    if isinstance(scan, Placed):
        return scan
    instrument, selection = case.instrument, selection_for(case, scan)
    notes, warnings = [*scan.notes, *_unused_angles(case, scan)], _unused_geometry(case, scan)
    if case.domain.dim == 3 and instrument.orbit == "parallel" and instrument.centre_row is None:
        case = _with(case, centre_row=float(selection.rows.mean()))
    panel, axis = selected_panel(case, scan, selection), None

    if scan.vectors is None and instrument.orbit:
        if instrument.axis is not None:
            axis = Axis(column=instrument.axis, width=selection.width, searched=False)
        elif comm and visibility([panel], case.domain, COLUMNS) >= PLAIN:
            column, method, exact = on_root(comm, partial(_searched, case, scan, selection))
            axis = Axis(column=column, width=selection.width, searched=True, exact=exact)
            panel = selected_panel(_with(case, axis=column), scan, selection)
            notes.append(f"the axis falls near column {column:.1f}, from {method}")
        elif comm:
            middle = f"the panel's middle, column {(scan.shape[-1] - 1) / 2:g}"
            warnings.append(f"so short an arc cannot fix the axis, so it is left at {middle}; give instrument.axis")

    panel.check(case.domain)
    if arranging and not lines_of(panel, case.domain):
        selection, panel = _arranged(selection, panel, case.domain)
        axis = None if selection.transposed else axis
    stacks = {name: getattr(scan, name) for name in STACKS}
    if used := selection.described(scan):
        stacks = selection.stacks(scan, instrument.saturation)
        notes.append(f"using {used}")
    return Placed(**stacks, notes=tuple(notes), panel=panel, numbers=selection.shots, axis=axis, warnings=warnings)


def _with(case: Case, **keys: Any) -> Case:
    return replace(case, instrument=replace(case.instrument, **keys))


def _searched(case: Case, scan: Scan, selection: Selection) -> Found:
    instrument = case.instrument
    degrees = orbit_angles(instrument, scan.shape[0], scan.angles)
    focus = ((instrument.source_distance or np.inf) + (instrument.panel_distance or 0)) / np.ravel(
        instrument.pitch or 1
    )[0]
    rows, level = selection.rows.ravel(), not (instrument.tilt or instrument.rise)
    if instrument.orbit == "cone" and level:  # only near the orbit's plane are rays measured twice
        rows = rows[np.sort(np.argsort(abs(rows - plane_row(case, scan, scan.shape[1])))[: 1 + len(rows) // 4])]
    return find_axis(scan, selection.shots, rows, degrees, focus, level)


def _arranged(selection: Selection, panel: Panel, domain: Domain) -> tuple[Selection, Panel]:
    """The estimates of noise want neighbouring shots in turn, and the fit wants shadows to move along rows."""
    order = path_through(panel.sources)
    selection, panel = replace(selection, shots=selection.shots[order]), panel[order]
    turning, units = np.diff(panel.directions(domain.centre), axis=0), panel.steps[1:]
    drift = abs(np.einsum("sa,ska->sk", turning, units / np.linalg.norm(units, axis=2, keepdims=True))).sum(axis=0)
    if drift[-1] <= CLEARLY * drift[0]:
        return selection, panel
    transposed = replace(panel, vectors=panel.vectors[:, [0, 1, 3, 2]], rows=panel.columns, columns=panel.rows)
    return replace(selection, transposed=True), transposed


def _unused_angles(case: Case, scan: Scan) -> list[str]:
    if scan.angles is None:
        return []
    if scan.vectors is not None or not case.instrument.orbit:
        return ["the scan's angles are not used: they serve only an instrument.orbit, for a scan without vectors"]
    return [f"the angles are those of instrument.{key}, not the scan's" for key in case.instrument.given(ANGLE_KEYS)]


def _unused_geometry(case: Case, scan: Scan) -> list[str]:
    """A warning if the scan has vectors, and [instrument] describes other rays."""
    if scan.vectors is None or not case.instrument.has_panel:
        return []
    try:
        planned = planned_panel(case) if case.instrument.pixels else None
        described = planned or panel_of(case, replace(scan, vectors=None, parallel=False))
        shifts = panel_of(case, scan).shadows(case.domain.corners) - described.shadows(case.domain.corners)
        if not (abs(shifts) > SAME).any():
            return []
    except (InputError, ValueError):
        pass
    return ["the scan brings its own vectors, so the other geometry in [instrument] is not used; remove one of them"]
