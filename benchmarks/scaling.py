"""What decides the speed on a cluster, measured with many ranks on one machine. It needs Open MPI and its mpicc.

    .venv/bin/python benchmarks/scaling.py traffic CASE...      the bytes sent to the busiest rank, on 4 to 32 ranks
    .venv/bin/python benchmarks/scaling.py computing CASE...    time without waits, and memory, on 2 and on 32 ranks
    .venv/bin/python benchmarks/scaling.py pair CASE...         the wall time on 1 rank over that on 2
    .venv/bin/python benchmarks/scaling.py release CASE...      the wall time on 2 ranks over that of commit 0c06b3e
    .venv/bin/python benchmarks/scaling.py estimates            --dry-run for 512^3 cells on 1024 ranks

A CASE is a folder with case.toml and data.npz. One that is absent and named like scan256 or table128 is made there.
"""

import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from cases import made
from commands import ROOT, distance, reconstruct, released

import rtepetsc as rt

RELEASE, REPEATS = "0c06b3e", 3


def run(case, ranks, **options):
    return reconstruct(case / "case.toml", [case / "data.npz"], ranks, **options)


def preloading(logs, ranks):
    """The variables that put outside_mpi.c into each rank. It is built in the folder, and writes there."""
    library = f"{logs}/outside_mpi.so"
    subprocess.run(["mpicc", "-shared", "-fPIC", ROOT / "benchmarks/outside_mpi.c", "-o", library], check=True)
    return {"LD_PRELOAD": library, "RANK_LOGS": logs, "RANK_NAP": str(50 * ranks)}


def watched(case, ranks, run=run):
    """The image and, for each rank, its seconds of computing, its peak bytes, and the bytes that it was sent."""
    with tempfile.TemporaryDirectory() as logs:
        counting = {"": "ob1,monitoring", "_monitoring_enable": "1", "_monitoring_enable_output": "3"}
        counting["_monitoring_filename"] = f"{logs}/sent"
        variables = preloading(logs, ranks)
        image = run(case, ranks, variables=variables | {f"OMPI_MCA_pml{key}": counting[key] for key in counting}).image
        seconds, kilobytes, received = np.transpose([np.loadtxt(f"{logs}/{rank}.txt") for rank in range(ranks)])
        for log in Path(logs).glob("sent*"):
            for receiver, size in re.findall(r"^[EI]\s+\d+\s+(\d+)\s+(\d+) bytes", log.read_text(), re.MULTILINE):
                received[int(receiver)] += int(size)
    return image, seconds, 1024 * kilobytes, received


def traffic(case):
    for ranks in 4, 8, 16, 32:
        *_, received = watched(case, ranks)
        print(f"{case.name} on {ranks}: the busiest rank is sent {received.max() / 1e6:.0f} MB", flush=True)


def computing(case):
    slowest, images = {}, {}
    for ranks in 2, 32:
        images[ranks], seconds, peaks, received = watched(case, ranks)
        estimate = rt.estimate(rt.load_case(case / "case.toml"), ranks, rt.load_data(case / "data.npz"))
        slowest[ranks], ratio = seconds.max(), estimate["memory_bytes_per_rank"] / peaks.max()
        print(
            f"{case.name} on {ranks}: the slowest rank takes {seconds.max():.1f} s, the mean {seconds.mean():.1f};"
            f" the largest holds {peaks.max() / 1e9:.2f} GB, estimate / measured {ratio:.2f};"
            f" the busiest is sent {received.max() / 1e6:.0f} MB",
            flush=True,
        )
    print(f"  that is {slowest[2] / slowest[32]:.1f} times less; the images differ by {distance(*images.values()):.0e}")


def compared(first, second):
    """The two take turns, after a run of each that compiles the kernels."""
    seconds = np.array([(first().seconds, second().seconds) for _ in range(1 + REPEATS)])[1:]
    ratios = seconds[:, 0] / seconds[:, 1]
    return f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f} in {REPEATS} pairs of runs)"


def pair(case):
    print(f"{case.name}: 1 rank over 2,", compared(lambda: run(case, 1), lambda: run(case, 2)), flush=True)


def release(case):
    with released(RELEASE) as source:
        ratio = compared(lambda: run(case, 2), lambda: run(case, 2, source=source))
    print(f"{case.name}: this tree over {RELEASE},", ratio, flush=True)


def estimates():
    case = replace(rt.load_case(ROOT / "examples/balls_3d.toml"), cells=(512,) * 3)
    largest = rt.estimate(case, 1024)["memory_bytes_per_rank"]
    print(f"the paper's model at 512^3 on 1024 ranks: {largest / 1e9:.2f} GB")


if __name__ == "__main__":
    name, *folders = sys.argv[1:]
    study = {each.__name__: each for each in (traffic, computing, pair, release, estimates)}[name]
    for arguments in [[made(Path(folder))] for folder in folders] or [[]]:
        study(*arguments)
