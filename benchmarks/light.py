"""How the image fades with scattering depth and photon count, under the physical model.

mpiexec -n 2 .venv/bin/python benchmarks/light.py [PICTURE]
"""

import sys
from itertools import product
from pathlib import Path

from mpi4py import MPI

import rtepetsc as rt
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc.studies.common import ALONE, spread, table  # noqa: E402
from rtepetsc.studies.figures import gallery  # noqa: E402

DEPTHS, PHOTONS = (1.0, 3.0, 5.0), (2e3, 2e5)
DISCS = rt.Overlay([rt.Ball((-0.22, 1.32), 0.14, 3), rt.Ball((0.2, 1.5), 0.11, 4), rt.Ball((-0.1, 1.75), 0.09, 3)])


def attempt(depth, photons):
    """The error and the image."""
    case = rt.Case(
        cells=(30, 30),
        sources=rt.Sources(half_length=1.0, count=16),
        scattering=rt.Scattering(mu_s=depth, g=0.6, model="physical"),
        instrument=rt.Instrument(panel=(0, 2.25), pixels=(90,), pitch=0.04),
        absorption=DISCS,
        noise=rt.Noise(photons=photons),
        solver=rt.Settings(diagnostics=False),
    )
    result = rt.run(case, comm=ALONE)
    return result.summary["errors"]["relative_l2"], result.fields["mu_a"]


if __name__ == "__main__":
    jobs = list(product(DEPTHS, PHOTONS))
    found = dict(zip(jobs, spread("cases", attempt, jobs, MPI.COMM_WORLD), strict=True))
    if MPI.COMM_WORLD.rank == 0:
        names = {photons: f"{photons:,.0f} photons" for photons in PHOTONS}
        rows = [
            {"scattering depth": depth} | {name: f"{found[depth, photons][0]:.2f}" for photons, name in names.items()}
            for depth in DEPTHS
        ]
        print(table(rows))
        for path in sys.argv[1:]:
            images = [[found[depth, photons][1] for photons in PHOTONS] for depth in DEPTHS]
            gallery(Path(path), list(names.values()), [f"scattering depth {depth:g}" for depth in DEPTHS], images)
