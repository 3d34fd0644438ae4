"""The whole command on 2 ranks against an earlier release, a SciPy solver and RTK, as ratios within one run.

    .venv/bin/python benchmarks/peers.py release CASE...     against commit def1cb4, which reads only tables
    .venv/bin/python benchmarks/peers.py scipy rtk CASE      on a 3-D scan with a fixed panel; rtk needs itk-rtk

A CASE is a folder with case.toml, data.npz, and truth.npz with the true cell means.
"""

import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from commands import distance, python, reconstruct, released

import rtepetsc as rt

RELEASE = "def1cb4"
STEPS, WEIGHT = 400, 0.03
"""Of the SciPy solver: its steps, and the weight of the variation against half the squared line integrals."""
PASSES = 1, 3, 10, 20
WATCH = """
import sys, time, numpy as np, psutil, rtepetsc as rt
from mpi4py import MPI
(truth,), start = np.load(sys.argv[1] + "/truth.npz").values(), psutil.Process().create_time()

def watch(_, grid, box, fields):
    error = MPI.COMM_WORLD.allreduce(np.sum((fields["mu_a"] - truth[box]) ** 2)) ** 0.5 / np.linalg.norm(truth)
    if MPI.COMM_WORLD.rank == 0:
        print(time.time() - start, error)

case, data = rt.load_case(sys.argv[1] + "/case.toml"), rt.load_data(sys.argv[1] + "/data.npz")
rt.reconstruct(case, data, series={"iterates": watch})
"""
"""Prints the time and the error of each of our iterates."""


def sinogram(folder):
    data = np.load(folder / "data.npz")
    counts, flat = (data[name].astype(np.float32) - data["dark"] for name in ("frames", "flat"))
    return rt.load_case(folder / "case.toml").grid, data["vectors"], -np.log(counts.clip(0.5) / flat)


@cache
def earlier():
    """A tree of the release's sources, with its kernels compiled."""
    source = scratch.enter_context(released(RELEASE))
    reconstruct(source / "tests/formats/1/case.toml", [source / "tests/formats/1/data.npz"], source=source)
    return source


def release(folder, truth, ours):
    run = reconstruct(folder / "case.toml", [folder / "data.npz"], source=earlier())
    return f"{run.seconds / ours.seconds:.2f} times as fast as {RELEASE}, with error {distance(run.image, truth):.3f}"


def _stretches(sources, pixels, height, grid, axis):
    """The sparse matrix (sources x pixels, layers x cells) that interpolates each layer where the rays cross it."""
    at = sources[:, None, None] + (pixels[:, None] - sources[:, None, None]) * grid.centres[-1] / height
    cell, share = np.divmod((at - grid.centres[axis][0]) / grid.spacing[axis], 1)
    rays, layers = np.indices((len(sources) * len(pixels), grid.cells[-1])).reshape(2, -1)
    cells, shares = np.append(cell, cell + 1).astype(int), np.append(1 - share, share).astype(np.float32)
    kept, n = (cells >= 0) & (cells < grid.cells[axis]), grid.cells[axis]
    places = np.tile(rays, 2)[kept], (np.tile(layers, 2) * n + cells)[kept]
    return sp.csr_array((shares[kept], places), shape=(len(sources) * len(pixels), grid.cells[-1] * n))


def scipy(folder, truth, ours):
    """Chambolle and Pock on non-negative total variation. A layer is stretched along x2, and then along x1."""
    start, (grid, vectors, p) = perf_counter(), sinogram(folder)
    (_, rows, columns), (nx, nz, ny), height = p.shape, grid.cells, vectors[0, 5]
    u, v = (
        (np.arange(n) - (n - 1) / 2) * vectors[0, k] + vectors[0, c] for n, k, c in ((columns, 6, 3), (rows, 10, 4))
    )
    across, up = _stretches(vectors[:, 0], u, height, grid, 0), _stretches(np.zeros(1), v, height, grid, 1)
    up = sp.block_diag([up[:, k * nz : (k + 1) * nz] for k in range(ny)], format="csr")
    slant = np.sqrt((u - vectors[:, :1]).reshape(-1, 1) ** 2 + v**2 + height**2) / height
    data = (p.transpose(0, 2, 1).reshape(-1, rows) / slant / grid.spacing[-1]).astype(np.float32)

    def project(x):
        return across @ (up @ x.reshape(-1, nx)).reshape(ny, rows, nx).swapaxes(1, 2).reshape(-1, rows)

    def back(q):
        return (up.T @ (across.T @ q).reshape(ny, nx, rows).swapaxes(1, 2).reshape(-1, nx)).reshape(ny, nz, nx)

    x, q, flux = np.zeros((ny, nz, nx), np.float32), np.zeros_like(data), np.zeros((3, ny, nz, nx), np.float32)
    sigma, tau, ahead = 1 / project(x + 1).clip(1), 1 / (back(q + 1) + 6), x
    limit = np.float32(WEIGHT / grid.spacing[-1] ** 2)
    for _ in range(STEPS):
        q = (q + sigma * (project(ahead) - data)) / (1 + sigma)
        for axis in range(3):
            flux[axis] += np.diff(ahead, axis=axis, append=np.float32(0)) / 2
        flux /= (np.sqrt((flux**2).sum(axis=0)) / limit).clip(1)
        push = back(q) - sum(np.diff(flux[axis], axis=axis, prepend=np.float32(0)) for axis in range(3))
        new = (x - tau * push).clip(0)
        x, ahead = new, 2 * new - x
    return (
        f"{(perf_counter() - start) / ours.seconds:.1f} times as fast as SciPy, with error {distance(x.T, truth):.3f}"
    )


def rtk(folder, truth, ours):
    """SART on 2 threads, with positivity."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(2)
    (grid, vectors, p), geometry = sinogram(folder), RTK.ThreeDCircularProjectionGeometry.New()
    pitch, centre = np.linalg.norm(vectors[0, 6:].reshape(2, 3), axis=1), grid.domain.centre
    for source, panel, u, v in vectors.reshape(-1, 4, 3):
        points = (itk.Point[itk.D, 3]((point - centre).tolist()) for point in (source, panel))
        geometry.AddProjection(*points, *(itk.Vector[itk.D, 3](s.tolist()) for s in (u / pitch[0], v / pitch[1])))
    frames, volume = itk.image_from_array(p.astype(np.float32)), itk.image_from_array(np.zeros(grid.cells[::-1], "f"))
    frames.SetSpacing([*pitch, 1.0])
    frames.SetOrigin([*(-pitch * (np.array(p.shape[:0:-1]) - 1) / 2), 0.0])
    lines, total, done, iterates = [], 0.0, 0, np.loadtxt(python("-c", WATCH, folder).splitlines())
    volume.SetSpacing(grid.spacing.tolist())
    volume.SetOrigin([axis[0] - middle for axis, middle in zip(grid.centres, centre, strict=True)])
    for passes in PASSES:
        sart = RTK.SARTConeBeamReconstructionFilter[type(volume), type(frames)].New()
        sart.SetInput(0, volume)
        sart.SetInput(1, frames)
        sart.SetGeometry(geometry)
        sart.SetEnforcePositivity(True)
        sart.SetNumberOfIterations(passes - done)
        start = perf_counter()
        sart.Update()
        volume, total, done = sart.GetOutput(), total + perf_counter() - start, passes
        volume.DisconnectPipeline()
        error = distance(itk.array_from_image(volume).T, truth)
        reached = iterates[iterates[:, 1] <= error, 0].min(initial=np.inf)
        lines.append(
            f"RTK's SART has error {error:.2f} after {passes} passes, in {total / ours.seconds:.2f} of our time; "
            f"we reach that in {reached / ours.seconds:.2f} of it"
        )
    return "\n  ".join(lines)


if __name__ == "__main__":
    scratch = ExitStack()
    peers = {peer.__name__: peer for peer in (release, scipy, rtk)}
    for folder in (Path(word) for word in sys.argv[1:] if word not in peers):
        (truth,), ours = (
            np.load(folder / "truth.npz").values(),
            reconstruct(folder / "case.toml", [folder / "data.npz"]),
        )
        print(f"{folder.name}: error {distance(ours.image, truth):.3f}, {ours.seconds:.0f} s, {ours.gigabytes:.1f} GB")
        for name in (word for word in sys.argv[1:] if word in peers):
            print(" ", peers[name](folder, truth, ours), flush=True)
