"""Our scores and times on the Helsinki Tomography Challenge's discs, beside ASTRA's SIRT (pip install astra-toolbox).

    mpiexec -n 2 .venv/bin/python benchmarks/helsinki.py FOLDER [DISC ...] [PICTURE.png]

FOLDER holds htc2022_DISC_full.mat and htc2022_DISC_full_recon_fbp_seg.mat, for the discs ta, tb, tc and td. They are
by Meaney, Silva de Moura, Juvonen and Siltanen (CC BY 4.0, doi 10.5281/zenodo.6984868). Each scan is cut to arcs from
0 degrees. The score is the Matthews correlation with the organisers' segmentation, after Otsu's threshold.
"""

import sys
from pathlib import Path
from time import perf_counter

import numpy as np
from mpi4py import MPI
from scipy.io import loadmat
from scipy.ndimage import zoom

import rtepetsc as rt
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc.studies.figures import gallery  # noqa: E402

HALF, CELLS, PASSES = 37.97, 256, 100
CASE = rt.Case(
    cells=(CELLS, CELLS),
    domain=rt.Domain(2, HALF, (-HALF, HALF)),
    scattering=rt.Scattering(mu_s=0.0),
    instrument=rt.Instrument(response=(-0.019, 1.12, -0.055, 0.09)),
    solver=rt.Settings(levels=(0.0, 0.045)),
)


def score(image, solid):
    image = zoom(image, len(solid) / len(image), order=1, mode="nearest", grid_mode=True).clip(0)
    counts, edges = np.histogram(image, 256)
    share, mass = np.cumsum(counts) / image.size, np.cumsum(counts * edges[1:]) / image.size
    between = (mass[-1] * share - mass) ** 2 / (share * (1 - share)).clip(1e-12)
    return np.corrcoef((image > edges[between[:-1].argmax() + 1]).ravel(), solid.ravel())[0, 1]


def sirt(scan):
    """Non-negative, on one core, from the same corrected line integrals."""
    import astra

    integrals = np.polynomial.polynomial.polyval(scan.sinogram, CASE.instrument.response)
    volume = astra.create_vol_geom(CELLS, CELLS, -HALF, HALF, -HALF, HALF)
    rig = astra.create_proj_geom("fanflat_vec", integrals.shape[1], scan.vectors)
    projector = astra.create_projector("line_fanflat", rig, volume)
    return astra.OpTomo(projector).reconstruct("SIRT", integrals, PASSES, {"MinConstraint": 0.0})[::-1].T


if __name__ == "__main__":
    folder, *words = sys.argv[1:]
    pictures, columns, titles = [word for word in words if word.endswith(".png")], [], []
    for disc in [word for word in words if word not in pictures] or ("ta", "tb", "tc", "td"):
        full = rt.load_data(Path(folder, f"htc2022_{disc}_full.mat"))
        solid = loadmat(Path(folder, f"htc2022_{disc}_full_recon_fbp_seg.mat"))["reconFullFbpSeg"][::-1].T > 0
        for degrees in (90, 60, 30):
            scan = rt.Scan(
                vectors=full.vectors[: 2 * degrees + 1], sinogram=np.asarray(full.sinogram)[: 2 * degrees + 1]
            )
            start = perf_counter()
            ours = rt.reconstruct(CASE, scan).gather("mu_a")
            middle = perf_counter()
            if MPI.COMM_WORLD.rank == 0:
                theirs = sirt(scan)
                times = f"{middle - start:.0f} s and {perf_counter() - middle:.0f} s"
                print(f"{disc}, {degrees}: ours {score(ours, solid):.3f}, SIRT {score(theirs, solid):.3f}; {times}")
                columns.append([0.045 * solid, ours, theirs.clip(max=0.045)])
                titles.append(f"{disc}, {degrees}°")
            MPI.COMM_WORLD.barrier()
    for path in pictures if MPI.COMM_WORLD.rank == 0 else ():
        gallery(Path(path), ["full scan, segmented", "rtepetsc", "SIRT"], titles, columns)
