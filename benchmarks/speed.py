"""Scaling, memory and the kernels' rates, as ratios within one run. It starts its own ranks, and wants two idle cores.

    .venv/bin/python benchmarks/speed.py [--keep FOLDER] [rates ranks agreement views tables scans]

The simulated cases are made once in the FOLDER, if one is given.
"""

import sys
import tempfile
from pathlib import Path
from timeit import repeat

import numpy as np
from commands import ROOT, distance, python, reconstruct

import rtepetsc as rt
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.panel import Panel
from rtepetsc.runtime.startup import limit_threads

BALLS = [((-9, -6, 70), 8, 0.05), ((10, 7, 81), 6.5, 0.08), ((4, -12, 88), 3, 0.1)]
SCAN = "[domain]\ndim = 3\nhalf_width = 25\ny = [50, 100]\n[scattering]\nmu_s = 0.0\n[grid]\ncells = [{0}, {0}, {0}]\n"
SIMULATE = """
import sys, numpy as np, rtepetsc as rt
from mpi4py import MPI
from rtepetsc.experiment.medium import Medium
from rtepetsc.simulation.tables import Detectors
case = rt.load_case(sys.argv[1] + "/case.toml")
medium, detectors = Medium(case.domain, case.sources, case.scattering), Detectors(case.grid)
sources = case.sources.positions
w, _ = detectors.read(medium, case.absorption, sources, (2, 2), MPI.COMM_WORLD)
if MPI.COMM_WORLD.rank == 0:
    rt.save_data(rt.Data(detectors.points, sources, np.exp(w)), sys.argv[1] + "/data.npz")
"""
"""With four times the case's cells each way, which is twice the finest that the fit uses."""


def made(name, text, write):
    """A folder with case.toml, data.npz and truth.npz. `write` makes the data, and returns the absorption."""
    place = Path(folder, name)
    if not (place / "truth.npz").exists():
        place.mkdir(parents=True, exist_ok=True)
        (place / "case.toml").write_text(text)
        grid = rt.load_case(place / "case.toml").grid
        np.savez(place / "truth.npz", cell_means(write(place), grid, grid.whole, 2 if name.startswith("scan") else 4))
    return place


def table(n):
    """examples/balls_3d.toml on n^3 cells."""

    def write(place):
        python("-c", SIMULATE, place)
        return rt.load_case(place / "case.toml").absorption

    return made(f"table{n}", (ROOT / "examples/balls_3d.toml").read_text().replace("[32, 32, 32]", str([n] * 3)), write)


def panel(n):
    instrument = rt.Instrument(panel=(0, 0, 110), pitch=72 / n, first_source=(-37.5, 0, 0), last_source=(37.5, 0, 0))
    return Panel(instrument.vectors(rt.Domain(3, 25, (50, 100)), rt.Sources(), 0), 11 * n // 8, 7 * n // 4)


def scan(n):
    """Three balls in direct light: exact chords at the pixels' centres, with photon noise."""

    def write(place):
        frames, random, seen = [], np.random.default_rng(0), panel(n)
        for shot, source in enumerate(seen.sources):
            rays, depth = seen.pixels(shot) - source, 0
            for centre, radius, value in BALLS:
                miss = np.sum((centre - source) ** 2) - (rays @ (centre - source)) ** 2 / (rays**2).sum(axis=-1)
                depth += 2 * value * np.sqrt((radius**2 - miss).clip(0))
            frames.append(random.poisson(3e4 * np.exp(-depth)).astype(np.uint16))
        flat = np.full(frames[0].shape, 3e4)
        np.savez(place / "data.npz", vectors=seen.vectors.reshape(-1, 12), frames=frames, flat=flat)
        return rt.Overlay([rt.Ball(*ball) for ball in BALLS])

    return made(f"scan{n}", SCAN.format(n), write)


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


def ranks():
    for place in table(64), scan(128), scan(160):
        one, two = measured(place, 1), measured(place)
        print(f"  2 ranks are {one.seconds / two.seconds:.2f} times as fast as 1", end=", ")
        print(f"and the images differ by {distance(two.image, one.image):.1e}", flush=True)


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


def rates():
    """One core. The counts are those of the kernels' inner loops, in single precision."""
    from mpi4py import MPI

    from rtepetsc.experiment.geometry import Grid
    from rtepetsc.measurement.counts import panel_slabs
    from rtepetsc.transport.direct import Direct
    from rtepetsc.views.tables import TableView

    def seconds(work):
        return min(repeat(work, number=1, repeat=5))

    big, square = np.ones(10**8, np.float32), np.ones((1500, 1500), np.float32)
    bandwidth, flops = big.nbytes / seconds(big.max), 2 * 1500**3 / seconds(lambda: square @ square)
    print(f"one core reads {bandwidth / 1e9:.1f} GB/s, and sgemm runs at {flops / 1e9:.0f} Gflop/s")
    direct = Direct(Grid(rt.Domain(3, 25, (50, 100)), (128,) * 3), panel(128), panel_slabs(panel(128), MPI.COMM_SELF))
    samples, image = int(direct._tracer.places[:, 2].sum()) * panel(128).rows, np.ones((128,) * 3, np.float32)
    case = rt.Case(cells=(64, 32, 64), domain=rt.Domain(3))
    points = case.grid.detectors()
    data = rt.Data(points, case.sources.positions, np.exp(points[:, :1] + case.sources.positions))
    paper, zeros = TableView(case, data, "", MPI.COMM_SELF).term(case.grid).model, np.zeros((32, 64, 64), np.float32)
    paper.linearise(zeros)
    scattering, gathering = (
        [each.light._coefficients for each in paper.derivatives],
        [each.lines._steps for each in paper.derivatives],
    )
    stored = sum(part.nbytes for parts in scattering + gathering for part in parts)
    work = sum(9 * c.steps.size // 3 + 2 * c.series.size + 28 * c.kept.size for c in scattering)
    work += sum(5 * steps.coefficients.size for steps in gathering)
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
            {study.__name__: study for study in (rates, ranks, agreement, views, tables, scans)},
        )
        if names[:1] == ["--keep"]:
            _, folder, *names = names
        for name in names or studies:
            studies[name]()
            sys.stdout.flush()
