"""How the image fades with scattering depth and photon count, under the physical model.

mpiexec -n 2 .venv/bin/python benchmarks/light.py [--orbit] [PICTURE]

With --orbit: what the physical model gains on examples/turbid_orbit.toml, against ignoring the scattering.
"""

from argparse import ArgumentParser
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import rtepetsc as rt
from rtepetsc.experiment.fields import cell_means
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc.studies.common import ALONE, spread, table  # noqa: E402
from rtepetsc.studies.figures import gallery  # noqa: E402

ORBIT = Path(__file__).resolve().parents[1] / "examples" / "turbid_orbit.toml"
DEPTHS, PHOTONS = (1.0, 3.0, 5.0), (2e3, 2e5)
DISCS = rt.Overlay([rt.Ball((-0.22, 1.32), 0.14, 3), rt.Ball((0.2, 1.5), 0.11, 4), rt.Ball((-0.1, 1.75), 0.09, 3)])


def attempt(depth, photons):
    """The error and the image."""
    case = rt.Case(
        cells=(30, 30),
        sources=rt.Sources(half_length=1.0, count=16),
        scattering=rt.Scattering(mu_s=depth, g=0.6, model="physical"),
        instrument=rt.Instrument(panel=(0, 2.25), pixels=(90,), pitch=0.04),
        absorption=DISCS,
        noise=rt.Noise(photons=photons),
        solver=rt.Settings(diagnostics=False),
    )
    result = rt.run(case, comm=ALONE)
    return result.summary["errors"]["relative_l2"], result.fields["mu_a"]


def fading(picture):
    jobs = list(product(DEPTHS, PHOTONS))
    found = dict(zip(jobs, spread("cases", attempt, jobs, MPI.COMM_WORLD), strict=True))
    if MPI.COMM_WORLD.rank == 0:
        names = {photons: f"{photons:,.0f} photons" for photons in PHOTONS}
        rows = [
            {"scattering depth": depth} | {name: f"{found[depth, photons][0]:.2f}" for photons, name in names.items()}
            for depth in DEPTHS
        ]
        print(table(rows))
        if picture:
            images = [[found[depth, photons][1] for photons in PHOTONS] for depth in DEPTHS]
            gallery(picture, list(names.values()), [f"scattering depth {depth:g}" for depth in DEPTHS], images)


def orbit_images(case):
    """From one scan: with the physical model, and with scattering ignored. The reference has no noise to speak of."""
    scan, brighter = rt.simulate(case, comm=ALONE), 1000
    empty = replace(case, absorption=None, noise=rt.Noise(photons=brighter * case.noise.photons))
    referred = replace(scan, flat=None, reference=rt.simulate(empty, comm=ALONE).frames / brighter)
    clear = replace(case, scattering=rt.Scattering(mu_s=0.0))
    ways = {
        "physical model, flat": (case, scan),
        "mu_s = 0, reference": (clear, referred),
        "mu_s = 0, flat": (clear, scan),
    }

    def image(name):
        return rt.reconstruct(*ways[name], comm=ALONE).fields["mu_a"]

    return dict(zip(ways, spread("cases", image, [(name,) for name in ways], MPI.COMM_WORLD), strict=True))


def draw_orbit(picture, images):
    """The slice across the axis through the middle, and one along it. All share the truth's colour scale."""
    figure, top = Figure(figsize=(2.6 * len(images) + 0.8, 4.7), layout="constrained"), images["truth"].max()
    grid = figure.subplots(2, len(images), height_ratios=[4, 3])
    for (name, image), column in zip(images.items(), grid.T, strict=True):
        column[0].set_title(name, fontsize=10)
        for axes, plane in zip(column, (image[:, 12], image[:, :, 19]), strict=True):
            shown = axes.imshow(plane.T, origin="lower", vmin=0, vmax=top)
            axes.set(xticks=[], yticks=[])
    grid[0, 0].set_ylabel("across the axis")
    grid[1, 0].set_ylabel("along the axis")
    figure.colorbar(shown, ax=grid, shrink=0.8, label="mu_a, 1/mm")
    figure.savefig(picture, dpi=80)


def orbit(picture):
    case = replace(rt.load_case(ORBIT), solver=rt.Settings(diagnostics=False))
    images, truth = orbit_images(case), cell_means(case.absorption, case.grid, case.grid.whole)

    def error(image):
        return f"{np.linalg.norm(image - truth) / np.linalg.norm(truth):.2f}"

    if MPI.COMM_WORLD.rank == 0:
        rows = [
            {"model and data": name, "error": error(image)}
            | {"at the best scale": error(image * np.vdot(image, truth) / np.vdot(image, image))}
            for name, image in images.items()
        ]
        print(table(rows))
        if picture:
            draw_orbit(picture, {"truth": truth} | images)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--orbit", action="store_true")
    parser.add_argument("picture", nargs="?", type=Path)
    args = parser.parse_args()
    (orbit if args.orbit else fading)(args.picture)
