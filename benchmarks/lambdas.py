"""Where the Carleman parameter lambda matters: for the image of convexification alone, and for far starts.

    mpiexec -n 2 .venv/bin/python benchmarks/lambdas.py

The far starts are those of `rtepetsc theory` that change ln u by 1 to 10 rms. Each is run with our ceiling on the
scattering term, and without it, as in the paper.
"""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
from mpi4py import MPI
from starts import CASES

import rtepetsc as rt
from rtepetsc.convexification import settings
from rtepetsc.studies import starts, theory
from rtepetsc.studies.common import ALONE, distance, letter, spread, table, truth, with_solver

LAMBDAS = 0, 1, 2, 5, 10
FAR = np.flatnonzero(starts.SIZES >= 1).tolist()
IMAGED = {name: case for name, case in CASES.items() if case.domain.dim == 2}
IMAGED["two discs, 3% noise"] = replace(CASES["two discs"], noise=rt.Noise(white=0.03))


def errors(name):
    case, row = IMAGED[name], {"case": name}
    data = rt.simulate(case, comm=ALONE)
    for carleman in LAMBDAS:
        alone = with_solver(case, carleman=carleman, second_stage="never", diagnostics=False)
        row[carleman] = f"{distance(rt.reconstruct(alone, data, comm=ALONE).fields['mu_a'], truth(case)):.2f}"
    return row


def arrivals(data, ceiling, carleman):
    """How many far starts reach the image of the usual start, and their mean number of steps."""
    case = letter(cells=theory.CELLS)
    with patch.object(settings, "CEILING", ceiling), np.errstate(all="ignore"):
        (usual, _), *found = (starts.convexification_from(case, data, carleman, seed) for seed in [None, *FAR])
    count = sum(distance(image, usual) < theory.SAME for image, _ in found)
    return f"{count} in {np.mean([steps for _, steps in found]):.0f} steps"


if __name__ == "__main__":
    world, ceilings = MPI.COMM_WORLD, {"with the ceiling": settings.CEILING, "without it": 1e100}
    images = spread("cases", errors, [(name,) for name in IMAGED], world)
    data, far = rt.simulate(letter()), []
    for title, ceiling in ceilings.items():
        counts = spread(title, arrivals, [(data, ceiling, carleman) for carleman in LAMBDAS], world)
        far.append({"scattering term": title} | dict(zip(LAMBDAS, counts, strict=True)))
    if world.rank == 0:
        print("the error, by lambda", table(images), sep="\n")
        print(f"of {len(FAR)} far starts, those that reach the usual image, by lambda", table(far), sep="\n")
