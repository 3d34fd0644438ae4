"""Growth with the size, memory and the kernels' rates, as ratios within one run. It wants two idle cores.

    .venv/bin/python benchmarks/speed.py [--keep FOLDER] [rates agreement views tables scans shapes]
    .venv/bin/python benchmarks/speed.py CASE...

The simulated cases are made once in the FOLDER, if one is given. A CASE is a folder with a case.toml that sets
solver.materials, and a data.npz: its fit of shapes is timed against its fit of cells.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path
from timeit import repeat

import numpy as np
from cases import made, panel
from commands import ROOT, distance, python, reconstruct

import rtepetsc as rt
from rtepetsc.runtime.startup import limit_threads


def table(n):
    return made(Path(folder, f"table{n}"))


def scan(n):
    return made(Path(folder, f"scan{n}"))


def measured(place, ranks=2):
    """A run of the case, and a line about it."""
    run, (truth,) = reconstruct(place / "case.toml", [place / "data.npz"], ranks), np.load(place / "truth.npz").values()
    estimate = rt.estimate(rt.load_case(place / "case.toml"), ranks, rt.load_data(place / "data.npz"))["memory_bytes"]
    memory = f"{run.gigabytes:.1f} GB, estimate / measured {estimate / 1e9 / run.gigabytes:.2f}"
    print(f"{place.name} on {ranks}: error {distance(run.image, truth):.3f}, {run.seconds:.0f} s, {memory}", flush=True)
    return run


def growth(make, sizes):
    small, large = (measured(make(n)) for n in sizes)
    print(f"  that is {large.seconds / small.seconds:.1f} times as long")


def tables():
    growth(table, (64, 128))


def scans():
    growth(scan, (128, 256))


def agreement():
    for place in table(20), scan(32):
        one, *others = (reconstruct(place / "case.toml", [place / "data.npz"], count).image for count in (1, 2, 3, 8))
        print(f"{place.name} on 2, 3 and 8 ranks differs by", *(f"{distance(image, one):.1e}" for image in others))


def views():
    """examples/balls_3d.toml on 20^3 cells, from two views and from four."""
    text, turns = (
        (ROOT / "examples/balls_3d.toml").read_text().replace("[32, 32, 32]", "[20, 20, 20]"),
        [0, 90, 180, 270],
    )
    (case := Path(folder, "views.toml")).write_text(f"{text}[instrument]\nturns = {turns}\n")
    python("-m", "rtepetsc", "simulate", case, "--out", Path(folder, "view.npz"), "--quiet", "--overwrite")
    two, four = (reconstruct(case, [Path(folder, f"view-{turn}.npz") for turn in turns[:count]]) for count in (2, 4))
    ratios = four.seconds / two.seconds, four.gigabytes / two.gigabytes
    print("4 views take {:.2f} times the time of 2, and {:.2f} times the memory".format(*ratios))


def shapes():
    """The memory of a 96^3 scan, whose three balls are of three materials."""
    place = Path(folder, "shapes96")
    shutil.copytree(scan(96), place, dirs_exist_ok=True)
    with (place / "case.toml").open("a") as case:
        case.write("[solver]\nmaterials = 3\n")
    measured(scan(96))
    measured(place)


def against_cells(place):
    (cells := Path(folder, "cells.toml")).write_text(re.sub("(?m)^materials.*", "", (place / "case.toml").read_text()))
    plain, shaped = (reconstruct(case, [place / "data.npz"]).seconds for case in (cells, place / "case.toml"))
    print(f"{place.name}: shapes take {shaped / plain:.1f} times as long as cells, {shaped:.0f} s")


def rates():
    """One core. The counts are those of the kernels' inner loops, in single precision."""
    from mpi4py import MPI

    from rtepetsc.experiment.geometry import Grid
    from rtepetsc.intake import views_of
    from rtepetsc.measurement.counts import panel_slabs
    from rtepetsc.transport.direct.operator import projector

    def seconds(work):
        return min(repeat(work, number=1, repeat=5))

    big, square = np.ones(10**8, np.float32), np.ones((1500, 1500), np.float32)
    bandwidth, flops = big.nbytes / seconds(big.max), 2 * 1500**3 / seconds(lambda: square @ square)
    print(f"one core reads {bandwidth / 1e9:.1f} GB/s, and sgemm runs at {flops / 1e9:.0f} Gflop/s")
    direct = projector(
        Grid(rt.Domain(3, 25, (50, 100)), (128,) * 3), panel(128), panel_slabs(panel(128), MPI.COMM_SELF)
    )
    samples, image = int(direct._table[1][:, 2].sum()) * panel(128).rows, np.ones((128,) * 3, np.float32)
    case = rt.Case(cells=(64, 32, 64), domain=rt.Domain(3))
    points = case.grid.detectors()
    data = rt.Data(points, case.sources.positions, np.exp(points[:, :1] + case.sources.positions))
    paper, zeros = views_of(case, data, MPI.COMM_SELF)[0].term(case.grid).operator, np.zeros((32, 64, 64), np.float32)
    paper.linearise(zeros)
    scattering, gathering = (
        [each.light._coefficients for each in paper.derivatives],
        [each.lines._steps for each in paper.derivatives],
    )
    stored = sum(part.nbytes for parts in scattering + gathering for part in parts)
    work = sum(3 * c.steps.nbytes + 2 * c.series.nbytes + 28 * c.kept.nbytes for c in scattering) / 4
    work += sum(5 * steps.coefficients.nbytes for steps in gathering) / 4
    for name, time, read, count in (
        ("projector, 128^3", seconds(lambda: direct.tangent(image)), 8 * samples, 4 * samples),
        ("sweep's tangent, 64 x 32 x 64", seconds(lambda: paper.tangent(zeros + 1)), stored, work),
    ):
        print(f"{name}: loads at {read / time / bandwidth:.0%} of that bandwidth, {count / time / flops:.0%} of sgemm")


if __name__ == "__main__":
    limit_threads()
    with tempfile.TemporaryDirectory() as folder:
        names, studies = (
            sys.argv[1:],
            {study.__name__: study for study in (rates, agreement, views, tables, scans, shapes)},
        )
        if names[:1] == ["--keep"]:
            _, folder, *names = names
        for name in names or studies:
            studies[name]() if name in studies else against_cells(Path(name))
            sys.stdout.flush()
