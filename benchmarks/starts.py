"""What convexification buys: the fit from its image, on the whole grid and on coarser ones, and from nothing.

    mpiexec -n 2 .venv/bin/python benchmarks/starts.py [WORD]

With a WORD, only the cases that have it in their names are run.
"""

import sys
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
SOLID = replace(USUAL, cells=(32, 32, 32), domain=rt.Domain(3), absorption=BALLS)
CLEAR, MURKY = rt.Scattering(mu_s=0.0), rt.Scattering(mu_s=15.0, normalize=True)
OPAQUE = rt.Ball((0.05, 1.5), 0.2, 40)
TURNED = rt.Instrument(turns=(0, 90))
PANEL = rt.Instrument(panel=(0, 2.2), pixels=(160,), pitch=0.0125)
CASES = {
    "two balls, 32³": SOLID,
    "two balls, strong scattering, 32³": replace(SOLID, scattering=MURKY),
    "two balls, two views, 32³": replace(SOLID, instrument=TURNED),
    "two balls, direct light, 32³": replace(
        SOLID, scattering=CLEAR, instrument=rt.Instrument(panel=(0, 0, 2.2), pixels=(70, 50), pitch=0.032)
    ),
    "the paper's SZ": rt.Case(cells=(40, 40), absorption=rt.Letter("SZ", 5)),
    "the paper's SZ, two views": rt.Case(cells=(40, 40), absorption=rt.Letter("SZ", 5), instrument=TURNED),
    "two discs": USUAL,
    "two discs, two views": replace(USUAL, instrument=TURNED),
    "high contrast": replace(USUAL, absorption=OPAQUE),
    "high contrast, two views": replace(USUAL, absorption=OPAQUE, instrument=TURNED),
    "strong scattering": replace(USUAL, scattering=MURKY),
    "strong scattering, two views": replace(USUAL, scattering=MURKY, instrument=TURNED),
    "thick background": replace(USUAL, absorption=rt.Overlay(DISCS, background=6.0)),
    "direct light": replace(USUAL, scattering=CLEAR, instrument=PANEL),
    "direct light, two views": replace(USUAL, scattering=CLEAR, instrument=replace(PANEL, turns=(0, 90))),
}


def compare(name):
    case, row = CASES[name], {"case": name}
    data, usual, across = rt.simulate(case, comm=ALONE), None, case.cells[0]
    starts = {
        "whole grid": {"start_cells": "full"},
        "three quarters": {"start_cells": 3 * across // 4},
        "half": {"start_cells": across // 2},
        "flat start": {"second_stage": "alone"},
    }
    for title, settings in starts.items():
        start = process_time()
        result = rt.reconstruct(with_solver(case, fit_cuts=2, diagnostics=False, **settings), data, comm=ALONE)
        seconds = process_time() - start
        if usual is None:
            usual, row["no fit"] = seconds, f"{distance(result.fields['mu_a_convexification'], truth(case)):.2f}"
        row[title] = f"{distance(result.fields['mu_a'], truth(case)):.2f}, {seconds / usual:.1f}"
    return row


if __name__ == "__main__":
    names = [(name,) for name in CASES if all(word in name for word in sys.argv[1:])]
    rows = spread("cases", compare, names, MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print("error, and time against the whole grid", table(rows), sep="\n")
