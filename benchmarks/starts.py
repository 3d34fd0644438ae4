"""What convexification buys: the fit from its image, on a coarse grid and on the whole one, and from nothing.

mpiexec -n 2 .venv/bin/python benchmarks/starts.py
"""

from dataclasses import replace
from time import process_time

from mpi4py import MPI

import rtepetsc as rt
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc.studies.common import ALONE, distance, spread, table, truth, with_solver  # noqa: E402

DISCS = [rt.Ball((-0.2, 1.38), 0.15, 3), rt.Ball((0.21, 1.66), 0.11, 8)]
USUAL = rt.Case(
    cells=(24, 24), scattering=rt.Scattering(normalize=True), absorption=rt.Overlay(DISCS), noise=rt.Noise(white=0.001)
)
PANEL = rt.Instrument(panel=(0, 2.2), pixels=(160,), pitch=0.0125)
CASES = {
    "two discs": USUAL,
    "high contrast": replace(USUAL, absorption=rt.Ball((0.05, 1.5), 0.2, 40)),
    "strong scattering": replace(USUAL, scattering=rt.Scattering(mu_s=15.0, normalize=True)),
    "thick background": replace(USUAL, absorption=rt.Overlay(DISCS, background=6.0)),
    "direct light, 64²": replace(USUAL, cells=(64, 64), scattering=rt.Scattering(mu_s=0.0), instrument=PANEL),
}


def compare(name):
    case, row = CASES[name], {"case": name}
    data, usual = rt.simulate(case, comm=ALONE), None
    starts = {"whole grid": {"start_cells": "full"}, "half": {"start_cells": case.cells[0] // 2}}
    for title, settings in (starts | {"flat start": {"second_stage": "alone"}}).items():
        start = process_time()
        result = rt.reconstruct(with_solver(case, fit_cuts=2, diagnostics=False, **settings), data, comm=ALONE)
        seconds = process_time() - start
        usual = usual or seconds
        row[title] = f"{distance(result.fields['mu_a'], truth(case)):.2f}, {seconds / usual:.1f}"
    return row


if __name__ == "__main__":
    rows = spread("cases", compare, [(name,) for name in CASES], MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print("error, and time against the first column", table(rows), sep="\n")
