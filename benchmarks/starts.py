"""What convexification buys: the fit from its image, on the whole grid and on coarser ones, and from nothing.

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
BALLS = rt.Overlay([rt.Ball((-0.18, -0.12, 1.4), 0.16, 5), rt.Ball((0.2, 0.15, 1.62), 0.13, 8)])
USUAL = rt.Case(
    cells=(40, 40), scattering=rt.Scattering(normalize=True), absorption=rt.Overlay(DISCS), noise=rt.Noise(white=0.001)
)
SOLID = replace(USUAL, cells=(24, 24, 24), domain=rt.Domain(3), absorption=BALLS)
CLEAR = rt.Scattering(mu_s=0.0)
CASES = {
    "two balls, 24³": SOLID,
    "two balls in direct light, 24³": replace(
        SOLID, scattering=CLEAR, instrument=rt.Instrument(panel=(0, 0, 2.2), pixels=(56, 40), pitch=0.04)
    ),
    "the paper's SZ": rt.Case(cells=(40, 40), absorption=rt.Letter("SZ", 5)),
    "two discs": USUAL,
    "high contrast": replace(USUAL, absorption=rt.Ball((0.05, 1.5), 0.2, 40)),
    "strong scattering": replace(USUAL, scattering=rt.Scattering(mu_s=15.0, normalize=True)),
    "thick background": replace(USUAL, absorption=rt.Overlay(DISCS, background=6.0)),
    "two discs in direct light": replace(
        USUAL, scattering=CLEAR, instrument=rt.Instrument(panel=(0, 2.2), pixels=(160,), pitch=0.0125)
    ),
}


def compare(name):
    case, row = CASES[name], {"case": name}
    data, usual, across = rt.simulate(case, comm=ALONE), None, case.cells[0]
    starts = {
        "whole grid": {"start_cells": "full"},
        "two thirds": {"start_cells": 2 * across // 3},
        "half": {"start_cells": across // 2},
        "flat start": {"second_stage": "alone"},
    }
    for title, settings in starts.items():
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
