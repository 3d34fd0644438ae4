"""What more views, and known levels, buy on the paper's letters. These are other experiments than the paper's.

mpiexec -n 2 .venv/bin/python benchmarks/views.py [PICTURE]
"""

import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import rtepetsc as rt
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc.studies.common import ALONE, distance, letter, spread, table, truth, with_solver  # noqa: E402
from rtepetsc.studies.figures import gallery  # noqa: E402

NAMES, CELLS = ("A", "Omega", "SZ"), 32
SETUPS = {"4 views": (4, None), "2 views": (2, None), "1 view, known levels": (1, (0.0, 5.0)), "1 view": (1, None)}


def image(name, title):
    views, levels = SETUPS[title]
    case = replace(letter(name, cells=CELLS), instrument=rt.Instrument(turns=(0, 90, 180, 270)[:views]))
    case = with_solver(case, levels=levels, materials=0, fit_cuts=2, diagnostics=False)
    return rt.reconstruct(case, rt.simulate(case, comm=ALONE), comm=ALONE).fields["mu_a"]


if __name__ == "__main__":
    jobs, titles = [(name, title) for title in SETUPS for name in NAMES], list(SETUPS)[::-1]
    found = dict(zip(jobs, spread("cases", image, jobs, MPI.COMM_WORLD), strict=True))
    if MPI.COMM_WORLD.rank == 0:
        truths = {name: truth(letter(name, cells=CELLS)) for name in NAMES}
        print(table([{"letter": n} | {t: f"{distance(found[n, t], truths[n]):.2f}" for t in titles} for n in NAMES]))
        rows = [[truths[name] for name in NAMES], *([found[name, title] for name in NAMES] for title in titles)]
        for path in sys.argv[1:]:
            gallery(Path(path), NAMES, ["truth", *titles], rows)
