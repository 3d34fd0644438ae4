"""The physical model against photons that are followed one by one: python benchmarks/photons.py [MILLIONS].

The prism is the unit square or cube, with an absorbing ball. The photons share no code with the model.
The source is a point below the prism, or that of one shot of an orbit.
"""

import sys

import numpy as np
from mpi4py import MPI
from numba import njit

from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.geometry import Domain, Grid
from rtepetsc.experiment.instrument import Instrument
from rtepetsc.experiment.orbit import orbit_panel
from rtepetsc.experiment.panel import Panel
from rtepetsc.experiment.scattering import Scattering
from rtepetsc.measurement.counts import panel_slabs
from rtepetsc.transport.physical.beams import open_beam
from rtepetsc.transport.physical.operator import Physical

SOURCE, BALL, RADIUS, MU_A = (-0.3, 0.0, 0.0), (0.1, 0.0, 1.55), 0.18, 3.0
PIXELS, AXES = {2: 60, 3: 24}, {2: [0, 2], 3: [0, 1, 2]}
FIXED = [  # dimension, scattering depth, g, gap between the prism and the panel
    (2, 2.0, 0.5, 0.25),
    (2, 5.0, 0.0, 0.25),
    (2, 5.0, 0.9, 0.25),
    (2, 3.0, 0.7, 0.0),
    (3, 2.5, 0.7, 0.25),
    (3, 5.0, 0.0, 0.25),
    (3, 2.0, 0.9, 0.25),
    (3, 5.0, 0.9, 0.25),
    (3, 3.0, 0.7, 0.0),
    (3, 3.0, 0.8, 2.0),
]
ORBITS = [  # dimension, scattering depth, g, beam, angle, tilt, gap between the nearest corner and the panel
    (2, 3.0, 0.7, "parallel", 0, 0, 0.25),
    (2, 3.0, 0.9, "parallel", 30, 0, 0.0),
    (3, 3.0, 0.7, "parallel", 0, 0, 0.25),
    (3, 3.0, 0.9, "parallel", 90, 0, 0.25),
    (3, 3.0, 0.7, "parallel", 120, 25, 0.25),
    (3, 3.0, 0.7, "cone", 30, 0, 0.25),
    (3, 3.0, 0.7, "cone", 45, 0, 0.0),
    (3, 5.0, 0.9, "cone", 220, 30, 0.01),
]


@njit
def through_prism(x, w):
    """The distances at which a ray enters and leaves the prism."""
    enter, leave = 0.0, np.inf
    for axis in range(3):
        middle, rate = (1.5 if axis == 2 else 0.0) - x[axis], 1 / (w[axis] + 1e-300)
        enter, leave = max(enter, middle * rate - abs(rate) / 2), min(leave, middle * rate + abs(rate) / 2)
    return enter, leave


@njit
def in_ball(x, w, length):
    a, b, c = BALL[0] - x[0], BALL[1] - x[1], BALL[2] - x[2]
    along = a * w[0] + b * w[1] + c * w[2]
    half = np.sqrt(max(RADIUS**2 - a * a - b * b - c * c + along**2, 0))
    return max(min(along + half, length) - max(along - half, 0), 0)


@njit
def turned(w, dim, g):
    """A direction drawn from the Henyey-Greenstein law about w."""
    u, (a, b, c) = np.random.random(), w
    if dim == 2:
        angle = 2 * np.arctan((1 - g) / (1 + g) * np.tan(np.pi * (u - 0.5)))
        return a * np.cos(angle) + c * np.sin(angle), 0.0, c * np.cos(angle) - a * np.sin(angle)
    cosine = (1 + g * g - ((1 - g * g) / (1 - g + 2 * g * u)) ** 2) / (2 * g) if g else 2 * u - 1
    a += 1e-9 * (a == b == 0)  # a beam along the last axis has no azimuth
    angle, sine = 2 * np.pi * np.random.random(), np.sqrt(max(1 - cosine**2, 0) / (a * a + b * b))
    p, q = sine * np.cos(angle), sine * np.sin(angle)
    return a * cosine + p * a * c - q * b, b * cosine + p * b * c + q * a, c * cosine - p * (a * a + b * b)


@njit
def dot(a, b):
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@njit
def launched(dim, source, parallel, sides):
    """A photon at a random point of one of the lit sides: its place, its direction and its light."""
    side = sides[np.random.randint(len(sides))]
    a, b, c = np.random.random() - 0.5, (np.random.random() - 0.5) * (dim - 2), np.random.random() - 0.5
    x = side[0] / 2 or a, side[1] / 2 or b, 1.5 + (side[2] / 2 or c)
    ray = source if parallel else (x[0] - source[0], x[1] - source[1], x[2] - source[2])
    r = np.sqrt(dot(ray, ray))
    w = ray[0] / r, ray[1] / r, ray[2] / r
    return x, w, -len(sides) * dot(side, w) / (1 if parallel else r ** (dim - 1))


@njit
def follow(count, dim, mu_s, g, source, parallel, sides, centre, frame, pixels):
    """The scattered light in each pixel, and its variance. `frame` gives a vector's parts along u, v and the normal."""
    np.random.seed(1)
    across, up, normal = frame
    sums = np.zeros((2, pixels if dim == 3 else 1, pixels))
    for _ in range(count):
        (x, w, weight), events = launched(dim, source, parallel, sides), 0
        while True:
            flight, room = np.random.exponential(1 / mu_s), through_prism(x, w)[1]
            weight *= np.exp(-MU_A * in_ball(x, w, min(flight, room)))
            if flight >= room:
                break
            x = x[0] + flight * w[0], x[1] + flight * w[1], x[2] + flight * w[2]
            w, events = turned(w, dim, g), events + 1
        if events and dot(normal, w) > 1e-9:
            t = (dot(normal, centre) - dot(normal, x)) / dot(normal, w)
            hit = x[0] + t * w[0] - centre[0], x[1] + t * w[1] - centre[1], x[2] + t * w[2] - centre[2]
            column, row = dot(across, hit) + pixels / 2, dot(up, hit) + sums.shape[1] / 2
            if 0 <= column < pixels and 0 <= row < sums.shape[1]:
                sums[0, int(row), int(column)] += weight / count
                sums[1, int(row), int(column)] += (weight / count) ** 2
    return sums


def fixed_rig(dim, gap):
    pixels, height = PIXELS[dim], 2 + gap
    pitch = 0.8 * height / pixels
    vectors = np.array([SOURCE, [0, 0, height], [pitch, 0, 0], [0, pitch, 0]])[None, : dim + 1, AXES[dim]]
    return Panel(vectors, pixels if dim == 3 else 1, pixels)


def orbit_rig(dim, beam, angle, tilt, gap):
    pixels, domain = PIXELS[dim], Domain(dim)

    def at(distance):
        source = 2.0 if beam == "cone" else None
        orbit = Instrument(orbit=beam, source_distance=source, panel_distance=distance, pitch=2 / pixels, tilt=tilt)
        return orbit_panel(orbit, domain, np.array([float(angle)]), pixels if dim == 3 else 1, pixels)

    return at(abs(at(1.0).normals).sum() / 2 + gap)


def compare(panel, depth, g, count):
    """The model's errors, as parts of all the light, and the photons' noise."""
    dim, keep = panel.dim, AXES[panel.dim]
    grid = Grid(Domain(dim), (40,) * dim)
    model = Physical(grid, panel, panel_slabs(panel, MPI.COMM_SELF), Scattering(depth, g, model="physical"))
    ball = cell_means(lambda x: MU_A * (np.linalg.norm(x - np.take(BALL, keep), axis=-1) < RADIUS), grid, grid.whole)
    total = np.exp(model.linearise(np.moveaxis(ball, 0, -1).astype(np.float32))[:, 0])
    total *= open_beam(panel, 0, panel.pixels(0)) * np.linalg.norm(panel.steps[0], axis=1).prod()
    vectors = np.array([[0.0, 1, 0]] * 4)
    vectors[: dim + 1] = panel.vectors[0] @ np.eye(3)[keep]
    source, centre, u, v = vectors
    frame = np.array([u / (u @ u), v / (v @ v), panel.normals[0] @ np.eye(3)[keep]])
    parallel, sides = not panel.point_sources, np.vstack([np.eye(3), -np.eye(3)])
    lit = sides @ source < -1e-6 if parallel else sides @ (source - [0, 0, 1.5]) > 0.5
    light, variance = follow(count, dim, depth, g, tuple(source), parallel, sides[lit], centre, frame, panel.columns)
    return 1 - model.direct_share[:, 0] - light / total, np.sqrt(variance) / total


def report(names, cases, rig, millions):
    names = ["dimension", "scattering depth", "g", *names, "mean error", "rms error", "the photons' noise"]
    print("\n|", " | ".join(names), "|\n" + "| --- " * len(names) + "|")
    for dim, depth, g, *placing in cases:
        error, noise = compare(rig(dim, *placing), depth, g, int(millions * 1e6 / (4 if dim == 2 else 1)))
        figures = error.mean(), np.sqrt(np.mean(error**2)), np.sqrt(np.mean(noise**2))
        given = (x if isinstance(x, str) else f"{x:g}" for x in (dim, depth, g, *placing))
        print("|", " | ".join([*given, *(f"{x:.1%}" for x in figures)]), "|", flush=True)


if __name__ == "__main__":
    millions = float(sys.argv[1]) if sys.argv[1:] else 20
    report(["gap"], FIXED, fixed_rig, millions)
    report(["beam", "angle", "tilt", "gap"], ORBITS, orbit_rig, millions)
