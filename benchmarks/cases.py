"""Large cases for the benchmarks of speed, each as a folder with case.toml, data.npz and truth.npz."""

import re

import numpy as np
from commands import ROOT, python

import rtepetsc as rt
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.panel import Panel

BALLS = [((-9, -6, 70), 8, 0.05), ((10, 7, 81), 6.5, 0.08), ((4, -12, 88), 3, 0.1)]
SCAN = "[domain]\ndim = 3\nhalf_width = 25\ny = [50, 100]\n[scattering]\nmu_s = 0.0\n[grid]\ncells = [{0}, {0}, {0}]\n"
SIMULATE = """
import sys, numpy as np, rtepetsc as rt
from mpi4py import MPI
from rtepetsc.distribution.slabs import Slabs
from rtepetsc.experiment.medium import Medium
from rtepetsc.transport.paper.nodes import Detectors
case = rt.load_case(sys.argv[1] + "/case.toml")
medium, detectors = Medium(case.domain, case.sources, case.scattering), Detectors(case.grid)
sources = case.sources.positions
w, _ = detectors.read(medium, case.absorption, sources, (2, 2), MPI.COMM_WORLD)
w = Slabs((len(detectors.points), len(sources)), MPI.COMM_WORLD).on_root(w)
if MPI.COMM_WORLD.rank == 0:
    rt.save_data(rt.Data(detectors.points, sources, np.exp(w)), sys.argv[1] + "/data.npz")
"""
"""With four times the case's cells each way, which is twice the finest that the fit uses."""


def made(folder):
    """The folder. If it has no data, its name, tableN or scanN, says what to put there."""
    if not (folder / "data.npz").exists():
        kind, n = re.fullmatch(r"(table|scan)(\d+)", folder.name).groups()
        folder.mkdir(parents=True, exist_ok=True)
        absorption = {"table": table, "scan": scan}[kind](folder, int(n))
        grid = rt.load_case(folder / "case.toml").grid
        np.savez(folder / "truth.npz", cell_means(absorption, grid, grid.whole, 2 if kind == "scan" else 4))
    return folder


def table(folder, n):
    """examples/balls_3d.toml on n^3 cells."""
    text = (ROOT / "examples/balls_3d.toml").read_text()
    (folder / "case.toml").write_text(text.replace("[32, 32, 32]", str([n] * 3)))
    python("-c", SIMULATE, folder)
    return rt.load_case(folder / "case.toml").absorption


def panel(n):
    instrument = rt.Instrument(panel=(0, 0, 110), pitch=72 / n, first_source=(-37.5, 0, 0), last_source=(37.5, 0, 0))
    return Panel(instrument.vectors(rt.Domain(3, 25, (50, 100)), rt.Sources(), 0), 11 * n // 8, 7 * n // 4)


def scan(folder, n):
    """Three balls in direct light: exact chords at the pixels' centres, with photon noise."""
    (folder / "case.toml").write_text(SCAN.format(n))
    frames, random, seen = [], np.random.default_rng(0), panel(n)
    for shot, source in enumerate(seen.sources):
        rays, depth = seen.pixels(shot) - source, 0
        for centre, radius, value in BALLS:
            miss = np.sum((centre - source) ** 2) - (rays @ (centre - source)) ** 2 / (rays**2).sum(axis=-1)
            depth += 2 * value * np.sqrt((radius**2 - miss).clip(0))
        frames.append(random.poisson(3e4 * np.exp(-depth)).astype(np.uint16))
    flat = np.full(frames[0].shape, 3e4)
    np.savez(folder / "data.npz", vectors=seen.vectors.reshape(-1, 12), frames=frames, flat=flat)
    return rt.Overlay([rt.Ball(*ball) for ball in BALLS])
