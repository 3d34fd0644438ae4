"""Seeded random objects in the paper's rig, for the benchmarks of shapes."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

import rtepetsc as rt

CENTRE, REACH = np.array([0.0, 1.5]), 0.3


@dataclass(frozen=True)
class Stroke:
    """All points within `radius` of a chain of straight lines."""

    corners: np.ndarray
    radius: float

    def __call__(self, points):
        inside = np.zeros(points.shape[:-1], bool)
        near = (abs(points - self.corners.mean(axis=0)) <= np.ptp(self.corners, axis=0) + self.radius).all(axis=-1)
        for start, end in pairwise(self.corners):
            offsets, step = points[near] - start, end - start
            along = (offsets @ step / (step @ step)).clip(0, 1)
            inside[near] |= np.linalg.norm(offsets - along[:, None] * step, axis=1) < self.radius
        return inside


@dataclass(frozen=True)
class Blob:
    """A turned ellipse or, with a higher `power`, a rounded box."""

    centre: np.ndarray
    halves: np.ndarray
    angle: float
    power: float

    def __call__(self, points):
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return (abs((points - self.centre) @ [[cos, -sin], [sin, cos]] / self.halves) ** self.power).sum(axis=-1) < 1


def part(random):
    kind, radius = random.choice(["lines", "arc", "blob"]), random.uniform(0.035, 0.055)
    if kind == "lines":
        return Stroke(CENTRE + random.uniform(-REACH, REACH, (random.integers(2, 5), 2)), radius)
    size = random.uniform(0.12, 0.24)
    centre = CENTRE + random.uniform(size - REACH, REACH - size, 2)
    if kind == "blob":
        return Blob(centre, size * random.uniform(0.35, 0.9, 2), random.uniform(0, np.pi), random.choice([2, 6]))
    angles = random.uniform(0, 2 * np.pi) + np.linspace(0, random.uniform(np.pi, 2 * np.pi), 24)
    return Stroke(centre + size * np.column_stack([np.cos(angles), np.sin(angles)]), radius)


def case_for(seed):
    """One to three parts. Even seeds are the paper's experiment with mu_a from 3 to 30, and odd ones have a kernel that
    conserves light, 0.1% to 1% white noise, and mu_a from 3 to 10."""
    random, noisy = np.random.default_rng(seed), bool(seed % 2)
    parts = [part(random) for _ in range(random.integers(1, 4))]
    value = 3 * (10 / 3 if noisy else 10) ** random.random()
    return rt.Case(
        cells=(40, 40),
        scattering=rt.Scattering(normalize=noisy),
        absorption=lambda points: value * np.any([each(points) for each in parts], axis=0),
        noise=rt.Noise(white=noisy * 10 ** random.uniform(-3, -2), seed=seed),
        solver=rt.Settings(materials=1, diagnostics=False),
    )
