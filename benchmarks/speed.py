"""Scaling, memory and the kernels' rates, as ratios within one run. It starts its own ranks, and wants two idle cores.

.venv/bin/python benchmarks/speed.py [rates ranks tables scans]
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from timeit import repeat

import numpy as np
from commands import ROOT, distance, reconstruct

import rtepetsc as rt
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.panel import Panel
from rtepetsc.runtime.startup import limit_threads

BALLS = [((-9, -6, 70), 8, 0.05), ((10, 7, 81), 6.5, 0.08), ((4, -12, 88), 3, 0.1)]
SCAN = "[domain]\ndim = 3\nhalf_width = 25\ny = [50, 100]\n[scattering]\nmu_s = 0.0\n[grid]\ncells = [{0}, {0}, {0}]\n"


def table(n):
    """examples/balls_3d.toml on n^3 cells: the case file, its data and the truth."""
    case, data = Path(folder, f"table{n}.toml"), Path(folder, f"table{n}.npz")
    case.write_text((ROOT / "examples/balls_3d.toml").read_text().replace("[32, 32, 32]", str([n] * 3)))
    words = "-m", "rtepetsc.runtime.launcher", "-n", "2", "simulate", case, "--out", data, "--quiet", "--overwrite"
    subprocess.run([sys.executable, *words], check=True)
    loaded = rt.load_case(case)
    return case, data, cell_means(loaded.absorption, loaded.grid, loaded.grid.whole)


def panel(n):
    instrument = rt.Instrument(panel=(0, 0, 110), pitch=72 / n, first_source=(-37.5, 0, 0), last_source=(37.5, 0, 0))
    return Panel(instrument.vectors(rt.Domain(3, 25, (50, 100)), rt.Sources(), 0), 11 * n // 8, 7 * n // 4)


def scan(n):
    """The same for three balls in direct light: exact chords at the pixels' centres, with photon noise."""
    case, data, seen = Path(folder, f"scan{n}.toml"), Path(folder, f"scan{n}.npz"), panel(n)
    case.write_text(SCAN.format(n))
    frames, random = [], np.random.default_rng(0)
    for shot, source in enumerate(seen.sources):
        rays, depth = seen.pixels(shot) - source, 0
        for centre, radius, value in BALLS:
            miss = np.sum((centre - source) ** 2) - (rays @ (centre - source)) ** 2 / (rays**2).sum(axis=-1)
            depth += 2 * value * np.sqrt((radius**2 - miss).clip(0))
        frames.append(random.poisson(3e4 * np.exp(-depth)).astype(np.uint16))
    np.savez(data, vectors=seen.vectors.reshape(-1, 12), frames=frames, flat=np.full(frames[0].shape, 3e4))
    grid, balls = rt.load_case(case).grid, rt.Overlay([rt.Ball(*ball) for ball in BALLS])
    return case, data, cell_means(balls, grid, grid.whole, 2)


def growth(make, sizes):
    runs = []
    for n in sizes:
        case, data, truth = make(n)
        runs.append(run := reconstruct(case, data))
        estimate = rt.estimate(rt.load_case(case), 2, rt.load_data(data))["memory_bytes"] / 1e9
        print(f"{make.__name__} at {n}^3: error {distance(run.image, truth):.3f}, {run.gigabytes:.1f} GB", end=", ")
        print(
            f"estimate / measured {estimate / run.gigabytes:.2f}, {run.seconds / runs[0].seconds:.1f} times the first"
        )


def tables():
    growth(table, (64, 128))


def scans():
    growth(scan, (128, 256))


def ranks():
    for make, n in (table, 32), (scan, 96):
        case, data, _ = make(n)
        one, two = (reconstruct(case, data, count) for count in (1, 2))
        print(f"{make.__name__} at {n}^3: 2 ranks are {one.seconds / two.seconds:.2f} times as fast as 1", end=", ")
        print(f"and the images differ by {distance(two.image, one.image):.1e}")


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
    stored = sum(part.nbytes for tangent in paper._tangents for part in tangent._coefficients)
    steps = sum(tangent._steps.size // 3 for tangent in paper._tangents)
    for name, time, read, work in (
        ("projector, 128^3", seconds(lambda: direct.tangent(image)), 8 * samples, 4 * samples),
        ("sweep's tangent, 64 x 32 x 64", seconds(lambda: paper.tangent(zeros + 1)), stored, 11 * steps),
    ):
        print(f"{name}: loads at {read / time / bandwidth:.0%} of that bandwidth, {work / time / flops:.0%} of sgemm")


if __name__ == "__main__":
    limit_threads()
    with tempfile.TemporaryDirectory() as folder:
        studies = {study.__name__: study for study in (rates, ranks, tables, scans)}
        for name in sys.argv[1:] or studies:
            studies[name]()
            sys.stdout.flush()
