"""The speed and the memory of convexification alone, on examples/balls_3d.toml. It wants two idle cores.

    .venv/bin/python benchmarks/carleman.py FOLDER [release pair computing solving large estimate]

The data are made once in the FOLDER, on four times the case's cells each way. Times are those of the whole command,
from start-up to pictures, without the diagnosis. All the studies take about 20 minutes, and 16 GB.
"""

import sys
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from cases import made
from commands import ROOT, distance, python, reconstruct, released
from scaling import preloading, watched

import rtepetsc as rt

RELEASE = "24cb33f"
ALONE = '[solver]\nsecond_stage = "never"\ndiagnostics = false\n'
TIME_THE_SOLVE = """
import ctypes, sys, rtepetsc as rt
from mpi4py import MPI
clock = ctypes.CDLL(None).seconds_outside_mpi
clock.restype = ctypes.c_double
for place in sys.argv[1:]:
    case, data = rt.load_case(place + "/alone.toml"), rt.load_data(place + "/data.npz")
    start = clock()
    rt.reconstruct(case, data)
    seconds = MPI.COMM_WORLD.gather(clock() - start)
if seconds:
    print(*seconds)
"""
"""It prints each rank's computing time for the last case. An earlier one loads the libraries and the kernels."""


def balls(cells):
    """The case's folder, in which alone.toml asks for convexification alone."""
    place = made(Path(folder, f"table{cells}"))
    (place / "alone.toml").write_text((place / "case.toml").read_text() + ALONE)
    return place


def run(place, ranks, **options):
    return reconstruct(place / "alone.toml", [place / "data.npz"], ranks, **options)


@cache
def ours(cells, ranks=2):
    run(balls(16), ranks)  # which compiles the kernels
    return run(balls(cells), ranks)


def error(found):
    (truth,) = np.load(balls(len(found.image)) / "truth.npz").values()
    return distance(found.image, truth)


def estimated(cells, ranks):
    place = balls(cells)
    return rt.estimate(rt.load_case(place / "alone.toml"), ranks, rt.load_data(place / "data.npz"))


def release():
    with released(RELEASE) as source:
        run(balls(16), 2, source=source)
        old, new = run(balls(64), 2, source=source), ours(64)
    print(f"64^3 against {RELEASE}: {old.seconds / new.seconds:.2f} times as fast, in {new.seconds:.0f} s")
    print(f"  error {error(new):.3f} against {error(old):.3f}; {new.gigabytes:.1f} GB against {old.gigabytes:.1f}")


def pair():
    one, two = ours(64, ranks=1), ours(64)
    solves = [each.summary["timings"]["total"] for each in (one, two)]
    print(f"64^3, 2 ranks against 1: {one.seconds / two.seconds:.2f} times as fast")
    print(f"  {solves[0] / solves[1]:.2f} without start-up and pictures")
    print(f"  the images differ by {distance(one.image, two.image):.0e}")


def computing():
    slowest, images = {}, {}
    for ranks in 2, 32:
        run(balls(16), ranks)
        images[ranks], seconds, peaks, _ = watched(balls(64), ranks, run)
        slowest[ranks], ratio = seconds.max(), estimated(64, ranks)["memory_bytes_per_rank"] / peaks.max()
        print(
            f"64^3 on {ranks}: the slowest rank computes for {seconds.max():.1f} s, and the mean {seconds.mean():.1f}"
        )
        print(f"  the largest holds {peaks.max() / 1e9:.2f} GB, and --dry-run says {ratio:.2f} times that")
    print(f"  that is {slowest[2] / slowest[32]:.1f} times less; the images differ by {distance(*images.values()):.0e}")


def solving():
    """As `computing`, for the call of `reconstruct` alone: set-up and solve, without start-up, files and pictures."""
    slowest = {}
    for ranks in 2, 32:
        with tempfile.TemporaryDirectory() as logs:
            printed = python("-c", TIME_THE_SOLVE, balls(16), balls(64), ranks=ranks, variables=preloading(logs, ranks))
        seconds = np.array(printed.split(), float)
        slowest[ranks] = seconds.max()
        print(f"64^3 on {ranks}: the ranks solve for", *seconds.round(1), "s")
    print(f"  the slowest takes {slowest[2] / slowest[32]:.1f} times less")


def large():
    per_unknown = {}
    for cells in 64, 128:
        found, figures = ours(cells), estimated(cells, 2)
        per_unknown[cells] = found.seconds / figures["unknowns"]
        ratio = figures["memory_bytes"] / 1e9 / found.gigabytes
        print(
            f"{cells}^3: {figures['unknowns']:,} unknowns, {found.summary['iterations']} steps, {found.seconds:.0f} s"
        )
        print(f"  error {error(found):.3f}; {found.gigabytes:.1f} GB, and --dry-run says {ratio:.2f} times that")
    print(f"  the time per unknown grows {per_unknown[128] / per_unknown[64]:.2f} times")


def estimate():
    case = replace(rt.load_case(ROOT / "examples/balls_3d.toml"), cells=(512,) * 3)
    figures = rt.estimate(replace(case, solver=rt.Settings(second_stage="never")), 1024)
    largest = figures["memory_bytes_per_rank"] / 1e9
    print(f"512^3 on 1024 ranks: {figures['unknowns']:,} unknowns, and by the estimate {largest:.2f} GB a rank")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    folder, *names = sys.argv[1:]
    studies = {study.__name__: study for study in (release, pair, computing, solving, large, estimate)}
    for name in names or studies:
        studies[name]()
