"""The error of each method over shapes, apertures, scattering and noise.

mpiexec -n 2 .venv/bin/python benchmarks/accuracy.py [PICTURE]
"""

import logging
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import rtepetsc as rt
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc.studies.common import ALONE, distance, spread, table, truth, with_solver  # noqa: E402
from rtepetsc.studies.figures import gallery  # noqa: E402

SHAPES = {
    "discs": rt.Overlay([rt.Ball((-0.2, 1.38), 0.15, 3), rt.Ball((0.21, 1.66), 0.11, 8)]),
    "bars": rt.Overlay([rt.Block((-0.31, 1.26), (-0.17, 1.72), 4), rt.Block((0.02, 1.52), (0.33, 1.66), 4)]),
    "ring": rt.Overlay([rt.Ball((0.03, 1.52), 0.28, 4), rt.Ball((0.03, 1.52), 0.16, 0)]),
    "bump": rt.Bump((0.05, 1.5), 0.3, 4),
    "stack": rt.Overlay([rt.Ball((0.06, 1.3), 0.12, 6), rt.Ball((-0.02, 1.72), 0.12, 6)]),
    "haze": rt.Overlay([rt.Ball((-0.1, 1.55), 0.16, 5)], background=0.5),
    "Omega": rt.Letter("Omega", 10),
    "SZ": rt.Letter("SZ", 5),
    "ball, 3-D": rt.Ball((0.1, -0.05, 1.55), 0.2, 5),
}
MEDIA = {
    "paper": rt.Scattering(),
    "mu_s = 2": rt.Scattering(mu_s=2.0, normalize=True),
    "mu_s = 5": rt.Scattering(normalize=True),
    "mu_s = 12": rt.Scattering(mu_s=12.0, g=0.7, normalize=True),
    "layered": rt.Scattering(mu_s=lambda x: 5 + 2 * np.sin(6 * x[..., -1]), normalize=True),
}
CASES = [  # shape, medium, d, white noise, gain noise
    ("discs", "paper", 0.5, 0, 0),
    ("discs", "mu_s = 5", 0.5, 0.01, 0),
    ("bump", "paper", 0.5, 0, 0.05),
    ("bump", "mu_s = 5", 0.25, 0.001, 0),
    ("bars", "mu_s = 12", 1.0, 0.001, 0),
    ("bars", "layered", 0.5, 0.003, 0.03),
    ("ring", "mu_s = 5", 1.5, 0, 0),
    ("ring", "paper", 0.5, 0.003, 0),
    ("stack", "mu_s = 2", 1.0, 0.01, 0.05),
    ("haze", "mu_s = 5", 1.0, 0, 0),
    ("SZ", "mu_s = 5", 1.0, 0.03, 0),
    ("Omega", "paper", 0.5, 0, 0),
    ("ball, 3-D", "mu_s = 5", 0.5, 0.003, 0),
]


def compare(shape, medium, d, white, gain):
    dim = 3 if "3-D" in shape else 2
    case = rt.Case(
        cells=(32, 32) if dim == 2 else (20, 20, 20),
        domain=rt.Domain(dim=dim),
        sources=rt.Sources(half_length=d),
        scattering=MEDIA[medium],
        absorption=SHAPES[shape],
        noise=rt.Noise(gain=gain, white=white),
    )
    data = rt.simulate(case, comm=ALONE)

    def solve(**settings):
        return rt.reconstruct(with_solver(case, diagnostics=False, **settings), data, comm=ALONE).fields

    default = solve()
    images = {
        "truth": truth(case),
        "smoothing alone": solve(nonnegative=False, variation=0.0, second_stage="never")["mu_a"],
        "convexification": default["mu_a_convexification"],
        "with second stage": default["mu_a"],
        "conventional": solve(second_stage="alone")["mu_a"],
    }
    errors = {name: f"{distance(image, truth(case)):.2f}" for name, image in images.items() if name != "truth"}
    row = {"shape": shape, "medium": medium, "d": d, "white": f"{white:.1%}", "gain": f"{gain:.0%}"} | errors
    return row, {name: image if dim == 2 else image[:, 9] for name, image in images.items()}


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    rows, images = zip(*spread("cases", compare, CASES, MPI.COMM_WORLD), strict=True)
    if MPI.COMM_WORLD.rank == 0:
        print(table(rows))
        for path in sys.argv[1:]:
            labels = ["{shape}, {medium}".format(**row) for row in rows]
            gallery(Path(path), labels, list(images[0]), [[each[name] for each in images] for name in images[0]])
