"""The light that has not scattered yet: in each cell of the solver's grid, and at each pixel."""

import numpy as np
from scipy.sparse import csr_array

from ...experiment.geometry import Array, Domain, Grid
from ...experiment.panel import Panel, Parallel
from ...numerics.compiled import compiled

SAMPLES = 8
"""The most rays along each axis of a cell or a pixel. Cells next to a source need them, and pixels on an edge."""
SPREAD = 0.1
"""A pixel gets one more ray for each such change of optical depth across it: exp is then averaged to 0.05%."""


def padded(grid: Grid) -> tuple[Array, Array, Array]:
    """A grid's cells, lower corner and spacing, with a third axis of one cell about 0 in 2-D."""
    parts = (grid.cells, 1), (np.array(grid.domain.spans)[:, 0], -0.5), (grid.spacing, 1.0)
    cells, corner, spacing = (np.append(given, extra)[:3] for given, extra in parts)
    return cells, corner, spacing


def in_space(points: Array) -> Array:
    """Points or vectors with three coordinates."""
    return np.concatenate([points, np.zeros((*points.shape[:-1], 3 - points.shape[-1]))], axis=-1)


def lamps(panel: Panel) -> Array:
    """Each shot's source, (shots, dim + 1): a point and 1 or, for a parallel beam, the unit vector against it and 0."""
    if isinstance(panel, Parallel):
        rays = panel.vectors[:, 0]
        return np.pad(-rays / np.linalg.norm(rays, axis=1, keepdims=True), [(0, 0), (0, 1)])
    return np.pad(panel.sources, [(0, 0), (0, 1)], constant_values=1)


@compiled()
def _walk(shape: Array, point: Array, step: Array, cells: Array, parts: Array) -> int:
    """Lists the cells that point + t step crosses for t > 0, and the range of t in each. Lengths are in cells."""
    i, j, k = int(point[0]), int(point[1]), int(point[2])
    di, dj, dk = 1 if step[0] > 0 else -1, 1 if step[1] > 0 else -1, 1 if step[2] > 0 else -1
    ri, rj, rk = 1 / max(abs(step[0]), 1e-30), 1 / max(abs(step[1]), 1e-30), 1 / max(abs(step[2]), 1e-30)
    ti, tj, tk = abs(i + (di > 0) - point[0]) * ri, abs(j + (dj > 0) - point[1]) * rj, abs(k + (dk > 0) - point[2]) * rk
    count, t = 0, 0.0
    while 0 <= i < shape[0] and 0 <= j < shape[1] and 0 <= k < shape[2]:
        end = min(ti, tj, tk)
        cells[count], parts[count] = (i * shape[1] + j) * shape[2] + k, end - t
        count, t = count + 1, end
        if end == ti:
            i, ti = i + di, ti + ri
        elif end == tj:
            j, tj = j + dj, tj + rj
        else:
            k, tk = k + dk, tk + rk
    return count


@compiled()
def _beam(
    shape: Array, spacing: Array, dim: int, source: Array, finite: float, sigma: Array, record: bool
) -> tuple[Array, Array, Array, Array, Array]:
    size, longest = len(sigma), shape.sum()
    flux, heading = np.zeros(size), np.zeros((size, 3))
    room = size * 4 * longest if record else 0
    starts, columns, entries = np.zeros(size + 1, np.int32), np.empty(room, np.int32), np.empty(room, np.float32)
    cells, parts, row = np.empty(longest, np.int64), np.empty(longest), np.zeros(size)
    point, step, filled, width = np.empty(3), np.empty(3), 0, spacing[:dim].max()
    for cell in range(size):
        index = cell // (shape[1] * shape[2]), cell // shape[2] % shape[1], cell % shape[2]
        square = 0.0
        for axis in range(3):
            square += ((index[axis] + 0.5 - source[axis]) * spacing[axis]) ** 2
        n = min(max(int(SAMPLES * width / np.sqrt(square)), 2), SAMPLES) if finite else 2
        for sample in range(n**dim):
            square, rest = 0.0, sample
            for axis in range(3):
                point[axis] = index[axis] + ((rest % n + 0.5) / n if axis < dim else 0.5)
                step[axis] = source[axis] - finite * point[axis]
                square, rest = square + (step[axis] * spacing[axis]) ** 2, rest // n
            distance, count, depth = np.sqrt(square), _walk(shape, point, step, cells, parts), 0.0
            for at in range(count):
                depth += sigma[cells[at]] * parts[at]
            light = np.exp(-min(depth * distance, 60.0)) / ((square if dim == 3 else distance) * n**dim)
            flux[cell] += light
            for axis in range(3):
                heading[cell, axis] -= light * step[axis] * spacing[axis] / distance
            if record:
                if filled + count > len(columns):
                    columns, entries = np.concatenate((columns, columns)), np.concatenate((entries, entries))
                for at in range(count):
                    if row[cells[at]] == 0 and parts[at] > 0:
                        columns[filled], filled = cells[at], filled + 1
                    row[cells[at]] += light * parts[at] * distance
        for at in range(starts[cell], filled):
            entries[at], row[columns[at]] = row[columns[at]] / flux[cell], 0
        starts[cell + 1] = filled
    return flux, heading, starts, columns[:filled].copy(), entries[:filled].copy()


def beam(grid: Grid, lamp: Array, sigma: Array, record: bool = False) -> tuple[Array, Array, csr_array]:
    """The mean over each cell of exp(-int sigma) / r^(dim - 1), and the unit vector along which that light travels.

    In a parallel beam r is 1.
    With `record`, the matrix is minus the derivative of the mean's logarithm with respect to sigma.
    """
    shape, corner, spacing = padded(grid)
    source = (in_space(lamp[:-1]) - lamp[-1] * corner) / spacing
    flux, heading, *rows = _beam(shape, spacing, grid.domain.dim, source, lamp[-1], sigma, record)
    return (
        flux,
        heading / np.linalg.norm(heading, axis=1, keepdims=True),
        csr_array(tuple(rows[::-1]), (len(flux),) * 2),
    )


def open_beam(panel: Panel, shot: int, points: Array) -> Array:
    """cos / r^(dim - 1): the light on points of the panel with nothing in the beam. In a parallel beam r is 1."""
    panel = panel[shot : shot + 1]
    lamp = lamps(panel)[0]
    rays = lamp[-1] * points - lamp[:-1]
    return rays @ panel.normals[0] / np.linalg.norm(rays, axis=-1) ** panel.dim


@compiled()
def _chord(spans: Array, ends: Array, column: float, row: float) -> float:
    """The length within the prism of the ray to a point of the panel.

    `ends` (2, dim, dim) has the start and the end of the central ray, and how each moves a column[ and a row] on.
    """
    enter, leave, square = 0.0, 1.0, 0.0
    for axis in range(len(spans)):
        start = ends[0, 0, axis] + column * ends[0, 1, axis] + row * ends[0, -1, axis]
        step = ends[1, 0, axis] + column * ends[1, 1, axis] + row * ends[1, -1, axis] - start
        rate = 1 / step if step else 1e30
        a, b = (spans[axis, 0] - start) * rate, (spans[axis, 1] - start) * rate
        enter, leave, square = max(enter, min(a, b)), min(leave, max(a, b)), square + step * step
    return max(leave - enter, 0.0) * np.sqrt(square)


@compiled()
def _depths(spans: Array, ends: Array, rows: Array, columns: Array, given: Array, mu_s: float) -> Array:
    depths, chords = np.zeros((len(rows), len(ends), len(columns)), np.float32), np.empty(SAMPLES**2)
    tall = len(spans) - 2
    for r, shot, c in np.ndindex(depths.shape):
        rig, low, high = ends[shot], np.inf, 0.0
        for corner in range(2 + 2 * tall):
            chord = _chord(spans, rig, columns[c] + corner % 2 - 0.5, rows[r] + tall * (corner // 2 - 0.5))
            low, high = min(low, chord), max(high, chord)
        n = min(1 + int(mu_s * (high - low) / SPREAD), SAMPLES)
        count, mean, light = n ** (1 + tall), 0.0, 0.0
        for at in range(count):
            across, up = (at % n + 0.5) / n - 0.5, tall * ((at // n + 0.5) / n - 0.5)
            chords[at] = _chord(spans, rig, columns[c] + across, rows[r] + up)
            mean += chords[at] / count
        rate = min(max(given[r, shot, c], 0.0) / mean, mu_s) if given.size and mean else mu_s
        for at in range(count):
            light += np.exp(-min(rate * chords[at], 60.0)) / count
        depths[r, shot, c] = -np.log(light)
    return depths


def scattering_depths(domain: Domain, panel: Panel, box: tuple[slice, ...], mu_s: float, given: Array | None) -> Array:
    """-ln of the mean over each pixel of exp(-int mu_s), for a box of the readings.

    A pixel on the prism's outline sees depths far apart, so this is not the mean of the integral. For a field, that
    mean is `given` and `mu_s` is the largest value.
    """
    rows, columns = (np.arange(n) - (n - 1) / 2 for n in (panel.rows, panel.columns))
    means = np.zeros((0, 0, 0), np.float32) if given is None else np.ascontiguousarray(given, np.float32)
    ends = panel.ends[box[1]]
    spans, ends = (np.ascontiguousarray(part, float) for part in (domain.spans, ends))
    return _depths(spans, ends, rows[box[0]], columns, means, float(mu_s))
