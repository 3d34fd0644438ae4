"""Orbits against svmbir, mbirjax and RTK's FDK, as ratios within one run. It wants two idle cores.

    .venv/bin/python benchmarks/orbits.py svmbir|mbirjax|fdk... CASE     the error and time of each, beside ours
    .venv/bin/python benchmarks/orbits.py CASE...                        our time and memory, and ratios to the first
    .venv/bin/python benchmarks/orbits.py projectors                     the projectors' times, by the panel's pose

A CASE is a folder with case.toml, data.*, and truth.npz with the true cell means. One with no data that is called
parallelN or coneN is first filled with a phantom of N^3 cells. PEER_PYTHON names a Python that has the other codes.
"""

import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter
from timeit import repeat

import numpy as np
import phantoms
from commands import distance, reconstruct

import rtepetsc as rt

CODES = "svmbir", "mbirjax", "fdk"
CASE = (
    "[domain]\ndim = 3\nhalf_width = {0}\ny = [-{0}, {0}]\n[scattering]\nmu_s = 0.0\n[grid]\ncells = [{1}, {1}, {1}]\n"
)


def filled(folder):
    """A body in a parallel beam from 120 shots, or in a cone from 180. The case gives the axis."""
    if not any(folder.glob("data.*")):
        kind, n = re.fullmatch(r"(parallel|cone)(\d+)", folder.name).groups()
        n, cone = int(n), kind == "cone"
        keys = {"orbit": kind, "pitch": 1.5 if cone else 1.0, "pixels": [n + n // 8 * cone] * 2}
        keys |= {"source_distance": 3.0 * n, "panel_distance": 1.5 * n} if cone else {}
        keys["axis"] = (keys["pixels"][0] - 1) / 2
        folder.mkdir(parents=True, exist_ok=True)
        table = "".join(f"{key} = {value!r}\n" for key, value in keys.items())
        (folder / "case.toml").write_text(f"{CASE.format(n / 2, n)}[instrument]\n{table}")
        case = rt.load_case(folder / "case.toml")
        bodies, degrees = (
            phantoms.ellipsoids(case.domain, 100, "body"),
            np.arange(180) * 2 if cone else np.arange(120) * 1.5,
        )
        rt.save_data(phantoms.scanned(case.domain, case.instrument, degrees, bodies), folder / "data.npz")
        np.savez(folder / "truth.npz", phantoms.cell_means(case.grid, bodies))
    return folder


def for_others(folder, summary):
    """The line integrals and the orbit. Pixels under half a cell wide are merged in twos, and the axis is ours."""
    case, scan = rt.load_case(folder / "case.toml"), rt.load_data(next(folder.glob("data.*")))
    frame = scan.shape[1:]
    flat, dark = (0 if each is None else np.reshape(each, (-1, *frame)).mean(axis=0) for each in (scan.flat, scan.dark))
    p = -np.log((np.asarray(scan.frames) - dark).clip(0.5) / (flat - dark))
    p = p.mean(axis=1, keepdims=True) if case.domain.dim == 2 else p
    if scan.vectors is None:
        angles, pitch, ends = np.radians(scan.angles), case.instrument.pitch, (np.inf, 0.0)
        axis = summary["geometry"]["axis"] if case.instrument.axis is None else case.instrument.axis
    else:
        source, centre, u, _ = scan.vectors.reshape(-1, 4, 3).swapaxes(0, 1)
        angles, axis = np.unwrap(np.arctan2(source[:, 0], -source[:, 2])), (frame[-1] - 1) / 2
        pitch, *ends = (np.linalg.norm(each[0]) for each in (u, source, centre))
    cell, offset = case.grid.spacing[0], axis - (frame[-1] - 1) / 2
    if scan.vectors is None and pitch < cell / 2:
        p, pitch, offset = (p[..., ::2] + p[..., 1::2]) / 2, 2 * pitch, offset / 2
    cells = np.insert(case.cells, 1, 1) if case.domain.dim == 2 else case.cells
    orbit = {"angles": angles, "pitch": pitch, "offset": offset, "to_source": ends[0], "to_panel": ends[1]}
    return orbit | {"p": p.astype(np.float32), "cells": cells, "cell": cell}


def against(code, orbit, truth, ours):
    """The second of two runs, so that svmbir has its matrix, and any other cache is warm."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "orbit.npz"), **orbit)
        command = [os.environ.get("PEER_PYTHON", sys.executable), Path(__file__).with_name("ct_codes.py"), code, folder]
        variables = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
        for _ in range(2):
            start = perf_counter()
            solve = float(subprocess.check_output(command, env=variables, cwd=folder, text=True).split()[-1])
            whole = perf_counter() - start
        error = distance(np.load(Path(folder, "image.npy")).reshape(truth.shape), truth)
    print(
        f"  {code}: error {error:.3f}; its solve takes {solve:.1f} s, and ours {solving(ours) / solve:.2f} times that; "
        f"its whole command takes {whole:.1f} s, and ours {ours.seconds / whole:.2f} times that",
        flush=True,
    )


def solving(run):
    """The seconds from the screened readings to the image."""
    return sum(run.summary["timings"].get(stage, 0) for stage in ("convexification", "second stage"))


def projectors():
    """A product and its transpose on one core, for 64^3 cells and 40 shots of a cone."""
    from mpi4py import MPI

    from rtepetsc.experiment.orbit import orbit_panel
    from rtepetsc.measurement.counts import panel_slabs
    from rtepetsc.transport.direct.operator import projector

    grid, times = rt.Case(cells=(64,) * 3, domain=rt.Domain(3, 32.0, (-32.0, 32.0))).grid, []
    for pose in {}, {"roll": 2.0}, {"tilt": 15.0}, {"tilt": 40.0}:
        instrument = rt.Instrument(orbit="cone", source_distance=192, panel_distance=96, pitch=1.4, **pose)
        panel = orbit_panel(instrument, grid.domain, np.arange(40) * 9.0, 90, 90)
        light, image = projector(grid, panel, panel_slabs(panel, MPI.COMM_SELF)), np.ones(grid.cells, np.float32)
        times.append(min(repeat(partial(_both_ways, light, image), number=1, repeat=9)))
        print(f"{pose or 'upright'}: {type(light).__name__}, {times[-1] / times[0]:.1f} times the first")


def _both_ways(light, image):
    light.adjoint(light.tangent(image))


if __name__ == "__main__":
    if sys.argv[1:] == ["projectors"]:
        sys.exit(projectors())
    first = None
    for folder in (filled(Path(word)) for word in sys.argv[1:] if word not in CODES):
        (truth,), ours = (
            np.load(folder / "truth.npz").values(),
            reconstruct(folder / "case.toml", folder.glob("data.*")),
        )
        first = first or ours
        print(
            f"{folder.name}: error {distance(ours.image, truth):.3f}, {ours.gigabytes:.1f} GB, "
            f"solve {solving(ours):.1f} s, whole command {ours.seconds:.1f} s, "
            f"which is {ours.seconds / first.seconds:.2f} times the first",
            flush=True,
        )
        for code in (word for word in sys.argv[1:] if word in CODES):
            against(code, for_others(folder, ours.summary), truth, ours)
