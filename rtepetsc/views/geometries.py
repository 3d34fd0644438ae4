"""The rays of a scan's shots. A geometry is a function that `parts` lists; docs/code.md shows how to add one."""

import numpy as np

from ..errors import InputError, require
from ..experiment.case import Case
from ..experiment.geometry import Array
from ..experiment.orbit import orbit_angles, orbit_panel, whole_turn
from ..experiment.panel import Panel, Parallel
from ..measurement.lines import Line, lines_of
from ..measurement.scan import Scan
from ..parts import GEOMETRIES, first_of
from .model import Model


def planned_panel(case: Case) -> Panel | None:
    """The geometry of the scan to simulate, or None if the case is one of tables."""
    return first_of(GEOMETRIES, case, None)


def panel_of(case: Case, scan: Scan) -> Panel:
    panel = first_of(GEOMETRIES, case, scan)
    require(
        panel,
        "the scan has no vectors, so the case needs an [instrument] table with an orbit or a panel; "
        "rtepetsc init --data writes such a case",
    )
    return panel


def split(model: Model, panel: Panel) -> list[tuple[Array, Panel, Line | None]]:
    """The shots, the panel and the line of each view. Shots that make up no lines or arcs are one view."""
    domain = model.case.domain
    panel.check(domain)
    views: list[tuple[Array, Panel, Line | None]]
    views = [(line.shots, panel[line.shots], line) for line in lines_of(panel, domain)]
    views = views or [(np.arange(len(panel.vectors)), panel, None)]
    for _, part, line in views:
        model.check(part, line)
    return views


def frame_shape(case: Case, scan: Scan | None) -> tuple[int, int]:
    """(rows, columns), from the scan or else from the case."""
    dim = case.domain.dim
    if scan is None:
        if case.instrument.pixels is None:
            raise InputError("to simulate a scan, instrument.pixels must give [columns, rows], or [columns] in 2-D")
        columns, rows, *_ = *case.instrument.pixels, 1
        return rows, columns
    *_, rows, columns = 1, *scan.shape[1:]
    fits = rows == 1 if dim == 2 else len(scan.shape) == 3
    require(fits, f"the scan has shape {scan.shape}, but the case has domain.dim = {dim}")
    return rows, columns


def from_vectors(case: Case, scan: Scan | None) -> Panel | None:
    """A scan that brings its own vectors."""
    if scan is None or scan.vectors is None:
        return None
    dim, pixels = case.domain.dim, frame_shape(case, scan)
    vectors = np.reshape(scan.vectors, (-1, dim + 1, dim))
    return Parallel.along(vectors, *pixels, case.domain) if scan.parallel else Panel(vectors, *pixels)


def from_orbit(case: Case, scan: Scan | None) -> Panel | None:
    """The orbit of [instrument]. One to simulate makes a whole turn, unless the table gives its angles."""
    instrument = case.instrument
    if instrument.orbit is None:
        return None
    rows, columns = _checked_shape(case, scan)
    if scan is None:
        shots = instrument.shots or len(instrument.angles or ())
        require(shots, "to simulate an orbit, [instrument] needs shots or angles")
        recorded: Array | None = whole_turn(instrument, shots)
    else:
        shots, recorded = scan.shape[0], scan.angles
        require(
            instrument.shots in (None, shots),
            f"the scan has {shots} frames, but instrument.shots is {instrument.shots}",
        )
    return orbit_panel(instrument, case.domain, orbit_angles(instrument, shots, recorded), rows, columns)


def _checked_shape(case: Case, scan: Scan | None) -> tuple[int, int]:
    rows, columns = frame_shape(case, scan)
    found = [columns, rows][: case.domain.dim - 1]
    given = list(case.instrument.pixels or found)
    require(given == found, f"instrument.pixels is {given}, but the frames have [columns, rows] = {found}")
    return rows, columns


def from_line(case: Case, scan: Scan | None) -> Panel | None:
    """The line of sources and the fixed panel of [instrument], for each of its turns."""
    instrument, turns = case.instrument, case.instrument.turns
    if instrument.panel is None:
        return None
    (rows, columns), shots = _checked_shape(case, scan), instrument.shots
    if scan is not None:
        frames = scan.shape[0]
        shots = shots or frames // len(turns)
        planned = f"{len(turns)} x {shots} shots"
        require(shots * len(turns) == frames, f"the scan has {frames} frames, but [instrument] has {planned}")
    vectors = [instrument.vectors(case.domain, case.sources, turn, shots) for turn in turns]
    return Panel(np.concatenate(vectors), rows, columns)
