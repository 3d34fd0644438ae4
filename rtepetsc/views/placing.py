"""A scan gets its rays, and is cut down to the shots, rows and pixels that the case uses."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import InputError, require
from ..experiment.case import Case
from ..experiment.geometry import Array, Domain
from ..experiment.instrument import ANGLE_KEYS
from ..experiment.orbit import orbit_angles
from ..experiment.panel import Panel
from ..experiment.ranges import chosen
from ..measurement.axis import Found, find_axis
from ..measurement.lines import lines_of, path_through
from ..measurement.scan import STACKS, Scan
from ..measurement.selection import Selection
from .geometries import panel_of, planned_panel
from .triangulation import COLUMNS, PLAIN, visibility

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


def placed(case: Case, scan: Scan, searching: bool = True, arranging: bool = True) -> Placed:
    """Only when `searching` for the axis does it read any frames. It does not communicate.

    `arranging` puts an orbit's shots in the order of their path, and its axis along the frames' columns.
    """
    if isinstance(scan, Placed):
        return scan
    instrument, solid = case.instrument, len(scan.shape) == 3
    require(solid or case.domain.dim == 2, f"the scan has shape {scan.shape}, but the case has domain.dim = 3")
    notes, warnings = list(scan.notes), _unused_geometry(case, scan)
    shots = chosen("instrument.use_shots", ":" if instrument.use_shots is None else instrument.use_shots, scan.shape[0])
    rows, width = _rows(case, scan), int(np.ravel(instrument.binning)[0])
    require(
        scan.shape[-1] >= 2 * width or width == 1, f"instrument.binning leaves fewer than 2 of {scan.shape[-1]} columns"
    )
    selection = Selection(shots=shots, rows=rows, width=width, lines=case.domain.dim == 2)
    if case.domain.dim == 3 and instrument.orbit == "parallel" and instrument.centre_row is None:
        case = replace(case, instrument=replace(instrument, centre_row=float(rows.mean())))
    panel, axis = _selected(_whole_panel(case, scan, rows), selection), None

    if scan.vectors is None and instrument.orbit and instrument.axis is not None:
        axis = Axis(column=instrument.axis, width=width, searched=False)
    elif scan.vectors is None and instrument.orbit and searching:
        if visibility([panel], case.domain, COLUMNS) >= PLAIN:
            column, method, exact = _axis(case, scan, selection)
            case = replace(case, instrument=replace(case.instrument, axis=column))
            panel, axis = (
                _selected(_whole_panel(case, scan, rows), selection),
                Axis(column=column, width=width, searched=True, exact=exact),
            )
            notes.append(f"the axis falls near column {column:.1f}, from {method}")
        else:
            warnings.append(
                "so short an arc cannot fix the axis, so it is left at the panel's middle, column "
                f"{(scan.shape[-1] - 1) / 2:g}; give instrument.axis"
            )
    if scan.vectors is None and scan.angles is not None and (keys := instrument.given(ANGLE_KEYS)):
        notes.append(f"the angles are those of instrument.{keys[0]}, and not the scan's own")
    if scan.angles is not None and (scan.vectors is not None or not instrument.orbit):
        notes.append("the scan's angles are not used: they serve only an instrument.orbit, for a scan without vectors")

    panel.check(case.domain)
    arranging = arranging and not lines_of(panel, case.domain)
    if arranging:
        order = path_through(panel.sources)
        selection, panel = replace(selection, shots=shots[order]), panel[order]
    if arranging and _turns_about_rows(panel, case.domain):
        selection, axis = replace(selection, transposed=True), None
        panel = replace(panel, vectors=panel.vectors[:, [0, 1, 3, 2]], rows=panel.columns, columns=panel.rows)
    stacks = {name: getattr(scan, name) for name in STACKS}
    if used := _described(selection, scan):
        stacks = selection.stacks(scan, instrument.saturation)
        notes.append(f"using {used}")
    return Placed(**stacks, notes=tuple(notes), panel=panel, numbers=selection.shots, axis=axis, warnings=warnings)


def _rows(case: Case, scan: Scan) -> Array:
    """(new rows, the old rows of each). A 2-D case takes the mean of the chosen ones, or of those nearest its plane."""
    instrument, count = case.instrument, scan.shape[1] if len(scan.shape) == 3 else 1
    rows = chosen("instrument.use_rows", ":" if instrument.use_rows is None else instrument.use_rows, count)
    if case.domain.dim == 2:
        return (rows if instrument.use_rows is not None else _nearest(_plane_row(case, scan, count), count))[None]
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


def _plane_row(case: Case, scan: Scan, count: int) -> float:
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


def _selected(panel: Panel, selection: Selection) -> Panel:
    vectors, centres, width = panel.vectors[selection.shots].copy(), selection.rows.mean(axis=1), selection.width
    vectors[:, 1] -= panel.columns % width / 2 * vectors[:, 2]
    vectors[:, 2] *= width
    if panel.dim == 3:
        vectors[:, 1] += (centres.mean() - (panel.rows - 1) / 2) * vectors[:, 3]
        vectors[:, 3] *= centres[1] - centres[0] if len(centres) > 1 else selection.rows.size
    return replace(panel, vectors=vectors, rows=len(centres), columns=panel.columns // width)


def _axis(case: Case, scan: Scan, selection: Selection) -> Found:
    instrument = case.instrument
    degrees = orbit_angles(instrument, scan.shape[0], scan.angles)
    focus = ((instrument.source_distance or np.inf) + (instrument.panel_distance or 0)) / np.ravel(
        instrument.pitch or 1
    )[0]
    rows, level = selection.rows.ravel(), not (instrument.tilt or instrument.rise)
    if instrument.orbit == "cone" and level:  # only near the orbit's plane are rays measured twice
        rows = rows[np.sort(np.argsort(abs(rows - _plane_row(case, scan, scan.shape[1])))[: 1 + len(rows) // 4])]
    return find_axis(scan, selection.shots, rows, degrees, focus, level)


def _turns_about_rows(panel: Panel, domain: Domain) -> bool:
    """Whether shadows move along the columns of an orbit's frames. The fit's ranks and filter want them along rows."""
    if panel.dim == 2:
        return False
    turning = np.diff(panel.directions(domain.centre), axis=0)
    along = abs(np.einsum("sa,ska->sk", turning, panel.steps[1:] / np.linalg.norm(panel.steps[1:], axis=2)[..., None]))
    return bool(along[:, 1].sum() > 1.5 * along[:, 0].sum())


def _described(selection: Selection, scan: Scan) -> str:
    """What is used of the scan, or nothing if that is all of it as it is."""
    rows, parts = selection.rows, []
    if len(selection.shots) < scan.shape[0]:
        parts.append(f"{len(selection.shots)} of {scan.shape[0]} shots")
    if (np.diff(selection.shots) < 0).any():
        parts.append("the shots in their order along the orbit")
    span = f"rows {rows.min()} to {rows.max()}" if rows.size > 1 else f"row {rows.min()}"
    if len(scan.shape) == 3 and (selection.lines or rows.size < scan.shape[1]):
        parts.append(f"{'the mean of ' * (selection.lines and rows.size > 1)}{span} of {scan.shape[1]}")
    if selection.width > 1 or (rows.shape[1] > 1 and not selection.lines):
        parts.append(f"pixels merged by {selection.width}" + f" x {rows.shape[1]}" * (not selection.lines))
    if selection.transposed:
        parts.append("frames transposed, so that the axis runs along their columns")
    return ", ".join(parts)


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
