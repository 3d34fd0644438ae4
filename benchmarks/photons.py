"""The physical model against photons that are followed one by one: python benchmarks/photons.py [MILLIONS].

The prism is the unit square or cube, with an absorbing ball. The photons share no code with the model.
"""

import sys

import numpy as np
from mpi4py import MPI
from numba import njit

from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.geometry import Domain, Grid
from rtepetsc.experiment.panel import Panel
from rtepetsc.experiment.scattering import Scattering
from rtepetsc.measurement.counts import panel_slabs
from rtepetsc.transport.physical.beams import open_beam
from rtepetsc.transport.physical.operator import Physical

SOURCE, BALL, RADIUS, MU_A = (-0.3, 0.0, 0.0), (0.1, 0.0, 1.55), 0.18, 3.0
CASES = [  # dimension, scattering depth, g, gap between the prism and the panel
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
    angle, sine = 2 * np.pi * np.random.random(), np.sqrt(max(1 - cosine**2, 0) / (a * a + b * b))
    p, q = sine * np.cos(angle), sine * np.sin(angle)
    return a * cosine + p * a * c - q * b, b * cosine + p * b * c + q * a, c * cosine - p * (a * a + b * b)


@njit
def follow(count, dim, mu_s, g, height, pitch, pixels):
    """The scattered light per unit area in each pixel, and its variance. Photons start towards the prism's bottom."""
    np.random.seed(1)
    sums = np.zeros((2, pixels if dim == 3 else 1, pixels))
    for _ in range(count):
        a, b = np.random.random() - 0.5 - SOURCE[0], (np.random.random() - 0.5) * (dim - 2)
        r = np.sqrt(a * a + b * b + 1)
        x, w, weight, events = (a + SOURCE[0], b, 1.0), (a / r, b / r, 1 / r), r**-dim / count / pitch ** (dim - 1), 0
        while True:
            flight, room = np.random.exponential(1 / mu_s), through_prism(x, w)[1]
            weight *= np.exp(-MU_A * in_ball(x, w, min(flight, room)))
            if flight >= room:
                break
            x = x[0] + flight * w[0], x[1] + flight * w[1], x[2] + flight * w[2]
            w, events = turned(w, dim, g), events + 1
        if events and w[2] > 1e-9:
            t = (height - x[2]) / w[2]
            column, row = (x[0] + t * w[0]) / pitch + pixels / 2, (x[1] + t * w[1]) / pitch + sums.shape[1] / 2
            if 0 <= column < pixels and 0 <= row < sums.shape[1]:
                sums[0, int(row), int(column)] += weight
                sums[1, int(row), int(column)] += weight**2
    return sums


def compare(dim, depth, g, gap, count):
    """The model's errors, as parts of all the light, and the photons' noise."""
    grid, pixels, keep = Grid(Domain(dim), (40,) * dim), 60 if dim == 2 else 24, [0, *range(4 - dim, 3)]
    height, pitch = 2 + gap, 0.8 * (2 + gap) / pixels
    vectors = np.array([SOURCE, [0, 0, height], [pitch, 0, 0], [0, pitch, 0]])[None, : dim + 1, keep]
    panel = Panel(vectors, pixels if dim == 3 else 1, pixels)
    slabs = panel_slabs(panel, MPI.COMM_SELF)
    model = Physical(grid, panel, slabs, Scattering(depth, g, model="physical"))
    ball = cell_means(lambda x: MU_A * (np.linalg.norm(x - np.take(BALL, keep), axis=-1) < RADIUS), grid, grid.whole)
    total = np.exp(model.linearise(np.moveaxis(ball, 0, -1).astype(np.float32))[:, 0])
    total *= open_beam(panel, 0, panel.pixels(0))
    light, variance = follow(count, dim, depth, g, height, pitch, pixels)
    return 1 - model.direct_share[:, 0] - light / total, np.sqrt(variance) / total


if __name__ == "__main__":
    millions = float(sys.argv[1]) if sys.argv[1:] else 20
    print(
        "| dimension | scattering depth | g | gap | mean error | rms error | the photons' noise |\n"
        + "| --- " * 7
        + "|"
    )
    for case in CASES:
        error, noise = compare(*case, int(millions * 1e6 / (4 if case[0] == 2 else 1)))
        figures = error.mean(), np.sqrt(np.mean(error**2)), np.sqrt(np.mean(noise**2))
        print("|", " | ".join([*(f"{x:g}" for x in case), *(f"{x:.1%}" for x in figures)]), "|", flush=True)
