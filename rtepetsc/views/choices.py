"""The shots, rows and binning that a case uses of a scan, and the rays of what is left."""

from dataclasses import replace

import numpy as np

from ..errors import require
from ..experiment.case import Case
from ..experiment.geometry import Array
from ..experiment.panel import Panel
from ..experiment.ranges import chosen
from ..measurement.scan import Scan
from ..measurement.selection import Selection
from .geometries import panel_of


def selection_for(case: Case, scan: Scan) -> Selection:
    instrument, (count, *_, columns), flat = case.instrument, scan.shape, case.domain.dim == 2
    require(flat or len(scan.shape) == 3, f"the scan has shape {scan.shape}, but the case has domain.dim = 3")
    shots = chosen("instrument.use_shots", ":" if instrument.use_shots is None else instrument.use_shots, count)
    width = int(np.ravel(instrument.binning)[0])
    require(columns >= 2 * width or width == 1, f"instrument.binning leaves fewer than 2 of {columns} columns")
    return Selection(shots=shots, rows=_rows(case, scan), width=width, lines=flat)


def _rows(case: Case, scan: Scan) -> Array:
    """(new rows, the old rows of each). A 2-D case takes the mean of the chosen ones, or of those nearest its plane."""
    instrument, count = case.instrument, scan.shape[1] if len(scan.shape) == 3 else 1
    rows = chosen("instrument.use_rows", ":" if instrument.use_rows is None else instrument.use_rows, count)
    if case.domain.dim == 2:
        return (rows if instrument.use_rows is not None else _nearest(plane_row(case, scan, count), count))[None]
    height = int(np.ravel(instrument.binning)[-1])
    steps = set(np.diff(rows).tolist())
    require(len(steps) < 2, "in 3-D, instrument.use_rows must be evenly spaced")
    require(height == 1 or steps <= {1}, "instrument.binning needs instrument.use_rows without a step")
    require(len(rows) >= height, f"instrument.binning merges {height} rows, but there are {len(rows)}")
    return rows[: len(rows) // height * height].reshape(-1, height)


def _nearest(row: float, count: int) -> Array:
    """One row, or two that are about as near."""
    require(
        -0.5 <= row <= count - 0.5, f"the orbit's plane falls on row {row:.1f}, off the panel; give instrument.use_rows"
    )
    distances = abs(np.arange(count) - row)
    return np.flatnonzero(distances <= distances.min() + 0.5 * (distances.min() > 0.25))


def plane_row(case: Case, scan: Scan, count: int) -> float:
    """The row on which the plane of the sources falls."""
    if scan.vectors is None or scan.parallel or count == 1:
        return (count - 1) / 2 if case.instrument.centre_row is None else case.instrument.centre_row
    source, centre, _, v = np.reshape(scan.vectors, (-1, 4, 3))[..., 1].mean(axis=0)
    require(v, "the scan's rows do not run along x2, so it needs a case with domain.dim = 3")
    return float((count - 1) / 2 + (source - centre) / v)


def _whole_panel(case: Case, scan: Scan, rows: Array) -> Panel:
    """For all shots and columns. In 2-D that of one row."""
    if case.domain.dim == 3 or len(scan.shape) == 2:
        return panel_of(case, scan)
    vectors = None
    if scan.vectors is not None:
        parts = np.reshape(scan.vectors, (-1, 4, 3)).copy()
        parts[:, 1] += (rows.mean() - (scan.shape[1] - 1) / 2) * parts[:, 3]
        heights = parts[:, 1 if scan.parallel else 0, 1]
        require(
            np.ptp(heights) <= np.linalg.norm(parts[0, 3]),
            "the scan's shots lie in no one plane x2 = constant, so it needs a case with domain.dim = 3",
        )
        vectors = parts[:, :3, ::2]
    outline = np.broadcast_to(np.float32(0), scan.shape[::2])
    return panel_of(case, Scan(sinogram=outline, vectors=vectors, parallel=scan.parallel, angles=scan.angles))


def selected_panel(case: Case, scan: Scan, selection: Selection) -> Panel:
    panel = _whole_panel(case, scan, selection.rows)
    vectors, centres, width = panel.vectors[selection.shots].copy(), selection.rows.mean(axis=1), selection.width
    vectors[:, 1] -= panel.columns % width / 2 * vectors[:, 2]
    vectors[:, 2] *= width
    if panel.dim == 3:
        vectors[:, 1] += (centres.mean() - (panel.rows - 1) / 2) * vectors[:, 3]
        vectors[:, 3] *= centres[1] - centres[0] if len(centres) > 1 else selection.rows.size
    return replace(panel, vectors=vectors, rows=len(centres), columns=panel.columns // width)
