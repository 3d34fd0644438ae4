"""Seeded random cases: each kind of object in each rig, at a random dose.

Direct light is summed along rays through the object's fine image, by code that the package does not share. Scattered
light is `simulate`'s, from finer grids than a fit uses. Data are kept in out/random_cases, or in $RANDOM_CASES.
"""

import os
import pickle
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numba import njit
from random_objects import KINDS, painted

import rtepetsc as rt

TUNING, REPORTED = range(100), range(100, 200)
"""The seeds on which rules may be tuned, and those from which figures are reported."""
RIGS = {
    "line": (2, 48),
    "arc": (2, 48),
    "orbit": (2, 48),
    "table": (2, 24),
    "turbid": (2, 24),
    "line 3-D": (3, 24),
    "orbit 3-D": (3, 24),
    "table 3-D": (3, 12),
    "turbid 3-D": (3, 12),
}
"""By rig, the dimension and the cells along an axis. Tables have the paper's model, and turbid rigs the physical."""
SIDE = 40.0
"""That of a scan's prism, which is centred on the origin."""
KEPT = Path(os.environ.get("RANDOM_CASES", Path(__file__).parents[1] / "out" / "random_cases"))


@dataclass(frozen=True, eq=False)
class Picture:
    """A fine image as a coefficient: constant in each pixel, and 0 beyond the box from `low` to `high`."""

    image: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __call__(self, points):
        places = (points - self.low) / (self.high - self.low) * self.image.shape
        index = np.moveaxis(places.astype(int).clip(0, np.subtract(self.image.shape, 1)), -1, 0)
        return self.image[tuple(index)] * ((places > -1e-6) & (places < np.add(self.image.shape, 1e-6))).all(axis=-1)

    def integrals(self, starts, ends):
        """Along the whole lines through these points."""
        dim, pixel = self.image.ndim, (self.high - self.low) / self.image.shape
        points = [((np.broadcast_to(each, ends.shape) - self.low) / pixel).reshape(-1, dim) for each in (starts, ends)]
        if dim == 2:
            points = [np.insert(each, 1, 0.5, axis=1) for each in points]
        means = _summed(self.image.reshape(len(self.image), -1, self.image.shape[-1]), *points)
        return means.reshape(ends.shape[:-1]) * np.linalg.norm(ends - starts, axis=-1)

    def cell_means(self, cells):
        parts = np.column_stack([cells, np.floor_divide(self.image.shape, cells)])
        return self.image.reshape(parts.ravel()).mean(axis=tuple(range(1, 2 * len(cells), 2)), dtype=float)


@njit(fastmath=True, cache=True)
def _summed(image, starts, ends):
    """The midpoint rule with about one point to a pixel, in the unit of the distance from start to end."""
    sums = np.zeros(len(starts))
    for ray in range(len(starts)):
        x, w, enter, leave = starts[ray], ends[ray] - starts[ray] + 1e-12, -1e30, 1e30
        for axis in range(3):
            near, far = -x[axis] / w[axis], (image.shape[axis] - x[axis]) / w[axis]
            enter, leave = max(enter, min(near, far)), min(leave, max(near, far))
        count = int((leave - enter) * np.sqrt((w * w).sum())) + 1 if leave > enter else 0
        for k in range(count):
            t = enter + (k + 0.5) * (leave - enter) / count
            sums[ray] += image[int(x[0] + t * w[0]), int(x[1] + t * w[1]), int(x[2] + t * w[2])]
        sums[ray] *= (leave - enter) / max(count, 1)
    return sums


class Drawn(NamedTuple):
    """`case` does not hold the `absorption`. `truth` has its means over the cells."""

    case: rt.Case
    data: rt.Data | rt.Scan
    truth: np.ndarray
    absorption: Picture
    noise: rt.Noise


def light(absorption, vectors, pixels, spectrum=((1.0, 1.0),)):
    """I / I0 of direct light, (shots, [rows,] columns), for rows of (share, factor on mu_a) in the `spectrum`.

    A pixel sums 4 rays. `pixels` is (columns[, rows]).
    """
    dim = len(pixels) + 1
    parts = 4 if dim == 2 else 2
    axes = [(np.arange(parts * n) + 0.5) / parts - n / 2 for n in pixels]
    offsets, frames = np.stack(np.meshgrid(*axes), axis=-1), []
    for source, centre, *steps in np.reshape(vectors, (-1, dim + 1, dim)):
        depth = absorption.integrals(source, centre + offsets @ steps)
        rays = sum(share * np.exp(-factor * depth) for share, factor in spectrum)
        frames.append(rays.reshape(-1, parts ** (dim - 2), pixels[0], parts).mean(axis=(1, 3)))
    return np.reshape(frames, (-1, *pixels[::-1]))


def counted(light, vectors, noise):
    frames = np.random.default_rng(noise.seed).poisson(noise.photons * light).astype(np.float32)
    return rt.Scan(vectors=np.reshape(vectors, (len(frames), -1)), frames=frames, flat=frames[0] * 0 + noise.photons)


def on_a_line(dim, cells, random):
    """The vectors and the pixels of a fixed panel that sees the whole prism from sources that span 45 to 80 degrees."""
    below, half, shots = 1.6 * SIDE, np.tan(np.radians(random.uniform(45, 80) / 2)), random.integers(15, 42)
    top, pitch = 0.7 * SIDE, 1.3 * SIDE / cells * random.uniform(0.6, 1.0)
    zoom = (below + top) / (below - SIDE / 2)
    widths = zoom * SIDE + 2 * (zoom - 1) * half * below, zoom * SIDE
    shot = [
        [[x, 0, -below], [0, 0, top], [pitch, 0, 0], [0, pitch, 0]] for x in np.linspace(-1, 1, shots) * half * below
    ]
    return _in(dim, shot), tuple(int(width / pitch) + 2 for width in widths[: dim - 1])


def on_a_circle(dim, cells, random, degrees):
    """The same, for a panel that turns with the source."""
    far, near, pitch = 3 * SIDE, SIDE, 4 / 3 * SIDE / cells * random.uniform(0.6, 1.0)
    turns = [(np.array([np.sin(t), 0, -np.cos(t)]), np.array([np.cos(t), 0, np.sin(t)])) for t in np.radians(degrees)]
    shot = [[far * out, -near * out, pitch * across, [0, pitch, 0]] for out, across in turns]
    return _in(dim, shot), tuple(int(width * SIDE / pitch) + 2 for width in (2.0, 1.75)[: dim - 1])


def _in(dim, vectors):
    return np.array(vectors) if dim == 3 else np.array(vectors)[:, :3, ::2]


def panel_of(rig, random):
    """The vectors and the pixels of a rig in direct light. An arc spans 60 to 120 degrees."""
    dim, cells = RIGS[rig]
    if rig.startswith("line"):
        return on_a_line(dim, cells, random)
    if rig == "arc":
        return on_a_circle(
            dim, cells, random, np.linspace(-0.5, 0.5, random.integers(15, 42)) * random.uniform(60, 120)
        )
    shots = 2 * random.integers(5, 10 * (5 - dim)) + 1
    return on_a_circle(dim, cells, random, np.arange(shots) * 360 / shots)


def _table(dim, cells, random):
    """A third have the paper's own medium, sources and exact data."""
    if random.random() < 1 / 3:
        return rt.Case(domain=rt.Domain(dim), cells=(cells,) * dim, sources=rt.Sources(count=21))
    return rt.Case(
        domain=rt.Domain(dim),
        cells=(cells,) * dim,
        sources=rt.Sources(half_length=random.uniform(0.5, 1.2), count=21),
        scattering=rt.Scattering(random.uniform(1, 5), normalize=True),
        noise=rt.Noise(white=10 ** random.uniform(-3.5, -2), seed=int(random.integers(2**31))),
    )


def _turbid(case, random):
    """An orbit in a medium whose scattering depth is 1 to 3."""
    dim, cells = case.domain.dim, case.cells[0]
    shots, pixels = 11 if dim == 3 else 17, (2 * cells, 7 * cells // 4)[: dim - 1]
    orbit = {"orbit": "cone", "source_distance": 3 * SIDE, "panel_distance": SIDE, "axis": cells - 0.5}
    return replace(
        case,
        scattering=rt.Scattering(random.uniform(1, 3) / SIDE, g=random.uniform(0.3, 0.8), model="physical"),
        instrument=rt.Instrument(**orbit, shots=shots, angle_step=360 / shots, pixels=pixels, pitch=SIDE / cells),
    )


def _random(*words):
    return np.random.default_rng(zlib.crc32(repr(words).encode()))


def drawn(kind, rig, seed):
    """The dose of a scan is 2,000 to 200,000 photons a pixel."""
    (dim, cells), random = RIGS[rig], _random(kind, rig, seed)
    noise = rt.Noise(photons=round(2 * 10 ** random.uniform(3, 5)), seed=int(random.integers(2**31)))
    domain = rt.Domain(dim, SIDE / 2, (-SIDE / 2, SIDE / 2))
    case = rt.Case(domain=domain, cells=(cells,) * dim, scattering=rt.Scattering(0.0), noise=noise)
    case = _table(dim, cells, random) if "table" in rig else _turbid(case, random) if "turbid" in rig else case
    path = KEPT / f"{kind} {rig} {seed}.pickle"
    if path.exists():
        image, data = pickle.loads(path.read_bytes())
    else:
        image, data = painted(kind, dim, random) / np.float32(case.domain.depth), None
    absorption = Picture(image, *np.transpose(case.domain.spans))
    if data is None:
        data = _measured(rig, replace(case, absorption=absorption), random)
        KEPT.mkdir(parents=True, exist_ok=True)
        (draft := path.with_suffix(f".{os.getpid()}")).write_bytes(pickle.dumps((image, data)))
        draft.replace(path)
    return Drawn(replace(case, noise=rt.Noise()), data, absorption.cell_means(case.cells), absorption, case.noise)


def _measured(rig, case, random):
    if not case.scattering.absent:
        return rt.simulate(case, comm=MPI.COMM_SELF)
    vectors, pixels = panel_of(rig, random)
    return counted(light(case.absorption, vectors, pixels), vectors, case.noise)


def error(result, truth):
    return float(np.linalg.norm(result.fields["mu_a"] - truth) / np.linalg.norm(truth))


__all__ = ["KINDS", "REPORTED", "RIGS", "TUNING", "counted", "drawn", "error", "light", "panel_of"]
