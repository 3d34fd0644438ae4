"""Whether convexification's image starts a fit of shapes better than a plain disc does, on random objects.

    mpiexec -n 2 .venv/bin/python benchmarks/shape_starts.py FIRST_SEED COUNT

Each start gets seven rounds and no search. All take their value, their volume and the region in which they may move
from the cell image, so only their shape differs.
"""

import sys
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from random_shapes import case_for

import rtepetsc as rt
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc.distribution.regridding import as_image, regridded  # noqa: E402
from rtepetsc.experiment.geometry import lattice  # noqa: E402
from rtepetsc.experiment.settings import Reasons  # noqa: E402
from rtepetsc.intake import views_of  # noqa: E402
from rtepetsc.materials.settings import search_for  # noqa: E402
from rtepetsc.materials.splines import Splines  # noqa: E402
from rtepetsc.materials.stage import Candidate, Stage  # noqa: E402
from rtepetsc.materials.starts import Starts  # noqa: E402
from rtepetsc.studies.common import ALONE, distance, spread, table, truth  # noqa: E402
from rtepetsc.studies.paper import LEGIBLE  # noqa: E402

ROUNDS, FACTOR = (3, 4), 1.3


def disc(case, value, mean):
    """In the middle of the prism, with this value and this mean over the prism."""
    radius = np.sqrt(mean / value * case.domain.sides.prod() / np.pi)
    return as_image(rt.Ball(tuple(case.domain.centre), radius, value)(lattice(case.grid.centres)))


def errors(seed):
    """For each start, the error after each round."""
    case = case_for(seed)
    data, wanted, found = rt.simulate(case, comm=ALONE), as_image(truth(case)), {}
    fields = rt.reconstruct(replace(case, solver=replace(case.solver, materials=0)), data, comm=ALONE).fields
    views, cells = views_of(replace(case, absorption=None), data, ALONE), as_image(fields["mu_a"])
    search = search_for(case, views[0].model.defaults, case.grid, np.array([True, False]), Reasons(case.solver))
    starts = Starts(search, Splines(search.spans, ALONE), cells, None)
    values = FACTOR * starts.values
    images = {"convexification": as_image(fields["mu_a_convexification"]), "the cell image": cells}
    for name, image in (images | {"a disc": disc(case, values[0], cells.mean())}).items():
        shape = starts.cut_out(starts.splines.averages(image, case.grid).clip(0), values, apart=True)
        candidate, found[name] = Candidate(name, shape, sum(ROUNDS)), []
        for generation, rounds in zip(search.generations, ROUNDS, strict=False):
            stage = Stage(views, 1.0, search, generation.grid, starts, candidate.shape if candidate.age else None)
            for _ in range(rounds):
                candidate = stage.advanced(candidate, 1, lambda: None)
                drawn = regridded(stage.image(candidate.shape), generation.grid, case.grid, ALONE)
                found[name].append(distance(drawn, wanted))
    return found


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    seeds = sorted(range(first, first + count), key=lambda seed: seed % 2)
    cases, rows = spread("cases", errors, [(seed,) for seed in seeds], MPI.COMM_WORLD), []
    for name in cases[0]:
        history = np.array([case[name] for case in cases])
        right = history[:, -1] <= LEGIBLE
        rounds = float(np.mean((history[right] <= LEGIBLE).argmax(axis=1) + 1)) if right.any() else "none"
        median = float(np.median(history[:, -1]))
        rows.append({"start": name, "right": int(right.sum()), "mean rounds to that": rounds, "median error": median})
    if MPI.COMM_WORLD.rank == 0:
        print(table(rows))
