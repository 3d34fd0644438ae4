"""A case for a measured scan: its orbit, a prism about its object, and a grid that is quick to solve."""

import math
from dataclasses import replace

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array, Domain
from ...experiment.panel import Panel, Parallel
from ...measurement.axis import find_axis
from ...measurement.extent import Extent, carved_extent, orbit_extent
from ...measurement.scan import Scan
from ...measurement.shadows import Shadows, find_shadows
from ..data.recorded import RecordedRig
from .draft import Draft, cells_of, rounded

MOST_CELLS = {2: 256, 3: 96}
"""Along the prism's longest side."""
MOST_READINGS = 20_000_000
"""A scan with more has its pixels merged, as far as the grid allows."""
FEWEST_ROWS = 4
"""Frames with fewer rows than a grid has cells make a 2-D case."""
MARGIN = 0.06
"""The prism is larger than the object by this part."""
SHORT_ARC = 120.0
"""In fewer degrees the shadows tell neither the axis nor the object's length along the beam."""


def describe_scan(draft: Draft, scan: Scan, rig: RecordedRig, dim: int | None) -> None:
    require(dim != 3 or len(scan.shape) == 3, "its frames have one row, so it makes no 3-D case; leave out --dim 3")
    dim = dim or _natural_dim(scan)
    shadows, rig = find_shadows(scan), _simplified(rig, scan.shape[-1])
    extent = _orbit_extent(scan, shadows, rig) if scan.vectors is None else carved_extent(shadows, _panel(scan))
    domain = _clear_of_rig(_prism(extent, dim), scan, rig)
    remark = "it holds the object's shadows, with a margin" if shadows.found else "the field of view"
    doubt = f"{extent.doubt}, so the prism is a guess; it must hold all that absorbs"
    draft.domain(domain, remark, doubt * bool(extent.doubt))

    spacing = max(extent.pixel, domain.sides.max() / MOST_CELLS[dim])
    draft.table("instrument", "the scan's vectors give the geometry" * (scan.vectors is not None))
    if scan.vectors is None:
        _describe_orbit(draft, scan, rig, dim)
    _describe_choices(draft, scan, dim, spacing / extent.pixel)

    draft.table("scattering")
    draft.key("mu_s", 0.0, "0 for X-rays, neutrons, and light in a clear medium")
    cells, finest = cells_of(domain, spacing), cells_of(domain, extent.pixel)
    draft.table("grid")
    draft.key("cells", cells, f"the pixels support up to {finest}" if finest != cells else "as fine as the pixels")
    draft.lines.append("")
    draft.comment("[solver]")
    draft.option("materials", 1, "fit sharp bodies of so many materials, if the object is made of such")


def _natural_dim(scan: Scan) -> int:
    if len(scan.shape) == 2:
        return 2
    if scan.vectors is not None:
        first, centre, u, v = np.reshape(scan.vectors, (-1, 4, 3)).swapaxes(0, 1)
        rays = first if scan.parallel else centre - first
        slopes = [abs(part[:, 1]) / np.linalg.norm(part, axis=1) for part in (rays, u)]
        if np.max(slopes) > 0.01 or np.ptp(centre[:, 1]) > np.linalg.norm(v[0]):
            return 3
    return 2 if scan.shape[1] < FEWEST_ROWS else 3


def _simplified(rig: RecordedRig, columns: int) -> RecordedRig:
    """A parallel beam, unless all of a cone is known and its outer rays stray by half a pixel across the object.

    A recorded axis is kept if it is near the middle. Some writers record its distance from there instead.
    """
    near = rig.axis is not None and abs(rig.axis - (columns - 1) / 2) <= columns / 4 and not rig.mirrored[0]
    rig = replace(rig, axis=rig.axis if near else None)
    if not (rig.pitch and rig.source_distance and rig.panel_distance):
        return replace(rig, source_distance=None, panel_distance=None)
    length = rig.source_distance + rig.panel_distance
    if (columns / 2) ** 2 * rig.pitch[0] / length > 0.5:
        return rig
    shrink = rig.source_distance / length
    return replace(rig, pitch=(rig.pitch[0] * shrink, rig.pitch[1] * shrink), panel_distance=None)


def _distances(rig: RecordedRig) -> tuple[float, float] | None:
    """A cone's, from the axis to the source and to the panel."""
    return (rig.source_distance, rig.panel_distance) if rig.source_distance and rig.panel_distance else None


def _orbit_extent(scan: Scan, shadows: Shadows, rig: RecordedRig) -> Extent:
    pitch, distances, middle = np.array(rig.pitch or (1.0, 1.0)), _distances(rig), (scan.shape[-1] - 1) / 2
    axes = [middle if rig.axis is None else rig.axis]
    if shadows.found and scan.angles is None:
        axes.append(float(np.nanmean(shadows.lower[:, 0] + shadows.upper[:, 0])) / 2)
    elif shadows.found and scan.angles is not None and np.ptp(scan.angles) < SHORT_ARC:
        shadows = replace(shadows, lower=shadows.lower.copy(), upper=shadows.upper.copy())
        shadows.lower[:, 0] = np.minimum(shadows.lower[:, 0], 0)
        shadows.upper[:, 0] = np.maximum(shadows.upper[:, 0], 2 * middle)
    elif shadows.found and scan.angles is not None and rig.axis is None:
        rows = np.arange(scan.shape[1] if len(scan.shape) == 3 else 1)
        focus = sum(distances or [np.inf]) / pitch[0] * (-1 if rig.mirrored[0] else 1)
        axes = [find_axis(scan, np.arange(scan.shape[0]), rows, scan.angles, focus, True)[0]]
    return orbit_extent(shadows, axes, pitch, distances)


def _panel(scan: Scan) -> Panel:
    assert scan.vectors is not None
    dim = len(scan.shape)
    *_, rows, columns = 1, *scan.shape[1:]
    return (Parallel if scan.parallel else Panel)(np.reshape(scan.vectors, (-1, dim + 1, dim)), rows, columns)


def _prism(extent: Extent, dim: int) -> Domain:
    """A Domain has x1 and x2 about 0. Each side has room for the 4 cells that a grid needs."""
    lower, upper = (ends[[0, -1]] if dim == 2 else ends for ends in (extent.lower, extent.upper))
    centre = np.append(np.zeros(dim - 1), (lower[-1] + upper[-1]) / 2)
    half = np.maximum(np.maximum(upper - centre, centre - lower) * (1 + MARGIN), 2 * extent.pixel)
    return _domain(*rounded(centre - half, centre + half))


def _domain(lower: Array, upper: Array) -> Domain:
    return Domain(len(upper), tuple(upper[:-1]), (float(lower[-1]), float(upper[-1])))


def _clear_of_rig(domain: Domain, scan: Scan, rig: RecordedRig) -> Domain:
    """The prism, drawn in until no source or panel is inside it."""
    if scan.vectors is None and (distances := _distances(rig)):
        half = np.array([*domain.half_widths, domain.y[1]])
        half[[0, -1]] = min(half[0], 0.7 * min(distances))
        return _domain(*rounded(-half, half, inwards=True))
    if scan.vectors is None or scan.parallel:
        return domain
    ends = _panel(scan).vectors[:, :2].reshape(-1, len(scan.shape))
    ends = ends[:, [0, -1]] if domain.dim == 2 else ends
    reach = abs(ends - domain.centre) / (domain.sides / 2)
    half = domain.sides / 2
    for end in reach[np.argsort(reach.max(axis=1))]:
        if (end * domain.sides / 2 <= 1.01 * half).all():
            half[end.argmax()] = 0.98 * end.max() * domain.sides[end.argmax()] / 2
    if not half.all():
        raise InputError("a source or a panel stands in the middle of its object; check the order of its vectors")
    return _domain(*rounded(domain.centre - half, domain.centre + half, inwards=True))


def _describe_orbit(draft: Draft, scan: Scan, rig: RecordedRig, dim: int) -> None:
    if distances := _distances(rig):
        draft.key("orbit", "cone")
        draft.key("source_distance", distances[0], "from the axis, in mm")
        draft.key("panel_distance", distances[1])
    elif rig.source_distance:
        draft.key("orbit", "parallel", f"the source is {rig.source_distance / 1000:g} m away")
    else:
        draft.assume("orbit", "parallel", 'a "cone" also needs source_distance and panel_distance, from the axis')

    steps = (np.array(rig.pitch or (1.0, 1.0)) * np.where(rig.mirrored, -1, 1))[: dim - 1]
    pitch = steps[0] if np.ptp(steps) == 0 else steps
    mirrored = "; negative, as the frames are stored mirrored" * bool(steps.min() < 0)
    if rig.pitch:
        draft.key("pitch", pitch, f"the size of a pixel, so lengths are in mm{mirrored}")
    else:
        draft.assume("pitch", pitch, f"lengths are in pixels; with a pixel's true size, scale [domain] alike{mirrored}")

    if scan.angles is None:
        step = (360 if distances else 180) / scan.shape[0]
        draft.lack("angle_step", step, "the degrees from one shot to the next; or give last_angle, or a list of angles")
    if rig.axis is None:
        draft.option("axis", (scan.shape[-1] - 1) / 2, "the column of the axis, counted from 0; left out, it is found")
    else:
        draft.key("axis", rig.axis, "the column of the axis, as the file records it; left out, it is found")


def _describe_choices(draft: Draft, scan: Scan, dim: int, pixels_per_cell: float) -> None:
    draft.option("use_shots", f"0:{scan.shape[0]}:2", "only these, as start:stop:step")
    if dim == 2 and len(scan.shape) == 3:
        draft.option("use_rows", scan.shape[1] // 2, "the slice; left out, it is the one nearest the orbit's plane")
    readings = math.prod(scan.shape if dim == 3 else (scan.shape[0], scan.shape[-1]))
    needed = math.ceil((readings / MOST_READINGS) ** (1 / (dim - 1)))
    binning = min(needed, math.floor(pixels_per_cell), min(scan.shape[1 - dim :]) // 2)
    if binning > 1:
        draft.key("binning", binning, "pixels are merged to suit the grid; lower this for a finer one")
