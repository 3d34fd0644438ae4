"""The error of convexification alone, for each Carleman parameter lambda and each number of modes N.

    mpiexec -n 2 .venv/bin/python examples/sweep.py [PICTURE [CELLS]]

It prints the table, and draws it with each image in its place.
"""

import sys
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure
from mpi4py import MPI

import rtepetsc as rt

LAMBDAS = 0, 2, 5, 10
MODES = 3, 5, 8, 12

picture = Path(sys.argv[1] if len(sys.argv) > 1 else "out/sweep.png")
cells = int(sys.argv[2]) if len(sys.argv) > 2 else 40
case = rt.Case(
    cells=(cells, cells),
    scattering=rt.Scattering(mu_s=5.0, normalize=True),
    absorption=rt.Letter("A", 5.0),
    instrument=rt.Instrument(turns=(0, 90)),
)
data = rt.simulate(case)


def solved(carleman, modes):
    """The image (x1, y) and its relative error, worked out by this rank alone."""
    settings = rt.Settings(carleman=carleman, modes=modes, diagnostics=False)
    with rt.Convexification(replace(case, solver=settings), data, comm=MPI.COMM_SELF) as problem:
        result = rt.score(problem.result(problem.solve()), case)
    return result.fields["mu_a"], result.summary["errors"]["relative_l2"]


def draw(found):
    figure = Figure(figsize=(2 * len(LAMBDAS), 2.1 * len(MODES)), layout="constrained")
    for modes, row in zip(MODES, figure.subplots(len(MODES), len(LAMBDAS)), strict=True):
        for carleman, axes in zip(LAMBDAS, row, strict=True):
            image, error = found[carleman, modes]
            axes.imshow(image.T, origin="lower", vmin=0, vmax=6)
            axes.set(title=f"λ = {carleman}, N = {modes}: {error:.2f}", xticks=[], yticks=[])
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=80)


world = MPI.COMM_WORLD
pairs = [(carleman, modes) for modes in MODES for carleman in LAMBDAS]
shares = world.gather({pair: solved(*pair) for pair in pairs[world.rank :: world.size]})
if world.rank == 0:
    found = {pair: value for share in shares for pair, value in share.items()}
    print("N \\ lambda" + "".join(f"{carleman:6}" for carleman in LAMBDAS))
    for modes in MODES:
        print(f"{modes:10}" + "".join(f"{found[carleman, modes][1]:6.2f}" for carleman in LAMBDAS))
    draw(found)
