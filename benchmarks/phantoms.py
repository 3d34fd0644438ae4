"""Orbits of ellipsoids, whose line integrals are exact, with photon noise. They share no tracer with the package."""

import numpy as np
from numba import njit
from scipy.spatial.transform import Rotation

import rtepetsc as rt
from rtepetsc.experiment.orbit import orbit_panel

PHOTONS = 30000


def ellipsoids(domain, seed, kind):
    """Rows of (centre, the matrix that makes a unit ball, the value added). The largest optical depth is about 2.

    A "body" has a dense shell round soft parts, "parts" lie in the clear, and a "plate" has dense discs in two layers.
    """
    random = np.random.default_rng(seed)
    half = (domain.sides if domain.dim == 3 else np.insert(domain.sides, 1, 1e9)) / 2  # in 2-D they are cylinders
    unit, found = 1 / half[0], []

    def put(centre, radii, value, turn=None):
        turn = Rotation.from_euler("y", random.uniform(0, 180), degrees=True) if turn is None else turn
        centre = np.multiply(centre, half) * [1, domain.dim == 3, 1]
        found.append([*centre, *(turn.as_matrix() / (np.multiply(radii, half))[:, None]).ravel(), value * unit])

    upright = Rotation.identity()
    if kind == "body":
        put((0, 0, 0), (0.72, 0.9, 0.9), 2.0, upright)
        put((0, 0, 0.01), (0.66, 0.83, 0.83), -1.2, upright)
    if kind == "plate":
        put((0, 0, 0), (0.9, 0.6, 0.9), 0.6, upright)
    for _ in range(14):
        centre, radii = random.uniform(-0.42, 0.42, 3), random.uniform(0.04, 0.2, 3)
        if kind == "plate":
            put(centre * [1.3, 0, 1.3] + [0, random.choice([-0.25, 0.25]), 0], radii * [1, 0, 1] + [0, 0.12, 0], 3.0)
        else:
            put(
                centre * (1 if kind == "body" else 1.3),
                radii,
                random.choice([-0.3, 0.3, 1] if kind == "body" else [1, 3]),
            )
    return np.array(found)


@njit(fastmath=True)
def _integrals(starts, ends, bodies):
    sums = np.zeros(len(ends))
    for body in bodies:
        m = body[3:12]
        for i in range(len(ends)):
            x, y, z = ends[i, 0] - body[0], ends[i, 1] - body[1], ends[i, 2] - body[2]
            u, v, w = ends[i, 0] - starts[i, 0], ends[i, 1] - starts[i, 1], ends[i, 2] - starts[i, 2]
            a = b = c = 0.0
            for k in range(0, 9, 3):
                p, d = m[k] * x + m[k + 1] * y + m[k + 2] * z, m[k] * u + m[k + 1] * v + m[k + 2] * w
                a, b, c = a + d * d, b + p * d, c + p * p
            sums[i] += body[12] * 2 * np.sqrt(max(b * b - a * (c - 1), 0) * (u * u + v * v + w * w)) / a
    return sums


@njit(fastmath=True)
def _values(points, bodies):
    values = np.zeros(len(points))
    for body in bodies:
        m = body[3:12]
        for i in range(len(points)):
            x, y, z, square = points[i, 0] - body[0], points[i, 1] - body[1], points[i, 2] - body[2], 0.0
            for k in range(0, 9, 3):
                square += (m[k] * x + m[k + 1] * y + m[k + 2] * z) ** 2
            values[i] += body[12] * (square < 1)
    return values


def _solid(points):
    points = points.reshape(-1, points.shape[-1])
    return np.ascontiguousarray(points if points.shape[1] == 3 else np.insert(points, 1, 0, axis=1))


def _parts(count, dim):
    """The centres of count^dim equal parts of a unit cell."""
    return np.stack(np.meshgrid(*[(np.arange(count) + 0.5) / count - 0.5] * dim), axis=-1).reshape(-1, dim)


def cell_means(grid, bodies):
    dim, centres = grid.domain.dim, np.stack(np.meshgrid(*grid.centres, indexing="ij"), axis=-1)
    offsets = _parts(6 if dim == 2 else 3, dim) * grid.spacing
    return sum(_values(_solid(centres + offset), bodies) for offset in offsets).reshape(grid.cells) / len(offsets)


def scanned(domain, instrument, degrees, bodies, photons=PHOTONS):
    """A scan with angles and no vectors. A pixel sums the light of 2 x 2 rays, or of 4 in 2-D."""
    columns, rows, *_ = *instrument.pixels, 1
    panel, random, frames = orbit_panel(instrument, domain, degrees, rows, columns), np.random.default_rng(0), []
    for shot in range(len(degrees)):
        one, light = panel[shot : shot + 1], []
        for offset in _parts(4 if domain.dim == 2 else 2, domain.dim - 1):
            ends = one.pixels(0) + offset @ one.steps[0]
            starts = np.broadcast_to(one.sources[0] if one.point_sources else ends - one.vectors[0, 0], ends.shape)
            light.append(np.exp(-_integrals(_solid(starts), _solid(ends), bodies)))
        frames.append(random.poisson(photons * np.mean(light, axis=0)).reshape(instrument.pixels[::-1]))
    return rt.Scan(
        frames=np.array(frames, np.uint16), flat=np.full(instrument.pixels[::-1], photons, "f"), angles=degrees
    )
